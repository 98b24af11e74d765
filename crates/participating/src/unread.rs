//! Ends a stream that its caller has stopped reading. What it leaves unread fills a connection that all callers share.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::HeaderMap;
use http_body::Frame;
use http_body_util::{BodyExt, Empty};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// For how many sweeps a caller may leave the latest part of its reply untaken.
const PATIENCE: u8 = 30;

/// The replies that have lately handed something over.
#[derive(Clone, Default)]
pub(crate) struct Unread(Arc<Mutex<Vec<Weak<Mutex<Reply>>>>>);

struct Reply {
    body: Body,
    /// The sweeps since it began or handed something over, unless it has been asked for more.
    waited: Option<u8>,
    is_listed: bool,
}

struct Watched {
    reply: Arc<Mutex<Reply>>,
    unread: Unread,
    _place: Option<OwnedSemaphorePermit>,
}

impl Unread {
    /// The caller's `place` is taken for as long as the reply lasts.
    pub(crate) fn watch(&self, body: Body, place: Option<OwnedSemaphorePermit>) -> Body {
        let reply = Arc::new(Mutex::new(Reply { body, waited: Some(0), is_listed: true }));
        self.0.lock().push(Arc::downgrade(&reply));
        Body::new(Watched { reply, unread: self.clone(), _place: place })
    }

    /// HTTP/2 does not poll a reply that its caller has no room for, so it cannot time itself.
    pub(crate) async fn sweep(self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let mut listed = std::mem::take(&mut *self.0.lock());
            listed.retain(|reply| reply.upgrade().is_some_and(|reply| reply.lock().stays_listed()));
            self.0.lock().append(&mut listed);
        }
    }
}

impl Reply {
    fn stays_listed(&mut self) -> bool {
        self.waited = self.waited.map(|waited| waited + 1);
        if self.waited.take_if(|waited| *waited > PATIENCE).is_some() {
            let mut trailers = HeaderMap::new();
            let status = Status::resource_exhausted(format!("the stream was not read for {PATIENCE} s"));
            drop(status.add_header(&mut trailers));
            self.body = Body::new(Empty::new().with_trailers(std::future::ready(Some(Ok(trailers)))));
        }
        self.is_listed = self.waited.is_some();
        self.is_listed
    }
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let mut reply = self.reply.lock();
        let frame = Pin::new(&mut reply.body).poll_frame(context);
        reply.waited = matches!(&frame, Poll::Ready(Some(Ok(frame))) if frame.is_data()).then_some(0);
        if reply.waited.is_some() && !std::mem::replace(&mut reply.is_listed, true) {
            self.unread.0.lock().push(Arc::downgrade(&self.reply));
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.reply.lock().body.is_end_stream()
    }
}
