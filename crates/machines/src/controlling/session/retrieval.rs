//! The EMCS Retrieval function's machine (6.4.7).
//!
//! The function joins as the participant [`EMCS`], with its media on one new floor and RTSP on another (4.1.3). Its
//! departure takes both away.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use talkburst_wire::mbcp::Priority;
use talkburst_wire::sdp::{
    Connection, Description, Direction, Floor, FloorParameters, Format, Media, Origin, Protocol, Stream,
    StreamId,
};
use talkburst_wire::{Codec, PayloadType, Ssrc};

use super::{EMCS, Event, Join, Output, ParticipantRecord, Plan, Refusal, Session};
use crate::controlling::floor;
use crate::{FloorId, ParticipantId, Time};

/// What the function numbers every codec with.
pub const RETRIEVAL_PAYLOAD_TYPE: PayloadType = PayloadType(96);
/// How long participants get to take up the new streams. It stands in for the final responses of 6.4.7.2.2.
const NEGOTIATION_TIME: Duration = Duration::from_secs(2);

/// Stored media in a session.
#[derive(Clone, Debug, PartialEq)]
pub struct Retrieval {
    /// Where it is from, without credentials.
    pub url: String,
    /// How long it plays, unless it is live.
    pub duration: Option<Duration>,
    /// Its streams of RTP.
    pub streams: Vec<StreamId>,
    /// How far it is.
    pub playback: Playback,
    /// The codecs of those streams that no user had agreed to when the negotiation ended.
    pub unused: Vec<Codec>,
    /// Who has asked for it. Until someone sends SETUP, it ends if that one leaves.
    requester: Option<ParticipantId>,
    /// The function as a participant.
    pub participant: ParticipantId,
    /// The followers that have yet to offer those streams.
    awaited: BTreeSet<ParticipantId>,
    /// Those who have sent SETUP, and no TEARDOWN since.
    controllers: BTreeSet<ParticipantId>,
}

/// The X states, with what the media does in the second.
#[derive(Clone, Debug, PartialEq)]
pub enum Playback {
    /// 'X: Neg_ongoing', until this time at most.
    Negotiating(Time),
    /// 'X: Media established', at this position.
    Paused(Duration),
    /// The same, playing from this position since this time.
    Playing(Duration, Time),
    /// 'Start-stop'.
    Ended(RetrievalEnd),
}

/// Why a retrieval has ended.
#[derive(Clone, Debug, PartialEq)]
pub enum RetrievalEnd {
    /// The media has been played to its end.
    Completed,
    /// By the last TEARDOWN, or through the API.
    Stopped,
    /// Nobody who takes the media is left (6.4.7.3.4).
    Deserted,
    /// For this cause.
    Failed(String),
}

impl Retrieval {
    pub(super) fn deadline(&self) -> Option<Time> {
        if let Playback::Negotiating(until) = self.playback { Some(until) } else { None }
    }

    /// The position in the media.
    pub fn position(&self, now: Time) -> Duration {
        let position = match self.playback {
            Playback::Paused(position) => position,
            Playback::Playing(position, since) => position + now.since(since),
            _ => Duration::ZERO,
        };
        position.min(self.duration.unwrap_or(position))
    }
}

impl Session {
    /// The retrieval that is going on, or has ended and is not yet cleared away.
    pub fn retrieval(&self) -> Option<&Retrieval> {
        self.latest_retrieval().filter(|retrieval| self.participants.contains_key(&retrieval.participant))
    }

    /// That one, or else the one that ended last.
    pub fn latest_retrieval(&self) -> Option<&Retrieval> {
        self.retrieval.as_ref()
    }

    /// Checks that media of these kinds and codecs, sent from `address`, can be added. Each track's stream is
    /// returned too.
    pub fn plan_retrieval(
        &self,
        url: &str,
        tracks: &[(&str, Codec)],
        address: SocketAddr,
        now: Time,
    ) -> Result<(Plan, Vec<StreamId>), Refusal> {
        let mut streams = Vec::new();
        for (kind, _) in tracks {
            let is_free = |id: &StreamId| !self.record.streams.contains_key(id) && !streams.contains(id);
            let free = StreamId::all().filter(|id| id.kind() == *kind).find(is_free);
            let busy =
                || Refusal::Impossible(format!("the session has no {kind} stream to spare for stored media"));
            streams.push(free.ok_or_else(busy)?);
        }
        let labelled = |id: StreamId, mut stream: Stream| {
            (stream.rtcp, stream.label) = (address, Some(id.to_string()));
            stream.direction = Direction { sends: true, receives: false };
            Media::Stream(stream)
        };
        let rtp = StreamId::all().filter(|id| id.is_continuous()).map(|id| {
            let Some(index) = streams.iter().position(|&stream| stream == id) else {
                return Media::unused(id.kind());
            };
            labelled(
                id,
                Stream::new(
                    id.kind(),
                    address,
                    vec![Format::new(RETRIEVAL_PAYLOAD_TYPE, tracks[index].1.clone())],
                ),
            )
        });
        let control = Stream::over_tcp(address, Connection::new(Protocol::Rtsp, false, address, ""));
        let floors = [&streams[..], &[StreamId::CONTROL]].into_iter().enumerate().map(|(index, bound)| {
            let mut floor = Floor::new(address, FloorParameters::default());
            (floor.id, floor.streams) =
                (Some(index.to_string()), bound.iter().map(StreamId::to_string).collect());
            Media::Floor(floor)
        });
        let offer = Description(rtp.chain([labelled(StreamId::CONTROL, control)]).chain(floors).collect());
        let offer = offer.write(Origin { session: 0, version: 1, address: address.ip() });
        let join = Join { user: EMCS.to_owned(), nick_name: Some(url.to_owned()), offer, ..Join::default() };
        Ok((self.plan_join(join, now)?, streams))
    }

    /// Whether a participant may start a retrieval, which everyone hears.
    pub fn may_retrieve(&self, participant: &ParticipantRecord) -> bool {
        participant.rights.max_priority != Some(Priority::ReceiveOnly)
            && !self.record.is_ordinary(participant)
    }

    /// Commits that plan, and enters 'X: Neg_ongoing' (6.4.7.2.1). `ssrc` is the source of the media.
    pub fn commit_retrieval(
        &mut self,
        plan: Plan,
        requester: Option<ParticipantId>,
        (ssrc, duration): (Ssrc, Option<Duration>),
        now: Time,
    ) {
        let ParticipantRecord { id: participant, nick_name, ports, .. } = plan.participant.clone();
        self.commit(plan, now);
        let streams: Vec<StreamId> = ports.into_keys().filter(|stream| stream.is_continuous()).collect();
        let awaited = self.participants.values().filter(|other| {
            streams.iter().any(|&stream| other.follows_stream(stream)) && lacks_any(other, &streams)
        });
        self.retrieval = Some(Retrieval {
            url: nick_name.unwrap_or_default(),
            duration,
            playback: Playback::Negotiating(now + NEGOTIATION_TIME),
            participant,
            awaited: awaited.map(|other| other.id).collect(),
            streams,
            controllers: BTreeSet::new(),
            unused: Vec::new(),
            requester,
        });
        if let Some(floor) = self.media_floor() {
            self.with_floor(floor, now, |floor| floor.grant_internally(participant, ssrc));
        }
        self.publish_retrieval();
        self.advance_retrieval(now);
    }

    /// Notes what the EMCS has done on a command (6.4.7.3.1).
    pub fn set_playback(&mut self, playing: bool, position: Duration, now: Time) {
        let Some(Retrieval { playback: playback @ (Playback::Paused(_) | Playback::Playing(..)), .. }) =
            &mut self.retrieval
        else {
            return;
        };
        *playback = if playing { Playback::Playing(position, now) } else { Playback::Paused(position) };
        self.publish_retrieval();
    }

    /// Repeats Taken before the media flows. Clients may have missed it, or given it up after T13.
    pub fn announce_retrieval(&mut self, now: Time) {
        if let Some(floor) = self.media_floor() {
            self.with_floor(floor, now, floor::Floor::announce);
        }
    }

    /// SETUP.
    pub fn add_controller(&mut self, id: ParticipantId) {
        self.retrieval.iter_mut().for_each(|retrieval| _ = retrieval.controllers.insert(id));
    }

    /// TEARDOWN, or the end of the connection (6.4.7.3.3).
    pub fn remove_controller(&mut self, id: ParticipantId) {
        if self.retrieval.as_mut().is_some_and(|it| it.controllers.remove(&id) && it.controllers.is_empty()) {
            self.end_retrieval(RetrievalEnd::Stopped);
        }
    }

    /// Enters 'Start-stop', and asks for the function's removal. Returns false if it had ended already.
    pub fn end_retrieval(&mut self, end: RetrievalEnd) -> bool {
        let going =
            self.retrieval.as_mut().filter(|retrieval| !matches!(retrieval.playback, Playback::Ended(_)));
        let Some(retrieval) = going else { return false };
        retrieval.playback = Playback::Ended(end);
        self.outputs.push(Output::Unreachable(retrieval.participant));
        self.publish_retrieval();
        true
    }

    /// A participant has joined, renegotiated or left.
    pub(super) fn retrieval_follows(&mut self, id: ParticipantId, now: Time) {
        let (Some(retrieval), present) = (&mut self.retrieval, self.participants.get(&id)) else { return };
        if present.is_none_or(|present| !lacks_any(present, &retrieval.streams)) {
            retrieval.awaited.remove(&id);
        }
        let is_orphaned = retrieval.requester == Some(id) && retrieval.controllers.is_empty();
        if present.is_none() && (retrieval.participant == id || is_orphaned) {
            self.end_retrieval(RetrievalEnd::Stopped);
        } else if present.is_none() {
            self.remove_controller(id);
        } else if present.is_some_and(|present| present.version > 1)
            && let Some(floor) = self.media_floor()
        {
            // Its new offer may have moved the floor to another line.
            self.with_floor(floor, now, |floor| floor.remind(id));
        }
        self.advance_retrieval(now);
        self.check_retrieval();
    }

    /// 6.4.7.2.2 and 6.4.7.2.3.
    pub(super) fn advance_retrieval(&mut self, now: Time) {
        let is_due =
            |it: &Retrieval| it.deadline().is_some_and(|until| it.awaited.is_empty() || until <= now);
        if !self.retrieval.as_ref().is_some_and(is_due) {
            return;
        }
        let streams = self.retrieval.as_ref().map_or(&[][..], |retrieval| &retrieval.streams);
        let refused = streams.iter().filter(|&&stream| !self.has_audience(&[stream]));
        let unused: Vec<Codec> =
            refused.filter_map(|id| self.record.streams.get(id)?.codec.clone()).collect();
        if unused.len() == streams.len() {
            let codecs: Vec<String> = unused.iter().map(Codec::describe).collect();
            self.end_retrieval(RetrievalEnd::Failed(format!("no participant takes {}", codecs.join(" or "))));
        } else if let Some(retrieval) = &mut self.retrieval {
            (retrieval.playback, retrieval.unused) = (Playback::Paused(Duration::ZERO), unused);
            self.publish_retrieval();
        }
    }

    /// 6.4.7.3.4. Its streams may also have been removed through the API.
    pub(super) fn check_retrieval(&mut self) {
        let Some(retrieval) = self.retrieval() else { return };
        if !retrieval
            .streams
            .iter()
            .chain([&StreamId::CONTROL])
            .all(|id| self.record.streams.contains_key(id))
        {
            self.end_retrieval(RetrievalEnd::Stopped);
        } else if retrieval.deadline().is_none() && !self.has_audience(&retrieval.streams) {
            self.end_retrieval(RetrievalEnd::Deserted);
        }
    }

    /// Whether a user has agreed to any of these streams.
    fn has_audience(&self, streams: &[StreamId]) -> bool {
        let offering = self
            .participants
            .values()
            .filter(|other| other.is_user() && streams.iter().any(|id| other.ports.contains_key(id)));
        offering
            .flat_map(|other| self.party(other).legs)
            .any(|leg| streams.contains(&leg.stream) && leg.payload_type.is_some())
    }

    fn media_floor(&self) -> Option<FloorId> {
        self.floor_of(*self.retrieval()?.streams.first()?)
    }

    fn publish_retrieval(&mut self) {
        let event = self.retrieval.clone().map(|retrieval| Output::Event(Event::Retrieval(retrieval.into())));
        self.outputs.extend(event);
    }
}

fn lacks_any(participant: &ParticipantRecord, streams: &[StreamId]) -> bool {
    !streams.iter().all(|stream| participant.ports.contains_key(stream))
}
