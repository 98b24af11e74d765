//! SRTP and SRTCP (RFC 3711, RFC 7714), in place and without I/O.
//!
//! The ciphers are `ring`'s and `aes`'s. The framing is ours, because a relay needs what the SRTP libraries do not
//! give: no allocation for each packet, and a sender that never repeats an index although others choose its sources
//! and sequence numbers.

#![forbid(unsafe_code)]

mod cipher;
mod receiver;
mod sender;
mod window;

use ring::rand::{SecureRandom, SystemRandom};
use talkburst_wire::Ssrc;
use talkburst_wire::sdp::{Key, Suite};

pub use receiver::{Opened, Receiver};
pub use sender::Sender;

/// The most octets that protection adds to a packet.
pub const MAX_OVERHEAD: usize = 20;
/// The most sources that one key is used with.
const MAX_SOURCES: usize = 1024;

/// Why a packet was not protected, or not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It is too short for its headers.
    #[error("the packet is neither RTP nor RTCP")]
    Malformed,
    /// Its tag is wrong.
    #[error("the packet is not authentic")]
    Forged,
    /// Its index has been used.
    #[error("the packet is a repeat")]
    Repeated,
    /// Only a new key can protect it.
    #[error("the key is used up")]
    Exhausted,
}

/// A key that nobody has had.
pub fn fresh_key(suite: Suite) -> Key {
    let mut octets = [0; Key::MAX_SIZE];
    SystemRandom::new().fill(&mut octets).expect("the system has a source of randomness");
    Key::new(suite, octets)
}

/// What stays readable of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    /// Its sender.
    pub ssrc: Ssrc,
    /// Absent for RTCP.
    sequence: Option<u16>,
    length: usize,
}

impl Head {
    /// Tells RTP from RTCP by the second octet (RFC 5761 section 4), since empty RTP comes to RTCP ports too.
    pub fn parse(packet: &[u8]) -> Result<Self, Error> {
        let word = |at: usize| {
            packet
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .map(|&word| u32::from_be_bytes(word))
                .ok_or(Error::Malformed)
        };
        let first = word(0)?;
        if first >> 30 != 2 {
            return Err(Error::Malformed);
        } else if (192..=223).contains(&packet[1]) {
            return Ok(Self { ssrc: Ssrc(word(4)?), sequence: None, length: 8 });
        }
        let mut length = 12 + 4 * usize::from(packet[0] & 0xf);
        if packet[0] & 0x10 != 0 {
            length += 4 + 4 * usize::from(word(length)? as u16);
        }
        let head = Self { ssrc: Ssrc(word(8)?), sequence: Some(first as u16), length };
        if length <= packet.len() { Ok(head) } else { Err(Error::Malformed) }
    }
}

/// Moves the entry that `is_it` to the front, where the next packet will look first.
fn promote<T>(entries: &mut [T], is_it: impl Fn(&T) -> bool) -> Option<&mut T> {
    let index = entries.iter().position(is_it)?;
    entries[..=index].rotate_right(1);
    entries.first_mut()
}
