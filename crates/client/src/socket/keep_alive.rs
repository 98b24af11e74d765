//! When a client shows the relay where it is (5.3): at first, now and then, and whenever it may have moved.

use std::time::{Duration, Instant};

use talkburst_wire::{PayloadType, SequenceNumber, Ssrc, rtp};

/// The pauses after a first keep-alive. The last goes on, and is RFC 6263's.
const PAUSES: [Duration; 4] =
    [Duration::from_millis(250), Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(15)];
/// A burst that stops for this long without a floor message may be going to a former address.
const STALL: Duration = Duration::from_millis(400);
/// While it sends, it shows all of its ports this often, since a packet shows only one.
const WHILE_SENDING: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct KeepAlive {
    source: Ssrc,
    sequence: SequenceNumber,
    /// When the next is due, and the index of the pause after it. Absent until there is an answer.
    next: Option<(Instant, usize)>,
    last: Option<Instant>,
    stalls: Option<Instant>,
}

impl KeepAlive {
    pub(super) fn new(source: Ssrc) -> Self {
        Self { source, sequence: SequenceNumber(0), next: None, last: None, stalls: None }
    }

    pub(super) fn source(&self) -> Ssrc {
        self.source
    }

    pub(super) fn restart(&mut self, now: Instant) {
        self.next = Some((now, 0));
    }

    pub(super) fn note_sent(&mut self, now: Instant) {
        if let Some((due, _)) =
            self.next.as_mut().filter(|_| self.last.is_some_and(|last| now >= last + WHILE_SENDING))
        {
            *due = now;
        }
    }

    pub(super) fn note_received(&mut self, datagram: &[u8], now: Instant) {
        let is_rtcp = datagram.get(1).is_some_and(|kind| (192..=223).contains(kind));
        self.stalls = (!is_rtcp).then_some(now + STALL);
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.next.map(|next| next.0).into_iter().chain(self.stalls).min()
    }

    /// If one is due: RTP without a payload, and a receiver report without blocks.
    pub(super) fn poll(&mut self, now: Instant) -> Option<[Vec<u8>; 2]> {
        if self.stalls.take_if(|stalls| *stalls <= now).is_some() {
            self.restart(now);
        }
        let (_, pause) = self.next.filter(|next| next.0 <= now)?;
        (self.next, self.last) = (Some((now + PAUSES[pause], (pause + 1).min(PAUSES.len() - 1))), Some(now));
        self.sequence = self.sequence.next();
        let header = rtp::Header {
            marker: false,
            payload_type: PayloadType(0),
            sequence: self.sequence,
            timestamp: 0,
            ssrc: self.source,
        };
        Some([
            rtp::Packet { header, payload: &[] }.encode(),
            [[0x80, 201, 0, 1], self.source.0.to_be_bytes()].concat(),
        ])
    }
}
