//! One exchange: opening it in its relay, rebuilding it there, and moving it to another.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_machines::ParticipantId;
use talkburst_machines::relay::{BridgeCommand, Command, Reply};
use talkburst_service::relay::Link;
use talkburst_store::Lease;
use tokio::sync::mpsc;
use tonic::Status;

use super::Hub;
use super::keeping::Stored;
use crate::subscriber::Event;

/// How often an exchange is looked at, to be closed if it is empty.
const IDLE_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How many users are rebuilt at once. One who waits for the Controlling Function must not hold up the others.
const CONCURRENCY: usize = 256;

pub(crate) struct Exchange {
    pub(crate) hub: Arc<Hub>,
    pub(super) lease: Lease,
    /// Its relay, and that one's RTP ports in the order in which uplinks take them.
    place: Mutex<(String, VecDeque<u16>)>,
    last_id: AtomicU32,
    /// Where the reports of each line go.
    pub(crate) lines: Mutex<HashMap<ParticipantId, mpsc::Sender<Event>>>,
    /// Held from `Open` to `Sweep`.
    pub(super) rebuilding: tokio::sync::Mutex<()>,
    pub(super) stored: Stored,
}

impl Exchange {
    pub(super) fn new(hub: Arc<Hub>, lease: Lease, relay: String, last_id: u32) -> Self {
        let (lines, rebuilding, stored) = Default::default();
        Self {
            hub,
            lease,
            place: (relay, VecDeque::new()).into(),
            last_id: last_id.into(),
            lines,
            rebuilding,
            stored,
        }
    }

    /// Names it to the relay and to the Controlling Function. Never 0.
    pub(crate) fn trunk(&self) -> u64 {
        self.lease.id.0
    }

    pub(crate) fn relay(&self) -> String {
        self.place.lock().0.clone()
    }

    pub(crate) fn link(&self) -> Result<Arc<Link>, Status> {
        self.hub.relays.get(Some(&self.relay()))
    }

    /// For a line, an uplink or a user.
    pub(crate) fn next_id(&self) -> ParticipantId {
        ParticipantId(self.last_id.fetch_add(1, Relaxed).wrapping_add(1))
    }

    /// A Controlling Function needs a port of its own for each of its legs that ends at one of ours, so uplinks are
    /// spread over them all.
    pub(crate) fn next_port(&self) -> Result<u16, Status> {
        let ports = &mut self.place.lock().1;
        let port = ports
            .pop_front()
            .ok_or_else(|| Status::unavailable("the Participating Function's relay has not answered yet"))?;
        ports.push_back(port);
        Ok(port)
    }

    /// Sends a batch if the relay is there. If not, the rebuild will make up for it.
    pub(crate) fn tell(&self, commands: impl IntoIterator<Item = BridgeCommand>) {
        let commands: Vec<_> = commands.into_iter().map(Command::Bridge).collect();
        if !commands.is_empty()
            && let Ok(link) = self.link()
        {
            link.send((self.lease.id, self.lease.epoch), commands);
        }
    }

    /// Sends a batch, and waits until it has been carried out.
    pub(crate) async fn ask(&self, commands: Vec<BridgeCommand>) -> Result<Reply, Status> {
        self.ask_at(&*self.link()?, commands).await
    }

    async fn ask_at(&self, link: &Link, commands: Vec<BridgeCommand>) -> Result<Reply, Status> {
        link.call((self.lease.id, self.lease.epoch), commands.into_iter().map(Command::Bridge).collect())
            .await
    }

    fn is_open(&self) -> bool {
        !self.place.lock().1.is_empty()
    }
}

impl Hub {
    /// Opens an exchange that is new to this instance. The caller must hold none of its subscribers.
    pub(super) async fn open(&self, exchange: &Exchange) -> Result<(), Status> {
        if !exchange.is_open() {
            let _rebuilding = exchange.rebuilding.lock().await;
            if !exchange.is_open() {
                self.rebuild_in(exchange, &*exchange.link()?).await?;
            }
        }
        Ok(())
    }

    /// Puts an exchange into this relay, which may hold anything of it, with `rebuilding` held.
    pub(super) async fn rebuild_in(&self, exchange: &Exchange, link: &Link) -> Result<(), Status> {
        let ports = exchange.ask_at(link, vec![BridgeCommand::Open]).await?.ports;
        *exchange.place.lock() = (link.name.clone(), ports.into());
        let mut rebuilding = tokio::task::JoinSet::new();
        for user in self.users_of(exchange) {
            if rebuilding.len() >= CONCURRENCY {
                rebuilding.join_next().await;
            }
            rebuilding.spawn(async move { user.lock().await.rebuild().await });
        }
        rebuilding.join_all().await;
        exchange.ask_at(link, vec![BridgeCommand::Sweep]).await.map(drop)
    }

    /// Keeps an exchange in a relay that works, until it has no users.
    pub(super) async fn tend(self: Arc<Self>, exchange: Arc<Exchange>) {
        drop(self.open(&exchange).await);
        loop {
            let relay = exchange.relay();
            if tokio::time::timeout(IDLE_INTERVAL, self.relays.eviction(Some(&relay))).await.is_ok() {
                if let Err(status) = self.move_on(&exchange).await {
                    tracing::debug!("cannot move an exchange off {relay}: {}", status.message());
                    tokio::time::sleep(RETRY_INTERVAL).await;
                }
            } else if self.remove_if_empty(&exchange) {
                exchange.tell([BridgeCommand::Close]);
                return exchange.forget().await;
            }
        }
    }

    fn remove_if_empty(&self, exchange: &Exchange) -> bool {
        let mut contents = self.contents.lock();
        contents.users.values().all(|user| user.exchange.trunk() != exchange.trunk())
            && contents.exchanges.remove(&exchange.lease.name).is_some()
    }

    async fn move_on(&self, exchange: &Exchange) -> Result<(), Status> {
        let _rebuilding = exchange.rebuilding.lock().await;
        // An owner that has been replaced must not open it in a relay that has never heard of its successor.
        if self.store.as_ref().is_some_and(|store| !store.is_certain()) {
            return Err(Status::unavailable("Redis is away"));
        }
        let (old, new) = (exchange.link(), self.relays.choose(self.users_of(exchange).len())?);
        if new.name == exchange.relay() {
            return Err(Status::unavailable("there is no other relay"));
        }
        let moved = self.rebuild_in(exchange, &new).await;
        if let Some(old) = old.ok().filter(|old| old.name != exchange.relay()) {
            drop(exchange.ask_at(&old, vec![BridgeCommand::Close]).await);
        }
        moved
    }
}
