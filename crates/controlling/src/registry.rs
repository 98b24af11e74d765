//! The sessions of this instance, from creation to release.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::{Arc, Weak};

use parking_lot::RwLock;
use talkburst_api::v1;
use talkburst_machines::controlling::{RECORDER, ReleaseReason, Session, SessionRecord, Settings};
use talkburst_machines::relay::{LatestBurst, Notice};
use talkburst_machines::{SessionId, Time};
use talkburst_service::relay::{Link, Owner};
use talkburst_service::{Process, Readiness};
use talkburst_store::{Error, Lease, Snapshot, Whereabouts};
use tonic::Status;

use crate::directory::Names;
use crate::owned::{Owned, STORE_RETRY, Shared, store_status};

const MAX_SESSIONS: usize = 100_000;
/// The most that one user's token may have created.
const MAX_OWN_SESSIONS: usize = 64;

pub(crate) struct Registry {
    pub(crate) shared: Arc<Shared>,
    pub(crate) process: Process,
    sessions: Arc<RwLock<Sessions>>,
    /// Held while a name enters or leaves the store. Takeovers share it, since each is of another name.
    pub(crate) naming: tokio::sync::RwLock<()>,
    /// Held while sessions are brought into line with the directory.
    refreshing: tokio::sync::Mutex<()>,
    pub(crate) reachable: Readiness,
    pub(crate) attached: Readiness,
    /// As last counted.
    pub(crate) participants: std::sync::atomic::AtomicU64,
    this: Weak<Self>,
}

/// A releasing session stays here until the store has forgotten it, so that its name is not reused too soon.
#[derive(Default)]
struct Sessions {
    by_name: BTreeMap<String, Arc<Owned>>,
    by_id: HashMap<SessionId, Arc<Owned>>,
}

pub(crate) fn no_such_session(name: &str) -> Status {
    Status::not_found(format!("there is no session {name:?}"))
}

impl Owner for Registry {
    fn relays(&self) -> &talkburst_service::relay::Relays {
        &self.shared.relays
    }

    fn uses(&self, relay: &str) -> bool {
        self.all().iter().any(|owned| owned.is_on(relay))
    }

    async fn rebuild(&self, link: &Link) -> Result<(), Status> {
        for owned in self.all().iter().filter(|owned| owned.is_on(&link.name)) {
            link.wait_for_room().await;
            owned.rebuild();
        }
        Ok(())
    }

    fn handle_notice(&self, link: &Link, session: SessionId, notice: Notice) {
        match (notice, self.by_id(session).filter(|owned| owned.is_on(&link.name))) {
            (Notice::Done { result: Err(failure), .. }, Some(owned)) => owned.handle_failure(&failure),
            (Notice::Report(report), Some(owned)) => {
                owned.drive(|session, now| session.handle_report(report, now))
            }
            _ => {}
        }
    }
}

impl Registry {
    pub(crate) fn new(shared: Shared, process: &Process) -> Arc<Self> {
        let sessions = Arc::<RwLock<Sessions>>::default();
        let (counted, meter) = (Arc::downgrade(&sessions), process.meter());
        let gauge = |name: &'static str, description: &'static str, count: fn(&Session) -> usize| {
            let sessions = counted.clone();
            let gauge =
                meter.u64_observable_gauge(name).with_description(description).with_callback(move |metric| {
                    let Some(sessions) = sessions.upgrade() else { return };
                    let all: Vec<_> = sessions.read().by_id.values().cloned().collect();
                    metric.observe(all.iter().map(|owned| owned.read(count) as u64).sum(), &[]);
                });
            gauge.build();
        };
        gauge("talkburst.sessions", "Sessions owned", |_| 1);
        gauge("talkburst.participants", "Participants in those sessions", |session| {
            session.participants().len()
        });
        Arc::new_cyclic(|this| Self {
            shared: shared.into(),
            process: process.clone(),
            sessions,
            naming: Default::default(),
            refreshing: Default::default(),
            reachable: process.requires("Redis"),
            attached: process.requires("the relay"),
            participants: Default::default(),
            this: this.clone(),
        })
    }

    /// Edits the directory, and then brings the sessions that it concerns into line.
    pub(crate) async fn edit_directory(
        &self,
        request: v1::EditDirectoryRequest,
    ) -> Result<v1::EditDirectoryResponse, Status> {
        self.shared.store.settled().await.map_err(store_status)?;
        let response = self.shared.directory.edit(request).await?;
        self.refresh().await.map(|()| response)
    }

    /// Brings the directory, and then the sessions, into line with the store. What a failure leaves is for the next call.
    pub(crate) async fn refresh(&self) -> Result<(), Status> {
        let (directory, _refreshing) = (&self.shared.directory, self.refreshing.lock().await);
        directory.synchronise().await.map_err(store_status)?;
        let changed = std::mem::take(&mut *directory.unapplied.lock());
        if changed.users.is_empty() && changed.groups.is_empty() {
            return Ok(());
        }
        self.apply_directory(&changed).await.inspect_err(|_| {
            let mut unapplied = directory.unapplied.lock();
            unapplied.users.extend(changed.users);
            unapplied.groups.extend(changed.groups);
        })
    }

    async fn apply_directory(&self, Names { users, groups }: &Names) -> Result<(), Status> {
        let users = Vec::from_iter(users.iter().cloned());
        for owned in self.all() {
            let name = &owned.lease.name;
            if !groups.contains(name) {
                if !users.is_empty() {
                    owned.apply_directory(Some(&users)).await?;
                }
                continue;
            }
            // An empty session starts again with the group's new settings.
            let outdated = |session: &Session| {
                let group = self.shared.directory.group(name);
                group.is_none_or(|group| {
                    session.participants().values().all(|present| present.user == RECORDER)
                        && group.settings != session.record().settings
                })
            };
            owned.apply_directory(None).await?;
            self.release(&owned, outdated).await?;
            owned.summon_recorder().await;
        }
        Ok(())
    }

    pub(crate) fn by_id(&self, id: SessionId) -> Option<Arc<Owned>> {
        self.sessions.read().by_id.get(&id).cloned()
    }

    pub(crate) fn named(&self, name: &str) -> Option<Arc<Owned>> {
        self.sessions.read().by_name.get(name).cloned()
    }

    pub(crate) fn count(&self) -> u64 {
        self.sessions.read().by_id.len() as u64
    }

    pub(crate) fn all(&self) -> Vec<Arc<Owned>> {
        self.sessions.read().by_id.values().cloned().collect()
    }

    pub(crate) fn find(&self, name: &str) -> Result<Arc<Owned>, Status> {
        talkburst_api::check::name(name)?;
        self.named(name)
            .filter(|owned| !owned.read(Session::is_releasing))
            .ok_or_else(|| no_such_session(name))
    }

    /// The session of this name, if it also has this id or that is 0.
    pub(crate) fn find_exactly(&self, name: &str, id: u64) -> Result<Arc<Owned>, Status> {
        Some(self.find(name)?)
            .filter(|owned| [0, owned.lease.id.0].contains(&id))
            .ok_or_else(|| no_such_session(name))
    }

    /// Up to `count` sessions whose names follow `after`.
    pub(crate) fn page(&self, after: &str, count: usize) -> Vec<Arc<Owned>> {
        let sessions = self.sessions.read();
        let following = sessions.by_name.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        following
            .map(|entry| entry.1)
            .filter(|owned| !owned.read(Session::is_releasing))
            .take(count)
            .cloned()
            .collect()
    }

    /// Returns the session of this name, and whether this call created it.
    pub(crate) async fn create(
        self: &Arc<Self>,
        name: &str,
        settings: Settings,
        creator: Option<String>,
    ) -> Result<(Arc<Owned>, bool), Status> {
        if self.named(name).is_none() {
            self.shared.store.settled().await.map_err(store_status)?;
        }
        let _naming = self.naming.write().await;
        let present = self.named(name);
        if let Some(creator) = creator.as_deref().filter(|_| present.is_none()) {
            let own = self
                .sessions
                .read()
                .by_id
                .values()
                .filter(|owned| owned.creator.as_deref() == Some(creator))
                .count();
            if own >= MAX_OWN_SESSIONS {
                return Err(Status::resource_exhausted(format!(
                    "{creator} has made {MAX_OWN_SESSIONS} sessions that are still there"
                )));
            }
        }
        match present {
            Some(present) if present.read(Session::is_releasing) => self.forget(&present).await?,
            Some(present) => return Ok((present, false)),
            None if self.sessions.read().by_id.len() >= MAX_SESSIONS => {
                return Err(Status::resource_exhausted(format!(
                    "the controlling instance holds {MAX_SESSIONS} sessions already"
                )));
            }
            None => {}
        }
        let mut record = SessionRecord::new(name.to_owned(), settings, rand::random(), Time::now());
        record.creator = creator;
        record.relay = self.shared.relays.choose(0).ok().map(|link| link.name.clone());
        let lease = Lease::first(&record);
        let snapshot = Snapshot { record, participants: Vec::new(), floors: BTreeMap::new() };
        if self.shared.store.insert(&lease, &snapshot).await.map_err(store_status)? {
            return Ok((self.insert(lease, snapshot, &[]), true));
        }
        let store = &self.shared.store;
        if let Whereabouts::With(owner) = store.locate(name).await.map_err(store_status)? {
            return Err(crate::succession::elsewhere(name, owner));
        }
        // An earlier attempt was stored, although Redis answered too late.
        let claimed = store.claim(name, store.node(), Time::now()).await.map_err(store_status)?;
        let (lease, snapshot) =
            claimed.ok_or_else(|| Status::unavailable("the session is being released"))?;
        Ok((self.insert(lease, snapshot, &[]), false))
    }

    /// Ends a session on request, `only_if` that still holds. If the store cannot be told, the session goes on.
    pub(crate) async fn release(
        &self,
        owned: &Owned,
        only_if: impl Fn(&Session) -> bool,
    ) -> Result<bool, Status> {
        let _changing = owned.changing.lock().await;
        if owned.read(|session| session.is_releasing() || !only_if(session)) {
            return Ok(false);
        }
        let _naming = self.naming.write().await;
        self.shared.store.delete(&owned.lease).await.map_err(store_status)?;
        owned.drive(|session, _| session.release(ReleaseReason::Requested));
        self.remove(owned);
        Ok(true)
    }

    pub(crate) fn insert(&self, lease: Lease, snapshot: Snapshot, bursts: &[LatestBurst]) -> Arc<Owned> {
        let owned = Arc::new(Owned::new(lease, snapshot, self.shared.clone()));
        if !bursts.is_empty() {
            owned.drive(|session, now| session.catch_up(bursts, now));
        }
        let mut sessions = self.sessions.write();
        sessions.by_name.insert(owned.lease.name.clone(), owned.clone());
        sessions.by_id.insert(owned.lease.id, owned.clone());
        drop(sessions);
        owned.rebuild();
        owned.drive(|_, _| ());

        let (registry, session) = (self.this.upgrade().expect("it is in use"), owned.clone());
        self.process.spawn_until_stop(async move {
            session.run().await;
            // The second stage of release (6.4.3). A change under way could put the session back, so it ends first.
            drop(session.changing.lock().await);
            while registry.by_id(session.lease.id).is_some_and(|present| Arc::ptr_eq(&present, &session)) {
                let naming = registry.naming.write().await;
                if registry.forget(&session).await.is_err() {
                    drop(naming);
                    tokio::time::sleep(STORE_RETRY).await;
                }
            }
        });
        owned
    }

    /// Clears a releasing session away, with `naming` held.
    async fn forget(&self, owned: &Owned) -> Result<(), Status> {
        match self.shared.store.delete(&owned.lease).await {
            Ok(()) | Err(Error::Fenced) => self.remove(owned),
            Err(error) => return Err(store_status(error)),
        }
        Ok(())
    }

    fn remove(&self, owned: &Owned) {
        let mut sessions = self.sessions.write();
        if sessions.by_id.get(&owned.lease.id).is_some_and(|present| present.lease == owned.lease) {
            sessions.by_id.remove(&owned.lease.id);
            sessions.by_name.remove(&owned.lease.name);
        }
    }
}
