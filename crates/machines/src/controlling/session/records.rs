//! What is stored of a session. These are formats: add fields with defaults, and rename nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use talkburst_wire::sdp::StreamId;
use talkburst_wire::{Codec, Ssrc};

use crate::controlling::Settings;
use crate::{FloorId, ParticipantId, SessionId, Time};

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
}

/// What all participants share of one stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamRecord {
    /// Absent only for speech that no offer has fixed yet.
    pub codec: Option<Codec>,
    /// Absent if anyone may send at any time (6.4.6).
    pub floor: Option<FloorId>,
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
    /// When it joined.
    pub joined: Time,
    /// Its latest SDP offer.
    pub offer: String,
    /// Counts its offers.
    pub(super) version: u32,
    /// The relay's RTP port for each accepted stream.
    pub(super) ports: BTreeMap<StreamId, u16>,
}

impl SessionRecord {
    /// A session with speech on one floor. `random` seeds its id and SSRC.
    pub fn new(name: String, settings: Settings, random: (u64, u32), now: Time) -> Self {
        let speech = StreamRecord { codec: settings.codec.clone(), floor: Some(FloorId::SPEECH) };
        Self {
            // Zero means "any" in the API.
            id: SessionId(random.0.max(1)),
            name,
            settings,
            created: now,
            streams: BTreeMap::from([(StreamId::SPEECH, speech)]),
            ssrc: Ssrc::from_random(random.1),
            last_participant: 0,
        }
    }

    pub(super) fn floors(&self) -> BTreeSet<FloorId> {
        self.streams.values().filter_map(|stream| stream.floor).collect()
    }
}

impl ParticipantRecord {
    /// The Anonymous PoC Address, unique in the session, if it asked for privacy.
    pub fn anonymous_address(&self) -> Option<String> {
        self.privacy.then(|| format!("sip:anonymous-{}@anonymous.invalid", self.id.0))
    }
}
