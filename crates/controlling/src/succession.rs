//! Taking part among the instances: taking sessions over from those that are gone, and handing them over at a stop.

use std::sync::Arc;
use std::time::Duration;
use talkburst_machines::relay::Command;

use anyhow::anyhow;
use futures_util::{StreamExt, stream};
use talkburst_machines::Time;
use talkburst_service::grpc;
use talkburst_store::{Error, Keeper, Node, Whereabouts};
use tonic::Status;

use crate::owned::{Owned, store_status};
use crate::registry::Registry;

/// How many sessions are written at once.
const CONCURRENCY: usize = 64;
const PROBED_SESSIONS: usize = 16;
/// How long a takeover waits for the relay to say how far the floors have come.
const ASKING_TIME: Duration = Duration::from_millis(300);

impl Keeper for Registry {
    fn holds(&self, name: &str) -> bool {
        self.named(name).is_some()
    }

    async fn write_back(&self) -> Result<(), Error> {
        self.shared.directory.synchronise().await?;
        self.write_each(|owned| async move { owned.write_back().await }).await
    }

    async fn adopt(&self, name: &str, from: Node) -> Result<(), Error> {
        let naming = self.naming.read().await;
        if !self.holds(name)
            && let Some((lease, snapshot)) = self.shared.store.claim(name, from, Time::now()).await?
        {
            let link = self.shared.relays.get(snapshot.record.relay.as_deref());
            let asking = async { link?.call((lease.id, lease.epoch), vec![Command::Measure]).await };
            let seen = grpc::within(ASKING_TIME, asking).await.unwrap_or_default();
            let owned = self.insert(lease, snapshot, &seen.bursts);
            drop(naming);
            // Its former owner may have missed an edit.
            tokio::spawn(async move { owned.apply_directory(None).await });
        }
        Ok(())
    }

    async fn discard(&self, name: &str, from: Node) -> Result<(), Error> {
        let _naming = self.naming.read().await;
        if self.holds(name) { Ok(()) } else { self.shared.store.discard(name, from).await }
    }

    fn note_health(&self, health: Result<(), &Error>) {
        if health.is_err() {
            // Without Redis, only a relay can show that another instance has taken over.
            self.page("", PROBED_SESSIONS).iter().for_each(|owned| owned.probe());
        }
        match (self.reachable.set(health.is_ok()), health) {
            (true, Ok(())) if self.shared.store.disruptions() > 0 => tracing::info!("Redis is back"),
            (true, Err(error)) => tracing::warn!("{error}"),
            _ => {}
        }
    }
}

impl Registry {
    async fn write_each<F: Future<Output = Result<(), Error>>>(
        &self,
        write: impl Fn(Arc<Owned>) -> F,
    ) -> Result<(), Error> {
        let writes: Vec<F> = self.all().into_iter().map(write).collect();
        stream::iter(writes).buffer_unordered(CONCURRENCY).collect::<Vec<_>>().await.into_iter().collect()
    }

    /// Fails, with whom to ask instead, unless a session of this name is here or nowhere.
    pub(crate) async fn locate(&self, name: &str) -> Result<(), Status> {
        talkburst_api::check::name(name)?;
        let store = &self.shared.store;
        if self.process.stopping().is_cancelled() {
            return Err(grpc::refer(Status::unavailable("the controlling instance is stopping"), 0));
        } else if self.holds(name) || store.is_alone() {
            return Ok(());
        }
        match store.locate(name).await {
            _ if self.holds(name) => Ok(()),
            Ok(Whereabouts::Nowhere) => Ok(()),
            Ok(Whereabouts::With(owner)) => Err(elsewhere(name, owner)),
            Err(error) => Err(grpc::refer(store_status(error), 0)),
        }
    }

    /// Returns once this instance has taken over whatever was left without an owner.
    pub(crate) async fn take_part(self: &Arc<Self>, address: String) {
        let registry = self.clone();
        // Its state is stale by then. A supervisor starts it again.
        self.process.spawn(async move {
            let (shared, stop) = (&registry.shared, registry.process.stopping());
            let handing_over = async {
                stop.cancelled().await;
                registry
                    .hand_over()
                    .await
                    .unwrap_or_else(|error| tracing::warn!("stopping without handing over: {error}"));
            };
            let keeping = async {
                let error = shared.store.keep(&*registry, &address).await;
                // It has resigned, and is about to be done.
                if stop.is_cancelled() { std::future::pending().await } else { error }
            };
            tokio::select! {
                biased;
                () = shared.deposed.cancelled() => Err(anyhow!("another instance has taken over the relay")),
                () = handing_over => Ok(()),
                error = keeping => Err(error.into()),
            }
        });
        while !self.reachable.is_met() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Stores what is not yet stored, and then lets the others in.
    async fn hand_over(&self) -> Result<(), Error> {
        if self.shared.store.disruptions() > 0 {
            self.shared.directory.synchronise().await?;
        }
        self.write_each(|owned| async move { owned.store_the_rest().await }).await?;
        self.shared.store.resign().await
    }
}

pub(crate) fn elsewhere(name: &str, owner: Node) -> Status {
    grpc::refer(
        Status::unavailable(format!("the controlling instance that owns {name:?} does not answer")),
        owner.0,
    )
}
