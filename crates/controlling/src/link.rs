//! The stream to the relay. The relay's state is soft, so each new stream starts by rebuilding every session.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_api::internal::{self as pb, relay_client::RelayClient};
use talkburst_machines::SessionId;
use talkburst_machines::relay::{Batch, Command, Failure, Notice, Reply};
use talkburst_service::{Readiness, grpc};
use talkburst_store::Lease;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use crate::Registry;

/// How many batches may wait for the relay. One more breaks the stream.
const BATCH_QUEUE: usize = 16_384;
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How long the relay has to answer a batch.
const REPLY_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Link {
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
    fn send(&self, lease: &Lease, call: u64, commands: Vec<Command>) {
        let batch = Batch { session: lease.id, epoch: lease.epoch, call, commands };
        // After a lost batch, later ones would build on a state that the relay never had.
        if !self.broken.is_cancelled() && self.batches.try_send(batch.into()).is_err() {
            self.broken.cancel();
        }
    }
}

impl Link {
    pub(crate) fn new(address: &str) -> Self {
        Self { address: address.to_owned(), attachment: Mutex::default() }
    }

    /// The address for SDP answers.
    pub(crate) fn media_ip(&self) -> Result<IpAddr, Status> {
        self.attachment
            .lock()
            .as_ref()
            .map(|attachment| attachment.media_ip)
            .ok_or_else(|| self.unreachable())
    }

    /// Sends a batch if the relay is there. If not, the rebuild will make up for it.
    pub(crate) fn send(&self, lease: &Lease, commands: Vec<Command>) {
        if let Some(attachment) = &*self.attachment.lock() {
            attachment.send(lease, 0, commands);
        }
    }

    /// Sends a batch and waits until it, and so each before it, has been carried out.
    pub(crate) async fn call(&self, lease: &Lease, commands: Vec<Command>) -> Result<Reply, Status> {
        let (sender, reply) = oneshot::channel();
        if let Some(attachment) = &mut *self.attachment.lock() {
            attachment.last_call += 1;
            attachment.calls.insert(attachment.last_call, sender);
            attachment.send(lease, attachment.last_call, commands);
        } else {
            return Err(self.unreachable());
        }
        let Ok(Ok(result)) = tokio::time::timeout(REPLY_TIME, reply).await else {
            return Err(self.unreachable());
        };
        result.map_err(|failure| match failure {
            Failure::NoPort => Status::resource_exhausted(failure.to_string()),
            Failure::Address(problem) => Status::invalid_argument(problem),
            Failure::StaleEpoch | Failure::UnknownSession => Status::unavailable(failure.to_string()),
        })
    }

    fn unreachable(&self) -> Status {
        Status::unavailable(format!("cannot reach the relay at {}", self.address))
    }
}

/// Attaches to the relay, and again whenever the stream ends.
pub(crate) async fn keep_attached(registry: Arc<Registry>, channel: Channel, readiness: Readiness) {
    let mut told = false;
    loop {
        let Err(status) = attach(&registry, channel.clone(), &readiness).await;
        *registry.shared.link.attachment.lock() = None;
        if readiness.set(false) | !std::mem::replace(&mut told, true) {
            tracing::warn!(
                "waiting for the relay at {}: {}",
                registry.shared.link.address,
                grpc::cause(&status)
            );
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

async fn attach(
    registry: &Registry,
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
    let attachment = Attachment {
        batches: batches.clone(),
        media_ip,
        last_call: 0,
        calls: HashMap::new(),
        broken: broken.clone(),
    };
    *registry.shared.link.attachment.lock() = Some(attachment);

    let rebuild = async {
        for session in registry.all() {
            // Waits for room, and leaves half of the queue to the sessions that are already going.
            drop(batches.reserve_many(BATCH_QUEUE / 2).await);
            session.rebuild();
        }
        readiness.set(true);
        tracing::debug!("attached to the relay at {}", registry.shared.link.address);
        broken.cancelled().await;
    };
    tokio::select! {
        () = rebuild => Err(Status::unavailable("it is not keeping up")),
        ended = pass_notices(registry, &mut notices) => {
            Err(ended.err().unwrap_or_else(|| Status::unavailable("it has closed the stream")))
        }
    }
}

async fn pass_notices(registry: &Registry, notices: &mut Streaming<pb::Notice>) -> Result<(), Status> {
    while let Some(notice) = notices.message().await? {
        let session = registry.by_id(SessionId(notice.session));
        match (Notice::try_from(notice)?, session) {
            (Notice::Done { call: call @ 1.., result }, _) => {
                let caller =
                    registry.shared.link.attachment.lock().as_mut().and_then(|link| link.calls.remove(&call));
                caller.map(|caller| caller.send(result));
            }
            (Notice::Done { result: Err(failure), .. }, Some(session)) => session.handle_failure(&failure),
            (Notice::Report(report), Some(session)) => {
                session.drive(|session, now| session.handle_report(report, now));
            }
            _ => {}
        }
    }
    Ok(())
}
