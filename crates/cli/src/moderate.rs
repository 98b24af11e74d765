//! `talkburst moderate`.

use std::time::Duration;

use anyhow::{Context, bail};
use talkburst_client::{
    Client, Decision, Departure, Error, Event, ModeratorNews, Notification, Participant, StreamId, Waiting,
};
use talkburst_wire::mbcp::moderation::User;

use crate::output::{Output, printable};
use crate::user::{self, Endpoint};

const HELP: &str = "type: grant [WHO], reject [WHO [WORDS]], revoke [FLOOR], list, quit. WHO is a place, nick or address; by default the first";
/// How often leaving looks whether the last decisions have been confirmed.
const SETTLING_STEP: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The session
    name: String,
    #[command(flatten)]
    endpoint: Endpoint,
}

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    let mut join = options.endpoint.options();
    (join.moderator, join.on_hold) = (true, true);
    let stop = talkburst_service::stop_signal()?;
    let mut participant = user::join(client, &options.name, join).await?;
    eprintln!("joined {}; requests come here while you are the moderator\n{HELP}", options.name);
    let outcome = tokio::select! {
        outcome = moderate(&mut participant, output) => outcome,
        () = stop => Ok(()),
    };
    let left = participant.leave().await;
    match outcome.map_err(anyhow::Error::downcast::<Error>) {
        Err(Ok(Error::Departed(departure @ Departure::Released(_)))) => eprintln!("{departure}"),
        outcome => outcome.map_err(|error| error.map_or_else(|other| other, Into::into))?,
    }
    Ok(left?)
}

async fn moderate(participant: &mut Participant, output: Output) -> anyhow::Result<()> {
    let mut lines = user::typed_lines();
    loop {
        tokio::select! {
            event = participant.next_event() => show(&event?, output)?,
            line = lines.recv() => match line.filter(|line| line.trim() != "quit") {
                Some(line) => obey(participant, &line, output).unwrap_or_else(|error| eprintln!("{error}")),
                None => break,
            },
        }
    }
    while !participant.is_settled() {
        if let Ok(event) = tokio::time::timeout(SETTLING_STEP, participant.next_event()).await {
            show(&event?, output)?;
        }
    }
    Ok(())
}

fn obey(participant: &mut Participant, line: &str, output: Output) -> anyhow::Result<()> {
    let words: Vec<&str> = line.split_whitespace().collect();
    let (verb, rest) = words.split_first().map_or(("", &[][..]), |(verb, rest)| (*verb, rest));
    let queues = StreamId::all()
        .flat_map(|floor| participant.waiting(floor).iter().map(move |waiting| (floor, waiting)));
    let queue: Vec<(StreamId, &Waiting)> = queues.collect();
    let named = |who: &str| {
        let is_named = |user: &User| {
            user.address == who
                || user.nick_name.as_ref().is_some_and(|nick| nick.to_lowercase() == who.to_lowercase())
        };
        let by_place = who.parse::<usize>().ok().and_then(|place| queue.get(place.checked_sub(1)?));
        by_place.or(queue.iter().find(|(_, waiting)| is_named(&waiting.user)))
    };
    // A nick name may have spaces, so the most words that name someone do, and the others follow.
    let find = || {
        let rest = if rest.is_empty() { &["1"] } else { rest };
        let found = (1..=rest.len())
            .rev()
            .find_map(|count| Some((named(&rest[..count].join(" "))?, rest[count..].join(" "))));
        let nobody = || {
            if queue.is_empty() {
                "nobody is waiting".to_owned()
            } else {
                format!("{} is not waiting", rest[0])
            }
        };
        found
            .map(|((floor, waiting), words)| (*floor, waiting.user.address.clone(), words))
            .with_context(nobody)
    };
    let (floor, decision) = match verb {
        "grant" => find().map(|(floor, address, _)| (floor, Decision::Grant(address)))?,
        "reject" => find().map(|(floor, address, words)| (floor, Decision::Reject(address, words)))?,
        "revoke" => {
            (rest.first().unwrap_or(&"speech").parse().map_err(anyhow::Error::msg)?, Decision::Revoke)
        }
        "list" if queue.is_empty() => bail!("nobody is waiting"),
        "list" => {
            let mut places = (1..).zip(&queue);
            return places.try_for_each(|(place, (floor, waiting))| {
                report(
                    output,
                    "waiting",
                    *floor,
                    Some(&waiting.user),
                    &format!("{place}. {}", request(waiting)),
                )
            });
        }
        "" => return Ok(()),
        _ => bail!(HELP),
    };
    Ok(participant.moderate(floor, decision)?)
}

fn name(user: &User) -> String {
    printable(user.nick_name.as_ref().unwrap_or(&user.address))
}

fn request(waiting: &Waiting) -> String {
    let duration = waiting.request.duration.map(|seconds| format!(", {seconds} s")).unwrap_or_default();
    let text = waiting.request.text.as_ref().map(|text| format!(": {}", printable(text))).unwrap_or_default();
    format!("{} asks for the floor ({} priority{duration}){text}", name(&waiting.user), waiting.priority())
}

fn show(event: &Event, output: Output) -> anyhow::Result<()> {
    use ModeratorNews as News;
    let (floor, kind, user, text) = match event {
        Event::Moderation(floor, news) => match news {
            News::Role(true) if *floor == StreamId::SPEECH => {
                (floor, "moderator", None, "you are the moderator".to_owned())
            }
            News::Role(false) if *floor == StreamId::SPEECH => {
                (floor, "not_moderator", None, "you are no longer the moderator".to_owned())
            }
            News::Requested(waiting) => (floor, "requested", Some(&waiting.user), request(waiting)),
            News::Withdrawn(user) => {
                (floor, "withdrawn", Some(user), format!("{} no longer asks", name(user)))
            }
            News::GrantConfirmed(user) => {
                (floor, "granted", Some(user), format!("{} is granted", name(user)))
            }
            News::GrantRejected(user, _) => {
                (floor, "grant_rejected", Some(user), format!("{} could not be granted", name(user)))
            }
            News::RevokeConfirmed => (floor, "revoked", None, "the talker is told to stop".to_owned()),
            News::TimedOut(timer) => {
                (floor, "timed_out", None, format!("the server did not confirm a message ({timer})"))
            }
            _ => return Ok(()),
        },
        Event::Floor(floor, Notification::Taken(talker)) => {
            let user = User { address: talker.address.clone(), nick_name: talker.nick_name.clone() };
            return report(output, "taken", *floor, Some(&user), &format!("{} has the floor", name(&user)));
        }
        Event::Floor(floor, Notification::Idle) => (floor, "idle", None, "the floor is idle".to_owned()),
        _ => return Ok(()),
    };
    report(output, kind, *floor, user, &text)
}

fn report(
    output: Output,
    kind: &str,
    floor: StreamId,
    user: Option<&User>,
    text: &str,
) -> anyhow::Result<()> {
    let value = serde_json::json!({ "event": kind, "floor": floor.to_string(), "user": user.map(|user| &user.address), "text": text });
    output
        .value(&value, &if floor == StreamId::SPEECH { text.to_owned() } else { format!("{floor}: {text}") })
}
