//! Connections to other services. Each is made when first used, and remade.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tonic::transport::{Channel, Endpoint};

use crate::Process;
use crate::grpc::KEEP_ALIVE;

const CONNECT_TIME: Duration = Duration::from_secs(2);
/// A host that is gone must leave time to try the next.
const CANDIDATE_TIME: Duration = Duration::from_millis(500);
/// How often a leader is pinged, and how long it has to answer. By then another has taken over.
const LEADER_KEEP_ALIVE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(2));

impl Process {
    /// A connection to the service at `address`, which came from `flag`.
    pub fn channel(&self, flag: &str, address: &str) -> anyhow::Result<Channel> {
        Ok(self.endpoint(flag, address)?.connect_lazy())
    }

    /// The same for instances of which only the leader takes connections. `addresses` has commas between them.
    pub fn channel_to_leader(&self, flag: &str, addresses: &str) -> anyhow::Result<Channel> {
        let Some((first, _)) = addresses.split_once(',') else { return self.channel(flag, addresses) };
        let checked = |address: &str| {
            self.endpoint(flag, address).map(|_| address.trim_start_matches("http://").to_owned())
        };
        let addresses = addresses.split(',').map(str::trim).map(checked).collect::<Result<_, _>>()?;
        let candidates = Arc::new(Candidates { addresses, next: AtomicUsize::new(0) });
        let endpoint = self.endpoint(flag, first.trim())?;
        let endpoint =
            endpoint.http2_keep_alive_interval(LEADER_KEEP_ALIVE.0).keep_alive_timeout(LEADER_KEEP_ALIVE.1);
        Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| candidates.clone().connect())))
    }

    fn endpoint(&self, flag: &str, address: &str) -> anyhow::Result<Endpoint> {
        let scheme = if self.credentials.is_some() { "https" } else { "http" };
        let mut endpoint =
            Endpoint::from_shared(format!("{scheme}://{}", address.trim_start_matches("http://")))
                .ok()
                .filter(|endpoint| endpoint.uri().port().is_some())
                .with_context(|| format!("{flag} {address:?} is not an address such as 127.0.0.1:7410"))?;
        if let Some(credentials) = &self.credentials {
            let tls = endpoint.tls_config(credentials.client());
            endpoint =
                tls.with_context(|| format!("cannot use --credentials {}", credentials.folder.display()))?;
        }
        Ok(endpoint
            .connect_timeout(CONNECT_TIME)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE))
    }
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
