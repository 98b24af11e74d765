//! Which one of a user's Simultaneous PoC Sessions it hears (6.3.7, 6.3.8, 7.5.2).
//!
//! The C and S states follow from the ranking in 7.5.2, so only its facts are kept. The relay asks for each packet, so
//! a switch falls between two packets and loses none, and T14 needs no timer of its own.

use std::cmp::Reverse;
use std::time::Duration;

use talkburst_wire::sdp::StreamId;

use crate::{ParticipantId, Time};

/// How long a burst or a permission is believed without a packet, in case its Idle was lost: the longest T1.
const SILENCE: Duration = Duration::from_secs(6);
/// How recent a packet shows that a burst is going on: a little more than the longest packet time.
const FLOWING: Duration = Duration::from_millis(500);
/// How long after Idle a packet may belong to the burst that has ended, and so does not stop T14.
const STRAGGLING: Duration = Duration::from_millis(200);
/// The "inactivity period" of rule 4: the default T4.
const INACTIVITY: Duration = Duration::from_secs(30);

/// What passes on one of a session's floors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    Granted,
    Taken,
    Idle,
    /// The client's Release.
    Released,
    /// The client's media.
    Sent,
}

#[derive(Debug, Default)]
pub(crate) struct Selection {
    sessions: Vec<Monitored>,
    active: Option<ParticipantId>,
}

#[derive(Debug)]
struct Monitored {
    line: ParticipantId,
    t14: Duration,
    on_hold: bool,
    primary: bool,
    locked: bool,
    /// A bit for each floor that the client holds, and until when that is believed.
    permission: (u8, Time),
    /// While this session is active, only a higher one displaces it before then.
    conversation: Time,
    idle_since: Option<Time>,
    /// The first and the latest packet of the burst that arrives.
    burst: Option<(Time, Time)>,
    transmitted: Option<Time>,
}

impl Monitored {
    fn has_permission(&self, now: Time) -> bool {
        self.permission.0 != 0 && now < self.permission.1
    }

    fn talking(&mut self, now: Time) {
        (self.conversation, self.idle_since) = (now + SILENCE + self.t14, None);
    }

    /// Rules 3 to 5.
    fn rank(&self, now: Time) -> Option<impl Ord + use<>> {
        let (started, _) = self.burst.filter(|burst| !self.on_hold && now.since(burst.1) < FLOWING)?;
        let transmitted = self.transmitted.filter(|&time| now.since(time) < INACTIVITY);
        Some((self.primary, transmitted, Reverse(started), Reverse(self.line)))
    }
}

impl Selection {
    /// Adds a session, or changes it.
    pub(crate) fn set(&mut self, line: ParticipantId, t14: Duration, on_hold: bool) {
        match self.find(line) {
            Some(session) => (session.t14, session.on_hold) = (t14, on_hold),
            None => self.sessions.push(Monitored {
                line,
                t14,
                on_hold,
                primary: false,
                locked: false,
                permission: (0, Time::default()),
                conversation: Time::default(),
                idle_since: None,
                burst: None,
                transmitted: None,
            }),
        }
    }

    /// Returns whether any session is left.
    pub(crate) fn remove(&mut self, line: ParticipantId) -> bool {
        self.sessions.retain(|session| session.line != line);
        self.active.take_if(|active| *active == line);
        !self.sessions.is_empty()
    }

    /// One session at most is primary, and one locked. Returns false if a new lock is refused, because the client
    /// talks in another session (6.3.7.2.2).
    pub(crate) fn prefer(&mut self, line: ParticipantId, primary: bool, lock: bool, now: Time) -> bool {
        let was_locked = self.find(line).is_some_and(|session| session.locked);
        let locked = lock && (was_locked || self.talker(now).is_none_or(|talker| talker == line));
        for session in &mut self.sessions {
            let is_it = session.line == line;
            session.primary = if is_it { primary } else { session.primary && !primary };
            session.locked = if is_it { locked } else { session.locked && !locked };
        }
        locked == lock
    }

    pub(crate) fn note(&mut self, line: ParticipantId, floor: StreamId, signal: Signal, now: Time) {
        // Messages and streaming control are not heard, so they select nothing.
        let Some(session) = self.find(line).filter(|_| floor.is_continuous()) else { return };
        let bit = 1 << floor.index();
        let held = session.permission.0 & bit != 0;
        match signal {
            Signal::Granted => {
                session.permission = (session.permission.0 | bit, now + SILENCE);
                session.talking(now);
                self.active = Some(line);
            }
            Signal::Sent if session.permission.0 != 0 => {
                (session.permission.1, session.transmitted) = (now + SILENCE, Some(now));
                session.talking(now);
            }
            Signal::Sent => {}
            Signal::Taken => {
                session.permission.0 &= !bit;
                session.burst = None;
                session.talking(now);
            }
            // A Release may only withdraw a request, and a repeated Idle ends nothing.
            Signal::Released if !held => {}
            Signal::Released | Signal::Idle => {
                session.permission.0 &= !bit;
                session.burst = None;
                if session.idle_since.is_none() {
                    (session.conversation, session.idle_since) = (now + session.t14, Some(now));
                }
            }
        }
    }

    /// Notes a packet of this session. Returns whether the user gets it.
    pub(crate) fn admit(&mut self, line: ParticipantId, now: Time) -> bool {
        let Some(session) = self.find(line).filter(|session| !session.on_hold) else { return false };
        if session.idle_since.is_none_or(|idle| now.since(idle) >= STRAGGLING) {
            session.talking(now);
        }
        let going = session.burst.filter(|burst| now.since(burst.1) < SILENCE);
        session.burst = Some((going.map_or(now, |burst| burst.0), now));
        let admitted = self.sessions.len() == 1 || self.select(now) == Some(line);
        if admitted {
            self.active = Some(line);
        }
        admitted
    }

    fn select(&self, now: Time) -> Option<ParticipantId> {
        let listening = || self.sessions.iter().filter(|session| !session.on_hold);
        let locked = || listening().find(|session| session.locked);
        let primary = || listening().find(|session| session.primary && session.rank(now).is_some());
        let conversing =
            || listening().find(|session| Some(session.line) == self.active && now < session.conversation);
        let best = || listening().filter(|session| session.rank(now).is_some()).max_by_key(|s| s.rank(now));
        let ranked = || locked().or_else(primary).or_else(conversing).or_else(best);
        self.talker(now).or_else(|| ranked().map(|session| session.line))
    }

    /// Rule 1. Of two sessions where the client may talk, it is the one that was granted later.
    fn talker(&self, now: Time) -> Option<ParticipantId> {
        let permitted = self.sessions.iter().filter(|session| session.has_permission(now));
        permitted.map(|session| session.line).max_by_key(|&line| Some(line) == self.active)
    }

    fn find(&mut self, line: ParticipantId) -> Option<&mut Monitored> {
        self.sessions.iter_mut().find(|session| session.line == line)
    }
}
