//! An owner's stream to its relay. The relay's state is soft, so each new stream starts by rebuilding it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_api::internal::{self as pb, relay_client::RelayClient};
use talkburst_machines::SessionId;
use talkburst_machines::relay::{Batch, Command, Failure, Notice, Reply};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use crate::trace::{self, Span};
use crate::{Readiness, grpc};

/// How many batches may wait for the relay. One more breaks the stream.
const BATCH_QUEUE: usize = 16_384;
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How long the relay has to answer a batch.
const REPLY_TIME: Duration = Duration::from_secs(5);

/// A service that keeps state in a relay.
pub trait Owner: Send + Sync {
    /// Its link.
    fn link(&self) -> &Link;

    /// Puts a relay that may hold anything into the present state.
    fn rebuild(&self) -> impl Future<Output = Result<(), Status>> + Send;

    /// Takes a notice that answers no [`call`](Link::call).
    fn handle_notice(&self, session: SessionId, notice: Notice);
}

/// The way to one relay. A batch is addressed by its session and the owner's epoch.
pub struct Link {
    address: String,
    attachment: Mutex<Option<Attachment>>,
}

struct Attachment {
    batches: mpsc::Sender<pb::Batch>,
    media_ip: IpAddr,
    last_call: u64,
    calls: HashMap<u64, oneshot::Sender<Result<Reply, Failure>>>,
    broken: CancellationToken,
}

impl Attachment {
    fn send(&self, to: (SessionId, u64), call: u64, commands: Vec<Command>) {
        let batch = Batch { session: to.0, epoch: to.1, call, commands };
        let batch = pb::Batch { traceparent: trace::traceparent(), ..batch.into() };
        // After a lost batch, later ones would build on a state that the relay never had.
        if !self.broken.is_cancelled() && self.batches.try_send(batch).is_err() {
            self.broken.cancel();
        }
    }
}

impl Link {
    /// A link that [`keep_attached`] has yet to bring up.
    pub fn new(address: &str) -> Self {
        Self { address: address.to_owned(), attachment: Mutex::default() }
    }

    /// The address for SDP answers.
    pub fn media_ip(&self) -> Result<IpAddr, Status> {
        self.attachment
            .lock()
            .as_ref()
            .map(|attachment| attachment.media_ip)
            .ok_or_else(|| self.unreachable())
    }

    /// Sends a batch if the relay is there. If not, the rebuild will make up for it.
    pub fn send(&self, to: (SessionId, u64), commands: Vec<Command>) {
        if let Some(attachment) = &*self.attachment.lock() {
            attachment.send(to, 0, commands);
        }
    }

    /// Sends a batch and waits until it, and so each before it, has been carried out.
    pub async fn call(&self, to: (SessionId, u64), commands: Vec<Command>) -> Result<Reply, Status> {
        let (sender, reply) = oneshot::channel();
        if let Some(attachment) = &mut *self.attachment.lock() {
            attachment.last_call += 1;
            attachment.calls.insert(attachment.last_call, sender);
            attachment.send(to, attachment.last_call, commands);
        } else {
            return Err(self.unreachable());
        }
        let Ok(Ok(result)) = tokio::time::timeout(REPLY_TIME, reply).await else {
            return Err(self.unreachable());
        };
        result.map_err(|failure| match failure {
            Failure::NoPort => Status::resource_exhausted(failure.to_string()),
            Failure::Address(problem) => Status::invalid_argument(problem),
            Failure::Talking => Status::failed_precondition(failure.to_string()),
            Failure::StaleEpoch | Failure::UnknownSession => Status::unavailable(failure.to_string()),
        })
    }

    /// Paces a rebuild, so that half of the queue is left to what is already going on.
    pub async fn wait_for_room(&self) {
        let batches = self.attachment.lock().as_ref().map(|attachment| attachment.batches.clone());
        if let Some(batches) = batches {
            drop(batches.reserve_many(BATCH_QUEUE / 2).await);
        }
    }

    fn unreachable(&self) -> Status {
        Status::unavailable(format!("cannot reach the relay at {}", self.address))
    }
}

/// Fails the calls that wait, also when the process stops: a hand-over waits for them.
struct Detach<'a>(&'a Link);

impl Drop for Detach<'_> {
    fn drop(&mut self) {
        *self.0.attachment.lock() = None;
    }
}

/// Attaches to the relay, and again whenever the stream ends.
pub async fn keep_attached(owner: Arc<impl Owner>, channel: Channel, readiness: Readiness) {
    let mut told = false;
    loop {
        let detach = Detach(owner.link());
        let Err(status) = attach(&*owner, channel.clone(), &readiness).await;
        drop(detach);
        if readiness.set(false) | !std::mem::replace(&mut told, true) {
            tracing::warn!("waiting for the relay at {}: {}", owner.link().address, grpc::cause(&status));
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

async fn attach(
    owner: &impl Owner,
    channel: Channel,
    readiness: &Readiness,
) -> Result<std::convert::Infallible, Status> {
    let (batches, queue) = mpsc::channel(BATCH_QUEUE);
    let mut client = RelayClient::new(channel).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE);
    let mut notices = client.attach(ReceiverStream::new(queue)).await?.into_inner();
    let Some(pb::Notice { kind: Some(pb::notice::Kind::Hello(hello)), .. }) = notices.message().await? else {
        return Err(Status::internal("it did not say hello"));
    };
    let media_ip = hello.media_ip.parse().map_err(|_| Status::internal("its media address is malformed"))?;
    let broken = CancellationToken::new();
    let attachment =
        Attachment { batches, media_ip, last_call: 0, calls: HashMap::new(), broken: broken.clone() };
    *owner.link().attachment.lock() = Some(attachment);

    let rebuild = async {
        owner.rebuild().await?;
        readiness.set(true);
        tracing::debug!("attached to the relay at {}", owner.link().address);
        broken.cancelled().await;
        Err(Status::unavailable("it is not keeping up"))
    };
    tokio::select! {
        ended = rebuild => ended,
        ended = pass_notices(owner, &mut notices) => {
            Err(ended.err().unwrap_or_else(|| Status::unavailable("it has closed the stream")))
        }
    }
}

async fn pass_notices(owner: &impl Owner, notices: &mut Streaming<pb::Notice>) -> Result<(), Status> {
    while let Some(notice) = notices.message().await? {
        let session = SessionId(notice.session);
        let span = (!notice.traceparent.is_empty())
            .then(|| Span::start("handle floor message", session.0, &notice.traceparent))
            .flatten();
        match Notice::try_from(notice)? {
            Notice::Done { call: call @ 1.., result } => {
                let caller =
                    owner.link().attachment.lock().as_mut().and_then(|link| link.calls.remove(&call));
                caller.map(|caller| caller.send(result));
            }
            notice if let Some(span) = span => span.enter(|| owner.handle_notice(session, notice)),
            notice => owner.handle_notice(session, notice),
        }
    }
    Ok(())
}
