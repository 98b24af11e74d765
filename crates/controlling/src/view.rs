//! A session and its events, as the API shows them.

use talkburst_api::v1::{self, floor_event, session_event};
use talkburst_api::{to_duration, to_timestamp};
use talkburst_machines::controlling::{
    BurstEnd, Event, FloorEvent, FloorView, LeaveReason, ParticipantRecord, Phase, Playback, ReleaseReason,
    Retrieval, RetrievalEnd, Role, Session,
};
use talkburst_machines::relay::{Flow, Quality};
use talkburst_machines::{FloorId, ParticipantId, Time};
use talkburst_wire::mbcp::Priority;
use talkburst_wire::sdp::StreamId;

/// The session, listing only these participants.
pub(crate) fn session<'a>(
    session: &Session,
    listed: impl IntoIterator<Item = &'a ParticipantRecord>,
) -> v1::Session {
    let record = session.record();
    v1::Session {
        name: record.name.clone(),
        id: record.id.0,
        settings: Some((&record.settings).into()),
        create_time: Some(to_timestamp(record.created)),
        participant_count: session.participants().len() as u32,
        participants: listed.into_iter().map(|record| participant(session, record)).collect(),
        streams: streams(session),
        floors: session.floors().map(|(id, view)| floor(session, id, &view)).collect(),
        initiator: record.initiator.clone().unwrap_or_default(),
        dispatcher: record.holder(Role::Dispatcher).unwrap_or_default().to_owned(),
        moderator: record.holder(Role::Moderator).unwrap_or_default().to_owned(),
        ringing: record.is_ringing(),
        relay: record.relay.clone().unwrap_or_default(),
        retrieval: session.retrieval().map(|going| retrieval(going, Time::now())),
    }
}

/// Less all that names other participants, who may be private.
pub(crate) fn without_others(session: v1::Session) -> v1::Session {
    let (floors, initiator, dispatcher, moderator) = Default::default();
    v1::Session { floors, initiator, dispatcher, moderator, ..session }
}

/// The same for an event of one participant's stream.
pub(crate) fn for_a_user(event: v1::SessionEvent) -> v1::SessionEvent {
    let kind = event.kind.map(|kind| match kind {
        session_event::Kind::Snapshot(session) => session_event::Kind::Snapshot(without_others(session)),
        session_event::Kind::RoleChanged(changed) => {
            session_event::Kind::RoleChanged(session_event::RoleChanged { user: String::new(), ..changed })
        }
        kind => kind,
    });
    v1::SessionEvent { kind, ..event }
}

pub(crate) fn add_quality(session: &mut v1::Session, quality: &Quality) {
    let flow = |flow: Flow| v1::Flow {
        packets_lost: flow.lost,
        fraction_lost: f32::from(flow.fraction_lost) / 256.0,
        jitter: Some(to_duration(flow.jitter)),
    };
    let Ok(index) =
        session.participants.binary_search_by_key(&quality.participant.0, |participant| participant.id)
    else {
        return;
    };
    for leg in
        session.participants[index].legs.iter_mut().filter(|leg| leg.stream == quality.stream.to_string())
    {
        (leg.sent, leg.received) = (quality.sent.map(flow), quality.received.map(flow));
        leg.round_trip = quality.round_trip.map(to_duration);
    }
}

pub(crate) fn streams(session: &Session) -> Vec<v1::Stream> {
    let streams = session.record().streams.iter().map(|(id, stream)| v1::Stream {
        name: id.to_string(),
        codec: stream.codec.as_ref().map(ToString::to_string).unwrap_or_default(),
        floor: stream.floor.map(|floor| floor.0.into()),
        limits: stream.limits.to_string(),
    });
    streams.collect()
}

fn participant(session: &Session, record: &ParticipantRecord) -> v1::Participant {
    let over_udp = session.party(record).legs;
    let legs = StreamId::all().filter_map(|stream| {
        let leg = over_udp.iter().find(|leg| leg.stream == stream);
        let receives =
            leg.map(|leg| leg.receives).or_else(|| Some(session.offered(record.id, stream)?.receives()))?;
        Some(v1::Leg {
            stream: stream.to_string(),
            address: leg.map(|leg| leg.rtp.to_string()).unwrap_or_default(),
            relay_port: leg.map_or(0, |leg| leg.port.into()),
            on_hold: !receives,
            ..Default::default()
        })
    });
    v1::Participant {
        id: record.id.0,
        user: record.user.clone(),
        nick_name: record.nick_name.clone().unwrap_or_default(),
        anonymous_address: record.anonymous_address().unwrap_or_default(),
        join_time: Some(to_timestamp(record.joined)),
        legs: legs.collect(),
        crisis: record.crisis,
        via_participating: record.trunk.is_some(),
        poc_box: record.poc_box,
    }
}

fn floor(session: &Session, id: FloorId, view: &FloorView<'_>) -> v1::Floor {
    let request = |id: ParticipantId, level: Priority| v1::FloorRequest {
        participant_id: id.0,
        user: session.participants().get(&id).map(|record| record.user.clone()).unwrap_or_default(),
        priority: priority(level),
    };
    let state = match view.phase {
        Phase::Idle => v1::floor::State::Idle,
        Phase::Taken => v1::floor::State::Taken,
        Phase::PendingRelease => v1::floor::State::PendingRelease,
        Phase::PendingIdle => v1::floor::State::PendingIdle,
        Phase::PendingRevoke => v1::floor::State::PendingRevoke,
    };
    v1::Floor {
        id: id.0.into(),
        state: state.into(),
        burst: view.burst,
        talker: view.talker.map(|(id, level, _)| request(id, level)),
        grant_time: view.talker.map(|(_, _, since)| to_timestamp(since)),
        queue: view.queue.iter().map(|queued| request(queued.participant, queued.priority)).collect(),
        referred: view
            .referred
            .iter()
            .map(|referred| request(referred.participant, referred.priority))
            .collect(),
    }
}

fn priority(level: Priority) -> i32 {
    v1::Priority::from(level).into()
}

pub(crate) fn event(session: &Session, event: Event, now: Time) -> Option<session_event::Kind> {
    use session_event::{Kind, left::Reason};
    let present = |id| session.participants().get(&id).map(|record| participant(session, record));
    let on_floor = |floor: FloorId, participant_id, user, kind| {
        Kind::Floor(v1::FloorEvent { floor: floor.0.into(), participant_id, user, kind: Some(kind) })
    };
    Some(match event {
        Event::Joined(id) => Kind::Joined(present(id)?),
        Event::Updated(id) => Kind::Updated(present(id)?),
        Event::Left(id, user, reason) => {
            let reason = match reason {
                LeaveReason::Requested => Reason::Requested,
                LeaveReason::Replaced => Reason::Replaced,
                LeaveReason::Unreachable => Reason::Unreachable,
            };
            Kind::Left(session_event::Left { participant_id: id.0, user, reason: reason.into() })
        }
        Event::Floor(floor, id, user, event) => on_floor(floor, id.0, user, floor_event(event)),
        Event::Idle(floor) => {
            on_floor(floor, 0, String::new(), floor_event::Kind::Idle(floor_event::Idle {}))
        }
        Event::Retrieval(changed) => Kind::Retrieval(retrieval(&changed, now)),
        Event::Answered => Kind::Answered(session_event::Answered {}),
        Event::RoleChanged(role, user) => Kind::RoleChanged(session_event::RoleChanged {
            role: v1::Role::from(role).into(),
            user: user.unwrap_or_default(),
        }),
        Event::StreamsChanged => {
            Kind::StreamsChanged(session_event::StreamsChanged { streams: streams(session) })
        }
    })
}

pub(crate) fn retrieval(retrieval: &Retrieval, now: Time) -> v1::Retrieval {
    use v1::retrieval::State;
    let (state, problem) = match &retrieval.playback {
        Playback::Negotiating(_) => (State::Negotiating, ""),
        Playback::Paused(_) => (State::Paused, ""),
        Playback::Playing(..) => (State::Playing, ""),
        Playback::Ended(RetrievalEnd::Completed) => (State::Completed, ""),
        Playback::Ended(RetrievalEnd::Stopped) => (State::Stopped, ""),
        Playback::Ended(RetrievalEnd::Deserted) => (State::Deserted, ""),
        Playback::Ended(RetrievalEnd::Failed(problem)) => (State::Failed, problem.as_str()),
    };
    v1::Retrieval {
        url: retrieval.url.clone(),
        state: state.into(),
        position: Some(to_duration(retrieval.position(now))),
        duration: retrieval.duration.map(to_duration),
        streams: retrieval.streams.iter().map(StreamId::to_string).collect(),
        problem: problem.to_owned(),
        id: retrieval.participant.0,
        unused_codecs: retrieval.unused.iter().map(ToString::to_string).collect(),
    }
}

fn floor_event(event: FloorEvent) -> floor_event::Kind {
    use floor_event::{Dequeued, Ended, Granted, Kind, Queued, Reason, ended::Cause};
    match event {
        FloorEvent::Granted { burst, priority: level } => {
            Kind::Granted(Granted { burst, priority: priority(level) })
        }
        FloorEvent::Queued { position, priority: level } => {
            Kind::Queued(Queued { ahead: position.into(), priority: priority(level) })
        }
        FloorEvent::Referred => Kind::Referred(floor_event::Referred {}),
        FloorEvent::Dequeued => Kind::Dequeued(Dequeued {}),
        FloorEvent::Denied(reason) => {
            Kind::Denied(Reason { code: reason.0.into(), phrase: reason.to_string() })
        }
        FloorEvent::Revoked(reason) => {
            Kind::Revoked(Reason { code: reason.0.into(), phrase: reason.to_string() })
        }
        FloorEvent::Ended { burst, cause } => {
            let cause = match cause {
                BurstEnd::Released => Cause::Released,
                BurstEnd::Silence => Cause::Silence,
                BurstEnd::GraceExpired => Cause::GraceExpired,
                BurstEnd::Left => Cause::Left,
            };
            Kind::Ended(Ended { burst, cause: cause.into() })
        }
    }
}

pub(crate) fn released(reason: ReleaseReason) -> session_event::Kind {
    use session_event::released::Reason;
    let reason = match reason {
        ReleaseReason::Requested => Reason::Requested,
        ReleaseReason::Inactivity => Reason::Inactivity,
        ReleaseReason::Unanswered => Reason::Unanswered,
        ReleaseReason::Declined => Reason::Declined,
        ReleaseReason::Busy => Reason::Busy,
        ReleaseReason::InitiatorLeft => Reason::InitiatorLeft,
        ReleaseReason::DispatcherLeft => Reason::DispatcherLeft,
        ReleaseReason::TooFewParticipants => Reason::TooFewParticipants,
        ReleaseReason::TimeLimit => Reason::TimeLimit,
    };
    session_event::Kind::Released(session_event::Released { reason: reason.into() })
}
