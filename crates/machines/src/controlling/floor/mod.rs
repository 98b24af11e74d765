//! One Media-floor Control Entity: the general machine (6.4.4) and a basic machine per client (6.4.5).
//!
//! Most U states follow from the G state: the talker is permitted or pending Revoke, and everyone else is
//! "not permitted". Only the two exceptions are stored, so a floor change costs the same in any size of group.
//! T1 runs in the relay, which sees the packets, and arrives here as [`Edge::Silence`].

mod alive;
mod basic;
mod discrete;
mod general;
mod moderation;
mod queue;
mod setup;
mod view;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::{self, Message, Priority, RevokeReason};
use talkburst_wire::sdp::FloorParameters;
use talkburst_wire::{SequenceNumber, Ssrc};

pub use queue::QueuedRequest;
pub use view::{BurstEnd, FloorEvent, FloorView, Phase};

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
    /// An Ordinary Participant of a 1-many-1 session.
    pub(super) ordinary: bool,
    /// A Crisis Event Handling Entity (6.8), which neither moderation nor congestion holds back.
    pub(super) crisis: bool,
    /// The EMCS Retrieval function (6.4.7).
    pub(super) emcs: bool,
    /// As answered.
    pub(super) parameters: FloorParameters,
}

/// The kinds of media that a floor controls.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Kinds {
    /// RTP. Without it the floor has no gate, and neither T1 nor T2.
    pub(super) continuous: bool,
    /// RTSP, and so T24 and T25 in place of T19 and T18.
    pub(super) control: bool,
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
    /// MBCP-sequence of the latest Taken or Idle.
    sequence: u16,
    ringing: Option<setup::Ringing>,
    referred: Vec<moderation::Referred>,
    /// In the fair scheme, the talkers of the latest bursts, oldest first.
    talkers: VecDeque<ParticipantId>,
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
    /// Taken, or pending Release, Revoke or Idle.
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
    #[serde(default)]
    grant: Grant,
    /// The Requested Duration, in seconds.
    #[serde(default)]
    duration: Option<u16>,
    /// The relay holds some of its media.
    #[serde(default)]
    buffered: bool,
    #[serde(default)]
    draining: bool,
    /// The talker is done, and the buffer is not (6.4.4.8).
    #[serde(default)]
    ending: Option<BurstEnd>,
    /// It was revoked for more than being too long.
    #[serde(default)]
    wanted: bool,
    /// Not stored, since a connection ends with its process.
    #[serde(skip)]
    transfer: discrete::Transfer,
}

/// How a talker learns that the floor is its own (6.4.4.3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Grant {
    #[default]
    Message,
    /// By `tb_granted`.
    InAnswer,
    /// It has assumed so, in Local Granted Mode.
    Local,
    /// It sends a limited segment, and Granted follows the first answer.
    Preload,
    /// It is the EMCS Retrieval function, and is told nothing (6.4.4.2.6).
    Internal,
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
    /// Or T25.
    T18,
    /// Or T24.
    T19,
    T20,
    /// Repeats the requests that wait for the moderator.
    Reminder,
}

#[derive(Debug)]
pub(super) enum Output {
    Send(Recipients, Message),
    Moderation(ParticipantId, mbcp::moderation::Message),
    Gate(GateCommand),
    Event(ParticipantId, FloorEvent),
    /// The floor has gone idle.
    Idle,
    /// T4 expired.
    Inactive,
    /// T23 expired for the last time.
    Unreachable(ParticipantId),
}

#[derive(Debug)]
pub(super) struct Floor {
    settings: Arc<Settings>,
    pub(super) kinds: Kinds,
    members: BTreeMap<ParticipantId, Member>,
    /// How many of them are not Ordinary Participants.
    distinguished: usize,
    moderator: Option<ParticipantId>,
    alive: alive::Alive,
    state: FloorState,
    /// The time of the input being handled.
    now: Time,
    /// When a chunk last restarted T1.
    restarted_t1: Time,
    outputs: Vec<Output>,
}

impl Floor {
    pub(super) fn new(settings: Arc<Settings>, state: FloorState) -> Self {
        Self {
            settings,
            kinds: Kinds::default(),
            members: BTreeMap::new(),
            distinguished: 0,
            moderator: None,
            alive: alive::Alive::default(),
            state,
            now: Time::default(),
            restarted_t1: Time::default(),
            outputs: Vec::new(),
        }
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

    /// Adds a stored participant, telling it nothing.
    pub(super) fn restore_member(&mut self, id: ParticipantId, member: Member) {
        self.moderator = member.parameters.moderator.then_some(id).or(self.moderator);
        self.add_member(id, member);
    }

    fn add_member(&mut self, id: ParticipantId, member: Member) {
        self.remove_member(id);
        self.distinguished += usize::from(!member.ordinary);
        if member.parameters.still_alive {
            self.alive.watch(id, self.now + self.settings.timers.get(Timer::T23));
        }
        self.members.insert(id, member);
    }

    fn remove_member(&mut self, id: ParticipantId) {
        self.distinguished -= usize::from(self.members.remove(&id).is_some_and(|member| !member.ordinary));
        self.alive.forget(id);
    }

    /// Whether anyone would hear this member.
    fn has_audience(&self, id: ParticipantId) -> bool {
        self.members.len() > 1
            && (self.distinguished > 0 || self.members.get(&id).is_some_and(|member| !member.ordinary))
    }

    fn is_crisis(&self, id: ParticipantId) -> bool {
        self.members.get(&id).is_some_and(|member| member.crisis)
    }

    /// Whether the SDP answer to this member is what grants it the floor.
    pub(super) fn is_granted_in_answer(&self, id: ParticipantId) -> bool {
        self.burst().is_some_and(|burst| burst.talker == id && burst.grant == Grant::InAnswer)
    }

    pub(super) fn is_preloading(&self, id: ParticipantId) -> bool {
        self.burst().is_some_and(|burst| burst.talker == id && burst.grant == Grant::Preload)
    }

    /// Ends a restore. The floor is stored after its participants, so it may still name one who has left.
    pub(super) fn forget_strangers(&mut self) {
        let referred = self.state.referred.iter().map(|referred| &referred.request);
        let queued = self.state.queue.requests().iter().chain(referred).map(|request| request.participant);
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
        let Some(burst) = self.burst().filter(|_| self.kinds.continuous) else {
            return vec![GateCommand::Close];
        };
        let rest = [
            burst.last.map(GateCommand::AwaitLast),
            burst.ending.map(|_| GateCommand::Shut),
            (burst.buffered && burst.draining).then_some(GateCommand::Drain),
        ];
        [self.open_gate(burst)].into_iter().chain(rest.into_iter().flatten()).collect()
    }

    pub(super) fn handle_edge(&mut self, edge: Edge) {
        match edge {
            Edge::Unpermitted(id, ssrc) => self.media_without_permission(id, ssrc),
            // An edge may cross a floor change on its way here.
            Edge::FirstMedia(burst)
            | Edge::LastMedia(burst)
            | Edge::Silence(burst)
            | Edge::Drained(burst)
            | Edge::Congested(burst)
                if burst != self.state.bursts => {}
            Edge::Drained(_) => self.drained(),
            Edge::Congested(_) => self.congestion_exists(),
            // Neither T1 nor T2 runs in the preload phase (6.4.4.3.2), or for stored media, which may be paused.
            Edge::FirstMedia(_) | Edge::Silence(_)
                if self
                    .burst()
                    .is_some_and(|burst| matches!(burst.grant, Grant::Preload | Grant::Internal)) => {}
            Edge::FirstMedia(_) => self.first_media(),
            Edge::LastMedia(_) => self.end_after_message(),
            Edge::Silence(_) if self.burst().is_some_and(|burst| burst.last.is_some()) => {
                self.end_burst(BurstEnd::Released);
            }
            Edge::Silence(_) => self.end_burst(BurstEnd::Silence),
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.state.deadlines.earliest().into_iter().chain(self.alive.deadline()).min()
    }

    pub(super) fn handle_timeout(&mut self) {
        // A client that waits for an answer or for the moderator sends no Still-alive.
        let (idle, referred) = (self.burst().is_none() && self.state.ringing.is_none(), &self.state.referred);
        let counts = |id| idle && referred.iter().all(|referred| referred.request.participant != id);
        let next = self.now + self.settings.timers.get(Timer::T23);
        self.outputs.extend(self.alive.expire(self.now, next, counts).into_iter().map(Output::Unreachable));
        while let Some(timer) = self.state.deadlines.expire(self.now) {
            match timer {
                Running::T2 | Running::T18 => self.t2_fired(),
                Running::T19 => self.end_burst(BurstEnd::Silence),
                Running::T3 => self.end_burst(BurstEnd::GraceExpired),
                Running::T4 => self.t4_fired(),
                Running::T7 => self.t7_fired(),
                Running::T8(id) => self.t8_fired(id),
                Running::T9(id) => self.t9_fired(id),
                Running::Reminder => self.reminder_fired(),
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
        if self.kinds.continuous || command == GateCommand::Close {
            self.outputs.push(Output::Gate(command));
        }
    }

    fn event(&mut self, id: ParticipantId, event: FloorEvent) {
        self.outputs.push(Output::Event(id, event));
    }
}
