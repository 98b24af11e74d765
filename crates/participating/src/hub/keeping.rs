//! Exchanges in the store: writing them, taking them over from an instance that is gone, and handing them over.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use talkburst_service::Readiness;
use talkburst_store::{Error, Keeper, Node, Store};

use super::{Exchange, Hub};
use crate::subscriber::{Record, Subscriber};

/// How many ids a former owner may have used in the relay without storing them.
const UNSTORED_IDS: u32 = 1 << 16;
/// How many users' homes are written at once.
const CONCURRENCY: usize = 64;

/// This is a format: rename nothing.
#[derive(Serialize, Deserialize)]
struct ExchangeRecord {
    relay: String,
}

/// What the store is to have of an exchange.
#[derive(Default)]
pub(super) struct Stored {
    /// Kept here, so that writing back waits for no subscriber.
    users: Mutex<BTreeMap<u32, Record>>,
    /// The store has the exchange, and every change since.
    is_current: AtomicBool,
    /// Shared by the writes of single users.
    writing: tokio::sync::RwLock<()>,
}

impl Exchange {
    /// Stores a user, or removes it. If Redis is away, it is written back later.
    pub(crate) async fn store_user(&self, place: u32, record: impl FnOnce() -> Option<Record>) {
        let Some(store) = &self.hub.store else { return };
        let (record, writing) = (record(), self.stored.writing.read().await);
        {
            let mut users = self.stored.users.lock();
            if users.get(&place) == record.as_ref() {
                return;
            }
            users.remove(&place);
            users.extend(record.clone().map(|record| (place, record)));
        }
        let written = store
            .write_user(&self.lease, &ExchangeRecord { relay: self.relay() }, place, record.as_ref())
            .await;
        self.stored.is_current.fetch_and(written.is_ok(), Relaxed);
        drop(writing);
        if written == Err(Error::Missing) {
            drop(self.store_if_behind(store).await);
        }
    }

    pub(super) async fn store_if_behind(&self, store: &Store) -> Result<(), Error> {
        if !self.stored.is_current.load(Relaxed) {
            let _writing = self.stored.writing.write().await;
            let users = self.stored.users.lock().clone();
            store.restore_exchange(&self.lease, &ExchangeRecord { relay: self.relay() }, &users).await?;
            self.stored.is_current.store(true, Relaxed);
        }
        Ok(())
    }

    /// If this fails, the store's next sweep does it.
    pub(super) async fn forget(&self) {
        if let Some(store) = &self.hub.store {
            drop(store.delete(&self.lease).await);
        }
    }
}

/// A hub that has a store.
struct Keeping(Arc<Hub>, Store, Readiness);

impl Keeper for Keeping {
    fn holds(&self, name: &str) -> bool {
        self.0.contents.lock().exchanges.contains_key(name)
    }

    async fn write_back(&self) -> Result<(), Error> {
        for exchange in self.0.exchanges() {
            exchange.stored.is_current.store(false, Relaxed);
            exchange.store_if_behind(&self.1).await?;
            let users: Vec<String> =
                exchange.stored.users.lock().values().map(|record| record.user.clone()).collect();
            let (store, name) = (&self.1, exchange.lease.name.as_str());
            let settle = |user: String| async move {
                store.move_home(&user, store.home(&user).await?.as_deref(), Some(name)).await
            };
            let outcomes: Vec<_> =
                stream::iter(users).map(settle).buffer_unordered(CONCURRENCY).collect().await;
            outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        }
        Ok(())
    }

    async fn adopt(&self, name: &str, from: Node) -> Result<(), Error> {
        let Some((lease, ExchangeRecord { relay }, mut users)) =
            self.1.claim_exchange::<_, Record>(name, from).await?
        else {
            return Ok(());
        };
        let last_id =
            users.iter().flat_map(|(&place, record)| record.ids().chain([place])).max().unwrap_or(0);
        let (hub, mut contents) = (&self.0, self.0.contents.lock());
        users.retain(|_, record| !contents.users.contains_key(&record.user));
        let exchange = Exchange::new(hub.clone(), lease, relay, last_id.wrapping_add(UNSTORED_IDS));
        exchange.stored.users.lock().clone_from(&users);
        let exchange = hub.add_exchange(&mut contents, exchange);
        for (place, record) in users {
            let user = hub.add_user(&mut contents, &exchange, |events| {
                Subscriber::restore(exchange.clone(), place, record, events)
            });
            // It must not act before the relay knows its new owner.
            let (hub, exchange) = (hub.clone(), exchange.clone());
            tokio::spawn(async move {
                drop(hub.open(&exchange).await);
                user.changed.notify_one();
            });
        }
        Ok(())
    }

    async fn discard(&self, name: &str, from: Node) -> Result<(), Error> {
        if self.holds(name) { Ok(()) } else { self.1.discard(name, from).await }
    }

    fn note_health(&self, health: Result<(), &Error>) {
        // Later on, the Controlling Function's readiness says whether Redis is there.
        if health.is_ok() {
            self.2.set(true);
        }
        let peers = self.1.peers();
        let is_gone = |node: &Node| peers.iter().all(|peer| peer.0 != *node);
        self.0.peers.lock().extract_if(|node, _| is_gone(node)).for_each(|(_, peer)| peer.lost.cancel());
    }
}

impl Hub {
    /// Takes part among the participating instances, which reach this one at `address`.
    pub(crate) fn take_part(&self, address: String) {
        let Some((hub, store)) = self.this.upgrade().zip(self.store.clone()) else { return };
        let (keeping, stop) = (
            Keeping(hub, store, self.process.requires("the other participating instances")),
            self.process.stopping(),
        );
        // One that was given up fails, since its state is stale. A supervisor starts it again.
        self.process.spawn(async move {
            let handing_over = async {
                stop.cancelled().await;
                keeping
                    .hand_over()
                    .await
                    .unwrap_or_else(|error| tracing::warn!("stopping without handing over: {error}"));
            };
            let taking_part = async {
                let error = keeping.1.keep(&keeping, &address).await;
                if stop.is_cancelled() { std::future::pending().await } else { error }
            };
            tokio::select! {
                () = handing_over => Ok(()),
                error = taking_part => Err(error.into()),
            }
        });
    }
}

impl Keeping {
    async fn hand_over(&self) -> Result<(), Error> {
        for exchange in self.0.exchanges() {
            drop(exchange.stored.writing.write().await);
            exchange.store_if_behind(&self.1).await?;
        }
        self.1.resign().await
    }
}
