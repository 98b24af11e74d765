//! Checking and decrypting packets.

use std::fmt;

use talkburst_wire::Ssrc;
use talkburst_wire::sdp::Key;

use crate::cipher::Derived;
use crate::window::Window;
use crate::{Error, Head, MAX_SOURCES, promote};

/// How many rollover counters a source's first packet is tried with: the lowest, and as many further ones in turn.
const GUESSES: u16 = 4;
/// The highest that is guessed: about a day of speech from one source.
const MAX_GUESS: u16 = 64;

/// One direction of one leg.
pub struct Receiver {
    derived: [Derived; 2],
    /// Each with its windows for RTP and RTCP, the latest first. The one that is silent for longest gives way.
    sources: Vec<(Ssrc, [Window; 2])>,
    guess: u16,
    key: Key,
}

/// What an authentic packet turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opened {
    /// The octets of the plain packet.
    pub length: usize,
    /// Nothing later has come from its source.
    pub is_newest: bool,
}

impl Receiver {
    /// For a sender with this key.
    pub fn new(key: Key) -> Self {
        Self { derived: Derived::pair(&key), sources: Vec::new(), guess: 0, key }
    }

    /// The sender's key.
    pub fn key(&self) -> Key {
        self.key
    }

    /// Puts the plain form of `packet` at the start of `out`, which is at least as long. A failure leaves the
    /// windows as they were, so a packet may be tried on several receivers.
    pub fn open(&mut self, packet: &[u8], out: &mut [u8]) -> Result<Opened, Error> {
        let (head, out) = (Head::parse(packet)?, out.get_mut(..packet.len()).ok_or(Error::Malformed)?);
        let kind = usize::from(head.sequence.is_none());
        let known = self.sources.iter().find(|source| source.0 == head.ssrc);
        let (mut window, cipher) =
            (known.map(|source| source.1[kind]).unwrap_or_default(), self.derived[kind].cipher());
        let mut attempt = |index: u64| {
            window.is_unused(index).then_some(()).ok_or(Error::Repeated)?;
            out.copy_from_slice(packet);
            cipher.open(&head, index, out).map(|length| (length, index))
        };
        let (length, index) = match head.sequence {
            None => attempt(self.derived[1].rtcp_index(packet)?)?,
            Some(sequence) => {
                let estimate =
                    if window.is_empty() { Some(sequence.into()) } else { window.estimate(sequence) };
                let mut outcome = estimate.ok_or(Error::Repeated).and_then(&mut attempt);
                // The counter is not sent, and the source may have wrapped unheard: before a restart, or in an outage.
                if outcome.is_err()
                    && (window.is_empty()
                        || estimate.is_none_or(|index| !window.remembers(index))
                        || outcome == Err(Error::Forged))
                {
                    let further = (0..GUESSES).map(|step| (self.guess + step) % MAX_GUESS + GUESSES);
                    let indices = (0..GUESSES)
                        .chain(further)
                        .map(|more| ((window.highest >> 16) + u64::from(more)) << 16 | u64::from(sequence));
                    outcome = indices.map(attempt).find(Result::is_ok).unwrap_or(outcome);
                    self.guess = (self.guess + GUESSES) % MAX_GUESS;
                }
                outcome?
            }
        };
        let is_newest = window.mark(index);
        if promote(&mut self.sources, |source| source.0 == head.ssrc).is_none() {
            self.sources.truncate(MAX_SOURCES - 1);
            self.sources.reserve_exact(1);
            self.sources.insert(0, (head.ssrc, Default::default()));
        }
        self.sources[0].1[kind] = window;
        Ok(Opened { length, is_newest })
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Receiver").field(&self.key).finish_non_exhaustive()
    }
}
