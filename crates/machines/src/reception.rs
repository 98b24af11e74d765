//! Loss and jitter of one source (RFC 3550 appendices A.3 and A.8).

use std::time::Duration;

use talkburst_wire::rtcp::ReportBlock;
use talkburst_wire::{SequenceNumber, Ssrc, rtp};

use crate::Time;

/// The steps in sequence number that are loss or reordering, and not a new start (appendix A.1).
const CONTINUOUS: std::ops::Range<i16> = -100..3000;
/// A longer pause lies between bursts, over which a sender's clock need not run.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reception {
    pub(crate) ssrc: Ssrc,
    first: SequenceNumber,
    /// The distance from `first` to the highest number seen.
    span: u32,
    received: u32,
    /// Sixteen times the jitter, in the stream's clock.
    jitter: u32,
    last: (Time, u32),
}

impl Reception {
    /// Counts a packet. Another source, or a new start, begins the count afresh.
    pub(crate) fn count(reception: &mut Option<Self>, header: &rtp::Header, clock_rate: u32, now: Time) {
        let step = |known: &Self| {
            header.sequence.since(SequenceNumber(known.first.0.wrapping_add(known.span as u16)))
        };
        let Some(known) =
            reception.as_mut().filter(|known| known.ssrc == header.ssrc && CONTINUOUS.contains(&step(known)))
        else {
            let last = (now, header.timestamp);
            *reception = Some(Self {
                ssrc: header.ssrc,
                first: header.sequence,
                span: 0,
                received: 1,
                jitter: 0,
                last,
            });
            return;
        };
        known.span = known.span.saturating_add(step(known).max(0).unsigned_abs().into());
        known.received = known.received.saturating_add(1);
        let (arrived, timestamp) = std::mem::replace(&mut known.last, (now, header.timestamp));
        if now.since(arrived) < PAUSE {
            let ticks = now.since(arrived).as_micros() as u64 * u64::from(clock_rate) / 1_000_000;
            let difference =
                (ticks as u32).wrapping_sub(header.timestamp.wrapping_sub(timestamp)).cast_signed();
            known.jitter = (known.jitter - known.jitter.saturating_add(8) / 16)
                .saturating_add(difference.unsigned_abs());
        }
    }

    /// Its fraction lost covers the whole count. `report` names the source's last report, and how long ago it came.
    pub(crate) fn block(&self, report: Option<(u32, Duration)>) -> ReportBlock {
        let expected = u64::from(self.span) + 1;
        let lost = expected.saturating_sub(self.received.into());
        let (last_sender_report, delay) = report.unwrap_or_default();
        ReportBlock {
            ssrc: self.ssrc,
            fraction_lost: (lost * 256 / expected) as u8,
            cumulative_lost: lost.try_into().unwrap_or(i32::MAX),
            highest_sequence: u32::from(self.first.0).wrapping_add(self.span),
            jitter: self.jitter / 16,
            last_sender_report,
            delay_since_last_sender_report: (delay.as_secs_f64() * 65536.0) as u32,
        }
    }
}
