//! Standing by, leading, and handing over. One instance leads for each Redis, and owns every session.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use talkburst_service::Process;
use talkburst_store::Store;
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;

use crate::registry::Registry;

const BACKLOG: u32 = 1024;

/// Returns once this instance leads, and whether it has stood by. The process fails if another takes over, or when `deposed` is cancelled.
///
/// Meanwhile its port is kept but refuses connections, which sends participating instances on to the leader.
pub(crate) async fn take_turn(
    store: &Store,
    listener: TcpListener,
    deposed: CancellationToken,
    process: &Process,
) -> anyhow::Result<(TcpListener, bool)> {
    let address = listener.local_addr()?;
    drop(listener);
    let context = || format!("cannot listen on {address} (--listen)");
    let socket = reserve(address).with_context(context)?;
    let mut has_stood_by = false;
    let stand_by = || {
        has_stood_by = true;
        tracing::info!("standing by: another controlling instance leads");
    };
    store.lead(stand_by).await;
    let (store, stop) = (store.clone(), process.stopping());
    // Its state is stale by then. A supervisor starts it again, to stand by.
    process.spawn(async move {
        tokio::select! {
            biased;
            () = stop.cancelled() => Ok(()),
            error = store.keep_leading() => Err(error.into()),
            () = deposed.cancelled() => Err(anyhow!("another controlling instance has taken over the relay")),
        }
    });
    Ok((socket.listen(BACKLOG).with_context(context)?, has_stood_by))
}

fn reserve(address: SocketAddr) -> std::io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address).map(|()| socket)
}

/// At a stop, stores what is not yet stored, and then lets the next instance in.
pub(crate) fn hand_over_at_stop(registry: Arc<Registry>) {
    registry.process.clone().spawn(async move {
        registry.process.stopping().cancelled().await;
        let handed_over = async {
            if registry.shared.store.disruptions() > 0 {
                registry.write_back().await?;
            }
            for owned in registry.all() {
                owned.store_the_rest().await?;
            }
            registry.shared.store.resign().await
        };
        handed_over.await.unwrap_or_else(|error| tracing::warn!("stopping without handing over: {error}"));
        Ok(())
    });
}
