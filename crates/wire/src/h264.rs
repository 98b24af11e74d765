//! H.264 in Annex B files and in RTP payloads (RFC 6184, the non-interleaved mode).

const START_CODE: [u8; 4] = [0, 0, 0, 1];
const SEQUENCE_PARAMETERS: u8 = 7;
const STAP_A: u8 = 24;
const FU_A: u8 = 28;
const FIRST_FRAGMENT: u8 = 0x80;
const LAST_FRAGMENT: u8 = 0x40;
/// The largest NAL unit that is put together from fragments.
const MAX_UNIT: usize = 4 << 20;

/// The type in a NAL unit's header (H.264 table 7-1).
pub fn unit_type(unit: &[u8]) -> u8 {
    unit.first().map_or(0, |header| header & 0x1f)
}

/// The NAL units of an Annex B stream. Empty if it is not such a stream.
pub fn units(stream: &[u8]) -> Vec<&[u8]> {
    let starts: Vec<usize> = memchr::memmem::find_iter(stream, &START_CODE[1..]).collect();
    if starts.first().is_none_or(|&first| stream[..first].iter().any(|&octet| octet != 0)) {
        return Vec::new();
    }
    let bounds = starts.iter().zip(starts.iter().skip(1).copied().chain([stream.len()]));
    let units = bounds.map(|(&start, end)| &stream[start + 3..end]);
    units.filter_map(|unit| Some(&unit[..=unit.iter().rposition(|&octet| octet != 0)?])).collect()
}

/// The pictures of an Annex B stream, each as its NAL units. Empty if the file is not such a stream.
pub fn access_units(file: &[u8]) -> Vec<Vec<&[u8]>> {
    let (mut pictures, mut picture, mut has_slice) = (Vec::new(), Vec::new(), false);
    for unit in units(file) {
        let is_slice = matches!(unit_type(unit), 1..=5);
        // A picture's first slice starts at macroblock 0, which Exp-Golomb writes as a single 1 (H.264 7.4.1.2.3).
        let starts_picture = if is_slice {
            unit.get(1).is_some_and(|&octet| octet >= 0x80)
        } else {
            matches!(unit_type(unit), 6..=9)
        };
        if has_slice && starts_picture {
            pictures.push(std::mem::take(&mut picture));
            has_slice = false;
        }
        has_slice |= is_slice;
        picture.push(unit);
    }
    pictures.extend(has_slice.then_some(picture));
    pictures
}

/// The payloads that carry one NAL unit, each of at most `max` octets, which must be at least 3.
pub fn write_payloads(unit: &[u8], max: usize) -> Vec<Vec<u8>> {
    let Some((&header, body)) = unit.split_first().filter(|_| unit.len() > max) else {
        return vec![unit.to_vec()];
    };
    let last = body.len().div_ceil(max - 2) - 1;
    let fragment = |(index, part): (usize, &[u8])| {
        let position =
            if index == 0 { FIRST_FRAGMENT } else { 0 } | if index == last { LAST_FRAGMENT } else { 0 };
        [&[header & 0xe0 | FU_A, position | header & 0x1f], part].concat()
    };
    body.chunks(max - 2).enumerate().map(fragment).collect()
}

/// Turns payloads, given in order, back into an Annex B stream.
#[derive(Debug, Default)]
pub struct Depacketizer {
    fragments: Option<Vec<u8>>,
    started: bool,
}

impl Depacketizer {
    /// Notes that a packet is missing. A unit that it belonged to is left out.
    pub fn lose(&mut self) {
        self.fragments = None;
    }

    /// What this payload adds to the stream. Nothing is added before the first sequence parameter set, since a
    /// decoder could not use it.
    pub fn push(&mut self, payload: &[u8]) -> Vec<u8> {
        let mut stream = Vec::new();
        let mut add = |unit: &[u8]| {
            self.started |= unit_type(unit) == SEQUENCE_PARAMETERS;
            if self.started && !unit.is_empty() {
                stream.extend(START_CODE.iter().chain(unit));
            }
        };
        match (unit_type(payload), payload) {
            (1..=23, _) => add(payload),
            (STAP_A, [_, units @ ..]) => {
                let mut rest = units;
                while let Some((&size, after)) = rest.split_first_chunk()
                    && let Some((unit, after)) = after.split_at_checked(u16::from_be_bytes(size).into())
                {
                    add(unit);
                    rest = after;
                }
            }
            (FU_A, [indicator, header, part @ ..]) => {
                if header & FIRST_FRAGMENT != 0 {
                    self.fragments = Some(vec![indicator & 0xe0 | header & 0x1f]);
                }
                self.fragments.take_if(|unit| unit.len() + part.len() > MAX_UNIT);
                self.fragments.iter_mut().for_each(|unit| unit.extend_from_slice(part));
                if let Some(unit) = self.fragments.take_if(|_| header & LAST_FRAGMENT != 0) {
                    add(&unit);
                }
            }
            _ => {}
        }
        stream
    }
}
