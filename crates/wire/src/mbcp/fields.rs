//! SDES items and MBCP specific fields (6.5.1.2): an id, a length and a value.

pub(super) const CNAME: u8 = 1;
pub(super) const NAME: u8 = 2;
pub(super) const P_COUNT: u8 = 100;
pub(super) const T2_TIMER: u8 = 101;
pub(super) const PRIORITY: u8 = 102;
pub(super) const TIME_STAMP: u8 = 103;
pub(super) const ALERT_MARGIN: u8 = 104;
pub(super) const PRIVACY: u8 = 105;
pub(super) const ANONYMOUS_IDENTITY: u8 = 106;
pub(super) const MBCP_RESTRICT: u8 = 107;
pub(super) const MEDIA_STREAMS: u8 = 108;
pub(super) const REASON_HEADER: u8 = 109;
pub(super) const REQUESTED_DURATION: u8 = 110;
pub(super) const REQUEST_TEXT: u8 = 111;
pub(super) const MBCP_SEQUENCE: u8 = 112;
pub(super) const BIT_MAP: u8 = 113;

const MAX_VALUE: usize = 255;

/// Reads fields. Unknown and malformed ones are ignored (6.5.1.1.1), as are zeros between them.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn iter(self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let start = rest.iter().position(|&octet| octet != 0)?;
            let (&[id, length], after) = rest[start..].split_first_chunk()?;
            let (value, after) = after.split_at_checked(length.into())?;
            rest = after;
            Some((id, value))
        })
    }

    pub(super) fn bytes(self, id: u8) -> Option<&'a [u8]> {
        self.iter().find(|field| field.0 == id).map(|field| field.1)
    }

    pub(super) fn u16(self, id: u8) -> Option<u16> {
        self.bytes(id)?.try_into().ok().map(u16::from_be_bytes)
    }

    pub(super) fn text(self, id: u8) -> Option<String> {
        self.bytes(id).map(text)
    }
}

pub(super) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value).into_owned()
}

/// Writes a packet, fields back to back. An absent value writes nothing.
pub(super) struct Writer(pub(super) Vec<u8>);

impl Writer {
    pub(super) fn raw(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub(super) fn bytes(&mut self, id: u8, value: Option<&[u8]>) {
        if let Some(value) = value {
            let length = value.len().min(MAX_VALUE);
            self.raw(&[id, length as u8]);
            self.raw(&value[..length]);
        }
    }

    pub(super) fn u16(&mut self, id: u8, value: Option<u16>) {
        self.bytes(id, value.map(u16::to_be_bytes).as_ref().map(|value| &value[..]));
    }

    pub(super) fn text(&mut self, id: u8, value: Option<&str>) {
        self.bytes(id, value.map(|text| &text.as_bytes()[..text.floor_char_boundary(MAX_VALUE)]));
    }

    /// Pads with zeros to a word boundary.
    pub(super) fn align(&mut self) {
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }
}
