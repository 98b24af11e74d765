//! `talkburst send`.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use talkburst_client::{
    Client, Delivery, Event, FloorRequest, Leg, LegState, Message, ProgressKind, Recorder, Sending, StreamId,
};
use talkburst_machines::controlling::RECORDER;
use talkburst_wire::msrp::Status;

use crate::output::{Output, printable, table};
use crate::user::{self, Endpoint, Floor, Level};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true))]
pub(crate) struct Options {
    /// The session
    name: String,
    /// A file of any kind
    #[arg(group = "what")]
    file: Option<PathBuf>,
    /// Send these words, or with - the text on standard input
    #[arg(long, value_name = "WORDS", group = "what")]
    text: Option<String>,
    /// Have the server fetch this http or https URL, and send what it holds
    #[arg(long, group = "what", conflicts_with = "floor")]
    url: Option<String>,
    #[command(flatten)]
    endpoint: Endpoint,
    /// The floor that messages need, if they are new to the session
    #[arg(long, value_enum, default_value = "none")]
    floor: Floor,
    /// The priority of the request for that floor
    #[arg(long, value_enum, default_value = "normal")]
    priority: Level,
    /// Fail if that floor is taken, instead of waiting
    #[arg(long)]
    no_queue: bool,
    /// Call this user, creating the session if need be; may be repeated
    #[arg(long, value_name = "URI")]
    invite: Vec<String>,
}

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    let message = match (&options.file, options.text.as_deref(), &options.url) {
        (Some(file), ..) => Message::file(file)?.with_progress(ProgressKind::Detailed),
        (_, _, Some(url)) => Message::reference(url).with_progress(ProgressKind::Detailed),
        (_, Some("-"), _) => Message::text(&talkburst_service::text::read("-".as_ref())?),
        (_, text, _) => Message::text(text.unwrap_or_default()),
    };
    let mut join = options.endpoint.options();
    (join.messages, join.messages_only) = (Some(options.floor.into()), options.floor != Floor::Speech);
    if !join.messages_only {
        (join.codecs, join.on_hold) = (Recorder::codecs(StreamId::SPEECH), true);
    }
    (join.queuing, join.max_priority) = (!options.no_queue, options.priority.into());
    (join.invite, join.details.discrete_media) = (options.invite.clone(), true);
    let mut request = FloorRequest::default();
    request.priority = Some(join.max_priority);

    let stop = talkburst_service::stop_signal()?;
    let (mut participant, mut display) = (user::call(client, &options.name, join).await?, Display::new());
    let outcome = tokio::select! {
        outcome = participant.send_message(&message, &request, |news| display.show(news)) => outcome.map_err(Into::into),
        () = stop => Err(anyhow!("interrupted")),
    };
    display.bar.finish_and_clear();
    participant.release_all();
    let left = participant.leave().await;
    let delivery = outcome?;
    if let Err(error) = left {
        eprintln!("warning: the user is still in the session: {error}");
    }
    report(&options.name, &delivery, &options.invite, output)
}

/// Those who were sent nothing are listed, but are no failure unless the user has `named` them.
fn has_failed(leg: &Leg, named: &[String]) -> bool {
    match leg.state {
        LegState::Done(Status::FORBIDDEN | Status::UNSUPPORTED_TYPE | Status::UNANSWERED) => {
            named.contains(&leg.uri)
        }
        state => state != LegState::Done(Status::OK) && leg.uri != RECORDER,
    }
}

fn report(session: &str, delivery: &Delivery, named: &[String], output: Output) -> anyhow::Result<()> {
    let outcome = |leg: &Leg| match leg.state {
        LegState::Done(code @ Status::OK) if leg.uri == RECORDER => (code, "recorded".to_owned()),
        LegState::Done(code @ Status::UNANSWERED) => (code, "not sent: has not answered".to_owned()),
        LegState::Done(code @ Status::OK) => (code, "received".to_owned()),
        LegState::Done(code @ Status::FORBIDDEN) => (code, "not sent: on hold".to_owned()),
        LegState::Done(code @ Status::UNSUPPORTED_TYPE) => {
            (code, "not sent: takes no such message".to_owned())
        }
        LegState::Done(code @ Status::TIMEOUT) => (code, "failed: stopped reading".to_owned()),
        LegState::Done(code @ Status::NO_SESSION) => (code, "failed: left, or not connected".to_owned()),
        LegState::Done(code) => (code, format!("failed: refused it (status {code})")),
        LegState::TooLarge(size) => (9999, format!("failed: takes at most {}", HumanBytes(size))),
        LegState::Sent(_) => (0, "unknown".to_owned()),
    };
    let mut receivers: Vec<&Leg> = delivery.receivers.iter().collect();
    receivers.sort_by_key(|leg| &leg.uri);
    let listed = receivers.iter().map(
        |leg| serde_json::json!({ "user": leg.uri, "status": outcome(leg).0, "result": outcome(leg).1 }),
    );
    let value = serde_json::json!({ "session": session, "received": delivery.received(), "receivers": listed.collect::<Vec<_>>() });
    ensure!(!receivers.is_empty(), "nobody else is in {session}, so nobody has received it");
    output.value(
        &value,
        &table(["USER", "RESULT"], receivers.iter().map(|leg| [printable(&leg.uri), outcome(leg).1])),
    )?;
    let failed = receivers.iter().filter(|leg| has_failed(leg, named)).count();
    ensure!(delivery.received() > 0, "nobody has received it");
    ensure!(failed == 0, "{failed} of {} receivers did not get it", failed + delivery.received());
    Ok(())
}

/// Progress on standard error: a line for each turn of events, and on a terminal a bar for the slowest receiver.
struct Display {
    bar: ProgressBar,
    /// How many octets each has that is still receiving.
    pending: HashMap<String, u64>,
    is_sending: bool,
}

impl Display {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{bar:40} {bytes} of {total_bytes} {msg}")
            .expect("the template is valid");
        Self { bar: ProgressBar::new(0).with_style(style), pending: HashMap::new(), is_sending: false }
    }

    fn show(&mut self, news: Sending) {
        match news {
            Sending::Event(Event::Floor(_, news)) if !self.is_sending => {
                user::waiting(&news).into_iter().for_each(|line| self.bar.suspend(|| eprintln!("{line}")));
            }
            Sending::Sent(sent, size) => {
                self.is_sending = true;
                self.bar.set_length(size);
                if self.pending.is_empty() {
                    self.bar.set_position(sent);
                }
            }
            Sending::Receivers(legs) => {
                for Leg { uri, state } in legs {
                    match state {
                        LegState::Sent(octets) => self.pending.insert(uri, octets),
                        _ => self.pending.remove(&uri),
                    };
                }
                self.pending.values().min().into_iter().for_each(|&slowest| self.bar.set_position(slowest));
                self.bar.set_message(format!("({} still receiving)", self.pending.len()));
            }
            _ => {}
        }
    }
}
