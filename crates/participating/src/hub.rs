//! What the subscribers share: the exchange in the relay, and the way to each of them.

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;
use talkburst_machines::relay::{BridgeCommand, Command, Notice, Reply, Report};
use talkburst_machines::{ParticipantId, SessionId, Time};
use talkburst_service::Process;
use talkburst_service::relay::{Link, Owner};
use tokio::sync::{Notify, OwnedMutexGuard, mpsc};
use tonic::Status;

use crate::Options;
use crate::splice::Splices;
use crate::subscriber::{Event, Subscriber};
use crate::upstream::Upstream;

const MAX_SUBSCRIBERS: usize = 100_000;
/// How many events may wait for one subscriber. Beyond that its client's datagrams are dropped, and it repeats them.
const EVENT_QUEUE: usize = 64;

pub(crate) struct Hub {
    pub(crate) options: Options,
    pub(crate) controlling: Upstream,
    pub(crate) link: Link,
    pub(crate) splices: Arc<Splices>,
    pub(crate) process: Process,
    /// Names this instance's exchange to the relay, and its trunk to the Controlling Function. Never 0.
    pub(crate) trunk: u64,
    last_id: AtomicU32,
    /// The exchange's RTP ports, in the order in which uplinks take them.
    ports: Mutex<std::collections::VecDeque<u16>>,
    users: Mutex<HashMap<String, Arc<User>>>,
    /// Where the reports of each Pre-established Session's line go.
    pub(crate) lines: Mutex<HashMap<ParticipantId, mpsc::Sender<Event>>>,
}

struct User {
    subscriber: Arc<tokio::sync::Mutex<Subscriber>>,
    changed: Notify,
}

/// A subscriber, held for the whole of a change. Only that user's other changes wait for it.
pub(crate) struct Locked(OwnedMutexGuard<Subscriber>, Arc<User>);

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
        controlling: Upstream,
        relay: &str,
        splices: Arc<Splices>,
        process: &Process,
    ) -> Arc<Self> {
        let hub = Arc::new(Self {
            options,
            controlling,
            link: Link::new(relay),
            splices,
            process: process.clone(),
            trunk: rand::random::<u64>().max(1),
            last_id: AtomicU32::new(0),
            ports: Mutex::default(),
            users: Mutex::default(),
            lines: Mutex::default(),
        });
        let counted = Arc::downgrade(&hub);
        (process.meter().u64_observable_gauge("talkburst.participating.users"))
            .with_description("Users with the Participating Function in their media path")
            .with_callback(move |metric| {
                counted
                    .upgrade()
                    .into_iter()
                    .for_each(|hub| metric.observe(hub.users.lock().len() as u64, &[]))
            })
            .build();
        hub
    }

    /// For a line or an uplink.
    pub(crate) fn next_id(&self) -> ParticipantId {
        ParticipantId(self.last_id.fetch_add(1, Relaxed).wrapping_add(1))
    }

    /// A Controlling Function needs a port of its own for each of its legs that ends at one of ours, so uplinks are
    /// spread over them all.
    pub(crate) fn next_port(&self) -> Result<u16, Status> {
        let mut ports = self.ports.lock();
        let port = ports
            .pop_front()
            .ok_or_else(|| Status::unavailable("the Participating Function's relay has not answered yet"))?;
        ports.push_back(port);
        Ok(port)
    }

    /// Sends a batch if the relay is there. If not, the rebuild will make up for it.
    pub(crate) fn tell(&self, commands: impl IntoIterator<Item = BridgeCommand>) {
        let commands: Vec<_> = commands.into_iter().map(Command::Bridge).collect();
        if !commands.is_empty() {
            self.link.send((SessionId(self.trunk), 0), commands);
        }
    }

    /// Sends a batch, and waits until it has been carried out.
    pub(crate) async fn ask(&self, commands: Vec<BridgeCommand>) -> Result<Reply, Status> {
        self.link.call((SessionId(self.trunk), 0), commands.into_iter().map(Command::Bridge).collect()).await
    }

    pub(crate) fn serves(&self, user: &str) -> bool {
        self.users.lock().contains_key(user)
    }

    /// A user's subscriber, which is made if need be and goes once it holds nothing.
    pub(crate) async fn subscriber(self: &Arc<Self>, address: &str) -> Result<Locked, Status> {
        loop {
            let user = self.user(address)?;
            let locked = Locked(user.subscriber.clone().lock_owned().await, user.clone());
            if self.users.lock().get(address).is_some_and(|present| Arc::ptr_eq(present, &user)) {
                return Ok(locked);
            }
        }
    }

    fn user(self: &Arc<Self>, address: &str) -> Result<Arc<User>, Status> {
        let mut users = self.users.lock();
        if let Some(user) = users.get(address) {
            return Ok(user.clone());
        } else if users.len() >= MAX_SUBSCRIBERS {
            return Err(Status::resource_exhausted(format!(
                "the Participating Function serves {MAX_SUBSCRIBERS} users already"
            )));
        }
        let (sender, events) = mpsc::channel(EVENT_QUEUE);
        let subscriber = Arc::new(Subscriber::new(self.clone(), address, sender).into());
        let user = Arc::new(User { subscriber, changed: Notify::new() });
        users.insert(address.to_owned(), user.clone());
        self.process.spawn_until_stop(self.clone().serve(address.to_owned(), user.clone(), events));
        Ok(user)
    }

    /// Gives a subscriber its events and its timers.
    async fn serve(self: Arc<Self>, address: String, user: Arc<User>, mut events: mpsc::Receiver<Event>) {
        let mut deadline = None::<Time>;
        loop {
            let wait = deadline.map_or(std::time::Duration::MAX, |deadline| deadline.since(Time::now()));
            let event = tokio::select! {
                event = events.recv() => event,
                () = user.changed.notified() => None,
                () = tokio::time::sleep(wait) => None,
            };
            let mut subscriber = user.subscriber.lock().await;
            if let Some(event) = event {
                subscriber.handle(event).await;
            }
            subscriber.settle().await;
            if subscriber.is_empty() {
                return drop(self.users.lock().remove(&address));
            }
            deadline = subscriber.deadline();
        }
    }
}

impl Owner for Hub {
    fn link(&self) -> &Link {
        &self.link
    }

    async fn rebuild(&self) -> Result<(), Status> {
        *self.ports.lock() = self.ask(vec![BridgeCommand::Open]).await?.ports.into();
        let users: Vec<_> = self.users.lock().values().cloned().collect();
        let mut rebuilding = tokio::task::JoinSet::new();
        for user in users {
            // One user who waits for the Controlling Function must not hold up the others.
            if rebuilding.len() >= 256 {
                rebuilding.join_next().await;
            }
            rebuilding.spawn(async move {
                Locked(user.subscriber.clone().lock_owned().await, user).rebuild().await
            });
        }
        rebuilding.join_all().await;
        Ok(())
    }

    fn handle_notice(&self, _: SessionId, notice: Notice) {
        if let Notice::Report(Report::Control { participant, datagram, .. }) = notice
            && let Some(events) = self.lines.lock().get(&participant)
        {
            drop(events.try_send(Event::Datagram(participant, datagram, Time::now())));
        }
    }
}
