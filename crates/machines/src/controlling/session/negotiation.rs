//! What an offer means in a session: the streams that it fixes, its legs, and its answer (7.2).

use std::collections::BTreeMap;
use std::net::SocketAddr;

use talkburst_wire::mbcp::Priority;
use talkburst_wire::sdp::{
    BoundStream, Description, Floor, FloorParameters, Format, Limits, Media, Origin, Scheme, Stream, StreamId,
};

use super::records::{EMCS, Implicit};
use super::{Addresses, Key, ParticipantRecord, Refusal, SessionRecord, StreamRecord};
use crate::FloorId;
use crate::controlling::floor::Member;
use crate::relay::{Control, Leg, Party, Protection};

/// The most packets that a caller may send before Granted: five seconds of speech at 20 ms.
const MAX_PRELOAD: u16 = 250;

/// The client must be the one that connects (RFC 6135 section 4.2.2).
fn is_usable(bound: &BoundStream<'_>) -> bool {
    bound.stream.connection.as_ref().is_none_or(|connection| !connection.passive)
}

impl SessionRecord {
    /// Checks an offer against the session. Unless the participant `follows`, it fixes what is still open, and
    /// lowers the session's limits to its own, which are returned.
    pub(super) fn admit(
        &mut self,
        offer: &Description,
        (follows, follows_audio): (bool, bool),
        user: &str,
    ) -> Result<BTreeMap<StreamId, Limits>, Refusal> {
        let offered = offer.streams();
        let (mut own, mut outcome) = (BTreeMap::new(), Err(Refusal::NoMedia));
        for bound in offered.iter().filter(|bound| is_usable(bound)) {
            match self.admit_stream(
                bound,
                &offered,
                follows
                    || (follows_audio && bound.id == StreamId::AUDIO)
                    || (bound.id == StreamId::CONTROL && user != EMCS),
            ) {
                Ok(limits) => {
                    own.extend((limits != Limits::default()).then_some((bound.id, limits)));
                    outcome = Ok(());
                }
                // Without speech the call is useless. Another stream in another codec is only refused in the answer.
                Err(refusal @ Refusal::Codec(_)) if bound.id != StreamId::SPEECH => {
                    outcome = outcome.or(Err(refusal))
                }
                Err(refusal) => return Err(refusal),
            }
        }
        outcome.map(|()| own)
    }

    fn admit_stream(
        &mut self,
        bound: &BoundStream<'_>,
        offered: &[BoundStream<'_>],
        follows: bool,
    ) -> Result<Limits, Refusal> {
        let is_continuous = bound.id.is_continuous();
        if !follows
            && self.streams.get(&bound.id).is_none_or(|stream| is_continuous && stream.codec.is_none())
        {
            // A plain RTP receiver says nothing of floors, and must not leave a stream unguarded.
            let plain = is_continuous && offered.iter().all(|bound| bound.floor.is_none());
            let floor = match bound.floor {
                _ if bound.id == StreamId::SPEECH || plain => Some(FloorId::SPEECH),
                floor => floor.map(|(line, _)| self.floor_of_line(offered, line)),
            };
            let codec = bound.stream.codecs().next().map(|format| format.codec.clone());
            self.streams.insert(bound.id, StreamRecord { codec, floor, limits: Limits::default() });
        }
        let Some(StreamRecord { codec: Some(codec), limits, .. }) = self.streams.get_mut(&bound.id) else {
            return Ok(Limits::default());
        };
        let format = bound.stream.format_of(codec)?;
        let own = if follows { Limits::default() } else { bound.stream.limits(format) };
        *limits = limits.meet(own).ok_or_else(|| {
            let [session, offer] =
                [*limits, own].map(|limits| limits.modes.map(|modes| modes.to_string()).unwrap_or_default());
            Refusal::Impossible(format!(
                "the session's AMR modes are {session}, but the offer has only {offer}"
            ))
        })?;
        Ok(own)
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
    /// A stream without a port is left out. It was refused when it was offered.
    has_ports: bool,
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
    /// Its leg's RTP and RTCP addresses. A stream over TCP has a leg only to serve a floor line.
    udp: Option<(SocketAddr, SocketAddr)>,
}

impl<'a> Negotiated<'a> {
    pub(super) fn new(session: &'a SessionRecord, participant: &'a ParticipantRecord) -> Self {
        // The offer parsed when it was admitted. If a stored one no longer does, the participant has no legs.
        let offer = participant.offer.parse().unwrap_or(Description(Vec::new()));
        Self { session, participant, offer, has_ports: true }
    }

    pub(super) fn before_ports(session: &'a SessionRecord, participant: &'a ParticipantRecord) -> Self {
        Self { has_ports: false, ..Self::new(session, participant) }
    }

    fn accepted(&self) -> Vec<Accepted<'_>> {
        let mut accepted: Vec<Accepted<'_>> = Vec::new();
        for bound in self.offer.streams().into_iter().filter(is_usable) {
            // Streaming control comes and goes with a retrieval, so everyone follows it.
            let follows = self.participant.follows || bound.id == StreamId::CONTROL;
            let stream = self.session.streams.get(&bound.id);
            let format = stream.and_then(|stream| bound.stream.format_of(stream.codec.as_ref()?).ok());
            let suits = if bound.id.is_continuous() { format.is_some() } else { stream.is_some() };
            if !(suits || follows) || (self.has_ports && !self.participant.ports.contains_key(&bound.id)) {
                continue;
            }
            let floor = stream.and_then(|stream| stream.floor);
            let unused = |line: &(usize, &Floor)| {
                accepted.iter().all(|other| other.floor_line.is_none_or(|l| l.0 != line.0))
            };
            let line = bound.floor.filter(unused).filter(|_| !self.has_ports || self.port(bound.id) != 0);
            let served = accepted.iter().any(|other| other.signals && other.floor == floor);
            let signals = line.is_some() && floor.is_some() && !served;
            accepted.push(Accepted {
                bound,
                format,
                floor,
                floor_line: line.filter(|_| signals || follows),
                signals,
                udp: match line {
                    _ if bound.id.is_continuous() => Some((bound.stream.address, bound.stream.rtcp)),
                    line => line.map(|(_, line)| (line.address, line.address)),
                },
            });
        }
        accepted
    }

    /// The accepted streams, and whether each needs a port.
    pub(super) fn streams(&self) -> Vec<(StreamId, bool)> {
        self.accepted().iter().map(|accepted| (accepted.bound.id, accepted.udp.is_some())).collect()
    }

    /// What the offer says of a stream, if that is accepted.
    pub(super) fn offered(&self, stream: StreamId) -> Option<Stream> {
        self.accepted()
            .iter()
            .find(|accepted| accepted.bound.id == stream)
            .map(|accepted| accepted.bound.stream.clone())
    }

    fn port(&self, stream: StreamId) -> u16 {
        self.participant.ports.get(&stream).copied().unwrap_or(0)
    }

    /// What is agreed on the floor line of this stream.
    fn parameters(&self, accepted: &Accepted<'_>) -> FloorParameters {
        let Some((_, line)) = accepted.floor_line else { return FloorParameters::default() };
        let (offered, participant, scheme) =
            (line.parameters, self.participant, self.session.settings.scheme);
        let mut agreed = offered;
        if !participant.crisis {
            let caps = participant
                .rights
                .max_priority
                .into_iter()
                .chain((scheme == Scheme::Fifo).then_some(Priority::Normal));
            let priority = caps.fold(offered.max_priority.unwrap_or(Priority::Normal), Priority::min);
            agreed.max_priority = Some(priority)
                .filter(|&priority| offered.max_priority.is_some() || priority != Priority::Normal);
            agreed.queuing &= scheme != Scheme::NoQueue;
            agreed.timestamp &= scheme != Scheme::Fifo;
        }
        let is_speech = accepted.bound.id == StreamId::SPEECH;
        let implicit = match participant.implicit {
            Implicit::ByDefault => offered.implicit_request.unwrap_or(is_speech),
            Implicit::IfOffered => offered.implicit_request == Some(true),
            Implicit::Never => false,
        };
        let implicit =
            implicit && participant.version == 1 && agreed.max_priority != Some(Priority::ReceiveOnly);
        agreed.implicit_request = (implicit || offered.implicit_request.is_some()).then_some(implicit);
        agreed.preload = offered.preload.map(|packets| packets.min(MAX_PRELOAD));
        agreed.local_grant &= is_speech;
        agreed.still_alive &= is_speech;
        // These are the Participating Function's to accept.
        (agreed.fast_setup, agreed.primary, agreed.locked) = (false, None, None);
        agreed.moderator &= self.session.moderator.as_ref() == Some(&participant.user);
        agreed.scheme = (offered.scheme.is_some() || (offered.multimedia && scheme != Scheme::default()))
            .then_some(scheme);
        agreed
    }

    /// The participant as this floor sees it, if it has a stream there.
    pub(super) fn member(&self, floor: FloorId) -> Option<Member> {
        let accepted = self.accepted();
        let mut on_floor = accepted.iter().filter(|accepted| accepted.floor == Some(floor)).peekable();
        on_floor.peek()?;
        let (address, nick_name) = self.participant.shown_as();
        Some(Member {
            address,
            nick_name,
            privacy: self.participant.privacy,
            ordinary: self.session.is_ordinary(self.participant),
            crisis: self.participant.crisis,
            emcs: self.participant.user == EMCS,
            parameters: on_floor
                .find(|accepted| accepted.signals)
                .map(|accepted| self.parameters(accepted))
                .unwrap_or_default(),
        })
    }

    pub(super) fn party(&self) -> Party {
        let leg = |accepted: &Accepted<'_>| {
            accepted.udp.map(|(rtp, rtcp)| Leg {
                stream: accepted.bound.id,
                port: self.port(accepted.bound.id),
                rtp,
                rtcp,
                payload_type: accepted.format.map(|format| format.payload_type),
                clock_rate: accepted.format.map_or(0, |format| format.codec.clock_rate()),
                local_grant: self.parameters(accepted).local_grant,
                sends: self.participant.rights.max_priority != Some(Priority::ReceiveOnly),
                receives: accepted.bound.stream.receives(),
                floor: accepted.floor,
                control: (accepted.floor_line.filter(|_| accepted.signals))
                    .map(|(_, line)| Control { address: line.address, dialect: line.parameters.dialect() }),
            })
        };
        let (accepted, ParticipantRecord { origin, version, .. }) = (self.accepted(), self.participant);
        let origin = origin.filter(|_| !self.participant.is_internal());
        Party {
            protections: accepted
                .iter()
                .filter_map(|accepted| Protection::of(&accepted.bound, origin, *version))
                .collect(),
            id: self.participant.id,
            user: self.participant.user.clone(),
            shown_as: self.participant.shown_as().0,
            ordinary: self.session.is_ordinary(self.participant),
            bridged: self.participant.trunk.is_some(),
            trunk: self.participant.trunk.filter(|_| self.session.is_optimised()),
            legs: accepted.iter().filter_map(leg).collect(),
        }
    }

    /// `settle` gives each floor's last word on what was agreed for it.
    pub(super) fn answer(
        &self,
        &Addresses { media_ip, ref keys, ref listener, max_size }: &Addresses,
        settle: impl Fn(Option<FloorId>, &mut FloorParameters),
    ) -> String {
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
            let key = Key::new(self.session, self.participant).to_string();
            let mut answer = stream
                .answer_at(listener, &key, max_size)
                .unwrap_or_else(|| stream.answer(rtp, control, formats));
            if let Some((format, shared)) = accepted.format.zip(self.session.streams.get(&id)) {
                answer.restrict(&format.codec, shared.limits);
            }
            lines.push((line, Media::Stream(answer)));
            if let Some((line, floor)) = accepted.floor_line {
                // RTP that is yet to come is most likely to share the floor of speech.
                let floor_of = |other: &Accepted<'_>| {
                    self.session
                        .streams
                        .get(&other.bound.id)
                        .map_or(other.bound.id.is_continuous().then_some(FloorId::SPEECH), |stream| {
                            stream.floor
                        })
                };
                let served = all.iter().filter(|other| accepted.signals && floor_of(other) == accepted.floor);
                let labels = served.filter_map(|other| other.bound.stream.label.clone()).collect();
                let mut parameters = self.parameters(accepted);
                settle(accepted.floor.filter(|_| accepted.signals), &mut parameters);
                lines.push((line, Media::Floor(floor.answer(control, parameters, labels))));
            }
        }
        let session = self.session.id.0 ^ u64::from(self.participant.id.0) << 1;
        let mut answer = self.offer.answer(lines);
        answer.accept_keys(&self.offer, keys);
        answer.write(Origin { session, version: self.participant.version, address: media_ip })
    }
}
