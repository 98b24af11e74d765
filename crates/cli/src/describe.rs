//! Sessions and their events, in words.

use talkburst_api::from_timestamp;
use talkburst_api::v1::{self, floor_event, session_event};
use talkburst_machines::format_duration;

use crate::output::table;

/// `SESSION_TYPE_ONE_TO_ONE` as `one-to-one`.
pub(crate) fn word(constant: &str, prefix: &str) -> String {
    constant.trim_start_matches(prefix).to_lowercase().replace('_', "-")
}

pub(crate) fn priority(priority: v1::Priority) -> String {
    word(priority.as_str_name(), "PRIORITY_")
}

pub(crate) fn kind(session: &v1::Session) -> String {
    word(
        session.settings.as_ref().map(v1::SessionSettings::r#type).unwrap_or_default().as_str_name(),
        "SESSION_TYPE_",
    )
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
    let timers = session.settings.iter().flat_map(|settings| &settings.timers);
    let timers: Vec<String> = timers
        .map(|(name, &value)| format!("{name}={}", format_duration(value.try_into().unwrap_or_default())))
        .collect();
    lines.extend((!timers.is_empty()).then(|| format!("Timers    {}", timers.join(" "))));
    lines.extend(session.streams.iter().map(|stream| format!("Stream    {}", self::stream(stream))));
    for floor in &session.floors {
        let request =
            |request: &v1::FloorRequest| format!("{} ({})", request.user, priority(request.priority()));
        let holder =
            floor.talker.iter().map(|talker| format!(": {}, burst {}", request(talker), floor.burst));
        let state = word(floor.state().as_str_name(), "STATE_");
        lines.push(format!("Floor {}   {state}{}", floor.id, holder.collect::<String>()));
        lines.extend(
            (1..).zip(&floor.queue).map(|(place, queued)| format!("  queue {place}: {}", request(queued))),
        );
    }
    let rows = session.participants.iter().flat_map(|participant| {
        participant.legs.iter().map(|leg| {
            let notes = [(leg.on_hold, "on hold"), (!participant.anonymous_address.is_empty(), "private")];
            let notes: Vec<&str> = notes.iter().filter(|note| note.0).map(|note| note.1).collect();
            [
                participant.user.clone(),
                or_dash(&participant.nick_name),
                leg.stream.clone(),
                leg.address.clone(),
                leg.relay_port.to_string(),
                notes.join(", "),
            ]
        })
    });
    lines.push(String::new());
    lines.push(match session.participants.len() {
        0 => "No participants.".to_owned(),
        _ => table(["USER", "NICK", "STREAM", "ADDRESS", "RELAY PORT", "NOTES"], rows),
    });
    lines.join("\n")
}

fn stream(stream: &v1::Stream) -> String {
    let codec = if stream.codec.is_empty() { "codec not fixed yet" } else { &stream.codec };
    let floor = stream.floor.map_or("no floor".to_owned(), |floor| format!("floor {floor}"));
    format!("{}: {codec}, {floor}", stream.name)
}

/// `name` turns a PoC Address into what the reader knows the user by.
pub(crate) fn event(event: &v1::SessionEvent, name: impl Fn(&str) -> String) -> String {
    use session_event::{Kind, left, released};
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
        Some(Kind::Released(released)) => match released.reason() {
            released::Reason::Inactivity => "the session is released: nobody has talked for T4".to_owned(),
            _ => "the session is released".to_owned(),
        },
        None => "an event of a later release".to_owned(),
    }
}

fn floor(event: &v1::FloorEvent, user: &str) -> String {
    use floor_event::{Kind, ended::Cause};
    match &event.kind {
        Some(Kind::Granted(granted)) => {
            format!("{user} is granted the floor ({} priority)", priority(granted.priority()))
        }
        Some(Kind::Queued(queued)) => {
            format!(
                "{user} is queued at place {} ({} priority)",
                queued.ahead + 1,
                priority(queued.priority())
            )
        }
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
