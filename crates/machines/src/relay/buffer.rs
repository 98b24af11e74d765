//! A burst that nobody can hear yet (7.8.3). It is played out no faster than it was spoken.

use std::collections::VecDeque;
use std::time::Duration;

use talkburst_wire::sdp::StreamId;

use crate::Time;

/// Two minutes of G.711. Later packets are dropped until there is room.
const MAX_OCTETS: usize = 1 << 20;
const MAX_PACKETS: usize = 8192;
/// The most that one packet may hold (7.3). A longer step in timestamps is silence, and is shortened to this.
const MAX_STEP: Duration = Duration::from_millis(400);

/// How far timestamps may run ahead of arrival, as in a preload. False ones then cannot stretch a burst far past T2.
const MAX_LEAD: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Buffer {
    octets: VecDeque<u8>,
    /// Each packet's stream, length, and time from the start of the burst.
    packets: VecDeque<(StreamId, usize, Duration)>,
    /// Each stream's latest timestamp and time.
    clocks: [Option<(u32, Duration)>; StreamId::COUNT],
    filling_since: Option<Time>,
    draining_since: Option<Time>,
}

impl Buffer {
    /// All of its memory is asked for now, so that no packet allocates.
    pub(super) fn new() -> Self {
        Self {
            octets: VecDeque::with_capacity(MAX_OCTETS),
            packets: VecDeque::with_capacity(MAX_PACKETS),
            clocks: [None; _],
            filling_since: None,
            draining_since: None,
        }
    }

    /// Returns false if there is no room.
    pub(super) fn push(
        &mut self,
        stream: StreamId,
        datagram: &[u8],
        timestamp: u32,
        clock_rate: u32,
        now: Time,
    ) -> bool {
        if self.packets.len() == MAX_PACKETS || self.octets.len() + datagram.len() > MAX_OCTETS {
            return false;
        }
        let latest_allowed = now.since(*self.filling_since.get_or_insert(now)) + MAX_LEAD;
        let latest = self.clocks.iter().flatten().map(|clock| clock.1).max().unwrap_or_default();
        let clock = self.clocks[stream.index()].get_or_insert((timestamp, latest));
        if let Ok(ticks) = u64::try_from(timestamp.wrapping_sub(clock.0).cast_signed()) {
            let step = Duration::from_micros(ticks * 1_000_000 / u64::from(clock_rate.max(1)));
            *clock = (timestamp, (clock.1 + step.min(MAX_STEP)).min(latest_allowed));
        }
        self.packets.push_back((stream, datagram.len(), clock.1));
        self.octets.extend(datagram);
        true
    }

    pub(super) fn drain(&mut self, now: Time) {
        self.draining_since.get_or_insert(now);
    }

    pub(super) fn is_drained(&self) -> bool {
        self.draining_since.is_some() && self.packets.is_empty()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        Some(self.draining_since? + self.packets.front()?.2)
    }

    /// Moves the next packet into `out`, if it is due.
    pub(super) fn pop<'a>(&mut self, now: Time, out: &'a mut [u8]) -> Option<(StreamId, &'a mut [u8])> {
        self.deadline().filter(|&due| due <= now)?;
        let (stream, length, _) = self.packets.pop_front()?;
        out.iter_mut().zip(self.octets.drain(..length)).for_each(|(slot, octet)| *slot = octet);
        Some((stream, out.get_mut(..length)?))
    }
}
