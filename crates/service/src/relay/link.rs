//! An owner's stream to one relay, for as long as that lasts.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_api::internal::{self as pb, relay_client::RelayClient};
use talkburst_api::v1;
use talkburst_machines::SessionId;
use talkburst_machines::relay::{Batch, Command, Failure, Reply};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use crate::trace;

/// How many batches may wait for the relay. One more breaks the stream.
const BATCH_QUEUE: usize = 16_384;
/// How long the relay has to answer a batch, or to say hello.
const REPLY_TIME: Duration = Duration::from_secs(5);

type Caller = oneshot::Sender<Result<Reply, Failure>>;

/// The way to one relay. A batch is addressed by its session and the owner's epoch.
pub struct Link {
    /// A relay of the same name can give each leg the same port.
    pub name: String,
    /// Its address for other services.
    pub media_ip: IpAddr,
    /// Its address for clients.
    pub advertised_ip: IpAddr,
    /// As last told, with what has been placed there since.
    pub(super) pulse: Mutex<pb::Pulse>,
    pub(super) broken: CancellationToken,
    client: RelayClient<Channel>,
    batches: mpsc::Sender<pb::Batch>,
    /// The latest call's number, and those who wait.
    calls: Mutex<(u64, HashMap<u64, Caller>)>,
}

impl Link {
    pub(super) async fn open(channel: Channel) -> Result<(Self, Streaming<pb::Notice>), Status> {
        let (batches, queue) = mpsc::channel(BATCH_QUEUE);
        let mut client = RelayClient::new(channel).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE);
        let greeting = async {
            let mut notices = client.attach(ReceiverStream::new(queue)).await?.into_inner();
            Ok::<_, Status>((notices.message().await?.and_then(|notice| notice.kind), notices))
        };
        let Ok((Some(pb::notice::Kind::Hello(hello)), notices)) =
            tokio::time::timeout(REPLY_TIME, greeting).await.map_or(Ok(Err(())), |said| said.map(Ok))?
        else {
            return Err(Status::unavailable("it did not say hello"));
        };
        let ip = |text: &str| text.parse().map_err(|_| Status::internal("its media address is malformed"));
        let link = Self {
            media_ip: ip(&hello.media_ip)?,
            advertised_ip: ip(&hello.advertised_ip)?,
            name: hello.name,
            pulse: hello.pulse.unwrap_or_default().into(),
            broken: CancellationToken::new(),
            client,
            batches,
            calls: Mutex::default(),
        };
        Ok((link, notices))
    }

    /// How it last said it was.
    pub fn pulse(&self) -> pb::Pulse {
        *self.pulse.lock()
    }

    /// The same, as the API shows it.
    pub fn node(&self) -> v1::Node {
        let pb::Pulse { sessions, legs, draining, .. } = self.pulse();
        v1::Node {
            kind: v1::node::Kind::Relay.into(),
            name: self.name.clone(),
            ready: true,
            draining,
            sessions,
            participants: legs,
        }
    }

    /// Sends a batch, and does not wait.
    pub fn send(&self, to: (SessionId, u64), commands: Vec<Command>) {
        self.enqueue(to, 0, commands);
    }

    fn enqueue(&self, to: (SessionId, u64), call: u64, commands: Vec<Command>) {
        let batch = Batch { session: to.0, epoch: to.1, call, commands };
        let batch = pb::Batch { traceparent: trace::traceparent(), ..batch.into() };
        // After a lost batch, later ones would build on a state that the relay never had.
        if !self.broken.is_cancelled() && self.batches.try_send(batch).is_err() {
            self.broken.cancel();
        }
    }

    /// Sends a batch and waits until it, and so each before it, has been carried out.
    pub async fn call(&self, to: (SessionId, u64), commands: Vec<Command>) -> Result<Reply, Status> {
        let (caller, reply) = oneshot::channel();
        let call = {
            let (last, waiting) = &mut *self.calls.lock();
            *last += 1;
            waiting.insert(*last, caller);
            *last
        };
        self.enqueue(to, call, commands);
        let Ok(Some(Ok(result))) =
            tokio::time::timeout(REPLY_TIME, self.broken.run_until_cancelled(reply)).await
        else {
            return Err(super::unreachable(&self.name));
        };
        result.map_err(|failure| match failure {
            Failure::NoPort => Status::resource_exhausted(failure.to_string()),
            Failure::Address(problem) => Status::invalid_argument(problem),
            Failure::Talking => Status::failed_precondition(failure.to_string()),
            Failure::StaleEpoch | Failure::UnknownSession => Status::unavailable(failure.to_string()),
        })
    }

    pub(super) fn answer(&self, call: u64, result: Result<Reply, Failure>) {
        self.calls.lock().1.remove(&call).map(|caller| caller.send(result));
    }

    /// Paces a rebuild, so that half of the queue is left to what is already going on.
    pub async fn wait_for_room(&self) {
        drop(self.batches.reserve_many(BATCH_QUEUE / 2).await);
    }

    /// Has every owner move its sessions off this relay, or no longer.
    pub async fn drain(&self, draining: bool) -> Result<(), Status> {
        self.client.clone().drain(pb::DrainRequest { draining }).await.map(drop)
    }
}
