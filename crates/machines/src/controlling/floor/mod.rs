//! One Media-floor Control Entity: the general machine (6.4.4) and a basic machine per client (6.4.5).
//!
//! Most U states follow from the G state: the talker is permitted or pending Revoke, and everyone else is
//! "not permitted". Only the two exceptions are stored, so a floor change costs the same in any size of group.
//! T1 runs in the relay, which sees the packets, and arrives here as [`Edge::Silence`].

mod basic;
mod general;
mod queue;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::{DenyReason, Message, Priority, RevokeReason};
use talkburst_wire::sdp::FloorParameters;
use talkburst_wire::{SequenceNumber, Ssrc};

pub use queue::QueuedRequest;

use super::Settings;
use crate::relay::{Edge, GateCommand, Recipients};
use crate::time::Deadlines;
use crate::{ParticipantId, Time, Timer};

/// The most times that Revoke or Granted is repeated (9.1).
const MAX_REPEATS: u8 = 10;

/// A participant as a floor knows it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Member {
    /// What Taken shows: already anonymous if the user asked for privacy (8.1).
    pub(super) address: String,
    pub(super) nick_name: Option<String>,
    pub(super) privacy: bool,
    pub(super) parameters: FloorParameters,
}

/// What must be stored for a floor to carry on in another process.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FloorState {
    general: General,
    /// How many bursts there have been.
    bursts: u64,
    queue: queue::Queue,
    exceptions: BTreeMap<ParticipantId, Exception>,
    deadlines: Deadlines<Running>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum General {
    /// Nobody has joined yet.
    #[default]
    StartStop,
    Idle {
        repeats: u8,
        /// The last talker, if it ended with Release; its stray media is then forgiven (6.4.5.2.5).
        released: Option<ParticipantId>,
    },
    /// Taken, pending Release or pending Revoke.
    Burst(Burst),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Burst {
    talker: ParticipantId,
    ssrc: Option<Ssrc>,
    priority: Priority,
    since: Time,
    /// From Release, while that packet is awaited.
    last: Option<SequenceNumber>,
    revoked: Option<RevokeReason>,
    /// Repeats of Granted, or of Revoke once revoked.
    repeats: u8,
    media_started: bool,
}

/// The U states that do not follow from the G state.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Exception {
    /// 'U: waiting MB_Revoke' (6.4.5.6).
    Penalised,
    /// 'U: not permitted but sends Media' (6.4.5.7).
    SendsMedia { repeats: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Running {
    T2,
    T3,
    T4,
    T7,
    T8(ParticipantId),
    T9(ParticipantId),
    T20,
}

/// What happened on a floor, to one participant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorEvent {
    /// It has the floor.
    Granted {
        /// Counts the floor's bursts from 1.
        burst: u64,
        /// The priority that it holds the floor with.
        priority: Priority,
    },
    /// Its request waits.
    Queued {
        /// How many requests are ahead.
        position: u16,
        /// The request's effective priority.
        priority: Priority,
    },
    /// Its request left the queue without a grant.
    Dequeued,
    /// Its request was refused.
    Denied(DenyReason),
    /// It was told to stop sending.
    Revoked(RevokeReason),
    /// Its burst is over.
    Ended {
        /// As in [`FloorEvent::Granted`].
        burst: u64,
        /// Why.
        cause: BurstEnd,
    },
}

/// Why a burst ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BurstEnd {
    /// The talker sent Release.
    Released,
    /// T1 expired.
    Silence,
    /// T3 expired after Revoke.
    GraceExpired,
    /// The talker left the floor or the session.
    Left,
}

/// The G state of a floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// 'G: MB_Idle'.
    Idle,
    /// 'G: MB_Taken'.
    Taken,
    /// 'G: pending MB_Release'.
    PendingRelease,
    /// 'G: pending MB_Revoke'.
    PendingRevoke,
}

/// A floor as the API shows it.
#[derive(Clone, Debug)]
pub struct FloorView<'a> {
    /// The G state.
    pub phase: Phase,
    /// The number of the current or latest burst.
    pub burst: u64,
    /// Who holds the floor, at what priority and since when.
    pub talker: Option<(ParticipantId, Priority, Time)>,
    /// Next to be granted first.
    pub queue: &'a [QueuedRequest],
}

#[derive(Debug)]
pub(super) enum Output {
    Send(Recipients, Message),
    Gate(GateCommand),
    Event(ParticipantId, FloorEvent),
    /// The floor has gone idle.
    Idle,
    /// T4 expired.
    Inactive,
}

#[derive(Debug)]
pub(super) struct Floor {
    settings: Arc<Settings>,
    members: BTreeMap<ParticipantId, Member>,
    state: FloorState,
    /// The time of the input being handled.
    now: Time,
    outputs: Vec<Output>,
}

impl Floor {
    pub(super) fn new(settings: Arc<Settings>, state: FloorState) -> Self {
        Self { settings, members: BTreeMap::new(), state, now: Time::default(), outputs: Vec::new() }
    }

    /// Sets the time for the calls that follow.
    pub(super) fn at(&mut self, now: Time) -> &mut Self {
        self.now = now;
        self
    }

    pub(super) fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub(super) fn state(&self) -> &FloorState {
        &self.state
    }

    pub(super) fn member(&self, id: ParticipantId) -> Option<&Member> {
        self.members.get(&id)
    }

    pub(super) fn view(&self) -> FloorView<'_> {
        let phase = match self.burst() {
            None => Phase::Idle,
            Some(Burst { revoked: Some(_), .. }) => Phase::PendingRevoke,
            Some(Burst { last: Some(_), .. }) => Phase::PendingRelease,
            Some(_) => Phase::Taken,
        };
        let talker = self.burst().map(|burst| (burst.talker, burst.priority, burst.since));
        FloorView { phase, burst: self.state.bursts, talker, queue: self.state.queue.requests() }
    }

    /// Adds a stored participant, telling it nothing.
    pub(super) fn restore_member(&mut self, id: ParticipantId, member: Member) {
        self.members.insert(id, member);
    }

    /// Ends a restore. The floor is stored after its participants, so it may still name one who has left.
    pub(super) fn forget_strangers(&mut self) {
        let queued = self.state.queue.requests().iter().map(|request| request.participant);
        let named =
            queued.chain(self.state.exceptions.keys().copied()).chain(self.burst().map(|burst| burst.talker));
        let strangers: Vec<ParticipantId> = named.filter(|id| !self.members.contains_key(id)).collect();
        strangers.into_iter().for_each(|id| self.leave(id));
    }

    /// Whether nothing has happened here for T4.
    pub(super) fn is_inactive(&self) -> bool {
        self.burst().is_none() && self.state.deadlines.get(Running::T4).is_none()
    }

    /// Ends the floor while the session goes on (6.4.4.6.1). No client is sent anything.
    pub(super) fn terminate(&mut self) {
        if let Some(talker) = self.burst().map(|burst| burst.talker) {
            self.event(talker, FloorEvent::Ended { burst: self.state.bursts, cause: BurstEnd::Left });
        }
        self.gate(GateCommand::Close);
        self.state = FloorState::default();
    }

    /// What puts a relay's gate into the present state.
    pub(super) fn gate_commands(&self) -> Vec<GateCommand> {
        let Some(burst) = self.burst() else { return vec![GateCommand::Close] };
        [self.open_gate(burst.talker)].into_iter().chain(burst.last.map(GateCommand::AwaitLast)).collect()
    }

    pub(super) fn handle_edge(&mut self, edge: Edge) {
        match edge {
            Edge::Unpermitted(id) => self.media_without_permission(id),
            // An edge may cross a floor change on its way here.
            Edge::FirstMedia(burst) | Edge::LastMedia(burst) | Edge::Silence(burst)
                if burst != self.state.bursts => {}
            Edge::FirstMedia(_) => self.first_media(),
            Edge::LastMedia(_) => self.end_burst(BurstEnd::Released),
            Edge::Silence(_) if self.burst().is_some_and(|burst| burst.last.is_some()) => {
                self.end_burst(BurstEnd::Released);
            }
            Edge::Silence(_) => self.end_burst(BurstEnd::Silence),
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.state.deadlines.earliest()
    }

    pub(super) fn handle_timeout(&mut self) {
        while let Some(timer) = self.state.deadlines.expire(self.now) {
            match timer {
                Running::T2 => self.t2_fired(),
                Running::T3 => self.end_burst(BurstEnd::GraceExpired),
                Running::T4 => self.t4_fired(),
                Running::T7 => self.t7_fired(),
                Running::T8(id) => self.t8_fired(id),
                Running::T9(id) => self.t9_fired(id),
                Running::T20 => self.t20_fired(),
            }
        }
    }

    fn burst(&self) -> Option<&Burst> {
        if let General::Burst(burst) = &self.state.general { Some(burst) } else { None }
    }

    fn burst_mut(&mut self) -> Option<&mut Burst> {
        if let General::Burst(burst) = &mut self.state.general { Some(burst) } else { None }
    }

    fn is_talker(&self, id: ParticipantId) -> bool {
        self.burst().is_some_and(|burst| burst.talker == id)
    }

    fn start(&mut self, running: Running, timer: Timer) {
        self.state.deadlines.start(running, self.now + self.settings.timers.get(timer));
    }

    fn send(&mut self, id: ParticipantId, message: Message) {
        self.outputs.push(Output::Send(Recipients::One(id), message));
    }

    fn gate(&mut self, command: GateCommand) {
        self.outputs.push(Output::Gate(command));
    }

    fn event(&mut self, id: ParticipantId, event: FloorEvent) {
        self.outputs.push(Output::Event(id, event));
    }
}
