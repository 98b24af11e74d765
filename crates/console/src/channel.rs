//! A browser's stay in one group, as a client of the library.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use talkburst_client::{
    Client, Decision, Departure, Error, Event, FloorRequest, Inbox, JoinOptions, LegState, Message,
    ModeratorNews, Notification, Participant, Payload, Priority, Received, Sending, StreamId, Talker,
};
use tokio::sync::mpsc;

use crate::protocol::{Action, Content, MAX_FILE, Page};
use crate::voice::{Format, Heard, Speech};

const SPEECH: StreamId = StreamId::SPEECH;

pub(crate) enum Order {
    Act(Action),
    Speech(Speech),
    Leave,
}

/// Where a group's events go.
struct Outlet {
    group: Arc<str>,
    page: Page,
    heard: mpsc::Sender<Heard>,
}

struct Channel {
    participant: Participant,
    outlet: Outlet,
    orders: mpsc::Receiver<Order>,
    /// The browser's timestamp at the start of the burst, and the latest offset from it.
    burst: Option<(u32, u32)>,
}

pub(crate) async fn run(
    client: Client,
    (group, user, nick): (String, String, String),
    page: Page,
    heard: mpsc::Sender<Heard>,
    orders: mpsc::Receiver<Order>,
) {
    let (outlet, folder) = (Outlet { group: group.into(), page, heard }, tempfile::tempdir());
    let mut options = JoinOptions::new(user);
    (options.nick_name, options.max_priority) =
        (Some(nick).filter(|nick| !nick.is_empty()), Priority::Preemptive);
    (options.codecs, options.follow_audio) = (Format::codecs(), true);
    options.inbox = folder.as_ref().ok().map(|folder| Inbox::new(folder.path()));
    options.inbox.iter_mut().for_each(|inbox| inbox.max_size = MAX_FILE as u64 + 4096);
    let participant = match client.join(&outlet.group, options).await {
        Ok(participant) => participant,
        Err(error) => return outlet.left(Some(error)),
    };
    let format = participant.codec(SPEECH).and_then(Format::of);
    outlet.tell("joined", json!({ "codec": format.map(Format::mime_type) }));
    let mut channel = Channel { participant, outlet, orders, burst: None };
    let outcome = channel.take_part().await;
    channel.participant.release_all();
    drop(channel.participant.leave().await);
    channel.outlet.left(outcome.err());
}

fn named(talker: Option<&Talker>) -> Value {
    json!(talker.map(|talker| json!({ "user": talker.address, "nick": talker.nick_name })))
}

impl Outlet {
    fn about(&self, kind: &str, mut news: Value) -> Value {
        (news["type"], news["group"]) = (kind.into(), (*self.group).into());
        news
    }

    fn tell(&self, kind: &str, news: Value) {
        self.page.tell(self.about(kind, news));
    }

    fn left(&self, error: Option<Error>) {
        let retry =
            matches!(error, Some(Error::Departed(Departure::Unreachable) | Error::Unreachable { .. }))
                || error.as_ref().and_then(Error::code) == Some(tonic::Code::Unavailable);
        let words = error.map(|error| match error.to_string() {
            words
                if error.code() == Some(tonic::Code::FailedPrecondition)
                    && words.contains("but the offer has") =>
            {
                format!("a browser cannot play this group's codec: {words}")
            }
            words => words,
        });
        self.tell("left", json!({ "error": words, "retry": retry }));
    }

    fn pass(&self, event: Event) {
        match event {
            Event::Media(media) => drop(self.heard.try_send(Heard { group: self.group.clone(), media })),
            Event::Floor(SPEECH, news) => self.tell("floor", floor(news)),
            Event::Moderation(_, ModeratorNews::Role(on)) => self.tell("moderating", json!({ "on": on })),
            Event::Message(message) => {
                let (page, news) = (
                    self.page.clone(),
                    self.about("message", json!({ "from": named(message.sender.as_ref()) })),
                );
                // A text keeps its place among the others.
                match &message.text {
                    Some(_) => page.tell(with_content(news, &message)),
                    None => {
                        drop(tokio::task::spawn_blocking(move || page.tell(with_content(news, &message))))
                    }
                }
            }
            _ => {}
        }
    }
}

fn with_content(mut news: Value, message: &Received) -> Value {
    let data =
        message.text.is_none().then(|| STANDARD.encode(std::fs::read(&message.path).unwrap_or_default()));
    drop(std::fs::remove_file(&message.path));
    news["content"] = json!({ "text": message.text, "name": message.file_name, "kind": message.content_type, "data": data });
    news
}

fn floor(news: Notification) -> Value {
    match news {
        Notification::Granted { limit } => {
            json!({ "state": "granted", "seconds": limit.map(|limit| limit.as_secs()) })
        }
        Notification::Queued { ahead } => json!({ "state": "queued", "ahead": ahead }),
        Notification::Denied { reason, phrase } => {
            json!({ "state": "denied", "why": if phrase.is_empty() { reason.to_string() } else { phrase } })
        }
        Notification::TimedOut => json!({ "state": "denied", "why": "the server does not answer" }),
        Notification::Passed => json!({ "state": "denied", "why": "another talker was first" }),
        Notification::RevocationAlert => json!({ "state": "ending" }),
        Notification::Revoked { reason, .. } => json!({ "state": "revoked", "why": reason.to_string() }),
        Notification::Taken(talker) => json!({ "state": "taken", "talker": named(Some(&talker)) }),
        Notification::Idle => json!({ "state": "idle" }),
        _ => json!({ "state": "released" }),
    }
}

impl Channel {
    async fn take_part(&mut self) -> Result<(), Error> {
        let mut next = None;
        loop {
            let order = match next.take() {
                Some(order) => order,
                None => tokio::select! {
                    order = self.orders.recv() => order.unwrap_or(Order::Leave),
                    event = self.participant.next_event() => {
                        self.handle(event?);
                        continue;
                    }
                },
            };
            match order {
                Order::Leave => return Ok(()),
                Order::Speech(speech) => self.speak(speech),
                Order::Act(action) => next = self.act(action).await,
            }
        }
    }

    fn handle(&mut self, event: Event) {
        let is_moderation = matches!(event, Event::Moderation(..));
        if let Event::Floor(SPEECH, Notification::Revoked { .. }) = event {
            self.participant.release(SPEECH);
        }
        self.outlet.pass(event);
        if is_moderation {
            self.tell_waiting();
        }
    }

    fn tell_waiting(&self) {
        let waiting = self
            .participant
            .waiting(SPEECH)
            .iter()
            .map(|waiting| json!({ "user": waiting.user.address, "nick": waiting.user.nick_name }));
        self.outlet.tell("waiting", json!({ "users": waiting.collect::<Vec<_>>() }));
    }

    fn speak(&mut self, speech: Speech) {
        let (start, latest) = self.burst.unwrap_or((speech.timestamp, 0));
        let offset = speech.timestamp.wrapping_sub(start);
        // The library numbers packets as they come, so one that was overtaken is left out.
        if self.participant.codec(SPEECH).and_then(Format::of) == Some(speech.format)
            && (offset.wrapping_sub(latest) as i32) >= 0
        {
            let mut payload = Payload::new(
                SPEECH,
                Duration::from_secs(offset.into()) / speech.format.clock_rate(),
                speech.payload.into(),
            );
            payload.marker = self.burst.is_none();
            self.burst = self.participant.send(&payload).then_some((start, offset));
        }
    }

    /// Returns an order that has cut it short.
    async fn act(&mut self, action: Action) -> Option<Order> {
        let outcome = match action {
            Action::Press { emergency } => {
                let mut request = FloorRequest::default();
                (request.priority, self.burst) =
                    (Some(if emergency { Priority::Preemptive } else { Priority::Normal }), None);
                let refusal = self.participant.request(SPEECH, &request).err();
                refusal.into_iter().for_each(|error| {
                    self.outlet.tell("floor", json!({ "state": "denied", "why": error.to_string() }))
                });
                Ok(())
            }
            Action::Release => {
                self.participant.release(SPEECH);
                Ok(())
            }
            Action::Send { id, content } => return self.send(id, content).await,
            Action::Moderate { on } => self.participant.update(|options| options.moderator = on).await,
            Action::Decide { user, grant } => {
                let outcome = self.participant.moderate(
                    SPEECH,
                    if grant { Decision::Grant(user) } else { Decision::Reject(user, String::new()) },
                );
                self.tell_waiting();
                outcome
            }
        };
        outcome.unwrap_or_else(|error| self.outlet.tell("problem", json!({ "error": error.to_string() })));
        None
    }

    /// Talking comes first, so a press ends the wait for a report.
    async fn send(&mut self, id: u32, content: Content) -> Option<Order> {
        let (Self { participant, outlet, orders, .. }, mut put_off) = (self, None);
        participant.release(SPEECH);
        let sending = async {
            let file = tempfile::NamedTempFile::new()?;
            let message = match content {
                Content::Text { text } => Message::text(&text),
                Content::File { name, kind, data } => {
                    tokio::fs::write(&file, STANDARD.decode(data).context("the file is damaged")?).await?;
                    Message::file_as(file.path(), &kind, Some(&name))?
                }
            };
            let pass = |news| {
                if let Sending::Event(event) = news {
                    outlet.pass(event)
                }
            };
            anyhow::Ok(participant.send_message(&message, &FloorRequest::default(), pass).await?)
        };
        let interruption = async {
            loop {
                match orders.recv().await.unwrap_or(Order::Leave) {
                    Order::Speech(_) | Order::Act(Action::Release) => {}
                    order @ (Order::Leave | Order::Act(Action::Press { .. })) => {
                        return put_off = Some(order);
                    }
                    order => {
                        put_off = Some(order);
                        return std::future::pending().await;
                    }
                }
            }
        };
        let report = tokio::select! {
            outcome = sending => outcome.map_or_else(|error| json!({ "id": id, "error": format!("{error:#}") }), |delivery| {
                let receivers = delivery.receivers.iter().map(|leg| json!({ "user": leg.uri, "has": leg.state == LegState::Done(200) }));
                json!({ "id": id, "receivers": receivers.collect::<Vec<_>>() })
            }),
            () = interruption => json!({ "id": id, "error": "it is not known who has it, since you began to talk" }),
        };
        outlet.tell("report", report);
        put_off
    }
}
