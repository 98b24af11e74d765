//! What SIP would tell a participant in mid-session: an answer, new media, or BYE.

use std::fmt;
use std::time::Duration;

use talkburst_api::v1::{self, session_event};
use tokio::sync::watch;
use tonic::{Code, Status};

use crate::{Client, StreamId};

const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// Why a participant is out of its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Departure {
    /// The session has ended.
    Released(session_event::released::Reason),
    /// The participant was removed.
    Removed,
    /// The same user has joined from elsewhere.
    Replaced,
    /// Client and server no longer reach each other over UDP.
    Unreachable,
}

impl fmt::Display for Departure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Released(reason) => reason.text(),
            Self::Removed => "this participant was removed from the session",
            Self::Replaced => "the same user has joined the session from elsewhere",
            Self::Unreachable => "this participant has lost contact with the relay",
        })
    }
}

/// The latest that is known of the session.
#[derive(Clone, Debug, Default)]
pub(crate) struct News {
    pub(crate) departed: Option<Departure>,
    pub(crate) answered: bool,
    /// Without messages that have no floor, which change nobody's answer.
    streams: Vec<v1::Stream>,
}

impl News {
    pub(crate) fn new(streams: Vec<v1::Stream>) -> Self {
        let mut news = Self::default();
        news.set_streams(streams);
        news
    }

    pub(crate) fn streams(&self) -> Vec<StreamId> {
        self.streams.iter().filter_map(|stream| stream.name.parse().ok()).collect()
    }

    /// Returns whether that is a change.
    fn set_streams(&mut self, mut streams: Vec<v1::Stream>) -> bool {
        streams.retain(|stream| stream.floor.is_some() || stream.name.parse() != Ok(StreamId::MESSAGE));
        std::mem::replace(&mut self.streams, streams) != self.streams
    }
}

/// Marks `news` as changed whenever the participant's answer may have. Voice does not need the API, so a lost
/// connection is only remade.
pub(crate) async fn follow(client: Client, request: v1::WatchSessionRequest, news: watch::Sender<News>) {
    while news.borrow().departed.is_none() {
        match watch(&client, request.clone(), &news).await {
            Err(status) if status.code() == Code::NotFound => {
                news.send_modify(|news| news.departed = Some(Departure::Removed))
            }
            _ => tokio::time::sleep(RETRY_INTERVAL).await,
        }
    }
}

async fn watch(
    client: &Client,
    request: v1::WatchSessionRequest,
    news: &watch::Sender<News>,
) -> Result<(), Status> {
    use session_event::{Kind, left::Reason};
    let mut events = client.sessions().watch_session(request).await?.into_inner();
    while let Some(event) = events.message().await? {
        news.send_if_modified(|news| {
            match event.kind {
                Some(Kind::Snapshot(session)) => {
                    news.answered = !session.ringing;
                    news.set_streams(session.streams);
                }
                Some(Kind::Answered(_)) => news.answered = true,
                Some(Kind::Renegotiated(_)) => {}
                Some(Kind::StreamsChanged(changed)) => return news.set_streams(changed.streams),
                Some(Kind::RoleChanged(changed)) => return changed.role() == v1::Role::Moderator,
                Some(Kind::Released(released)) => {
                    news.departed = Some(Departure::Released(released.reason()))
                }
                Some(Kind::Left(left)) => {
                    news.departed = Some(match left.reason() {
                        Reason::Replaced => Departure::Replaced,
                        Reason::Unreachable => Departure::Unreachable,
                        _ => Departure::Removed,
                    });
                }
                _ => return false,
            }
            true
        });
    }
    Ok(())
}
