//! This instance's exchanges in the relays, and the way to each subscriber in them.

mod exchange;
mod homes;
mod keeping;

use std::collections::{BTreeMap, HashMap};
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_machines::relay::{Notice, Report};
use talkburst_machines::{SessionId, Time};
use talkburst_service::Process;
use talkburst_service::relay::{Link, Owner, Relays};
use talkburst_store::{Lease, Node, Store};
use tokio::sync::{Notify, OwnedMutexGuard, mpsc};
use tonic::Status;

pub(crate) use exchange::Exchange;
pub(crate) use homes::Home;

use crate::Options;
use crate::splice::Splices;
use crate::subscriber::{Event, Subscriber};
use crate::upstream::{Controlling, Upstream};

const MAX_SUBSCRIBERS: usize = 100_000;
/// How many events may wait for one subscriber. Beyond that its client's datagrams are dropped, and it repeats them.
const EVENT_QUEUE: usize = 64;

pub(crate) struct Hub {
    pub(crate) options: Options,
    pub(crate) controlling: Controlling,
    pub(crate) relays: Relays,
    pub(crate) splices: Arc<Splices>,
    pub(crate) process: Process,
    /// Absent without Redis.
    pub(crate) store: Option<Store>,
    contents: Mutex<Contents>,
    peers: Mutex<HashMap<Node, Upstream>>,
    this: Weak<Self>,
}

#[derive(Default)]
struct Contents {
    /// Usually one in each relay, and also those that were taken over.
    exchanges: BTreeMap<String, Arc<Exchange>>,
    users: HashMap<String, Arc<User>>,
}

struct User {
    subscriber: Arc<tokio::sync::Mutex<Subscriber>>,
    exchange: Arc<Exchange>,
    changed: Notify,
}

/// A subscriber, held for the whole of a change. Only that user's other changes wait for it.
pub(crate) struct Locked(OwnedMutexGuard<Subscriber>, Arc<User>);

impl User {
    async fn lock(self: Arc<Self>) -> Locked {
        Locked(self.subscriber.clone().lock_owned().await, self)
    }
}

impl Deref for Locked {
    type Target = Subscriber;

    fn deref(&self) -> &Subscriber {
        &self.0
    }
}

impl DerefMut for Locked {
    fn deref_mut(&mut self) -> &mut Subscriber {
        &mut self.0
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        self.1.changed.notify_one();
    }
}

impl Hub {
    pub(crate) fn new(
        options: Options,
        controlling: Controlling,
        relays: &str,
        splices: Arc<Splices>,
        store: Option<Store>,
        process: &Process,
    ) -> Arc<Self> {
        let hub = Arc::new_cyclic(|this| Self {
            options,
            controlling,
            relays: Relays::new(relays),
            splices,
            process: process.clone(),
            store,
            contents: Mutex::default(),
            peers: Mutex::default(),
            this: this.clone(),
        });
        let counted = Arc::downgrade(&hub);
        (process.meter().u64_observable_gauge("talkburst.participating.users"))
            .with_description("Users with the Participating Function in their media path")
            .with_callback(move |metric| {
                counted.upgrade().into_iter().for_each(|hub| metric.observe(hub.count() as u64, &[]))
            })
            .build();
        hub
    }

    pub(crate) fn count(&self) -> usize {
        self.contents.lock().users.len()
    }

    fn serves(&self, user: &str) -> bool {
        self.contents.lock().users.contains_key(user)
    }

    fn exchanges(&self) -> Vec<Arc<Exchange>> {
        self.contents.lock().exchanges.values().cloned().collect()
    }

    fn users_of(&self, exchange: &Exchange) -> Vec<Arc<User>> {
        self.contents
            .lock()
            .users
            .values()
            .filter(|user| user.exchange.trunk() == exchange.trunk())
            .cloned()
            .collect()
    }

    /// A user's subscriber, which is made if need be and goes once it holds nothing.
    pub(crate) async fn subscriber(self: &Arc<Self>, address: &str) -> Result<Locked, Status> {
        loop {
            let user = self.user(address)?;
            self.open(&user.exchange).await?;
            let mut locked = user.clone().lock().await;
            if self.contents.lock().users.get(address).is_some_and(|present| Arc::ptr_eq(present, &user)) {
                if locked.is_empty() {
                    self.claim_home(address, &user.exchange).await?;
                }
                locked.follow_exchange().await;
                return Ok(locked);
            }
        }
    }

    fn user(self: &Arc<Self>, address: &str) -> Result<Arc<User>, Status> {
        let mut contents = self.contents.lock();
        if let Some(user) = contents.users.get(address) {
            return Ok(user.clone());
        } else if contents.users.len() >= MAX_SUBSCRIBERS {
            return Err(Status::resource_exhausted(format!(
                "the Participating Function serves {MAX_SUBSCRIBERS} users already"
            )));
        }
        let relay = self.relays.choose(1)?.name.clone();
        let present = contents.exchanges.values().find(|exchange| exchange.relay() == relay).cloned();
        let exchange = present.unwrap_or_else(|| {
            let trunk = rand::random::<u64>().max(1);
            let lease = Lease::new(format!("{trunk:016x}"), SessionId(trunk), Time::now());
            self.add_exchange(&mut contents, Exchange::new(self.clone(), lease, relay, 0))
        });
        let place = exchange.next_id().0;
        Ok(self.add_user(&mut contents, &exchange, |events| {
            Subscriber::new(exchange.clone(), place, address, events)
        }))
    }

    fn add_exchange(self: &Arc<Self>, contents: &mut Contents, exchange: Exchange) -> Arc<Exchange> {
        let exchange = Arc::new(exchange);
        contents.exchanges.insert(exchange.lease.name.clone(), exchange.clone());
        self.process.spawn_until_stop(self.clone().tend(exchange.clone()));
        exchange
    }

    fn add_user(
        self: &Arc<Self>,
        contents: &mut Contents,
        exchange: &Arc<Exchange>,
        make: impl FnOnce(mpsc::Sender<Event>) -> Subscriber,
    ) -> Arc<User> {
        let (sender, events) = mpsc::channel(EVENT_QUEUE);
        let subscriber = make(sender);
        let address = subscriber.user.clone();
        let user = Arc::new(User {
            subscriber: Arc::new(subscriber.into()),
            exchange: exchange.clone(),
            changed: Notify::new(),
        });
        contents.users.insert(address.clone(), user.clone());
        self.process.spawn_until_stop(self.clone().serve(address, user.clone(), events));
        user
    }

    /// Gives a subscriber its events and its timers.
    async fn serve(self: Arc<Self>, address: String, user: Arc<User>, mut events: mpsc::Receiver<Event>) {
        // Whoever has made it may fail before it holds anything.
        let mut deadline = Some(Time::now() + Duration::from_secs(10));
        loop {
            let wait = deadline.map_or(Duration::MAX, |deadline| deadline.since(Time::now()));
            let event = tokio::select! {
                event = events.recv() => event,
                () = user.changed.notified() => None,
                () = tokio::time::sleep(wait) => None,
            };
            let mut subscriber = user.subscriber.lock().await;
            subscriber.follow_exchange().await;
            if let Some(event) = event {
                subscriber.handle(event).await;
            }
            subscriber.settle().await;
            subscriber.store().await;
            if subscriber.is_empty() {
                self.give_up_home(&address, &user.exchange).await;
                return drop(self.contents.lock().users.remove(&address));
            }
            deadline = subscriber.deadline();
        }
    }
}

impl Owner for Hub {
    fn relays(&self) -> &Relays {
        &self.relays
    }

    fn uses(&self, relay: &str) -> bool {
        self.exchanges().iter().any(|exchange| exchange.relay() == relay)
    }

    async fn rebuild(&self, link: &Link) -> Result<(), Status> {
        for exchange in self.exchanges() {
            let _rebuilding = exchange.rebuilding.lock().await;
            if exchange.relay() == link.name {
                self.rebuild_in(&exchange, link).await?;
            }
        }
        Ok(())
    }

    fn handle_notice(&self, link: &Link, trunk: SessionId, notice: Notice) {
        let (line, event) = match notice {
            Notice::Report(Report::Control { participant, datagram, .. }) => {
                (participant, Event::Datagram(participant, datagram, Time::now()))
            }
            Notice::Report(Report::Rekeyed(line, _)) => (line, Event::Rekeyed(line)),
            _ => return,
        };
        let exchange = self
            .exchanges()
            .into_iter()
            .find(|exchange| exchange.lease.id == trunk && exchange.relay() == link.name);
        exchange.and_then(|exchange| exchange.lines.lock().get(&line).map(|events| events.try_send(event)));
    }
}
