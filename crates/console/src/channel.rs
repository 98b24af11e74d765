//! A browser's stay in one group, as a client of the library.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;
use talkburst_client::{
    Client, Decision, Error, Event, FloorRequest, Inbox, JoinOptions, LegState, Message, Notification,
    Participant, Payload, Priority, Sending, StreamId,
};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::outlet::Outlet;
use crate::protocol::{Action, Content, Joining, MAX_FILE};
use crate::voice::{Format, Speech};

const SPEECH: StreamId = StreamId::SPEECH;
/// How many orders may wait for a message's report.
const MAX_PUT_OFF: usize = 32;

pub(crate) enum Order {
    Join(Joining),
    /// With the room that it takes, if it may be large.
    Act(Action, Option<OwnedSemaphorePermit>),
    Speech(Speech),
    Leave,
}

struct Channel<'a> {
    participant: Participant,
    outlet: &'a Outlet,
    orders: &'a mut mpsc::Receiver<Order>,
    put_off: VecDeque<Order>,
    /// The key is down, so nothing that was put off may begin.
    is_pressed: bool,
    /// The browser's timestamp at the start of the burst, and the latest offset from it.
    burst: Option<(u32, u32)>,
}

fn options(Joining { user, nick, session }: Joining, folder: Option<&Path>) -> JoinOptions {
    let mut options = JoinOptions::new(user);
    (options.nick_name, options.max_priority) =
        (Some(nick).filter(|nick| !nick.is_empty()), Priority::Preemptive);
    (options.codecs, options.follow_audio) = (Format::codecs(), true);
    options.session_id = session.and_then(|id| id.parse().ok()).unwrap_or_default();
    options.inbox = folder.map(Inbox::new);
    options.inbox.iter_mut().for_each(|inbox| inbox.max_size = MAX_FILE as u64 + 4096);
    options
}

/// Serves the page's stays in one group, one after the other, until no more orders can come.
pub(crate) async fn run(client: Client, outlet: Outlet, mut orders: mpsc::Receiver<Order>) {
    let folder = tempfile::tempdir().ok();
    while let Some(order) = orders.recv().await {
        let Order::Join(mut joining) = order else { continue };
        // A later join replaces a stay. Leaving first could end the session for everyone.
        let mut present = None;
        let outcome = loop {
            let options = options(joining, folder.as_ref().map(|folder| folder.path()));
            let participant = match client.join(&outlet.group, options).await {
                Ok(participant) => participant,
                Err(error) => break Err(error),
            };
            let format = participant.codec(SPEECH).and_then(Format::of);
            outlet.tell("joined", json!({ "codec": format.map(Format::mime_type) }));
            drop(present.take());
            let mut channel = Channel {
                participant,
                outlet: &outlet,
                orders: &mut orders,
                put_off: VecDeque::new(),
                is_pressed: false,
                burst: None,
            };
            let outcome = channel.take_part().await;
            for order in channel.put_off {
                if let Order::Act(Action::Send { id, .. }, _) = order {
                    outlet.tell(
                        "report",
                        json!({ "id": id, "error": "it was not sent, since you left the group" }),
                    );
                }
            }
            present.insert(channel.participant).release_all();
            match outcome {
                Ok(Some(next)) => joining = next,
                outcome => break outcome,
            }
        };
        if let Some(participant) = present {
            drop(participant.leave().await);
        }
        outcome.err().inspect(|error| outlet.left(error));
    }
}

impl Channel<'_> {
    /// Returns the join that is to replace this stay, if any.
    async fn take_part(&mut self) -> Result<Option<Joining>, Error> {
        let mut urgent = None;
        loop {
            let order = match urgent.take().or_else(|| self.put_off.pop_front_if(|_| !self.is_pressed)) {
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
                Order::Leave => return Ok(None),
                Order::Join(joining) => return Ok(Some(joining)),
                Order::Speech(speech) => self.speak(speech),
                Order::Act(action, _room) => urgent = self.act(action).await,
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
                self.is_pressed = true;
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
                self.is_pressed = false;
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
        let (Self { participant, outlet, orders, put_off, is_pressed, .. }, mut urgent) = (self, None);
        *is_pressed = false;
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
        let busy = "too much waits for an earlier message; try again in a moment";
        let interruption = async {
            loop {
                match orders.recv().await.unwrap_or(Order::Leave) {
                    Order::Speech(_) | Order::Act(Action::Release, _) => {}
                    order @ (Order::Leave | Order::Join(_) | Order::Act(Action::Press { .. }, _)) => {
                        return urgent = Some(order);
                    }
                    order if put_off.len() < MAX_PUT_OFF => put_off.push_back(order),
                    Order::Act(Action::Send { id, .. }, _) => {
                        outlet.tell("report", json!({ "id": id, "error": busy }))
                    }
                    Order::Act(..) => outlet.tell("problem", json!({ "error": busy })),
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
        urgent
    }
}
