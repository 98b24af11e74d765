//! A participant's MSRP and RTSP connections, as the session sees them.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use talkburst_wire::sdp::{Listener, Stream, StreamId};

use super::{Negotiated, ParticipantRecord, Session, SessionRecord};
use crate::controlling::floor::Floor;
use crate::{FloorId, ParticipantId, SessionId, Time};

/// How often messages restart T4, each time with a write to the store.
const ACTIVITY_INTERVAL: Duration = Duration::from_millis(500);

/// What an answer says of the server.
#[derive(Clone, Debug)]
pub struct Addresses {
    /// The relay's.
    pub media_ip: IpAddr,
    /// The relay's keys for this participant.
    pub keys: crate::relay::Keys,
    /// Where MSRP and RTSP connections are taken.
    pub listener: Listener,
    /// The largest message, in octets.
    pub max_size: u64,
}

/// Names a participant on a connection: its MSRP session id, and the start of its RTSP URL's path.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    /// Its session.
    pub session: SessionId,
    participant: ParticipantId,
    token: [u64; 2],
}

impl Key {
    pub(crate) fn new(session: &SessionRecord, participant: &ParticipantRecord) -> Self {
        Self { session: session.id, participant: participant.id, token: participant.token }
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let number = |range| u64::from_str_radix(text.get(range).filter(|_| text.len() == 56)?, 16).ok();
        Some(Self {
            session: SessionId(number(0..16)?),
            participant: ParticipantId(number(16..24)? as u32),
            token: [number(24..40)?, number(40..56)?],
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { session, participant, token: [high, low] } = self;
        write!(f, "{:016x}{:08x}{high:016x}{low:016x}", session.0, participant.0)
    }
}

impl Session {
    /// The participant whose key this is.
    pub fn holder(&self, key: Key) -> Option<&ParticipantRecord> {
        // Both halves are always compared, so that the time taken says nothing of either.
        let fits = |found: &&ParticipantRecord| {
            (found.token[0] ^ key.token[0]) | (found.token[1] ^ key.token[1]) == 0
        };
        self.participants.get(&key.participant).filter(fits).filter(|_| !self.releasing)
    }

    /// What a participant has offered for a stream, if that is accepted.
    pub fn offered(&self, id: ParticipantId, stream: StreamId) -> Option<Stream> {
        let participant = self.participants.get(&id).filter(|found| found.ports.contains_key(&stream))?;
        Negotiated::new(&self.record, participant).offered(stream)
    }

    pub(crate) fn floor_of(&self, stream: StreamId) -> Option<FloorId> {
        self.record.streams.get(&stream)?.floor
    }

    /// Whether a participant has nothing over UDP that would show it to be alive.
    pub(crate) fn has_only_connections(participant: &ParticipantRecord) -> bool {
        !participant.ports.keys().any(|stream| stream.is_continuous())
    }

    /// Whether `listener` gets what `talker` sends (6.4.6.1).
    pub(crate) fn reaches(&self, talker: &ParticipantRecord, listener: &ParticipantRecord) -> bool {
        let is_there = listener.is_user() || listener.user == super::RECORDER;
        is_there
            && talker.id != listener.id
            && !(self.record.is_ordinary(talker) && self.record.is_ordinary(listener))
    }

    /// Part of a message has come. Returns whether its floor, if it has one, allows that.
    pub(crate) fn admit_chunk(&mut self, id: ParticipantId, now: Time) -> bool {
        let Some(floor) = self.floor_of(StreamId::MESSAGE) else { return true };
        let mut admitted = false;
        self.with_floor(floor, now, |floor| admitted = floor.handle_chunk(id));
        admitted
    }

    pub(crate) fn messages_ended(&mut self, id: ParticipantId, now: Time) {
        if let Some(floor) = self.floor_of(StreamId::MESSAGE) {
            self.with_floor(floor, now, |floor| floor.messages_ended(id));
        }
    }

    /// A session that carries a message is not inactive.
    pub(crate) fn note_activity(&mut self, now: Time) {
        if self.settings.releases_on_inactivity() && now.since(self.noted_activity) >= ACTIVITY_INTERVAL {
            self.noted_activity = now;
            self.each_floor(now, Floor::restart_t4);
        }
    }

    /// PLAY or PAUSE has come. Returns whether its sender holds the control floor.
    pub fn admit_command(&mut self, id: ParticipantId, now: Time) -> bool {
        let mut admitted = false;
        if let Some(floor) = self.floor_of(StreamId::CONTROL) {
            self.with_floor(floor, now, |floor| admitted = floor.handle_command(id));
        }
        admitted
    }

    pub(crate) fn give_up_on(&mut self, id: ParticipantId) {
        self.outputs.push(super::Output::Unreachable(id));
    }
}
