//! Protecting packets. A key and its counters begin and end together, so no keystream is used twice.

use std::fmt;
use std::time::Duration;

use talkburst_wire::Ssrc;
use talkburst_wire::sdp::{Key, Suite};

use crate::cipher::{Cipher, Derived};
use crate::window::Window;
use crate::{Error, Head, MAX_SOURCES, fresh_key, promote};

/// How soon after a source's last packet a used number is taken for the network's duplicate, in milliseconds.
const DUPLICATE_TIME: u32 = 200;

/// One direction of one leg.
pub struct Sender {
    /// The latest source, at hand. It is not among the `others`.
    latest: Option<Source>,
    /// Made for the first RTP packet.
    cipher: Option<Box<Cipher>>,
    others: Vec<Source>,
    derived: [Derived; 2],
    key: Key,
}

#[derive(Clone, Copy)]
struct Source {
    ssrc: Ssrc,
    rtp: Window,
    /// Added to its sequence numbers, once they have gone back.
    shift: u16,
    last_sent: u32,
    rtcp_packets: u32,
}

impl Sender {
    /// With a key of its own making. There is no way to give it one that has been used.
    pub fn new(suite: Suite) -> Self {
        let key = fresh_key(suite);
        Self { latest: None, cipher: None, others: Vec::new(), derived: Derived::pair(&key), key }
    }

    /// What the receiver needs.
    pub fn key(&self) -> Key {
        self.key
    }

    /// Appends the protected form of an RTP or RTCP packet to `out`. `now` counts from any fixed moment.
    ///
    /// A source whose sequence numbers start again is renumbered, to follow what it has sent.
    pub fn seal(&mut self, packet: &[u8], now: Duration, out: &mut Vec<u8>) -> Result<(), Error> {
        let (head, at) = (Head::parse(packet)?, out.len());
        let source = self.source(head.ssrc)?;
        let Some(sequence) = head.sequence else {
            source.rtcp_packets =
                Some(source.rtcp_packets + 1).filter(|&count| count < 1 << 31).ok_or(Error::Exhausted)?;
            let index = source.rtcp_packets.into();
            out.extend_from_slice(packet);
            return self.derived[1].cipher().seal(&head, index, out, at);
        };
        let index = source.next_index(sequence, now.as_millis() as u32)?;
        out.extend_from_slice(packet);
        out[at + 2..at + 4].copy_from_slice(&(index as u16).to_be_bytes());
        self.cipher.get_or_insert_with(|| self.derived[0].cipher().into()).seal(&head, index, out, at)
    }

    fn source(&mut self, ssrc: Ssrc) -> Result<&mut Source, Error> {
        let new = Source { ssrc, rtp: Window::default(), shift: 0, last_sent: 0, rtcp_packets: 0 };
        let latest = self.latest.get_or_insert(new);
        if latest.ssrc != ssrc {
            let is_full = self.others.len() + 1 >= MAX_SOURCES;
            match promote(&mut self.others, |source| source.ssrc == ssrc) {
                Some(known) => std::mem::swap(known, latest),
                // To forget one would let its indices be used again.
                None if is_full => return Err(Error::Exhausted),
                None => self.others.insert(0, std::mem::replace(latest, new)),
            }
        }
        Ok(latest)
    }
}

impl Source {
    /// The index that the receiver will take the packet to have.
    fn next_index(&mut self, sequence: u16, now: u32) -> Result<u64, Error> {
        let index = match self.rtp.estimate(sequence.wrapping_add(self.shift)) {
            _ if self.rtp.is_empty() => sequence.into(),
            Some(index) if self.rtp.is_unused(index) => index,
            Some(index) if self.rtp.remembers(index) && now.wrapping_sub(self.last_sent) < DUPLICATE_TIME => {
                return Err(Error::Repeated);
            }
            _ => {
                self.shift = (self.rtp.highest as u16).wrapping_add(1).wrapping_sub(sequence);
                self.rtp.highest + 1
            }
        };
        if index >= 1 << 48 {
            return Err(Error::Exhausted);
        }
        self.rtp.mark(index);
        self.last_sent = now;
        Ok(index)
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sender").field(&self.key).finish_non_exhaustive()
    }
}
