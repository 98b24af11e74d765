//! What an offer means in a session: the streams that it fixes, its legs, and its answer (7.2).

use std::net::{IpAddr, SocketAddr};

use talkburst_wire::sdp::{
    BoundStream, Description, Floor, FloorParameters, Format, Media, Origin, StreamId,
};

use super::{ParticipantRecord, Refusal, SessionRecord, StreamRecord};
use crate::FloorId;
use crate::controlling::floor::Member;
use crate::relay::{Control, Leg, Party};

impl SessionRecord {
    /// Checks an offer against the session. Unless the participant `follows`, it fixes what is still open.
    pub(super) fn admit(&mut self, offer: &Description, follows: bool) -> Result<(), Refusal> {
        let offered = offer.streams();
        let has_floors = offered.iter().any(|bound| bound.floor.is_some());
        let (mut accepted, mut mismatch) = (false, None);
        for bound in &offered {
            match self.streams.get(&bound.id).and_then(|stream| stream.codec.as_ref()) {
                Some(codec) => {
                    if let Err(error) = bound.stream.format_of(codec) {
                        // Without speech the call is useless; another stream is only refused in the answer.
                        if bound.id == StreamId::SPEECH {
                            return Err(error.into());
                        }
                        mismatch = Some(error);
                        continue;
                    }
                }
                None if follows => {}
                None => {
                    let floor = match bound.floor {
                        // A plain RTP receiver says nothing of floors, and must not leave a stream unguarded.
                        _ if bound.id == StreamId::SPEECH || !has_floors => Some(FloorId::SPEECH),
                        Some((line, _)) => Some(self.floor_of_line(&offered, line)),
                        None => None,
                    };
                    let codec = bound.stream.codecs().next().map(|format| format.codec.clone());
                    self.streams.insert(bound.id, StreamRecord { codec, floor });
                }
            }
            accepted = true;
        }
        if accepted { Ok(()) } else { Err(mismatch.map_or(Refusal::NoMedia, Refusal::from)) }
    }

    /// The floor of a known stream that shares this floor line, or else a new floor (6.4.3A.1).
    fn floor_of_line(&self, offered: &[BoundStream<'_>], line: usize) -> FloorId {
        let mut siblings = offered.iter().filter(|bound| bound.floor.is_some_and(|floor| floor.0 == line));
        let in_use = self.floors();
        siblings
            .find_map(|bound| self.streams.get(&bound.id)?.floor)
            .or_else(|| (1..).map(FloorId).find(|id| !in_use.contains(id)))
            .expect("there are more floor ids than streams")
    }
}

/// A participant's offer, read in the light of the session's streams.
pub(super) struct Negotiated<'a> {
    session: &'a SessionRecord,
    participant: &'a ParticipantRecord,
    offer: Description,
}

/// One accepted stream.
struct Accepted<'a> {
    bound: BoundStream<'a>,
    /// Absent while the codec is open, or if a follower lacks it.
    format: Option<&'a Format>,
    floor: Option<FloorId>,
    /// The floor line that this stream's RTCP port serves (5.4).
    floor_line: Option<(usize, &'a Floor)>,
    /// Whether that line carries `floor`'s messages. A follower keeps spare lines for floors yet to come.
    signals: bool,
}

impl<'a> Negotiated<'a> {
    pub(super) fn new(session: &'a SessionRecord, participant: &'a ParticipantRecord) -> Self {
        // The offer parsed when it was admitted. If a stored one no longer does, the participant has no legs.
        let offer = participant.offer.parse().unwrap_or(Description(Vec::new()));
        Self { session, participant, offer }
    }

    fn accepted(&self) -> Vec<Accepted<'_>> {
        let follows = self.participant.follows;
        let mut accepted: Vec<Accepted<'_>> = Vec::new();
        for bound in self.offer.streams() {
            let stream = self.session.streams.get(&bound.id);
            let format = stream.and_then(|stream| bound.stream.format_of(stream.codec.as_ref()?).ok());
            if format.is_none() && !follows {
                continue;
            }
            let floor = stream.and_then(|stream| stream.floor);
            let unused = |line: &(usize, &Floor)| {
                accepted.iter().all(|other| other.floor_line.is_none_or(|l| l.0 != line.0))
            };
            let line = bound.floor.filter(unused);
            let served = accepted.iter().any(|other| other.signals && other.floor == floor);
            let signals = line.is_some() && floor.is_some() && !served;
            accepted.push(Accepted {
                bound,
                format,
                floor,
                floor_line: line.filter(|_| signals || follows),
                signals,
            });
        }
        accepted
    }

    /// The streams that need ports.
    pub(super) fn streams(&self) -> Vec<StreamId> {
        self.accepted().iter().map(|accepted| accepted.bound.id).collect()
    }

    fn port(&self, stream: StreamId) -> u16 {
        self.participant.ports.get(&stream).copied().unwrap_or(0)
    }

    fn parameters(&self, offered: &Floor) -> FloorParameters {
        offered.parameters
    }

    /// The participant as this floor sees it, if it has a stream there.
    pub(super) fn member(&self, floor: FloorId) -> Option<Member> {
        let accepted = self.accepted();
        let mut on_floor = accepted.iter().filter(|accepted| accepted.floor == Some(floor)).peekable();
        on_floor.peek()?;
        let line = on_floor.find(|accepted| accepted.signals).and_then(|accepted| accepted.floor_line);
        let participant = self.participant;
        // A nick name gives a user away as surely as an address does (8.3).
        let (address, nick_name) = match participant.anonymous_address() {
            Some(address) => (address, Some(format!("Anonymous-{}", participant.id.0))),
            None => (participant.user.clone(), participant.nick_name.clone()),
        };
        let parameters = line.map(|(_, line)| self.parameters(line)).unwrap_or_default();
        Some(Member { address, nick_name, privacy: participant.privacy, parameters })
    }

    pub(super) fn party(&self) -> Party {
        let leg = |accepted: &Accepted<'_>| Leg {
            stream: accepted.bound.id,
            port: self.port(accepted.bound.id),
            rtp: accepted.bound.stream.address,
            rtcp: accepted.bound.stream.rtcp,
            payload_type: accepted.format.map(|format| format.payload_type),
            receives: accepted.bound.stream.receives(),
            floor: accepted.floor,
            control: (accepted.floor_line.filter(|_| accepted.signals))
                .map(|(_, line)| Control { address: line.address, dialect: line.parameters.dialect() }),
        };
        Party {
            id: self.participant.id,
            user: self.participant.user.clone(),
            legs: self.accepted().iter().map(leg).collect(),
        }
    }

    pub(super) fn answer(&self, media_ip: IpAddr) -> String {
        let all = self.accepted();
        let mut lines = Vec::new();
        for accepted in &all {
            let BoundStream { id, line, stream, .. } = accepted.bound;
            let [rtp, control] =
                [0, 1].map(|offset| SocketAddr::new(media_ip, self.port(id).saturating_add(offset)));
            // A follower learns the codec from the payload type of what arrives.
            let formats = match accepted.format {
                Some(format) if id == StreamId::SPEECH || !self.participant.follows => vec![format.clone()],
                _ => stream.codecs().cloned().collect(),
            };
            lines.push((line, Media::Stream(stream.answer(rtp, control, formats))));
            if let Some((line, floor)) = accepted.floor_line {
                // A stream keeps its own floor line's binding; any other goes with the line that serves its floor.
                let joins = |other: &&Accepted<'_>| match other.floor_line {
                    Some((own, _)) => own == line,
                    None => accepted.signals && other.floor == accepted.floor,
                };
                let labels =
                    all.iter().filter(joins).filter_map(|other| other.bound.stream.label.clone()).collect();
                lines.push((line, Media::Floor(floor.answer(control, self.parameters(floor), labels))));
            }
        }
        let session = self.session.id.0 ^ u64::from(self.participant.id.0) << 1;
        self.offer.answer(lines).write(Origin {
            session,
            version: self.participant.version,
            address: media_ip,
        })
    }
}
