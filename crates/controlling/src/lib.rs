//! The Controlling PoC Function as a service: it owns sessions and their floors, and never touches RTP.

#![forbid(unsafe_code)]

mod api;
mod link;
mod membership;
mod owned;
mod registry;
mod view;
mod watchers;

use std::sync::Arc;
use std::time::Duration;

use talkburst_api::v1::sessions_server::{self, SessionsServer};
use talkburst_service::{Process, Readiness};
use talkburst_store::Store;
use tokio::net::TcpListener;
use tonic::service::Routes;

use registry::Registry;

/// How often readiness asks whether the store is there.
const PING_INTERVAL: Duration = Duration::from_secs(1);

/// Where sessions are kept.
#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "controlling")]
pub struct Options {
    /// Keep sessions in this Redis, so that they outlive the process [default: in memory]
    #[arg(long, env = "TALKBURST_REDIS", value_name = "URL", hide_env_values = true)]
    pub redis: Option<String>,
}

/// Takes over the stored sessions, and serves on `listener` until the process stops.
///
/// The process is ready once the relay at `relay` has answered.
pub async fn start(
    options: &Options,
    relay: &str,
    listener: TcpListener,
    process: &Process,
) -> anyhow::Result<()> {
    let channel = talkburst_service::grpc::channel("--relay", relay)?;
    let store = match &options.redis {
        Some(url) => Store::redis(url).await?,
        None => Store::memory(),
    };
    let registry = Arc::new(Registry::new(store.clone(), relay, process));
    registry.load().await?;
    let (attached, reachable) = (process.requires("the relay"), process.requires("Redis"));
    reachable.set(true);
    process.spawn_until_stop(link::keep_attached(registry.clone(), channel, attached.clone()));
    process.spawn_until_stop(follow_store(store, reachable.clone()));

    let sessions =
        SessionsServer::new(api::Api(registry)).max_decoding_message_size(talkburst_api::MAX_REQUEST_SIZE);
    process.serve_grpc(
        listener,
        Routes::new(sessions),
        &[sessions_server::SERVICE_NAME],
        talkburst_api::v1::DESCRIPTORS,
        &[&attached, &reachable],
    )
}

async fn follow_store(store: Store, reachable: Readiness) {
    loop {
        tokio::time::sleep(PING_INTERVAL).await;
        let result = store.ping().await;
        match (reachable.set(result.is_ok()), result) {
            (true, Ok(())) => tracing::info!("Redis is back"),
            (true, Err(error)) => tracing::warn!("{error}"),
            (false, _) => {}
        }
    }
}
