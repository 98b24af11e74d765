//! One floor's gate: it admits one source, and notices the edges of a burst.

use std::time::Duration;

use talkburst_wire::SequenceNumber;

use super::buffer::Buffer;
use super::{Edge, GateCommand};
use crate::{ParticipantId, Time};

/// How long after a released burst its packets may still be on their way: the longest T1.
const TAIL_TIME: Duration = Duration::from_secs(6);
/// The same for the floor's other streams, whose packets Release does not number.
const UNNUMBERED_TAIL_TIME: Duration = Duration::from_millis(500);
/// How many packets before the last are remembered as seen or missing.
const WINDOW: u16 = 64;

#[derive(Debug, Default)]
pub(super) struct Gate {
    open: Option<Open>,
    tail: Option<Tail>,
    /// The talker before the present one.
    previous: Option<ParticipantId>,
    /// Counts openings and closings.
    generation: u32,
    /// The number of the present or the latest burst, or 0.
    pub(super) latest: u64,
}

#[derive(Debug)]
struct Open {
    talker: ParticipantId,
    burst: u64,
    t1: Duration,
    silence_at: Option<Time>,
    heard: bool,
    seen: Option<Seen>,
    last: Option<SequenceNumber>,
    last_reported: bool,
    buffer: Option<Box<Buffer>>,
    shut: bool,
    vital: bool,
    /// The burst began in another relay, or before a restart.
    resumed: bool,
}

/// The packets that have passed: bit `n` of `bits` stands for `highest - n`.
#[derive(Clone, Copy, Debug)]
struct Seen {
    highest: SequenceNumber,
    bits: u64,
    /// How far before `highest` the burst began, up to the window.
    span: u16,
}

/// The end of the latest released burst. Its stragglers are neither an offence nor part of the next burst.
#[derive(Debug)]
struct Tail {
    talker: ParticipantId,
    last: SequenceNumber,
    /// Bit `n` is set if `last - n` never came.
    missing: u64,
    ended: Time,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Forward,
    /// A straggler of a burst that is over.
    Late,
    Unpermitted,
}

impl Gate {
    pub(super) fn generation(&self) -> u32 {
        self.generation
    }

    pub(super) fn talker(&self) -> Option<ParticipantId> {
        self.open.as_ref().map(|open| open.talker)
    }

    pub(super) fn burst(&self) -> Option<u64> {
        self.open.as_ref().map(|open| open.burst)
    }

    pub(super) fn is_vital(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.vital)
    }

    /// Whether this is the present talker or the one before.
    pub(super) fn is_recent(&self, id: ParticipantId) -> bool {
        [self.talker(), self.previous].contains(&Some(id))
    }

    /// Where admitted packets go, as long as there is one.
    pub(super) fn buffer(&mut self) -> Option<&mut Buffer> {
        self.open.as_mut()?.buffer.as_deref_mut()
    }

    pub(super) fn apply(&mut self, command: GateCommand, now: Time, edge: impl FnOnce(Edge)) {
        match (command, &mut self.open) {
            // An owner that rebuilds the session may have missed the burst's edges.
            (GateCommand::Open { talker, burst, .. }, Some(open))
                if (open.talker, open.burst) == (talker, burst) =>
            {
                if open.heard {
                    edge(Edge::FirstMedia(burst));
                }
            }
            (GateCommand::Open { talker, burst, t1, hold, vital }, _) => {
                self.close(now);
                self.latest = burst;
                let silence_at = Some(now + t1);
                self.open = Some(Open {
                    talker,
                    burst,
                    t1,
                    silence_at,
                    heard: false,
                    seen: None,
                    last: None,
                    last_reported: false,
                    buffer: hold.then(|| Box::new(Buffer::new())),
                    shut: false,
                    vital,
                    resumed: false,
                });
            }
            (GateCommand::Close, _) => self.close(now),
            (GateCommand::AwaitLast(last), Some(open)) => {
                (open.last, open.last_reported) = (Some(last), false);
                open.silence_at.get_or_insert(now + open.t1);
                open.check_last(edge);
            }
            (GateCommand::Drain, Some(open)) => {
                open.buffer.iter_mut().for_each(|buffer| buffer.drain(now));
                open.buffer.take_if(|buffer| buffer.is_drained());
                if open.buffer.is_none() {
                    edge(Edge::Drained(open.burst));
                }
            }
            (GateCommand::Shut, Some(open)) => (open.shut, open.silence_at) = (true, None),
            (GateCommand::RestartT1, Some(open)) => open.silence_at = Some(now + open.t1),
            (GateCommand::SuspendT1, Some(open)) => open.silence_at = None,
            (_, None) => {}
        }
    }

    /// What its talker has sent so far went elsewhere, unless this gate has heard it.
    pub(super) fn resume(&mut self) {
        self.open.iter_mut().for_each(|open| open.resumed |= !open.heard);
    }

    fn close(&mut self, now: Time) {
        self.generation = self.generation.wrapping_add(1);
        self.previous = self.talker().or(self.previous);
        if let Some(Open { talker, last: Some(last), seen, .. }) = self.open.take() {
            let missing = seen.map_or(u64::MAX, |seen| seen.missing_up_to(last));
            self.tail = Some(Tail { talker, last, missing, ended: now });
        }
    }

    /// Judges one packet. `sequence` is given for the stream whose numbers Release uses.
    pub(super) fn admit(
        &mut self,
        from: ParticipantId,
        sequence: Option<SequenceNumber>,
        now: Time,
        mut edge: impl FnMut(Edge),
    ) -> Verdict {
        let tail = self.tail.as_mut().filter(|tail| tail.talker == from && now.since(tail.ended) < TAIL_TIME);
        let behind =
            |tail: &Tail| u16::try_from(tail.last.since(sequence?)).ok().filter(|&behind| behind < WINDOW);
        let Some(open) = self.open.as_mut().filter(|open| open.talker == from) else {
            let late = tail.is_some_and(|tail| match sequence {
                Some(_) => behind(tail).is_some(),
                None => now.since(tail.ended) < UNNUMBERED_TAIL_TIME,
            });
            return if late { Verdict::Late } else { Verdict::Unpermitted };
        };
        if open.shut {
            return Verdict::Late;
        }
        // Only what was still owed is dropped, so a client that numbers each burst afresh loses nothing.
        if let Some(tail) = tail
            && let Some(behind) = behind(tail)
            && tail.missing & 1 << behind != 0
        {
            tail.missing &= !(1 << behind);
            return Verdict::Late;
        }

        open.silence_at = Some(now + open.t1);
        if !std::mem::replace(&mut open.heard, true) {
            edge(Edge::FirstMedia(open.burst));
        }
        if let Some(sequence) = sequence {
            open.seen.get_or_insert(Seen { highest: sequence, bits: 0, span: 0 }).add(sequence);
            open.check_last(edge);
        }
        Verdict::Forward
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let open = self.open.as_ref()?;
        open.buffer.iter().filter_map(|buffer| buffer.deadline()).chain(open.silence_at).min()
    }

    /// Silence is reported again every T1, until the owner closes the gate.
    pub(super) fn handle_timeout(&mut self, now: Time, mut edge: impl FnMut(Edge)) {
        let Some(open) = &mut self.open else { return };
        if open.buffer.take_if(|buffer| buffer.is_drained()).is_some() {
            edge(Edge::Drained(open.burst));
        }
        if open.silence_at.is_some_and(|at| at <= now) {
            open.silence_at = Some(now + open.t1);
            edge(Edge::Silence(open.burst));
        }
    }
}

impl Open {
    /// The last packet is the one named or any later one, modulo 2^16 (6.4.4.4.2). It would be awaited in vain
    /// for T1 if the whole burst has gone elsewhere.
    fn check_last(&mut self, edge: impl FnOnce(Edge)) {
        let passed = self
            .last
            .is_some_and(|last| self.seen.map_or(self.resumed, |seen| seen.highest.since(last) >= 0));
        if passed && !std::mem::replace(&mut self.last_reported, true) {
            edge(Edge::LastMedia(self.burst));
        }
    }
}

impl Seen {
    fn add(&mut self, sequence: SequenceNumber) {
        let step = sequence.since(self.highest);
        if step > 0 {
            self.highest = sequence;
            self.bits = self.bits.unbounded_shl(step.unsigned_abs().into()) | 1;
            self.span = (self.span + step.unsigned_abs()).min(WINDOW);
        } else {
            self.bits |= 1u64.unbounded_shl(step.unsigned_abs().into());
        }
    }

    /// The burst's packets up to `last` that have not passed, with bit `n` for `last - n`.
    fn missing_up_to(self, last: SequenceNumber) -> u64 {
        let outside_burst = u64::MAX.unbounded_shl(u32::from(self.span) + 1);
        let (accounted, step) = (self.bits | outside_burst, last.since(self.highest));
        let shift = step.unsigned_abs().into();
        if step >= 0 { !accounted.unbounded_shl(shift) } else { (!accounted).unbounded_shr(shift) }
    }
}
