//! How Connect, Setup and Disconnect name sessions, groups, members and causes. The standard leaves these to its
//! Control Plane, so every spelling is this project's own.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use talkburst_wire::PayloadType;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const GROUPS: &str = "group.invalid";
const SESSIONS: &str = "session.invalid";
/// What leaves room in an item of 255 octets for a session's id and payload type.
const MAX_ESCAPED_NAME: usize = 208;

/// Stands for an inviter or a talker who has no other identity (RFC 3323).
pub const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";
/// Disconnect's cause for a bit that stands for nobody (6.5.12.1.1).
pub const INVALID_BIT_MAP: u16 = 1;
/// Disconnect's cause for everything else (6.5.12.1.2).
pub const OTHER_REASON: u16 = 255;

/// A PoC Group Identity, or with an id a PoC Session Identity.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// The name in the API.
    pub name: String,
    /// Zero for whichever session the group has.
    pub session_id: u64,
    /// The client's number for the session's speech codec. Connect has no field for it.
    pub payload_type: Option<PayloadType>,
}

impl Identity {
    /// A group's.
    pub fn group(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// As a URI. A group whose name is one keeps it.
    pub fn uri(&self) -> String {
        let name = utf8_percent_encode(&self.name, ESCAPED);
        let codec: String = self.payload_type.iter().map(|number| format!(";pt={number}")).collect();
        match self.session_id {
            0 if self.name.starts_with("sip:") => self.name.clone(),
            0 => format!("sip:{name}@{GROUPS}"),
            id => {
                let mut room = MAX_ESCAPED_NAME;
                let escaped =
                    self.name.chars().map(|c| utf8_percent_encode(&c.to_string(), ESCAPED).to_string());
                let fits =
                    |part: &String| room.checked_sub(part.len()).inspect(|&left| room = left).is_some();
                format!("sip:{}@{SESSIONS};id={id:x}{codec}", escaped.take_while(fits).collect::<String>())
            }
        }
    }

    /// Reads what [`uri`](Self::uri) wrote. Any other text is a group's name.
    pub fn parse(uri: &str) -> Self {
        let own = || {
            let (name, rest) = uri.strip_prefix("sip:")?.split_once('@')?;
            let mut parts = rest.split(';');
            parts.next().filter(|host| [GROUPS, SESSIONS].contains(host))?;
            let value = |key: &str| parts.clone().find_map(|part| part.strip_prefix(key));
            Some(Self {
                name: percent_decode_str(name).decode_utf8().ok()?.into_owned(),
                session_id: value("id=").map_or(Ok(0), |id| u64::from_str_radix(id, 16)).ok()?,
                payload_type: value("pt=").and_then(|number| number.parse().ok()).map(PayloadType),
            })
        };
        own().unwrap_or_else(|| Self::group(uri))
    }
}

/// The bit map of these member codes. Code 0 is the highest bit of the first octet.
pub fn bit_map(codes: &[u16]) -> Vec<u8> {
    let mut map = vec![0; codes.iter().max().map_or(0, |&code| usize::from(code / 8) + 1)];
    codes.iter().for_each(|&code| map[usize::from(code / 8)] |= 0x80 >> (code % 8));
    map
}

/// The member codes of a bit map, in rising order.
pub fn member_codes(map: &[u8]) -> impl Iterator<Item = u16> {
    let bits = map.iter().flat_map(|octet| (0..8).map(move |bit| octet & 0x80 >> bit != 0));
    (0..=u16::MAX).zip(bits).filter_map(|(code, set)| set.then_some(code))
}

/// The value of a Reason header (RFC 3326) that fits Disconnect's field.
pub fn reason(cause: u16, text: &str) -> String {
    let text = text.replace(['"', '\\'], "'").replace(char::is_control, " ");
    format!("PoC;cause={cause};text=\"{}\"", &text[..text.floor_char_boundary(230)])
}

/// The words of a Reason header, or else all of it.
pub fn reason_text(reason: &str) -> &str {
    reason.split_once("text=\"").map_or(reason, |(_, text)| text.trim_end().trim_end_matches('"'))
}
