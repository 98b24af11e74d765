//! A group's events, as the page is told them.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use talkburst_client::{Departure, Error, Event, ModeratorNews, Notification, Received, StreamId, Talker};
use tokio::sync::{Semaphore, mpsc};

use crate::protocol::Page;
use crate::voice::Heard;

/// How many of a group's files may wait on disk for the page.
const MAX_FILES: usize = 16;

pub(crate) struct Outlet {
    pub(crate) group: Arc<str>,
    page: Page,
    heard: mpsc::Sender<Heard>,
    files: Arc<Semaphore>,
}

fn named(talker: Option<&Talker>) -> Value {
    json!(talker.map(|talker| json!({ "user": talker.address, "nick": talker.nick_name })))
}

impl Outlet {
    pub(crate) fn new(group: &str, page: Page, heard: mpsc::Sender<Heard>) -> Self {
        Self { group: group.into(), page, heard, files: Semaphore::new(MAX_FILES).into() }
    }

    fn about(&self, kind: &str, mut news: Value) -> Value {
        (news["type"], news["group"]) = (kind.into(), (*self.group).into());
        news
    }

    pub(crate) fn tell(&self, kind: &str, news: Value) {
        self.page.tell(self.about(kind, news));
    }

    pub(crate) fn left(&self, error: &Error) {
        let retry = matches!(error, Error::Departed(Departure::Unreachable) | Error::Unreachable { .. })
            || error.code() == Some(tonic::Code::Unavailable);
        let words = match error.to_string() {
            words
                if error.code() == Some(tonic::Code::FailedPrecondition)
                    && words.contains("but the offer has") =>
            {
                format!("a browser cannot play this group's codec: {words}")
            }
            words => words,
        };
        let has_ended = matches!(error, Error::Departed(Departure::Released(_)));
        self.tell("left", json!({ "error": words, "retry": retry, "hasEnded": has_ended }));
    }

    pub(crate) fn pass(&self, event: Event) {
        match event {
            Event::Media(media) => drop(self.heard.try_send(Heard { group: self.group.clone(), media })),
            Event::Floor(StreamId::SPEECH, news) => self.tell("floor", floor(news)),
            Event::Moderation(_, ModeratorNews::Role(on)) => self.tell("moderating", json!({ "on": on })),
            Event::Message(message) => self.pass_message(*message),
            _ => {}
        }
    }

    fn pass_message(&self, message: Received) {
        let news = self.about("message", json!({ "from": named(message.sender.as_ref()) }));
        // A text keeps its place among the others.
        if message.text.is_some() {
            return self.page.tell(with_content(news, &message));
        }
        let (bulk, Ok(place)) = (self.page.bulk.clone(), self.files.clone().try_acquire_owned()) else {
            drop(std::fs::remove_file(&message.path));
            return self.tell("problem", json!({ "error": format!("a file from {} was dropped, since {MAX_FILES} are still on their way", self.group) }));
        };
        tokio::spawn(async move {
            let Ok(turn) = bulk.reserve_owned().await else { return };
            tokio::task::spawn_blocking(move || (turn.send(with_content(news, &message).to_string()), place));
        });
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
