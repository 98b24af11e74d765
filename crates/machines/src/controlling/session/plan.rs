//! Checking a change of membership, roles or media, before it has any effect.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use talkburst_wire::sdp::{self, Description, Limits, Media, NoCommonCodec, StreamId};

use super::records::{EMCS, Implicit, RECORDER, Ringing};
use super::{LeaveReason, Negotiated, ParticipantRecord, ReleaseReason, Session, SessionRecord};
use crate::controlling::{Rights, Role, SessionKind};
use crate::relay::Command;
use crate::{FloorId, ParticipantId, Time};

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
    /// The same for the stream of stored media's sound alone.
    pub follows_audio: bool,
    /// The SDP offer.
    pub offer: String,
    /// What the directory allows it.
    pub rights: Rights,
    /// It asks to be the Active PoC Dispatcher.
    pub dispatcher: bool,
    /// It is a Crisis Event Handling Entity (6.8).
    pub crisis: bool,
    /// It answers an invitation or rejoins, neither of which asks for the floor (6.4.2).
    pub returns: bool,
    /// Whom it invites.
    pub invited: Invited,
    /// The NW PoC Box takes part in the user's place.
    pub poc_box: bool,
    /// Names the Participating Function that is in the media path.
    pub trunk: Option<u64>,
    /// Random bits, which keep others from its MSRP and RTSP connections.
    pub token: [u64; 2],
    /// It comes with a user's token.
    pub confined: bool,
    /// Where it comes from, if its plain legs may latch onto that address.
    pub origin: Option<IpAddr>,
}

/// What is known of those whom a caller invites.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Invited {
    /// It invites nobody.
    #[default]
    Nobody,
    /// They may take their time.
    Manual,
    /// At least one answers automatically: an Unconfirmed Indication.
    Automatic,
}

impl Join {
    /// Whether it is not an alert, the recorder or the EMCS Retrieval function.
    pub fn is_user(&self) -> bool {
        !self.crisis && self.user != RECORDER && self.user != EMCS
    }

    /// Whether this is a retry of the join that made `participant`.
    pub fn repeats(&self, participant: &ParticipantRecord) -> bool {
        (&self.offer, &self.nick_name) == (&participant.offer, &participant.nick_name)
            && (self.privacy, self.follows, self.follows_audio, self.crisis)
                == (participant.privacy, participant.follows, participant.follows_audio, participant.crisis)
            && (self.poc_box, self.trunk) == (participant.poc_box, participant.trunk)
    }
}

/// Why a change is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The offer does not parse.
    #[error(transparent)]
    Sdp(#[from] sdp::Error),
    /// The offer has no stream.
    #[error(
        "the offer has no m=audio or m=video line with a port, RTP/AVP or RTP/SAVP and a codec, and no MSRP line"
    )]
    NoMedia,
    /// The offer lacks the session's codec.
    #[error(transparent)]
    Codec(#[from] NoCommonCodec),
    /// The session has all the participants that it may.
    #[error("the session is full: it takes {0} participants")]
    Full(usize),
    /// The group does not give the user this role.
    #[error("{0} may not be the {1} of this group")]
    NotAllowed(String, &'static str),
    /// The session as it is rules the change out.
    #[error("{0}")]
    Impossible(String),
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
    /// Set if that ends the session.
    pub(super) ends: Option<ReleaseReason>,
}

impl Plan {
    fn stay(record: SessionRecord, participant: ParticipantRecord) -> Self {
        Self { record, participant, leaves: None, ends: None }
    }

    /// Asks the relay for ports.
    pub fn reserve(&self) -> Command {
        Command::Reserve(Negotiated::before_ports(&self.record, &self.participant).party())
    }

    /// The relay's RTP port for a stream, once it is assigned.
    pub fn port(&self, stream: StreamId) -> Option<u16> {
        self.participant.ports.get(&stream).copied()
    }

    /// Takes the relay's reply: a port for each leg, in order.
    pub fn assign(&mut self, ports: &[u16]) {
        let (streams, mut ports) =
            (Negotiated::before_ports(&self.record, &self.participant).streams(), ports.iter());
        let assign = |(stream, has_leg)| Some((stream, if has_leg { *ports.next()? } else { 0 }));
        self.participant.ports = streams.into_iter().filter_map(assign).collect();
    }
}

impl SessionRecord {
    /// Whether this join would make its user the distinguished participant.
    pub fn is_dispatched_by(&self, join: &Join) -> bool {
        let named = join.rights.roles.as_ref().is_some_and(|roles| roles.contains(&Role::Dispatcher));
        match (&self.dispatcher, self.settings.kind) {
            (Some(dispatcher), _) => *dispatcher == join.user,
            (None, SessionKind::OneManyOne) => join.is_user(),
            (None, SessionKind::Dispatch) => join.is_user() && (join.dispatcher || named),
            (None, _) => false,
        }
    }

    /// The first to offer takes the moderator's role, and gives it up by offering no longer.
    fn settle_moderator(&mut self, user: &str, offer: &Description, rights: &Rights) -> Result<(), Refusal> {
        if !can_moderate(offer) {
            self.moderator.take_if(|moderator| moderator == user);
        } else if rights.allow(Role::Moderator) {
            self.moderator.get_or_insert_with(|| user.to_owned());
        } else {
            return Err(Refusal::NotAllowed(user.to_owned(), "moderator"));
        }
        Ok(())
    }
}

fn can_moderate(offer: &Description) -> bool {
    offer.0.iter().any(|media| matches!(media, Media::Floor(floor) if floor.parameters.moderator))
}

impl Session {
    /// Whether this join would start a call: as the first, as an alert, or with nobody else left. One that only
    /// follows others does not, unless it invites.
    pub fn is_initiated_by(&self, join: &Join) -> bool {
        let is_alone =
            || self.participants.values().all(|other| other.user == join.user || other.user == RECORDER);
        (!join.follows || join.invited != Invited::Nobody)
            && join.user != EMCS
            && (self.record.initiator.is_none() || join.crisis || is_alone())
    }

    /// Checks a join. If the user is already here, that stay must end before this plan is made again and used.
    pub fn plan_join(&self, join: Join, now: Time) -> Result<Plan, Refusal> {
        let (kind, present) = (self.settings.kind, self.find(&join.user));
        let is_pair = kind == SessionKind::OneToOne && join.is_user();
        if present.is_none()
            && (self.participants.len() >= MAX_PARTICIPANTS || (is_pair && self.has_users(2)))
        {
            return Err(Refusal::Full(if is_pair { 2 } else { MAX_PARTICIPANTS }));
        }
        if join.dispatcher && !kind.is_one_many_one() {
            return Err(Refusal::Impossible(
                "only a dispatch or 1-many-1 session has a dispatcher".to_owned(),
            ));
        }
        if join.dispatcher && kind == SessionKind::Dispatch && !join.rights.allow(Role::Dispatcher) {
            return Err(Refusal::NotAllowed(join.user, "dispatcher"));
        }
        let mut record = present.map_or_else(|| self.record.clone(), |present| self.without(present));
        let offer: Description = join.offer.parse()?;
        self.check_encryption(&offer, join.poc_box || join.user == EMCS, join.trunk)?;
        let limits = record.admit(&offer, (join.follows, join.follows_audio), &join.user)?;
        record.settle_moderator(&join.user, &offer, &join.rights)?;
        if record.is_dispatched_by(&join) {
            record.dispatcher = Some(join.user.clone());
        }
        let (initiates, invited) = (self.is_initiated_by(&join), join.invited);
        let implicit = match kind {
            SessionKind::Chat => Implicit::Never,
            _ if initiates => Implicit::ByDefault,
            _ if join.returns || record.ringing.is_some() => Implicit::Never,
            _ if kind.is_prearranged() && !join.follows => Implicit::ByDefault,
            _ => Implicit::IfOffered,
        };
        // A release that waits for an alert is called off only if this join removes its cause.
        record.ending.take_if(|reason| match reason {
            ReleaseReason::DispatcherLeft => record.dispatcher.is_some(),
            ReleaseReason::InitiatorLeft => record.initiator.as_ref() == Some(&join.user),
            _ => join.is_user(),
        });
        record.last_participant = record.last_participant.wrapping_add(1).max(1);
        let Join {
            user,
            nick_name,
            privacy,
            follows,
            follows_audio,
            offer,
            rights,
            crisis,
            poc_box,
            trunk,
            token,
            confined,
            origin,
            ..
        } = join;
        let participant = ParticipantRecord {
            id: ParticipantId(record.last_participant),
            user,
            nick_name,
            privacy,
            follows,
            follows_audio,
            joined: now,
            offer,
            version: 1,
            ports: BTreeMap::new(),
            rights,
            crisis,
            implicit,
            limits,
            poc_box,
            trunk,
            token,
            confined,
            origin,
        };

        let hears = |listener: &ParticipantRecord, talker: &ParticipantRecord| {
            listener.is_user() && !(record.is_ordinary(listener) && record.is_ordinary(talker))
        };
        let caller = record.ringing.and_then(|ringing| self.participants.get(&ringing.caller));
        if caller.is_some_and(|caller| hears(&participant, caller)) {
            record.ringing = None;
        } else if initiates && caller.is_none() {
            let speech = Negotiated::before_ports(&record, &participant).member(FloorId::SPEECH);
            let asks = speech.is_some_and(|member| member.parameters.implicit_request == Some(true));
            let calls = (kind != SessionKind::Chat || crisis) && (asks || invited != Invited::Nobody);
            let rings = calls && !self.participants.values().any(|other| hears(other, &participant));
            // An alert must not end, by leaving, a session that it did not start.
            if !crisis || self.participants.values().all(|other| other.user == RECORDER) && rings {
                record.initiator = Some(participant.user.clone());
            }
            record.ringing = rings.then(|| Ringing {
                caller: participant.id,
                unconfirmed: invited == Invited::Automatic,
                until: now + Duration::from_secs(self.settings.answer_time.into()),
            });
        }
        Ok(Plan::stay(record, participant))
    }

    /// Checks a new offer from a participant: hold, another address, or other media. It came over `trunk`.
    pub fn plan_update(
        &self,
        participant: &ParticipantRecord,
        offer: String,
        trunk: Option<u64>,
    ) -> Result<Plan, Refusal> {
        let description: Description = offer.parse()?;
        self.check_encryption(&description, participant.poc_box, trunk)?;
        let kept: Vec<StreamId> = description.streams().iter().map(|bound| bound.id).collect();
        let mut record = self.without_streams_of(participant, &kept);
        let limits = record.admit(
            &description,
            (participant.follows, participant.follows_audio),
            &participant.user,
        )?;
        record.settle_moderator(&participant.user, &description, &participant.rights)?;
        let version = participant.version.saturating_add(1);
        Ok(Plan::stay(record, ParticipantRecord { offer, version, limits, trunk, ..participant.clone() }))
    }

    /// Plans a change of what the directory allows a participant. It needs no ports.
    pub fn plan_rights(&self, participant: &ParticipantRecord, rights: Rights) -> Plan {
        let mut record = self.record.clone();
        record.moderator.take_if(|user| *user == participant.user && !rights.allow(Role::Moderator));
        let loses_dispatch = self.settings.kind == SessionKind::Dispatch && !rights.allow(Role::Dispatcher);
        if record.dispatcher.take_if(|user| *user == participant.user && loses_dispatch).is_some() {
            let eligible = |other: &&ParticipantRecord| {
                other.id != participant.id && other.is_user() && other.rights.allow(Role::Dispatcher)
            };
            record.dispatcher = self.participants.values().find(eligible).map(|other| other.user.clone());
        }
        Plan::stay(record, ParticipantRecord { rights, ..participant.clone() })
    }

    /// Plans a participant's departure, and applies the release policy. It needs no ports.
    pub fn plan_leave(&self, participant: &ParticipantRecord, reason: LeaveReason) -> Plan {
        let mut record = self.without(participant);
        let is = |user: &Option<String>| user.as_ref() == Some(&participant.user);
        let initiated = is(&record.initiator);
        let too_few = !self.has_users(self.settings.min_participants() + usize::from(participant.is_user()));
        let due = match reason {
            LeaveReason::Replaced => None,
            _ if is(&record.dispatcher) => Some(ReleaseReason::DispatcherLeft),
            _ if initiated && self.settings.release.with_initiator => Some(ReleaseReason::InitiatorLeft),
            _ => {
                (too_few && (initiated || participant.is_user())).then_some(ReleaseReason::TooFewParticipants)
            }
        };
        // An alert is heard out, although the talker that it displaced may have left at once.
        record.ending = record.ending.or(due);
        let alerts = || self.participants.values().any(|other| other.crisis && other.id != participant.id);
        let ends = record.ending.filter(|_| {
            reason != LeaveReason::Replaced
                && !(alerts() && self.has_users(1 + usize::from(participant.is_user())))
        });
        record.dispatcher.take_if(|user| *user == participant.user && reason != LeaveReason::Replaced);
        record.moderator.take_if(|user| *user == participant.user);
        if record.ringing.take_if(|ringing| ringing.caller == participant.id).is_some() {
            record.initiator = None;
        }
        Plan { record, participant: participant.clone(), leaves: Some(reason), ends }
    }

    /// Checks that a role can pass to this participant.
    pub fn plan_transfer(&self, role: Role, to: &ParticipantRecord) -> Result<SessionRecord, Refusal> {
        let mut record = self.record.clone();
        let impossible = |why: &str| Err(Refusal::Impossible(why.to_owned()));
        let (holder, name) = match role {
            Role::Dispatcher if self.settings.kind != SessionKind::Dispatch => {
                return impossible("only a dispatch session has a dispatcher's role to transfer");
            }
            Role::Moderator if !to.offer.parse().is_ok_and(|offer| can_moderate(&offer)) => {
                return impossible(&format!("{} did not offer to moderate", to.user));
            }
            Role::Dispatcher => (&mut record.dispatcher, "dispatcher"),
            Role::Moderator => (&mut record.moderator, "moderator"),
        };
        if !to.rights.allow(role) || !to.is_user() {
            return Err(Refusal::NotAllowed(to.user.clone(), name));
        }
        *holder = Some(to.user.clone());
        // With a dispatcher among them, any two participants hear each other.
        record.ringing.take_if(|_| role == Role::Dispatcher && self.has_users(2));
        Ok(record)
    }

    /// Checks that a stream can be taken from everyone (6.4.3A.2).
    pub fn plan_removal(&self, stream: StreamId) -> Result<SessionRecord, Refusal> {
        let mut record = self.record.clone();
        record.streams.remove(&stream);
        if stream == StreamId::SPEECH {
            Err(Refusal::Impossible("a session keeps its speech".to_owned()))
        } else {
            Ok(record)
        }
    }

    /// Legs between our own services are plain. A Participating Function says whether its client's are.
    fn check_encryption(&self, offer: &Description, is_own: bool, trunk: Option<u64>) -> Result<(), Refusal> {
        let is_plain = |bound: &sdp::BoundStream<'_>| {
            !(bound.is_encrypted() || trunk.is_some() && bound.stream.security.is_secured_beyond)
        };
        let plain = (self.settings.require_srtp && !is_own)
            .then(|| offer.streams().into_iter().find(is_plain))
            .flatten();
        plain.map_or(Ok(()), |bound| {
            Err(Refusal::Impossible(format!(
                "the session requires SRTP and TLS, and the offer's {} is not encrypted",
                bound.id
            )))
        })
    }

    /// Whether there are at least this many participants, counting only users.
    fn has_users(&self, count: usize) -> bool {
        self.participants.values().filter(|participant| participant.is_user()).take(count).count() == count
    }

    /// The record's media once this participant has gone.
    fn without(&self, participant: &ParticipantRecord) -> SessionRecord {
        let mut record = self.without_streams_of(participant, &[]);
        // 6.4.3A.4.
        record
            .streams
            .retain(|stream, _| participant.user != EMCS || !participant.ports.contains_key(stream));
        if self
            .participants
            .values()
            .all(|other| other.id == participant.id || [RECORDER, EMCS].contains(&&*other.user))
        {
            // Nobody depends on the codec that an offer fixed.
            record
                .streams
                .entry(StreamId::SPEECH)
                .and_modify(|speech| speech.codec = self.settings.codec.clone());
        }
        record
    }

    /// The record without this participant's limits, and less each stream that only it and followers have, speech
    /// and `kept` aside.
    fn without_streams_of(&self, participant: &ParticipantRecord, kept: &[StreamId]) -> SessionRecord {
        let mut record = self.record.clone();
        let others = || self.participants.values().filter(|other| other.id != participant.id);
        record.streams.retain(|stream, _| {
            let holds = |other: &ParticipantRecord| {
                !other.follows_stream(*stream) && other.ports.contains_key(stream)
            };
            *stream == StreamId::SPEECH || kept.contains(stream) || !holds(participant) || others().any(holds)
        });
        for (id, stream) in record.streams.iter_mut().filter(|(id, _)| participant.limits.contains_key(id)) {
            let limits = others().filter_map(|other| other.limits.get(id));
            stream.limits = limits.fold(Limits::default(), |all, &one| all.meet(one).unwrap_or(all));
        }
        record
    }
}
