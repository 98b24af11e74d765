//! An owner's relays. Their state is soft, so each new stream to one starts by rebuilding it.

mod link;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use talkburst_api::internal as pb;
use talkburst_machines::SessionId;
use talkburst_machines::relay::Notice;
use tokio::sync::watch;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

pub use link::Link;

use crate::trace::Span;
use crate::{Parting, Process, Readiness, grpc};

/// How long a relay is waited for, in case it only restarts: its clients would then need no new addresses.
const ABSENCE: Duration = Duration::from_millis(1500);
/// How many lost relays are remembered.
const MAX_LOST: usize = 1024;

/// A service that keeps state in relays.
pub trait Owner: Send + Sync + 'static {
    /// Its relays.
    fn relays(&self) -> &Relays;
    /// Whether it has anything in this one.
    fn uses(&self, relay: &str) -> bool;
    /// Puts a relay that may hold anything into the present state.
    fn rebuild(&self, link: &Link) -> impl Future<Output = Result<(), Status>> + Send;
    /// Takes a notice that answers no [`call`](Link::call).
    fn handle_notice(&self, link: &Link, session: SessionId, notice: Notice);
}

/// The relays that answer, by name.
pub struct Relays {
    addresses: String,
    attached: RwLock<BTreeMap<String, Arc<Link>>>,
    /// When each was lost. Any other has been missing since the start.
    lost: Mutex<(HashMap<String, Instant>, Instant)>,
    changes: watch::Sender<()>,
}

/// Why what is in a relay should go to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    /// It still forwards.
    Draining,
    /// It has not answered for a while.
    Gone,
}

fn unreachable(relay: &str) -> Status {
    Status::unavailable(format!("cannot reach the relay at {relay}"))
}

impl Relays {
    /// None answers until [`attach`].
    pub fn new(addresses: &str) -> Self {
        Self {
            addresses: addresses.to_owned(),
            attached: RwLock::default(),
            lost: (HashMap::new(), Instant::now()).into(),
            changes: Default::default(),
        }
    }

    /// The way to a relay, if it answers.
    pub fn find(&self, name: Option<&str>) -> Option<Arc<Link>> {
        self.attached.read().get(name?).cloned()
    }

    /// The same, with an error for a caller.
    pub fn get(&self, name: Option<&str>) -> Result<Arc<Link>, Status> {
        self.find(name).ok_or_else(|| unreachable(name.unwrap_or(&self.addresses)))
    }

    /// Each that answers.
    pub fn all(&self) -> Vec<Arc<Link>> {
        self.attached.read().values().cloned().collect()
    }

    /// The one with the least load. It is draining only if they all are.
    pub fn least_loaded(&self) -> Result<Arc<Link>, Status> {
        let rank = |link: &&Arc<Link>| {
            (link.pulse().stopping, link.pulse().draining, link.pulse().sessions + link.pulse().legs)
        };
        self.attached.read().values().min_by_key(rank).cloned().ok_or_else(|| unreachable(&self.addresses))
    }

    /// The same for something with this many legs, which counts there until the relay next tells its load.
    pub fn choose(&self, legs: usize) -> Result<Arc<Link>, Status> {
        self.least_loaded().inspect(|link| link.pulse.lock().legs += 1 + legs as u64)
    }

    fn has_alternative(&self, name: &str) -> bool {
        self.attached.read().values().any(|other| other.name != name && !other.pulse().draining)
    }

    /// Completes once what is in this relay should go to another, and there is one.
    pub async fn eviction(&self, name: Option<&str>) -> Eviction {
        let mut changes = self.changes.subscribe();
        loop {
            let wait = match self.find(name) {
                _ if !self.has_alternative(name.unwrap_or_default()) => Duration::MAX,
                Some(link) if link.pulse().draining => return Eviction::Draining,
                Some(_) => Duration::MAX,
                None => {
                    let lost = self.lost.lock();
                    name.map(|name| ABSENCE.saturating_sub(lost.0.get(name).unwrap_or(&lost.1).elapsed()))
                        .unwrap_or_default()
                }
            };
            if wait.is_zero() {
                return Eviction::Gone;
            }
            drop(tokio::time::timeout(wait, changes.changed()).await);
        }
    }
}

/// Fails the calls that wait, also when the process stops: a hand-over waits for them.
struct Attached<'a>(&'a Relays, Arc<Link>, &'a Readiness);

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        let Self(relays, link, readiness) = self;
        link.broken.cancel();
        let mut lost = relays.lost.lock();
        if lost.0.len() >= MAX_LOST {
            lost.0.retain(|_, since| since.elapsed() < ABSENCE);
        }
        lost.0.insert(link.name.clone(), Instant::now());
        let mut attached = relays.attached.write();
        attached.remove(&link.name);
        if attached.is_empty() {
            readiness.set(false);
        }
        relays.changes.send_replace(());
    }
}

/// Attaches to each relay, and again whenever its stream ends. `readiness` holds while one is attached.
pub fn attach(owner: Arc<impl Owner>, readiness: Readiness, process: &Process) -> anyhow::Result<()> {
    let addresses = owner.relays().addresses.clone();
    process.visit_each(("--relay", "the relay"), &addresses, move |_, channel| {
        let (owner, readiness) = (owner.clone(), readiness.clone());
        async move { visit(&*owner, channel, &readiness).await }
    })
}

async fn visit(owner: &impl Owner, channel: Channel, readiness: &Readiness) -> Parting {
    let (relays, (link, mut notices)) = match Link::open(channel).await {
        Ok((link, notices)) => (owner.relays(), (Arc::new(link), notices)),
        Err(cause) => return Parting { had_answered: false, cause },
    };
    if !Arc::ptr_eq(relays.attached.write().entry(link.name.clone()).or_insert_with(|| link.clone()), &link) {
        let cause = Status::already_exists(format!(
            "another relay has {} too, or this one has two addresses",
            link.name
        ));
        tokio::time::sleep(ABSENCE).await;
        return Parting { had_answered: false, cause };
    }
    let _attached = Attached(relays, link.clone(), readiness);
    relays.changes.send_replace(());
    let rebuild = async {
        owner.rebuild(&link).await?;
        readiness.set(true);
        tracing::debug!("attached to the relay at {}", link.name);
        link.broken.cancelled().await;
        Err(Status::unavailable("it is not keeping up"))
    };
    let Err::<std::convert::Infallible, _>(cause) = tokio::select! {
        ended = rebuild => ended,
        ended = pass_notices(owner, &link, &mut notices) => ended,
    };
    Parting { had_answered: true, cause }
}

async fn pass_notices(
    owner: &impl Owner,
    link: &Link,
    notices: &mut Streaming<pb::Notice>,
) -> Result<std::convert::Infallible, Status> {
    let is_alternative = || owner.relays().has_alternative(&link.name);
    loop {
        let notice = grpc::next_alive(notices, is_alternative).await?;
        if let Some(pb::notice::Kind::Pulse(pulse)) = notice.kind {
            if std::mem::replace(&mut *link.pulse.lock(), pulse).draining != pulse.draining {
                owner.relays().changes.send_replace(());
            }
            if pulse.stopping && !(is_alternative() && owner.uses(&link.name)) {
                return Err(Status::unavailable("it is stopping"));
            }
            continue;
        }
        let session = SessionId(notice.session);
        let span = (!notice.traceparent.is_empty())
            .then(|| Span::start("handle floor message", session.0, &notice.traceparent))
            .flatten();
        match Notice::try_from(notice)? {
            Notice::Done { call: call @ 1.., result } => link.answer(call, result),
            notice if let Some(span) = span => span.enter(|| owner.handle_notice(link, session, notice)),
            notice => owner.handle_notice(link, session, notice),
        }
    }
}
