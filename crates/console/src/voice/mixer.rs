//! Many talkers in many groups as one stream. One is heard at a time (7.5.2), and the numbers run on across a change.

use std::sync::Arc;
use std::time::{Duration, Instant};

use talkburst_wire::{Ssrc, rtp};

/// How long a silent group keeps the ear, so that a reply is heard before another group's talk.
const HANG_TIME: Duration = Duration::from_secs(1);
/// After such a gap, a source may have begun its numbers afresh.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Mixer {
    /// It interrupts the others.
    pub(super) primary: Option<String>,
    /// No other is heard.
    pub(super) locked: Option<String>,
    current: Option<Source>,
}

struct Source {
    group: Arc<str>,
    ssrc: Ssrc,
    /// What is added to its sequence numbers and its timestamps.
    shift: (u16, u32),
    /// Those of the furthest packet that went out, and when.
    furthest: (u16, u32),
    heard: Instant,
}

/// A packet's place in the browser's stream.
#[derive(Debug, PartialEq)]
pub(super) struct Place {
    pub(super) sequence: u16,
    pub(super) timestamp: u32,
    pub(super) is_first: bool,
}

impl Mixer {
    fn is_heard(&self, group: &str, (ssrc, is_first): (Ssrc, bool), now: Instant) -> bool {
        let is_free = |current: &Source| match *current.group == *group {
            // Speech and stored media may run at once.
            true => current.ssrc == ssrc || is_first || now - current.heard >= PAUSE / 5,
            false => {
                now - current.heard >= HANG_TIME
                    || self.locked.is_some()
                    || self.primary.as_deref() == Some(group)
            }
        };
        self.locked.as_deref().is_none_or(|locked| locked == group)
            && self.current.as_ref().is_none_or(is_free)
    }

    pub(super) fn admit(
        &mut self,
        group: &Arc<str>,
        header: &rtp::Header,
        clock_rate: u32,
        now: Instant,
    ) -> Option<Place> {
        self.is_heard(group, (header.ssrc, header.marker), now).then_some(())?;
        let is_first = !self.current.as_ref().is_some_and(|current| {
            current.group == *group
                && current.ssrc == header.ssrc
                && now - current.heard < PAUSE
                && !header.marker
        });
        if is_first {
            let (furthest, silence) = self
                .current
                .take()
                .map_or(((0, 0), Duration::ZERO), |last| (last.furthest, now - last.heard));
            let ticks =
                (silence.max(Duration::from_millis(20)).as_millis() * u128::from(clock_rate) / 1000) as u32;
            let shift = (
                furthest.0.wrapping_add(1).wrapping_sub(header.sequence.0),
                furthest.1.wrapping_add(ticks).wrapping_sub(header.timestamp),
            );
            self.current =
                Some(Source { group: group.clone(), ssrc: header.ssrc, shift, furthest, heard: now });
        }
        let source = self.current.as_mut()?;
        let (sequence, timestamp) =
            (header.sequence.0.wrapping_add(source.shift.0), header.timestamp.wrapping_add(source.shift.1));
        if sequence.wrapping_sub(source.furthest.0) as i16 > 0 {
            source.furthest = (sequence, timestamp);
        }
        source.heard = now;
        Some(Place { sequence, timestamp, is_first })
    }
}

#[cfg(test)]
mod tests {
    use talkburst_wire::{PayloadType, SequenceNumber};

    use super::*;

    fn hear(
        mixer: &mut Mixer,
        start: Instant,
        (group, ssrc, sequence, at): (&str, u32, u16, u64),
    ) -> Option<(u16, u32)> {
        let header = rtp::Header {
            marker: false,
            payload_type: PayloadType(0),
            sequence: SequenceNumber(sequence),
            timestamp: u32::from(sequence) * 160,
            ssrc: Ssrc(ssrc),
        };
        mixer
            .admit(&group.into(), &header, 8000, start + Duration::from_millis(at))
            .map(|place| (place.sequence, place.timestamp))
    }

    #[test]
    fn the_stream_runs_on_across_talkers_and_keeps_each_one_s_losses() {
        let (mut mixer, start) = (Mixer::default(), Instant::now());
        let packets = [
            ("crew", 1, 900, 0),
            ("crew", 1, 902, 40),
            ("crew", 1, 901, 45),
            ("crew", 2, 7, 545),
            ("crew", 2, 8, 565),
        ];
        assert_eq!(
            packets.map(|packet| hear(&mut mixer, start, packet)),
            [(1, 160), (3, 480), (2, 320), (4, 4480), (5, 4640)].map(Some)
        );
    }

    #[test]
    fn the_primary_group_interrupts_and_a_lock_shuts_the_others_out() {
        let (mut mixer, start) = (Mixer { primary: Some("crew".into()), ..Mixer::default() }, Instant::now());
        let packets = [
            ("gate", 1, 1, 0),
            ("fleet", 2, 1, 10),
            ("crew", 3, 1, 20),
            ("gate", 1, 2, 30),
            ("gate", 1, 3, 1100),
        ];
        assert_eq!(
            packets.map(|packet| hear(&mut mixer, start, packet).is_some()),
            [true, false, true, false, true]
        );
        mixer.locked = Some("fleet".into());
        assert_eq!(
            [("crew", 3, 2, 1110), ("fleet", 2, 2, 1120)]
                .map(|packet| hear(&mut mixer, start, packet).is_some()),
            [false, true]
        );
    }
}
