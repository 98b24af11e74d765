//! Sessions and their events, in words.

use talkburst_api::v1::{self, floor_event, session_event};
use talkburst_api::{Word, from_duration, from_timestamp};
use talkburst_client::Departure;

use crate::output::table;

fn kind(session: &v1::Session) -> String {
    session.settings.as_ref().map(v1::SessionSettings::r#type).unwrap_or_default().word().to_owned()
}

pub(crate) fn or_dash(text: &str) -> String {
    if text.is_empty() { "-" } else { text }.to_owned()
}

pub(crate) fn list(sessions: &[v1::Session]) -> String {
    let row = |session: &v1::Session| {
        let speech = session.floors.first();
        [
            session.name.clone(),
            kind(session),
            or_dash(session.streams.first().map_or("", |stream| &stream.codec)),
            session.participant_count.to_string(),
            or_dash(speech.and_then(|floor| floor.talker.as_ref()).map_or("", |talker| &talker.user)),
            speech.map_or(0, |floor| floor.queue.len()).to_string(),
        ]
    };
    table(["NAME", "TYPE", "CODEC", "PARTICIPANTS", "TALKER", "QUEUED"], sessions.iter().map(row))
}

pub(crate) fn session(session: &v1::Session) -> String {
    let created = humantime::format_rfc3339_seconds(from_timestamp(session.create_time));
    let mut lines = vec![format!("Session   {} ({}), created {created}", session.name, kind(session))];
    let rules = session.settings.as_ref().map(crate::settings::as_flags).unwrap_or_default();
    let initiator =
        format!("{}{}", session.initiator, if session.ringing { ", waiting for an answer" } else { "" });
    let facts = [
        ("Rules", &rules),
        ("Relay", &session.relay),
        ("Initiator", &initiator),
        ("Dispatch", &session.dispatcher),
        ("Moderator", &session.moderator),
        ("Retrieval", &session.retrieval.as_ref().map(retrieval).unwrap_or_default()),
    ];
    lines.extend(
        facts.iter().filter(|fact| !fact.1.is_empty()).map(|(label, value)| format!("{label:9} {value}")),
    );
    lines.extend(session.streams.iter().map(|stream| format!("Stream    {}", self::stream(stream))));
    for floor in &session.floors {
        let request =
            |request: &v1::FloorRequest| format!("{} ({})", request.user, request.priority().word());
        let holder =
            floor.talker.iter().map(|talker| format!(": {}, burst {}", request(talker), floor.burst));
        let state = floor.state().as_str_name().trim_start_matches("STATE_").to_lowercase().replace('_', " ");
        lines.push(format!("Floor {}   {state}{}", floor.id, holder.collect::<String>()));
        lines.extend(
            (1..).zip(&floor.queue).map(|(place, queued)| format!("  queue {place}: {}", request(queued))),
        );
        lines.extend(
            floor.referred.iter().map(|referred| format!("  with the moderator: {}", request(referred))),
        );
    }
    let rows = session
        .participants
        .iter()
        .flat_map(|participant| participant.legs.iter().map(|leg| leg_row(participant, leg)));
    lines.push(String::new());
    lines.push(match session.participants.len() {
        0 => "No participants.".to_owned(),
        _ => table(
            [
                "USER",
                "NICK",
                "STREAM",
                "ADDRESS",
                "PORT",
                "LOSS UP/DOWN",
                "JITTER UP/DOWN",
                "ROUND TRIP",
                "NOTES",
            ],
            rows,
        ),
    });
    lines.join("\n")
}

fn leg_row(participant: &v1::Participant, leg: &v1::Leg) -> [String; 9] {
    let milliseconds = |time| format!("{:.1}ms", from_duration(time).as_secs_f64() * 1000.0);
    let both = |show: &dyn Fn(v1::Flow) -> String| {
        [leg.sent, leg.received].map(|flow| flow.map_or("-".to_owned(), show)).join("/")
    };
    let notes = [
        (leg.on_hold, "on hold"),
        (!participant.anonymous_address.is_empty(), "private"),
        (participant.crisis, "alert"),
        (participant.via_participating, "via participating"),
        (participant.poc_box, "PoC Box"),
    ];
    [
        participant.user.clone(),
        or_dash(&participant.nick_name),
        leg.stream.clone(),
        or_dash(&leg.address),
        if leg.relay_port == 0 { "-".to_owned() } else { leg.relay_port.to_string() },
        both(&|flow| format!("{:.1}%", flow.fraction_lost * 100.0)),
        both(&|flow| milliseconds(flow.jitter.unwrap_or_default())),
        leg.round_trip.map_or("-".to_owned(), milliseconds),
        notes.iter().filter(|note| note.0).map(|note| note.1).collect::<Vec<_>>().join(", "),
    ]
}

fn stream(stream: &v1::Stream) -> String {
    let codec = match (stream.name.as_str(), stream.codec.as_str()) {
        ("message", _) => "MSRP",
        ("control", _) => "RTSP",
        (_, "") => "codec not fixed yet",
        (_, codec) => codec,
    };
    let floor = stream.floor.map_or("no floor".to_owned(), |floor| format!("floor {floor}"));
    let limits = if stream.limits.is_empty() { String::new() } else { format!(", {}", stream.limits) };
    format!("{}: {codec}, {floor}{limits}", stream.name)
}

pub(crate) fn retrieval(retrieval: &v1::Retrieval) -> String {
    use v1::retrieval::State;
    let clock = |time| {
        let seconds = from_duration(time).as_secs();
        format!("{}:{:02}", seconds / 60, seconds % 60)
    };
    let length =
        retrieval.duration.map_or(", live".to_owned(), |duration| format!(" of {}", clock(duration)));
    let at = format!("{}{length}", clock(retrieval.position.unwrap_or_default()));
    let state = match retrieval.state() {
        State::Unspecified | State::Negotiating => "is being added".to_owned(),
        State::Paused => format!("is paused at {at}"),
        State::Playing => format!("is playing at {at}"),
        State::Completed => "has been played to its end".to_owned(),
        State::Stopped => "was stopped".to_owned(),
        State::Deserted => "was stopped: nobody is left to take it".to_owned(),
        State::Failed => {
            format!("has failed: {}", retrieval.problem.trim_start_matches(&format!("{}: ", retrieval.url)))
        }
    };
    format!("{} {state}", retrieval.url)
}

/// `name` turns a PoC Address into what the reader knows the user by.
pub(crate) fn event(event: &v1::SessionEvent, name: impl Fn(&str) -> String) -> String {
    use session_event::{Kind, left};
    match &event.kind {
        Some(Kind::Snapshot(session)) => {
            let talker = session.floors.first().and_then(|floor| floor.talker.as_ref());
            let floor = talker.map_or("the floor is idle".to_owned(), |talker| {
                format!("{} has the floor", name(&talker.user))
            });
            format!("watching {}: {} participants, {floor}", session.name, session.participant_count)
        }
        Some(Kind::Joined(participant)) => format!("{} joins", name(&participant.user)),
        Some(Kind::Updated(participant)) => format!("{} renegotiates", name(&participant.user)),
        Some(Kind::Left(left)) => match left.reason() {
            left::Reason::Replaced => format!("{} leaves, to join again", name(&left.user)),
            left::Reason::Unreachable => format!("{} is removed: it cannot be reached", name(&left.user)),
            _ => format!("{} leaves", name(&left.user)),
        },
        Some(Kind::Floor(event)) if event.floor == 0 => floor(event, &name(&event.user)),
        Some(Kind::Floor(event)) => format!("floor {}: {}", event.floor, floor(event, &name(&event.user))),
        Some(Kind::StreamsChanged(changed)) => {
            format!(
                "the session carries {}",
                changed.streams.iter().map(stream).collect::<Vec<_>>().join("; ")
            )
        }
        Some(Kind::Released(released)) => Departure::Released(released.reason()).to_string(),
        Some(Kind::Retrieval(changed)) => retrieval(changed),
        Some(Kind::Moved(moved)) => format!("the session moves to the relay at {}", moved.relay),
        Some(Kind::Renegotiated(new)) => format!("{} has a new answer", name(&new.user)),
        Some(Kind::Answered(_)) => "the call is answered".to_owned(),
        Some(Kind::RoleChanged(changed)) if changed.user.is_empty() => {
            format!("there is no {} now", changed.role().word())
        }
        Some(Kind::RoleChanged(changed)) => {
            format!("{} is the {}", name(&changed.user), changed.role().word())
        }
        Some(Kind::Invited(invited)) => match invited.users.as_slice() {
            [user] => format!("{} is invited", name(user)),
            users => format!("{} users are invited", users.len()),
        },
        Some(Kind::Declined(declined)) if declined.busy => format!("{} is busy", name(&declined.user)),
        Some(Kind::Declined(declined)) => format!("{} declines", name(&declined.user)),
        None => "an event of a later release".to_owned(),
    }
}

fn floor(event: &v1::FloorEvent, user: &str) -> String {
    use floor_event::{Kind, ended::Cause};
    match &event.kind {
        Some(Kind::Granted(granted)) => {
            format!("{user} is granted the floor ({} priority)", granted.priority().word())
        }
        Some(Kind::Queued(queued)) => {
            format!("{user} is queued at place {} ({} priority)", queued.ahead + 1, queued.priority().word())
        }
        Some(Kind::Referred(_)) => format!("{user} asks the moderator"),
        Some(Kind::Dequeued(_)) => format!("{user} leaves the queue"),
        Some(Kind::Denied(reason)) => format!("{user} is denied: {}", reason.phrase),
        Some(Kind::Revoked(reason)) => format!("{user} is told to stop: {}", reason.phrase),
        Some(Kind::Ended(ended)) => match ended.cause() {
            Cause::Silence => format!("{user} loses the floor: silent for T1"),
            Cause::GraceExpired => format!("{user} loses the floor: did not release within T3"),
            Cause::Left => format!("{user} loses the floor by leaving"),
            _ => format!("{user} releases the floor"),
        },
        Some(Kind::Idle(_)) => "the floor is idle".to_owned(),
        None => "a floor event of a later release".to_owned(),
    }
}
