//! AMR and AMR-WB frames in RTP payloads and in files (RFC 4867 sections 4 and 5).
//!
//! One channel, without CRC, robust sorting or interleaving: the options that 7.3 names.
//!
//! ```text
//! bandwidth-efficient  | CMR:4 | F:1 FT:4 Q:1 ... | speech bits ... | padding |
//! octet-aligned        the same, with the CMR, each entry and each frame padded to an octet
//! ```

/// The frame type of a frame that was not sent.
const NO_DATA: u8 = 15;
/// A codec mode request that asks for nothing.
const NO_MODE_REQUEST: u8 = 15;

/// Why bytes are not AMR.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file does not start with a single-channel AMR header.
    #[error("not a single-channel AMR or AMR-WB file")]
    Magic,
    /// A frame has a reserved type.
    #[error("AMR frame {frame} has the reserved type {frame_type}")]
    FrameType {
        /// Counted from 1.
        frame: usize,
        /// The type found.
        frame_type: u8,
    },
    /// The data ends inside this frame, counted from 1.
    #[error("AMR frame {0} is cut short")]
    Truncated(usize),
    /// A payload is longer than its frames, as when the framing is the other one.
    #[error("the AMR payload is longer than its table of contents says")]
    TrailingData,
}

/// Narrowband or wideband.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Band {
    /// AMR, at 8 kHz.
    Narrow,
    /// AMR-WB, at 16 kHz.
    Wide,
}

impl Band {
    /// How a file of this band starts.
    pub fn magic(self) -> &'static [u8] {
        match self {
            Self::Narrow => b"#!AMR\n",
            Self::Wide => b"#!AMR-WB\n",
        }
    }

    /// RTP timestamp units in one frame of 20 ms.
    pub fn ticks_per_frame(self) -> u32 {
        match self {
            Self::Narrow => 160,
            Self::Wide => 320,
        }
    }

    /// The size of each speech mode and of the comfort noise frame (3GPP TS 26.101 and 26.201).
    fn bits(self, frame_type: u8, frame: usize) -> Result<usize, Error> {
        let sizes: &[usize] = match (self, frame_type) {
            (_, NO_DATA) | (Self::Wide, 14) => return Ok(0),
            (Self::Narrow, _) => &[95, 103, 118, 134, 148, 159, 204, 244, 39],
            (Self::Wide, _) => &[132, 177, 253, 285, 317, 365, 397, 461, 477, 40],
        };
        sizes.get(usize::from(frame_type)).copied().ok_or(Error::FrameType { frame, frame_type })
    }
}

/// 20 ms of speech, or of its absence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// FT and Q: five bits.
    entry: u8,
    bits: usize,
    data: Vec<u8>,
}

impl Frame {
    /// Holds the place of a frame that was lost or never sent (section 5.3).
    pub const NO_DATA: Self = Self { entry: NO_DATA << 1 | 1, bits: 0, data: Vec::new() };

    /// The speech mode that it was encoded in. Comfort noise and empty frames have none.
    pub fn mode(&self) -> Option<u8> {
        (self.bits > 40).then_some(self.entry >> 1)
    }

    /// The frame as a file stores it.
    pub fn to_stored(&self) -> Vec<u8> {
        [&[self.entry << 2], &self.data[..]].concat()
    }
}

/// Reads a whole `.amr` file.
pub fn read_file(file: &[u8]) -> Result<(Band, Vec<Frame>), Error> {
    let (band, mut rest) = [Band::Narrow, Band::Wide]
        .into_iter()
        .find_map(|band| Some((band, file.strip_prefix(band.magic())?)))
        .ok_or(Error::Magic)?;
    let mut frames = Vec::new();
    while let Some(header) = rest.split_off_first() {
        let (entry, number) = (header >> 2 & 0x1f, frames.len() + 1);
        let bits = band.bits(entry >> 1, number)?;
        let data = rest.split_off(..bits.div_ceil(8)).ok_or(Error::Truncated(number))?;
        frames.push(Frame { entry, bits, data: data.to_vec() });
    }
    Ok((band, frames))
}

/// Makes one RTP payload of `frames`.
pub fn write_payload(frames: &[Frame], octet_aligned: bool) -> Vec<u8> {
    let width = |bits: usize| if octet_aligned { bits.next_multiple_of(8) } else { bits };
    let mut out = BitWriter::default();
    out.write(&[NO_MODE_REQUEST << 4], width(4));
    for (index, frame) in frames.iter().enumerate() {
        out.write(&[u8::from(index + 1 < frames.len()) << 7 | frame.entry << 2], width(6));
    }
    for frame in frames {
        out.write(&frame.data, width(frame.bits));
    }
    out.bytes
}

/// Reads the frames of one RTP payload.
pub fn read_payload(payload: &[u8], band: Band, octet_aligned: bool) -> Result<Vec<Frame>, Error> {
    let width = |bits: usize| if octet_aligned { bits.next_multiple_of(8) } else { bits };
    let mut position = width(4);
    let mut read = |bits: usize, frame: usize| {
        // Padding is ignored, and a file must have zeros there (sections 4.4.3 and 5.3).
        let range = position..position + bits;
        position += width(bits);
        let mut out = BitWriter::default();
        for index in range {
            out.push(bit(payload, index).ok_or(Error::Truncated(frame))?);
        }
        Ok(out.bytes)
    };
    let mut frames = Vec::new();
    let mut more = true;
    while more {
        let number = frames.len() + 1;
        let octet = read(6, number)?[0];
        more = octet & 0x80 != 0;
        let entry = octet >> 2 & 0x1f;
        frames.push(Frame { entry, bits: band.bits(entry >> 1, number)?, data: Vec::new() });
    }
    for (index, frame) in frames.iter_mut().enumerate() {
        frame.data = read(frame.bits, index + 1)?;
    }
    // Section 4.5.1 has a receiver discard a payload whose size disagrees with its contents.
    if position.div_ceil(8) == payload.len() { Ok(frames) } else { Err(Error::TrailingData) }
}

fn bit(data: &[u8], index: usize) -> Option<bool> {
    data.get(index / 8).map(|octet| octet << (index % 8) & 0x80 != 0)
}

#[derive(Default)]
struct BitWriter {
    bytes: Vec<u8>,
    bits: usize,
}

impl BitWriter {
    fn push(&mut self, bit: bool) {
        self.bytes.resize(self.bits / 8 + 1, 0);
        self.bytes[self.bits / 8] |= u8::from(bit) << (7 - self.bits % 8);
        self.bits += 1;
    }

    fn write(&mut self, data: &[u8], bits: usize) {
        (0..bits).for_each(|index| self.push(bit(data, index) == Some(true)));
    }
}
