//! A session and its events, as the API shows them.

use talkburst_api::to_timestamp;
use talkburst_api::v1::{self, floor_event, session_event};
use talkburst_machines::controlling::{
    BurstEnd, Event, FloorEvent, FloorView, LeaveReason, ParticipantRecord, Phase, ReleaseReason, Session,
};
use talkburst_machines::{FloorId, ParticipantId};
use talkburst_wire::mbcp::Priority;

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
    }
}

fn streams(session: &Session) -> Vec<v1::Stream> {
    let streams = session.record().streams.iter().map(|(id, stream)| v1::Stream {
        name: id.to_string(),
        codec: stream.codec.as_ref().map(ToString::to_string).unwrap_or_default(),
        floor: stream.floor.map(|floor| floor.0.into()),
    });
    streams.collect()
}

fn participant(session: &Session, record: &ParticipantRecord) -> v1::Participant {
    let legs = session.party(record).legs.into_iter().map(|leg| v1::Leg {
        stream: leg.stream.to_string(),
        address: leg.rtp.to_string(),
        relay_port: leg.port.into(),
        on_hold: !leg.receives,
    });
    v1::Participant {
        id: record.id.0,
        user: record.user.clone(),
        nick_name: record.nick_name.clone().unwrap_or_default(),
        anonymous_address: record.anonymous_address().unwrap_or_default(),
        join_time: Some(to_timestamp(record.joined)),
        legs: legs.collect(),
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
        Phase::PendingRevoke => v1::floor::State::PendingRevoke,
    };
    v1::Floor {
        id: id.0.into(),
        state: state.into(),
        burst: view.burst,
        talker: view.talker.map(|(id, level, _)| request(id, level)),
        grant_time: view.talker.map(|(_, _, since)| to_timestamp(since)),
        queue: view.queue.iter().map(|queued| request(queued.participant, queued.priority)).collect(),
    }
}

fn priority(level: Priority) -> i32 {
    v1::Priority::from(level).into()
}

pub(crate) fn event(session: &Session, event: Event) -> Option<session_event::Kind> {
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
            };
            Kind::Left(session_event::Left { participant_id: id.0, user, reason: reason.into() })
        }
        Event::Floor(floor, id, user, event) => on_floor(floor, id.0, user, floor_event(event)),
        Event::Idle(floor) => {
            on_floor(floor, 0, String::new(), floor_event::Kind::Idle(floor_event::Idle {}))
        }
        Event::StreamsChanged => {
            Kind::StreamsChanged(session_event::StreamsChanged { streams: streams(session) })
        }
    })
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
    };
    session_event::Kind::Released(session_event::Released { reason: reason.into() })
}
