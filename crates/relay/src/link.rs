//! The gRPC stream from each owner: batches in, notices out.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::StreamExt;
use talkburst_api::internal::{self as pb, relay_server::Relay};
use talkburst_machines::relay::{Batch, LinkId};
use talkburst_service::Process;
use talkburst_service::grpc::{self, Replies};
use talkburst_service::trace::{self, Span};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::worker::{Handle, Input, Link};

/// How many notices may wait for one owner.
const NOTICE_QUEUE: usize = 16_384;

pub(crate) struct Links {
    media_ip: IpAddr,
    workers: Arc<[Handle]>,
    attached: AtomicU64,
    process: Process,
}

impl Links {
    pub(crate) fn new(media_ip: IpAddr, workers: Vec<Handle>, process: Process) -> Self {
        Self { media_ip, workers: workers.into(), attached: AtomicU64::new(0), process }
    }
}

#[tonic::async_trait]
impl Relay for Links {
    type AttachStream = Replies<pb::Notice>;

    async fn attach(
        &self,
        request: Request<Streaming<pb::Batch>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let id = LinkId(self.attached.fetch_add(1, Ordering::Relaxed));
        let (notices, receiver) = mpsc::channel(NOTICE_QUEUE);
        let link = Link { notices, broken: self.process.stopping().child_token() };
        let hello = pb::notice::Kind::Hello(pb::Hello { media_ip: self.media_ip.to_string() });
        let notices = futures_util::stream::iter([pb::Notice { kind: Some(hello), ..Default::default() }])
            .chain(ReceiverStream::new(receiver).map(start_trace))
            .take_until(link.broken.clone().cancelled_owned());

        let workers = self.workers.clone();
        tokio::spawn(async move {
            for worker in workers.iter() {
                worker.send(Input::LinkUp(id, link.clone())).await;
            }
            let served =
                link.broken.run_until_cancelled(pass_batches(id, request.into_inner(), &workers)).await;
            if let Some(Err(status)) = served {
                tracing::warn!("an owner's stream has ended: {}", grpc::cause(&status));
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
