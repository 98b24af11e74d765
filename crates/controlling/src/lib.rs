//! The Controlling PoC Function as a service: it owns sessions and their floors, and never touches RTP.

#![forbid(unsafe_code)]

mod api;
mod calls;
mod directory;
mod invitations;
mod membership;
mod messages;
mod moving;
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
use talkburst_service::Process;
use talkburst_tcp::Acceptor;
use talkburst_wire::sdp::Protocol;
use tokio::net::TcpListener;

pub use options::Options;

use registry::Registry;

/// How often old invitations are cleared away, and participants counted.
const CHORE_INTERVAL: Duration = Duration::from_secs(1);
/// How often the directory is looked at, in case the news of another instance's edit was lost.
const REFRESH_INTERVAL: Duration = Duration::from_millis(500);

/// Takes over the stored sessions that have no owner, and serves on `listener` until the process stops.
///
/// The process is ready once one of the relays at `relay` has answered. `emcs` is the EMCS service, if there is one.
pub async fn start(
    options: &Options,
    store: &talkburst_store::Options,
    relay: &str,
    emcs: Option<&str>,
    listener: TcpListener,
    process: &Process,
) -> anyhow::Result<()> {
    let store = store.open().await?;
    let address = options.tcp.unwrap_or(SocketAddr::new(listener.local_addr()?.ip(), 0));
    let acceptor =
        Acceptor::bind(address).await.with_context(|| format!("cannot listen on {address} (--tcp)"))?;
    let (spools, emcs) = (
        messages::Spools::new(options)?,
        emcs.map(|address| retrieval::Emcs::new(address, process)).transpose()?,
    );
    let file = options.directory.as_deref().map(directory::read_file).transpose()?;
    let shared = owned::Shared {
        deposed: Default::default(),
        relays: talkburst_service::relay::Relays::new(relay),
        directory: directory::Directory::load(store.clone()).await?,
        store,
        invitations: Default::default(),
        endings: Default::default(),
        acceptor,
        spools,
        emcs,
        options: options.clone(),
    };
    let registry = Registry::new(shared, process);
    talkburst_service::relay::attach(registry.clone(), registry.attached.clone(), process)?;
    let stop = process.stopping();
    if stop.run_until_cancelled(registry.take_part(listener.local_addr()?.to_string())).await.is_none() {
        return Ok(());
    }
    // An instance that joins others must not undo what the API has changed.
    let store = &registry.shared.store;
    let is_first = store.peers().iter().all(|peer| peer.0 > store.node());
    if let Some((path, file)) = options.directory.as_ref().zip(file).filter(|_| is_first) {
        registry
            .edit_directory(file)
            .await
            .map_err(|status| anyhow!("{}: {}", path.display(), status.message()))?;
    }
    let refreshed = registry.clone();
    process.spawn_until_stop(async move {
        loop {
            tokio::time::sleep(REFRESH_INTERVAL).await;
            drop(refreshed.refresh().await);
        }
    });
    process.spawn_until_stop(registry.clone().watch_recorders());
    let swept = registry.clone();
    process.spawn_until_stop(async move {
        loop {
            tokio::time::sleep(CHORE_INTERVAL).await;
            swept.shared.invitations.sweep(Time::now());
            let participants = swept
                .all()
                .iter()
                .map(|owned| owned.read(|session| session.participants().len() as u64))
                .sum();
            swept.participants.store(participants, std::sync::atomic::Ordering::Relaxed);
        }
    });
    process.spawn_until_stop(take_connections(registry.clone()));
    let api = api::Api(registry.clone());
    let routes = talkburst_api::routes(api.clone())
        .add_service(talkburst_api::internal::instance_server::InstanceServer::new(api));
    process.serve_grpc(
        (listener, talkburst_service::grpc::Callers::Services),
        routes,
        talkburst_api::SERVICES,
        talkburst_api::v1::DESCRIPTORS,
        &[&registry.attached, &registry.reachable],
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
