//! Connections to other services.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::join_all;
use parking_lot::Mutex;
use talkburst_api::v1::{Node, node::Kind};
use tokio::time::timeout;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::Process;
use crate::grpc::{self, KEEP_ALIVE};

const CONNECT_TIME: Duration = Duration::from_secs(2);
/// The same where it is tried again at once. A lost SYN would be repeated only after a second.
const ATTEMPT_TIME: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
/// How long an address is still tried after its name has stopped leading there, as while a container restarts.
const UNLISTED_TIME: Duration = Duration::from_secs(30);
/// The largest that HTTP/2 has. Many callers' streams share a connection, and an unread one must not fill it.
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// The most instances that are followed for one option.
const MAX_INSTANCES: usize = 1024;

/// How a visit to an instance ended.
pub struct Parting {
    /// It had answered.
    pub had_answered: bool,
    /// Why it is over.
    pub cause: Status,
}

impl Process {
    /// A connection to the service at any one of `addresses`, which came from `flag` and has commas between them. It is
    /// made when first used, and remade.
    pub fn channel(&self, flag: &str, addresses: &str) -> anyhow::Result<Channel> {
        let addresses = self.checked(flag, addresses)?;
        Ok(talkburst_api::dial::any_of(self.endpoint(flag, &addresses[0])?, addresses))
    }

    /// Keeps `visit` going for each instance at `addresses` until the process stops, each time on a new connection. A
    /// name stands for all of its addresses, and is looked up again every second. `what` names the service in the log.
    pub fn visit_each<F: Future<Output = Parting> + Send + 'static>(
        &self,
        (flag, what): (&'static str, &'static str),
        addresses: &str,
        visit: impl Fn(SocketAddr, Channel) -> F + Clone + Send + Sync + 'static,
    ) -> anyhow::Result<()> {
        let listed = Arc::new(Mutex::new(HashMap::<SocketAddr, Instant>::new()));
        for name in self.checked(flag, addresses)? {
            let (process, listed, visit) = (self.clone(), listed.clone(), visit.clone());
            self.spawn_until_stop(async move {
                let mut has_told = false;
                loop {
                    let found = tokio::net::lookup_host(&name).await;
                    if let Some(error) =
                        found.as_ref().err().filter(|_| !std::mem::replace(&mut has_told, true))
                    {
                        tracing::warn!("waiting for {what} at {name}: {error}");
                    }
                    for address in found.into_iter().flatten() {
                        let mut known = listed.lock();
                        if (known.len() < MAX_INSTANCES || known.contains_key(&address))
                            && known.insert(address, Instant::now()).is_none()
                        {
                            process.spawn_until_stop(process.clone().keep_visiting(
                                (flag, what),
                                address,
                                listed.clone(),
                                visit.clone(),
                            ));
                        }
                    }
                    tokio::time::sleep(LOOKUP_INTERVAL).await;
                }
            });
        }
        Ok(())
    }

    async fn keep_visiting<F: Future<Output = Parting>>(
        self,
        (flag, what): (&str, &str),
        address: SocketAddr,
        listed: Arc<Mutex<HashMap<SocketAddr, Instant>>>,
        visit: impl Fn(SocketAddr, Channel) -> F,
    ) {
        let mut has_told = false;
        while let Ok(endpoint) = self.endpoint(flag, &address.to_string()) {
            let Parting { had_answered, cause } =
                visit(address, endpoint.connect_timeout(ATTEMPT_TIME).connect_lazy()).await;
            if had_answered | !std::mem::replace(&mut has_told, true) {
                tracing::warn!("waiting for {what} at {address}: {}", grpc::cause(&cause));
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
            let mut listed = listed.lock();
            if listed.get(&address).is_none_or(|seen| seen.elapsed() >= UNLISTED_TIME) {
                listed.remove(&address);
                return;
            }
        }
    }

    /// The instances at `addresses` that answer a health check, for a service that is called only when it is needed.
    pub async fn nodes(&self, kind: Kind, addresses: Option<&str>) -> Vec<Node> {
        let names = addresses.and_then(|addresses| self.checked("", addresses).ok()).unwrap_or_default();
        let found =
            join_all(names.into_iter().map(|name| timeout(ATTEMPT_TIME, tokio::net::lookup_host(name))));
        let check = |address: SocketAddr| async move {
            let name = address.to_string();
            let mut health = HealthClient::new(self.endpoint("", &name).ok()?.connect_lazy());
            let reply =
                timeout(ATTEMPT_TIME, health.check(HealthCheckRequest::default())).await.ok()?.ok()?;
            let ready = reply.get_ref().status() == ServingStatus::Serving;
            Some(Node { kind: kind.into(), name, ready, ..Default::default() })
        };
        let addresses: Vec<_> =
            found.await.into_iter().flatten().flatten().flatten().take(MAX_INSTANCES).collect();
        join_all(addresses.into_iter().map(check)).await.into_iter().flatten().collect()
    }

    /// At least one, each as `HOST:PORT`.
    fn checked(&self, flag: &str, addresses: &str) -> anyhow::Result<Vec<String>> {
        let checked = |address: &str| {
            self.endpoint(flag, address).map(|_| address.trim_start_matches("http://").to_owned())
        };
        addresses.split(',').map(str::trim).map(checked).collect()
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
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE))
    }
}
