//! A connection to whichever of several instances answers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tonic::transport::{Channel, Endpoint};

/// A host that is gone must leave time to try the next.
const CANDIDATE_TIME: Duration = Duration::from_secs(1);
/// How often the instance is pinged, and how long it has to answer. By then another has taken over.
const KEEP_ALIVE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(2));

/// It connects when first used, and again whenever it must, to the next of `addresses`: each is `HOST:PORT`.
/// TLS and all else are as `endpoint` says.
pub fn any_of(endpoint: Endpoint, addresses: Vec<String>) -> Channel {
    if addresses.len() < 2 {
        return endpoint.connect_lazy();
    }
    let candidates = Arc::new(Candidates { addresses, next: AtomicUsize::new(0) });
    let endpoint = endpoint.http2_keep_alive_interval(KEEP_ALIVE.0).keep_alive_timeout(KEEP_ALIVE.1);
    endpoint.connect_with_connector_lazy(tower::service_fn(move |_| candidates.clone().connect()))
}

struct Candidates {
    addresses: Vec<String>,
    /// The one that has just failed comes last, since a frozen process still has its connections accepted.
    next: AtomicUsize,
}

impl Candidates {
    async fn connect(self: Arc<Self>) -> io::Result<TokioIo<TcpStream>> {
        let mut failure = io::ErrorKind::TimedOut.into();
        for _ in &self.addresses {
            let address = &self.addresses[self.next.fetch_add(1, Relaxed) % self.addresses.len()];
            match tokio::time::timeout(CANDIDATE_TIME, TcpStream::connect(address)).await {
                Ok(Ok(stream)) => return stream.set_nodelay(true).map(|()| TokioIo::new(stream)),
                Ok(Err(error)) => failure = error,
                Err(_) => {}
            }
        }
        Err(failure)
    }
}
