//! The Controlling PoC Function as a service: it owns sessions and their floors, and never touches RTP.

#![forbid(unsafe_code)]

mod api;
mod calls;
mod directory;
mod invitations;
mod membership;
mod messages;
mod options;
mod owned;
mod poc_box;
mod registry;
mod retrieval;
mod rtsp;
mod succession;
mod view;
mod watchers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use talkburst_machines::Time;
use talkburst_service::{Process, Readiness};
use talkburst_store::Store;
use talkburst_tcp::Acceptor;
use talkburst_wire::sdp::Protocol;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

pub use options::Options;

use registry::Registry;

/// How often old invitations are cleared away.
const CHORE_INTERVAL: Duration = Duration::from_secs(1);
/// How often the store is checked. Until it has been written back, a crash would lose what it has lost.
const STORE_CHECK_INTERVAL: Duration = Duration::from_millis(250);
const PROBED_SESSIONS: usize = 16;

/// Waits until no other instance leads, takes over the stored sessions, and serves on `listener` until the process stops.
///
/// The process is ready once the relay at `relay` has answered. `emcs` is the EMCS service, if there is one.
pub async fn start(
    options: &Options,
    relay: &str,
    emcs: Option<&str>,
    listener: TcpListener,
    process: &Process,
) -> anyhow::Result<()> {
    let channel = process.channel("--relay", relay)?;
    let ca = options.redis_ca.as_deref().map(talkburst_service::text::read).transpose()?;
    let store = match &options.redis {
        Some(url) => Store::redis(url, ca.as_deref()).await?,
        None => Store::memory(),
    };
    let address = options.tcp.unwrap_or(SocketAddr::new(listener.local_addr()?.ip(), 0));
    let acceptor =
        Acceptor::bind(address).await.with_context(|| format!("cannot listen on {address} (--tcp)"))?;
    // A fault in the options should show now, and not at a takeover.
    let (spools, emcs) = (
        messages::Spools::new(options)?,
        emcs.map(|address| retrieval::Emcs::new(address, process)).transpose()?,
    );
    let file = options.directory.as_deref().map(directory::read_file).transpose()?;
    let deposed = CancellationToken::new();
    let (listener, has_stood_by) = succession::take_turn(&store, listener, deposed.clone(), process).await?;
    let shared = owned::Shared {
        deposed,
        link: talkburst_service::relay::Link::new(relay),
        directory: directory::Directory::load(store.clone()).await?,
        store,
        invitations: Default::default(),
        endings: Default::default(),
        acceptor,
        spools,
        emcs,
        options: options.clone(),
    };
    let registry = Registry::load(shared, process).await?;
    succession::hand_over_at_stop(registry.clone());
    // A takeover must not undo what the API has changed.
    if let Some((path, file)) = options.directory.as_ref().zip(file).filter(|_| !has_stood_by) {
        registry
            .edit_directory(file)
            .await
            .map_err(|status| anyhow!("{}: {}", path.display(), status.message()))?;
    }
    let (attached, reachable) = (process.requires("the relay"), process.requires("Redis"));
    reachable.set(true);
    process.spawn_until_stop(talkburst_service::relay::keep_attached(
        registry.clone(),
        channel,
        attached.clone(),
    ));
    process.spawn_until_stop(follow_store(registry.clone(), reachable.clone()));
    process.spawn_until_stop(registry.clone().watch_recorders());
    let shared = registry.shared.clone();
    process.spawn_until_stop(async move {
        loop {
            tokio::time::sleep(CHORE_INTERVAL).await;
            shared.invitations.sweep(Time::now());
        }
    });
    process.spawn_until_stop(take_connections(registry.clone()));
    let routes = talkburst_api::routes(api::Api(registry));
    process.serve_grpc(
        (listener, talkburst_service::grpc::Callers::Services),
        routes,
        talkburst_api::SERVICES,
        talkburst_api::v1::DESCRIPTORS,
        &[&attached, &reachable],
    )
}

async fn take_connections(registry: Arc<Registry>) {
    let shared = registry.shared.clone();
    let handle = move |accepted: talkburst_tcp::Accepted| {
        let registry = registry.clone();
        async move {
            match accepted.protocol {
                Protocol::Msrp => messages::serve(&registry, accepted).await,
                Protocol::Rtsp => rtsp::serve(&registry, accepted).await,
            }
        }
    };
    shared.acceptor.serve(handle).await;
}

/// Redis may come back empty, or from an old snapshot, so after any disruption everything is written again.
async fn follow_store(registry: Arc<Registry>, reachable: Readiness) {
    let (store, mut whole_at) = (&registry.shared.store, 0);
    loop {
        tokio::time::sleep(STORE_CHECK_INTERVAL).await;
        let (mut result, disruptions) = (store.ping().await, store.disruptions());
        if result.is_ok() && whole_at != disruptions {
            result = registry.write_back().await.inspect(|()| whole_at = disruptions);
        }
        if result.is_err() {
            // Without Redis, only the relay can show that another instance has taken over.
            for owned in registry.page("", PROBED_SESSIONS) {
                registry.shared.link.send((owned.lease.id, owned.lease.epoch), Vec::new());
            }
        }
        match (reachable.set(result.is_ok()), result) {
            (true, Ok(())) => tracing::info!("Redis is back"),
            (true, Err(error)) => tracing::warn!("{error}"),
            (false, _) => {}
        }
    }
}
