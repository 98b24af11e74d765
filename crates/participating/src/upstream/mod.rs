//! The way to another process: a controlling instance, the PoC Box, or a participating instance.

mod calls;
mod controlling;
mod invitations;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use talkburst_service::grpc::{self, Replies};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tonic::{Request, Status, Streaming};

pub(crate) use calls::Call;
pub(crate) use controlling::Controlling;

/// How long a call waits for another instance to take over, and how often it looks.
pub(crate) const PATIENCE: (Duration, Duration) = (Duration::from_millis(2500), Duration::from_millis(25));
/// As a referral: whoever takes over from an instance that does not answer.
const SUCCESSOR: u64 = u64::MAX;

#[derive(Clone)]
pub(crate) struct Upstream {
    name: Name,
    channel: Channel,
    /// Ends its calls and streams. A frozen process would keep them waiting.
    pub(crate) lost: CancellationToken,
}

/// What and where it is, for errors.
#[derive(Clone)]
struct Name(Arc<str>);

impl Upstream {
    pub(crate) fn new(what: &str, address: &str, channel: Channel) -> Self {
        Self { name: Name(format!("{what} at {address}").into()), channel, lost: CancellationToken::new() }
    }

    pub(crate) async fn ask<M: Call>(&self, request: &Request<M>) -> Result<M::Reply, Status> {
        let copy =
            Request::from_parts(request.metadata().clone(), Default::default(), request.get_ref().clone());
        let outcome = self.lost.run_until_cancelled(M::send(self, copy)).await;
        outcome.ok_or_else(|| self.name.lost())?.map_err(|status| self.name.explain(status))
    }

    fn follow<T: Send + 'static>(&self, replies: Streaming<T>) -> Replies<T> {
        let (during, after) = (self.name.clone(), self.name.clone());
        let replies = replies.map(move |reply| reply.map_err(|status| during.explain(status)));
        grpc::cut_short(replies, self.lost.clone(), move || after.lost())
    }
}

impl Name {
    fn lost(&self) -> Status {
        self.unreachable("it no longer answers")
    }

    /// A status with a source was made on this side, by a broken connection.
    fn explain(&self, status: Status) -> Status {
        if std::error::Error::source(&status).is_some() {
            self.unreachable(&grpc::cause(&status))
        } else {
            status
        }
    }

    fn unreachable(&self, cause: &str) -> Status {
        grpc::refer(Status::unavailable(format!("cannot reach {}: {cause}", self.0)), SUCCESSOR)
    }
}
