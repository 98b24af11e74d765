//! What is stored of a session. These are formats: add fields with defaults, and rename nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use talkburst_wire::sdp::{Limits, StreamId};
use talkburst_wire::{Codec, Ssrc};

use super::ReleaseReason;
use crate::controlling::floor::Kinds;
use crate::controlling::{Rights, Role, Settings};
use crate::{FloorId, ParticipantId, SessionId, Time};

/// The PoC Address of the NW PoC Box where it records a whole session. It hears everyone, and counts neither as an
/// answer nor toward keeping the session.
pub const RECORDER: &str = "sip:recorder@poc-box.invalid";

/// The PoC Address of the EMCS Retrieval function, which takes part while it plays stored media. Its Nick Name is
/// the media's URL.
pub const EMCS: &str = "sip:retrieval@emcs.invalid";

/// A session without its participants and floors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionRecord {
    /// Tells this session from others of the same name.
    pub id: SessionId,
    /// What users call it.
    pub name: String,
    /// Its rules.
    pub settings: Settings,
    /// When it was created.
    pub created: Time,
    /// Speech, and every other stream that an offer has fixed.
    pub streams: BTreeMap<StreamId, StreamRecord>,
    /// The server's own, for MBCP (6.4.2).
    pub(super) ssrc: Ssrc,
    pub(super) last_participant: u32,
    /// The user who started it.
    #[serde(default)]
    pub initiator: Option<String>,
    /// The user who created it with a user's token.
    #[serde(default)]
    pub creator: Option<String>,
    /// The relay that has its ports, by address and range of ports.
    #[serde(default)]
    pub relay: Option<String>,
    #[serde(default)]
    pub(super) dispatcher: Option<String>,
    #[serde(default)]
    pub(super) moderator: Option<String>,
    #[serde(default)]
    pub(super) ringing: Option<Ringing>,
    /// It is to be released once no alert is left.
    #[serde(default)]
    pub(super) ending: Option<ReleaseReason>,
}

/// The initiator waits for the first answer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Ringing {
    pub(super) caller: ParticipantId,
    pub(super) unconfirmed: bool,
    pub(super) until: Time,
}

/// Whether a join is a request for the floor (6.4.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Implicit {
    #[default]
    Never,
    /// Where the offer has `imp_mb_req=1`.
    IfOffered,
    /// That, and for speech unless the offer has `imp_mb_req=0`.
    ByDefault,
}

/// What all participants share of one stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamRecord {
    /// Absent for a stream over TCP, and for speech that no offer has fixed yet.
    pub codec: Option<Codec>,
    /// Absent if anyone may send at any time (6.4.6).
    pub floor: Option<FloorId>,
    /// What suits every participant (7.3.3).
    #[serde(default)]
    pub limits: Limits,
}

/// One participant. Its legs and answer follow from this and the session's streams.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ParticipantRecord {
    /// Tells this stay from the user's others.
    pub id: ParticipantId,
    /// The PoC Address.
    pub user: String,
    /// The Nick Name.
    pub nick_name: Option<String>,
    /// Whether other clients see an anonymous identity (8.1).
    pub privacy: bool,
    /// Whether its offers leave codecs and streams for others to fix.
    pub follows: bool,
    /// The same for the stream of stored media's sound alone.
    #[serde(default)]
    pub(super) follows_audio: bool,
    /// When it joined.
    pub joined: Time,
    /// Its latest SDP offer.
    pub offer: String,
    /// Counts its offers.
    pub(super) version: u32,
    /// The relay's RTP port for each accepted stream, or 0 for one over TCP that serves no floor.
    pub(super) ports: BTreeMap<StreamId, u16>,
    /// What the directory allows it.
    #[serde(default)]
    pub rights: Rights,
    /// Whether it is a Crisis Event Handling Entity (6.8).
    #[serde(default)]
    pub crisis: bool,
    #[serde(default)]
    pub(super) implicit: Implicit,
    /// What its offer can take, where that limits others.
    #[serde(default)]
    pub(super) limits: BTreeMap<StreamId, Limits>,
    /// Whether the NW PoC Box takes part in the user's place.
    #[serde(default)]
    pub poc_box: bool,
    /// Names the Participating Function that is in its media path.
    #[serde(default)]
    pub trunk: Option<u64>,
    /// It joined with a user's token, and so has no more priority than the directory gives it.
    #[serde(default)]
    pub confined: bool,
    /// Where its latest offer came from, if its plain legs may latch onto that address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<IpAddr>,
    /// The secret in its [`Key`](super::Key).
    #[serde(default)]
    pub(super) token: [u64; 2],
}

impl SessionRecord {
    /// A session with speech on one floor. `random` seeds its id and SSRC.
    pub fn new(name: String, settings: Settings, random: (u64, u32), now: Time) -> Self {
        let speech = StreamRecord {
            codec: settings.codec.clone(),
            floor: Some(FloorId::SPEECH),
            limits: Limits::default(),
        };
        Self {
            // Zero means "any" in the API.
            id: SessionId(random.0.max(1)),
            name,
            settings,
            created: now,
            streams: BTreeMap::from([(StreamId::SPEECH, speech)]),
            ssrc: Ssrc::from_random(random.1),
            last_participant: 0,
            initiator: None,
            creator: None,
            relay: None,
            dispatcher: None,
            moderator: None,
            ringing: None,
            ending: None,
        }
    }

    /// The user who holds a role.
    pub fn holder(&self, role: Role) -> Option<&str> {
        match role {
            Role::Dispatcher => self.dispatcher.as_deref(),
            Role::Moderator => self.moderator.as_deref(),
        }
    }

    /// Whether the initiator still waits for the first answer.
    pub fn is_ringing(&self) -> bool {
        self.ringing.is_some()
    }

    /// Whether this is an Ordinary Participant of a 1-many-1 session. An alert reaches everyone.
    pub(super) fn is_ordinary(&self, participant: &ParticipantRecord) -> bool {
        self.settings.kind.is_one_many_one()
            && participant.is_user()
            && self.dispatcher.as_ref() != Some(&participant.user)
    }

    /// Whether listeners behind one Participating Function share a copy of the media (7.10).
    pub fn is_optimised(&self) -> bool {
        !self.settings.kind.is_one_many_one()
    }

    pub(super) fn kinds(&self, floor: FloorId) -> Kinds {
        let streams =
            || self.streams.iter().filter(|stream| stream.1.floor == Some(floor)).map(|stream| *stream.0);
        Kinds {
            continuous: streams().any(StreamId::is_continuous),
            control: streams().any(|id| id == StreamId::CONTROL),
        }
    }

    pub(super) fn floors(&self) -> BTreeSet<FloorId> {
        self.streams.values().filter_map(|stream| stream.floor).collect()
    }
}

impl ParticipantRecord {
    /// Whether it leaves this stream for others to add and to keep.
    pub(super) fn follows_stream(&self, stream: StreamId) -> bool {
        self.follows || (self.follows_audio && stream == StreamId::AUDIO)
    }

    /// Whether it is not an alert, the recorder or the EMCS Retrieval function.
    pub fn is_user(&self) -> bool {
        !self.crisis && self.user != RECORDER && self.user != EMCS
    }

    /// Whether its legs end at another of our services, and not at a client.
    pub fn is_internal(&self) -> bool {
        self.trunk.is_some() || self.poc_box || self.user == EMCS
    }

    /// The Anonymous PoC Address, unique in the session, if it asked for privacy.
    pub fn anonymous_address(&self) -> Option<String> {
        self.privacy.then(|| format!("sip:anonymous-{}@anonymous.invalid", self.id.0))
    }

    /// The address and nick name that other clients see. A nick name gives a user away as an address does (8.3).
    pub fn shown_as(&self) -> (String, Option<String>) {
        match self.anonymous_address() {
            Some(address) => (address, Some(format!("Anonymous-{}", self.id.0))),
            None if self.user == EMCS => (self.nick_name.clone().unwrap_or_default(), None),
            None => (self.user.clone(), self.nick_name.clone()),
        }
    }
}
