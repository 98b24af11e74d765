//! The gRPC stream from each owner: batches in, notices out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use talkburst_api::internal::{self as pb, relay_server::Relay};
use talkburst_machines::relay::{Batch, LinkId};
use talkburst_service::Process;
use talkburst_service::grpc::{self, Replies};
use talkburst_service::trace::{self, Span};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::Options;
use crate::metrics::Counters;
use crate::worker::{Handle, Input, Link};

/// How many notices may wait for one owner.
const NOTICE_QUEUE: usize = 16_384;

/// How long a stop waits for owners to move their sessions.
const DRAIN_TIME: Duration = Duration::from_secs(15);

/// A running relay.
#[derive(Clone)]
pub struct Running {
    hello: pb::Hello,
    workers: Arc<[Handle]>,
    counters: Arc<[Arc<Counters>]>,
    last_link: Arc<AtomicU64>,
    /// Each owner's stream holds a receiver.
    pulse: watch::Sender<pb::Pulse>,
    process: Process,
}

impl Running {
    pub(crate) fn new(
        options: &Options,
        workers: Vec<Handle>,
        counters: Arc<[Arc<Counters>]>,
        process: Process,
    ) -> Self {
        let host = std::net::SocketAddr::new(options.media_ip, 0).to_string();
        let hello = pb::Hello {
            media_ip: options.media_ip.to_string(),
            advertised_ip: options.advertised_ip().to_string(),
            name: format!("{}{}", host.trim_end_matches('0'), options.media_ports),
            pulse: None,
        };
        Self {
            hello,
            workers: workers.into(),
            counters,
            last_link: Arc::default(),
            pulse: Default::default(),
            process,
        }
    }

    pub(crate) async fn keep_pulsing(self) {
        loop {
            let total = |pick: fn(&Counters) -> &AtomicU64| {
                self.counters.iter().map(|worker| pick(worker).load(Ordering::Relaxed)).sum()
            };
            self.pulse.send_modify(|pulse| {
                (pulse.sessions, pulse.legs) =
                    (total(|worker| &worker.sessions), total(|worker| &worker.legs))
            });
            tokio::time::sleep(grpc::PULSE).await;
        }
    }

    /// Returns once each owner has moved what it can to other relays.
    pub async fn empty(&self) {
        self.pulse.send_modify(|pulse| (pulse.draining, pulse.stopping) = (true, true));
        if tokio::time::timeout(DRAIN_TIME, self.pulse.closed()).await.is_err() {
            tracing::warn!("stopping with sessions that have not moved");
        }
    }
}

#[tonic::async_trait]
impl Relay for Running {
    type AttachStream = Replies<pb::Notice>;

    async fn drain(&self, request: Request<pb::DrainRequest>) -> Result<Response<pb::Empty>, Status> {
        self.pulse.send_modify(|pulse| pulse.draining = pulse.stopping || request.get_ref().draining);
        Ok(Response::new(pb::Empty {}))
    }

    async fn attach(
        &self,
        request: Request<Streaming<pb::Batch>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let mut pulses = self.pulse.subscribe();
        let pulse = *pulses.borrow_and_update();
        if pulse.stopping {
            return Err(Status::unavailable("it is stopping"));
        }
        let id = LinkId(self.last_link.fetch_add(1, Ordering::Relaxed));
        let (notices, receiver) = mpsc::channel(NOTICE_QUEUE);
        let link = Link { notices, broken: self.process.stopping().child_token() };
        let hello = pb::notice::Kind::Hello(pb::Hello { pulse: Some(pulse), ..self.hello.clone() });
        let notices = futures_util::stream::iter([pb::Notice { kind: Some(hello), ..Default::default() }])
            .chain(ReceiverStream::new(receiver).map(start_trace))
            .take_until(link.broken.clone().cancelled_owned());

        let workers = self.workers.clone();
        tokio::spawn(async move {
            for worker in workers.iter() {
                worker.send(Input::LinkUp(id, link.clone())).await;
            }
            let pulsing = async {
                while pulses.changed().await.is_ok() {
                    let kind = Some(pb::notice::Kind::Pulse(*pulses.borrow_and_update()));
                    drop(link.notices.try_send(pb::Notice { kind, ..Default::default() }));
                }
            };
            let served = tokio::select! {
            served = pass_batches(id, request.into_inner(), &workers) => served,
            () = link.broken.cancelled() => Ok(()),
            () = pulsing => Ok(()),
            };
            if let Err(status) = served {
                tracing::debug!("an owner's stream has ended: {}", grpc::cause(&status));
            }
            link.broken.cancel();
            for worker in workers.iter() {
                worker.send(Input::LinkDown(id)).await;
            }
        });
        Ok(Response::new(Box::pin(notices.map(Ok))))
    }
}

/// A floor message starts a trace. That happens here, and not in the worker, which must not allocate or lock.
fn start_trace(notice: pb::Notice) -> pb::Notice {
    let is_floor_message = matches!(notice.kind, Some(pb::notice::Kind::Control(_)));
    let span = is_floor_message.then(|| Span::start("receive floor message", notice.session, "")).flatten();
    pb::Notice { traceparent: span.map(|span| span.enter(trace::traceparent)).unwrap_or_default(), ..notice }
}

async fn pass_batches(
    id: LinkId,
    mut batches: Streaming<pb::Batch>,
    workers: &[Handle],
) -> Result<(), Status> {
    while let Some(batch) = batches.message().await? {
        // The id alone picks the worker, so a restarted relay gives a session the same ports.
        let worker = &workers[(batch.session % workers.len() as u64) as usize];
        let _span = (!batch.traceparent.is_empty())
            .then(|| Span::start("queue batch", batch.session, &batch.traceparent));
        worker.send(Input::Batch(id, Batch::try_from(batch)?)).await;
    }
    Ok(())
}
