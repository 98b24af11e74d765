//! A PoC Session at the Controlling Function: participants, streams and floors.

mod connections;
mod membership;
mod moving;
mod negotiation;
mod outbox;
mod plan;
mod records;
mod retrieval;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use talkburst_wire::mbcp::{self, RevokeReason, Sender, moderation};

pub use connections::{Addresses, Key};
pub use moving::Move;
pub use plan::{Invited, Join, Plan, Refusal};
pub use records::{EMCS, ParticipantRecord, RECORDER, SessionRecord, StreamRecord};
pub use retrieval::{Playback, RETRIEVAL_PAYLOAD_TYPE, Retrieval, RetrievalEnd};

use super::floor::{self, Floor};
use super::{FloorEvent, FloorState, FloorView, Role, Settings};
use crate::relay::{Command, Keys, Report};
use crate::{FloorId, ParticipantId, Time};
use negotiation::Negotiated;
use outbox::Outbox;

/// One session.
///
/// # Driving it
///
/// After any call that takes `&mut self`:
///
/// 1. Send [`take_commands`](Self::take_commands) to the relay as one batch, and act on
///    [`take_outputs`](Self::take_outputs).
/// 2. If [`revision`](Self::revision) has risen, store [`floor_states`](Self::floor_states) in the background,
///    and then call [`stored`](Self::stored).
/// 3. Call [`handle_timeout`](Self::handle_timeout) at [`deadline`](Self::deadline).
///
/// A change of membership takes several steps, so that floor control goes on while the relay and the store are
/// awaited: make a [`Plan`], reserve its ports, store it, and [`commit`](Self::commit) it. Only one plan may be
/// under way at a time.
#[derive(Debug)]
pub struct Session {
    record: SessionRecord,
    settings: Arc<Settings>,
    participants: BTreeMap<ParticipantId, ParticipantRecord>,
    by_user: HashMap<String, ParticipantId>,
    floors: BTreeMap<FloorId, Floor>,
    /// Set by the first stage of release (6.4.3), after which nothing is sent.
    releasing: bool,
    retrieval: Option<Retrieval>,
    /// When a message last restarted T4.
    noted_activity: Time,
    outbox: Outbox,
    outputs: Vec<Output>,
}

/// What the driver must do besides commanding the relay.
#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    /// Tell those who watch.
    Event(Event),
    /// The session has entered 'Releasing'. Finish by forgetting it.
    Releasing(ReleaseReason),
    /// This participant has stopped sending Still-alive, or its retrieval is over. Remove it.
    Unreachable(ParticipantId),
    /// This participant needs a new answer, with these keys of the relay's.
    Rekeyed(ParticipantId, Keys),
}

/// Something that happened in a session.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A user joined.
    Joined(ParticipantId),
    /// A participant renegotiated.
    Updated(ParticipantId),
    /// A participant is gone.
    Left(ParticipantId, String, LeaveReason),
    /// A floor acted on this participant and user.
    Floor(FloorId, ParticipantId, String, FloorEvent),
    /// A floor has no talker any more.
    Idle(FloorId),
    /// A stream was added or removed, or its codec or limits have changed.
    StreamsChanged,
    /// The initiator is no longer alone.
    Answered,
    /// This user, or nobody, holds a role now.
    RoleChanged(Role, Option<String>),
    /// A retrieval has begun, changed or ended.
    Retrieval(Box<Retrieval>),
}

/// Why a participant is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaveReason {
    /// It left, or was removed through the API.
    Requested,
    /// The same user joined again with another offer.
    Replaced,
    /// T23 expired for the last time.
    Unreachable,
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReleaseReason {
    /// Through the API.
    Requested,
    /// T4 expired.
    Inactivity,
    /// Nobody answered in time.
    Unanswered,
    /// Everyone invited has declined.
    Declined,
    /// The last of them was busy.
    Busy,
    /// The initiator left.
    InitiatorLeft,
    /// The one participant who heard everyone left.
    DispatcherLeft,
    /// Too few participants remain.
    TooFewParticipants,
    /// It has lasted as long as it may.
    TimeLimit,
}

impl Session {
    /// A new session if `participants` and `floors` are empty; otherwise one that was stored.
    pub fn new(
        record: SessionRecord,
        participants: Vec<ParticipantRecord>,
        mut floors: BTreeMap<FloorId, FloorState>,
        now: Time,
    ) -> Self {
        let settings = Arc::new(record.settings.clone());
        let new_floor = |id| (id, Floor::new(settings.clone(), floors.remove(&id).unwrap_or_default()));
        let mut session = Self {
            floors: record.floors().into_iter().map(new_floor).collect(),
            by_user: participants
                .iter()
                .map(|participant| (participant.user.clone(), participant.id))
                .collect(),
            participants: participants.into_iter().map(|participant| (participant.id, participant)).collect(),
            outbox: Outbox::new(record.ssrc),
            record,
            settings,
            releasing: false,
            retrieval: None,
            noted_activity: Time::default(),
            outputs: Vec::new(),
        };
        session.floors.iter_mut().for_each(|(&id, floor)| floor.kinds = session.record.kinds(id));
        // Its connection to the EMCS has ended with the process that stored it.
        session.outputs.extend(session.by_user.get(EMCS).copied().map(Output::Unreachable));
        for participant in session.participants.values() {
            let negotiated = Negotiated::new(&session.record, participant);
            for (&id, floor) in &mut session.floors {
                if let Some(member) = negotiated.member(id) {
                    floor.at(now).restore_member(participant.id, member);
                }
            }
        }
        session.each_floor(now, Floor::forget_strangers);
        if !session.record.is_ringing() {
            session.each_floor(now, Floor::end_ringing);
        }
        session
    }

    /// What is stored of the session itself.
    pub fn record(&self) -> &SessionRecord {
        &self.record
    }

    /// Whether the initiator may talk although nobody has answered: an Unconfirmed Indication.
    pub fn is_unconfirmed(&self) -> bool {
        self.record.ringing.is_some_and(|ringing| ringing.unconfirmed)
    }

    /// The participants, in order of joining.
    pub fn participants(&self) -> &BTreeMap<ParticipantId, ParticipantRecord> {
        &self.participants
    }

    /// The participant with this PoC Address.
    pub fn find(&self, user: &str) -> Option<&ParticipantRecord> {
        self.participants.get(self.by_user.get(user)?)
    }

    /// Each floor's holder and queue.
    pub fn floors(&self) -> impl Iterator<Item = (FloorId, FloorView<'_>)> {
        self.floors.iter().map(|(&id, floor)| (id, floor.view()))
    }

    /// The SDP answer to a participant's latest offer.
    pub fn answer(&self, participant: &ParticipantRecord, addresses: &Addresses) -> String {
        Negotiated::new(&self.record, participant).answer(addresses, |floor, parameters| {
            let floor = floor.and_then(|id| self.floors.get(&id)).filter(|_| participant.version == 1);
            parameters.granted = floor.is_some_and(|floor| floor.is_granted_in_answer(participant.id));
            parameters.preload.take_if(|_| !floor.is_some_and(|floor| floor.is_preloading(participant.id)));
        })
    }

    /// A participant's legs.
    pub fn party(&self, participant: &ParticipantRecord) -> crate::relay::Party {
        Negotiated::new(&self.record, participant).party()
    }

    /// The batch that puts a relay into the present state, whatever it held before.
    pub fn rebuild(&self) -> Vec<Command> {
        if self.releasing {
            return vec![Command::Close];
        }
        let parties = self.participants.values().map(|participant| Command::Set(self.party(participant)));
        let gates = self.floors.iter().flat_map(|(&id, floor)| {
            // The floor may have changed while the relay could not say so.
            let (to, status) = floor.announcement();
            let status = (!self.record.is_ringing()).then(|| self.outbox.command(id, to, &status));
            floor.gate_commands().into_iter().map(move |command| Command::Gate(id, command)).chain(status)
        });
        [Command::Open { ssrc: self.record.ssrc, qoe: self.settings.qoe }]
            .into_iter()
            .chain(parties)
            .chain(gates)
            .collect()
    }

    /// Takes in what the relay heard or saw.
    pub fn handle_report(&mut self, report: Report, now: Time) {
        match report {
            Report::Control { participant, floor, datagram, congested } => {
                self.with_floor(floor, now, |floor| {
                    let Some(dialect) = floor.member(participant).map(|member| member.parameters.dialect())
                    else {
                        return;
                    };
                    // A datagram may hold several messages (6.5), but no client has use for many.
                    for (ssrc, message) in mbcp::decode(&datagram, Sender::Client, dialect).flatten().take(8)
                    {
                        floor.handle_message(participant, ssrc, message, congested);
                    }
                    for message in moderation::decode(&datagram, Sender::Client).flatten().take(8) {
                        floor.handle_moderation(participant, message);
                    }
                })
            }
            Report::Edge(floor, edge) => self.with_floor(floor, now, |floor| floor.handle_edge(edge)),
            Report::Rekeyed(id, keys) => self.outputs.push(Output::Rekeyed(id, keys)),
        }
    }

    /// Revokes this burst. Returns false if it is over or already revoked.
    pub fn revoke(&mut self, floor: FloorId, burst: u64, now: Time) -> bool {
        let mut revoked = false;
        self.with_floor(floor, now, |floor| {
            revoked = floor.view().burst == burst && floor.revoke(RevokeReason::OTHER)
        });
        revoked
    }

    /// The first stage of release (6.4.4.6.1): nothing more is sent or forwarded.
    pub fn release(&mut self, reason: ReleaseReason) {
        if !std::mem::replace(&mut self.releasing, true) {
            self.outbox.close();
            self.outputs.push(Output::Releasing(reason));
        }
    }

    /// Whether release has begun.
    pub fn is_releasing(&self) -> bool {
        self.releasing
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        let deadlines = self.floors.values().filter_map(Floor::deadline).chain(self.outbox.deadline());
        let retrieval = self.retrieval.as_ref().and_then(Retrieval::deadline);
        deadlines.chain(retrieval).chain(self.end().map(|end| end.0)).min().filter(|_| !self.releasing)
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        if let Some((_, reason)) = self.end().filter(|end| end.0 <= now) {
            self.release(reason);
        }
        self.outbox.handle_timeout(now);
        self.each_floor(now, Floor::handle_timeout);
        self.advance_retrieval(now);
    }

    /// Rises whenever a floor's state changes.
    pub fn revision(&self) -> u64 {
        self.outbox.revision()
    }

    /// What is stored of the floors.
    pub fn floor_states(&self) -> BTreeMap<FloorId, FloorState> {
        self.floors.iter().map(|(&id, floor)| (id, floor.state().clone())).collect()
    }

    /// Notes that the floors of this revision are stored, which frees the Queue Status messages that waited.
    pub fn stored(&mut self, revision: u64) {
        self.outbox.stored(revision);
    }

    /// The commands for the relay since the last call.
    pub fn take_commands(&mut self) -> Vec<Command> {
        self.outbox.take()
    }

    /// The outputs since the last call.
    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    /// When the session ends unless something happens first, and why.
    fn end(&self) -> Option<(Time, ReleaseReason)> {
        // A user may create sessions, but not release them.
        let is_unused = self.record.creator.is_some() && self.record.last_participant == 0;
        let unused =
            is_unused.then(|| self.record.created + Duration::from_secs(self.settings.answer_time.into()));
        let unanswered = self
            .record
            .ringing
            .map(|ringing| ringing.until)
            .or(unused)
            .map(|until| (until, ReleaseReason::Unanswered));
        let limit = self.settings.release.max_duration.map(|seconds| Duration::from_secs(seconds.into()));
        let limit = limit.map(|limit| (self.record.created + limit, ReleaseReason::TimeLimit));
        unanswered.into_iter().chain(limit).min_by_key(|end| end.0)
    }

    fn event(&mut self, event: Event) {
        self.outputs.push(Output::Event(event));
    }

    fn each_floor(&mut self, now: Time, mut action: impl FnMut(&mut Floor)) {
        for id in self.record.floors() {
            self.with_floor(id, now, &mut action);
        }
    }

    /// Runs `action` on a floor and passes on what the floor then asks for.
    fn with_floor(&mut self, id: FloorId, now: Time, action: impl FnOnce(&mut Floor)) {
        let Some(floor) = self.floors.get_mut(&id).filter(|_| !self.releasing) else { return };
        let before = floor.state().clone();
        action(floor.at(now));
        if *floor.state() != before {
            self.outbox.changed();
        }
        for output in floor.take_outputs() {
            match output {
                floor::Output::Send(to, message) => self.outbox.send(id, to, &message, now),
                floor::Output::Moderation(to, message) => self.outbox.send_moderation(id, to, &message),
                floor::Output::Unreachable(participant) => {
                    self.outputs.push(Output::Unreachable(participant))
                }
                floor::Output::Gate(command) => self.outbox.push(Command::Gate(id, command)),
                floor::Output::Event(participant, event) => {
                    if let FloorEvent::Revoked(reason) = event
                        && self.by_user.get(EMCS) == Some(&participant)
                    {
                        self.end_retrieval(RetrievalEnd::Failed(format!("its floor was revoked: {reason}")));
                    }
                    let user = self.participants.get(&participant).map(|record| record.user.clone());
                    self.event(Event::Floor(id, participant, user.unwrap_or_default(), event));
                }
                floor::Output::Idle => self.event(Event::Idle(id)),
                floor::Output::Inactive => self.t4_fired(),
            }
        }
    }

    /// 6.4.4.2.4. A session is inactive once T4 has expired on every floor.
    fn t4_fired(&mut self) {
        if self.settings.releases_on_inactivity()
            && !self.record.is_ringing()
            && self.floors.values().all(Floor::is_inactive)
        {
            self.release(ReleaseReason::Inactivity);
        }
    }
}
