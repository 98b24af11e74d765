//! Learning that a participant is out of its session: what SIP would say with BYE.

use std::fmt;
use std::time::Duration;

use talkburst_api::v1::{self, session_event};
use tonic::{Code, Status};

use crate::Client;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// Why a participant is out of its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Departure {
    /// The session has ended.
    Released,
    /// The participant was removed.
    Removed,
    /// The same user has joined from elsewhere.
    Replaced,
}

impl fmt::Display for Departure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Released => "the session was released",
            Self::Removed => "this participant was removed from the session",
            Self::Replaced => "the same user has joined the session from elsewhere",
        })
    }
}

/// Completes when the participant is out. Voice does not need the API, so a lost connection is only remade.
pub(crate) async fn wait(client: Client, request: v1::WatchSessionRequest, session_id: u64) -> Departure {
    loop {
        match watch(&client, request.clone(), session_id).await {
            Ok(Some(departure)) => return departure,
            Err(status) if status.code() == Code::NotFound => return Departure::Removed,
            Ok(None) | Err(_) => tokio::time::sleep(RETRY_INTERVAL).await,
        }
    }
}

async fn watch(
    client: &Client,
    request: v1::WatchSessionRequest,
    session_id: u64,
) -> Result<Option<Departure>, Status> {
    use session_event::{Kind, left::Reason};
    let mut events = client.sessions().watch_session(request).await?.into_inner();
    while let Some(event) = events.message().await? {
        return Ok(Some(match event.kind {
            Some(Kind::Snapshot(session)) if session.id != session_id => Departure::Released,
            Some(Kind::Released(_)) => Departure::Released,
            Some(Kind::Left(left)) if left.reason() == Reason::Replaced => Departure::Replaced,
            Some(Kind::Left(_)) => Departure::Removed,
            _ => continue,
        }));
    }
    Ok(None)
}
