//! Joining, renegotiating and leaving (6.4.2, 6.4.3, 6.4.3A).

use std::collections::BTreeMap;

use talkburst_wire::sdp::{self, Description, NoCommonCodec, StreamId};

use super::{Event, LeaveReason, Negotiated, ParticipantRecord, Session, SessionRecord};
use crate::controlling::floor::Floor;
use crate::controlling::{FloorState, SessionKind};
use crate::relay::Command;
use crate::{ParticipantId, Time};

/// Bounds a session's memory, and the batch that rebuilds it in a relay.
const MAX_PARTICIPANTS: usize = 20_000;

/// A user's wish to join.
#[derive(Clone, Debug, Default)]
pub struct Join {
    /// The PoC Address.
    pub user: String,
    /// The Nick Name.
    pub nick_name: Option<String>,
    /// Show other clients an anonymous identity.
    pub privacy: bool,
    /// Take whatever codecs and streams others fix.
    pub follows: bool,
    /// The SDP offer.
    pub offer: String,
}

impl Join {
    /// Whether this is a retry of the join that made `participant`.
    pub fn repeats(&self, participant: &ParticipantRecord) -> bool {
        (&self.offer, &self.nick_name) == (&participant.offer, &participant.nick_name)
            && (self.privacy, self.follows) == (participant.privacy, participant.follows)
    }
}

/// Why a join or an update is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The offer does not parse.
    #[error(transparent)]
    Sdp(#[from] sdp::Error),
    /// The offer has no stream.
    #[error("the offer has no m=audio or m=video line with a port, RTP/AVP and a codec")]
    NoMedia,
    /// The offer lacks the session's codec.
    #[error(transparent)]
    Codec(#[from] NoCommonCodec),
    /// The session has all the participants that it may.
    #[error("the session is full: it takes {0} participants")]
    Full(usize),
}

/// A change of one participant that has been checked, and has had no effect yet.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The session as it will be.
    pub record: SessionRecord,
    /// The participant as it will be, or as it was if it leaves.
    pub participant: ParticipantRecord,
    /// Set if it leaves.
    pub leaves: Option<LeaveReason>,
}

impl Plan {
    /// Asks the relay for ports.
    pub fn reserve(&self) -> Command {
        Command::Reserve(Negotiated::new(&self.record, &self.participant).party())
    }

    /// Takes the relay's reply: a port for each leg, in order.
    pub fn assign(&mut self, ports: &[u16]) {
        let streams = Negotiated::new(&self.record, &self.participant).streams();
        self.participant.ports = streams.into_iter().zip(ports.iter().copied()).collect();
    }
}

impl Session {
    /// Checks a join. If the user is already here, that stay must end before this plan is made again and used.
    pub fn plan_join(&self, join: Join, now: Time) -> Result<Plan, Refusal> {
        let limit = if self.settings.kind == SessionKind::OneToOne { 2 } else { MAX_PARTICIPANTS };
        if self.participants.len() >= limit && self.find(&join.user).is_none() {
            return Err(Refusal::Full(limit));
        }
        let mut record = self.record.clone();
        record.admit(&join.offer.parse::<Description>()?, join.follows)?;
        record.last_participant = record.last_participant.wrapping_add(1).max(1);
        let Join { user, nick_name, privacy, follows, offer } = join;
        let id = ParticipantId(record.last_participant);
        let participant = ParticipantRecord {
            id,
            user,
            nick_name,
            privacy,
            follows,
            joined: now,
            offer,
            version: 1,
            ports: BTreeMap::new(),
        };
        Ok(Plan { record, participant, leaves: None })
    }

    /// Checks a new offer from a participant: hold, another address, or other media.
    pub fn plan_update(&self, participant: &ParticipantRecord, offer: String) -> Result<Plan, Refusal> {
        let description: Description = offer.parse()?;
        let kept: Vec<StreamId> = description.streams().iter().map(|bound| bound.id).collect();
        let mut record = self.without_streams_of(participant, &kept);
        record.admit(&description, participant.follows)?;
        let participant =
            ParticipantRecord { offer, version: participant.version.wrapping_add(1), ..participant.clone() };
        Ok(Plan { record, participant, leaves: None })
    }

    /// Plans a participant's departure. It needs no ports.
    pub fn plan_leave(&self, participant: &ParticipantRecord, reason: LeaveReason) -> Plan {
        Plan {
            record: self.without_streams_of(participant, &[]),
            participant: participant.clone(),
            leaves: Some(reason),
        }
    }

    /// The record less each stream, speech and `kept` aside, that only this participant and followers have.
    fn without_streams_of(&self, participant: &ParticipantRecord, kept: &[StreamId]) -> SessionRecord {
        let mut record = self.record.clone();
        record.streams.retain(|stream, _| {
            let holds = |other: &ParticipantRecord| !other.follows && other.ports.contains_key(stream);
            *stream == StreamId::SPEECH
                || kept.contains(stream)
                || !holds(participant)
                || self.participants.values().any(|other| other.id != participant.id && holds(other))
        });
        record
    }

    /// Frees the ports reserved for a plan that will not be committed.
    pub fn abandon(&mut self, plan: &Plan) {
        let id = plan.participant.id;
        let present = self.participants.get(&id).map(|participant| self.party(participant));
        self.outbox.push(present.map_or(Command::Remove(id), Command::Set));
    }

    /// Carries out a plan.
    pub fn commit(&mut self, plan: Plan, now: Time) {
        let Plan { record, participant, leaves } = plan;
        let (id, user) = (participant.id, participant.user.clone());
        let streams_changed = record.streams != self.record.streams;
        self.set_record(record, now);
        if streams_changed {
            self.event(Event::StreamsChanged);
            let followers = self.participants.values().filter(|other| other.follows && other.id != id);
            for follower in followers.map(|follower| follower.id).collect::<Vec<_>>() {
                self.connect(follower, now);
            }
        }
        if let Some(reason) = leaves {
            self.outbox.push(Command::Remove(id));
            self.each_floor(now, |floor| floor.leave(id));
            self.participants.remove(&id);
            self.by_user.remove(&user);
            self.event(Event::Left(id, user, reason));
        } else {
            self.by_user.insert(user, id);
            let known = self.participants.insert(id, participant).is_some();
            self.event(if known { Event::Updated(id) } else { Event::Joined(id) });
            self.connect(id, now);
        }
    }

    /// Creates and ends floors to match the record's streams (6.4.3A).
    fn set_record(&mut self, record: SessionRecord, now: Time) {
        let floors = record.floors();
        for &id in self.record.floors().difference(&floors) {
            self.with_floor(id, now, Floor::terminate);
            self.floors.remove(&id);
        }
        for id in floors {
            self.floors.entry(id).or_insert_with(|| Floor::new(self.settings.clone(), FloorState::default()));
        }
        self.record = record;
    }

    /// Gives a participant its legs, and its place on each floor where it has a stream.
    fn connect(&mut self, id: ParticipantId, now: Time) {
        let Some(participant) = self.participants.get(&id) else { return };
        let negotiated = Negotiated::new(&self.record, participant);
        self.outbox.push(Command::Set(negotiated.party()));
        let members: Vec<_> = self.floors.keys().map(|&floor| (floor, negotiated.member(floor))).collect();
        for (floor, member) in members {
            self.with_floor(floor, now, |floor| match member {
                Some(member) => floor.join(id, member),
                None => floor.leave(id),
            });
        }
    }
}
