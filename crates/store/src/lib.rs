//! Where sessions, the directory and exchanges are kept: Redis, or memory.
//!
//! [`Store`] turns records into versioned JSON, and a backend keeps the text. `docs/storage.md` has the format.

#![forbid(unsafe_code)]

mod backend;
mod directory;
mod exchanges;
mod format;
mod keeping;
mod membership;
mod memory;
mod options;
mod redis;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use talkburst_machines::controlling::{FloorState, ParticipantRecord, Plan, SessionRecord};
use talkburst_machines::{FloorId, SessionId, Time};

pub use directory::Directory;
pub use keeping::{Keeper, Whereabouts};
pub use membership::Node;
pub use options::Options;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use redis::shown_address;

use backend::{Backend, Change, Text};

/// What the keys of sessions and the directory start with.
const SESSIONS: &str = "talkburst";

/// Why the store did not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Redis is unreachable or refuses. A write may or may not have happened.
    #[error("{0}")]
    Unavailable(String),
    /// The session has a later owner.
    #[error("another instance has taken over the session")]
    Fenced,
    /// The session is not there as this owner left it: Redis has restarted empty, or from an old snapshot.
    #[error("the store does not hold the session")]
    Missing,
    /// What is stored cannot be read. It is left as it is.
    #[error("{0}")]
    Format(String),
}

/// The right to write one session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    /// The session's name.
    pub name: String,
    /// The session's id.
    pub id: SessionId,
    /// Rises with each new owner. It is at least the time in milliseconds, so it also rises from one session of a
    /// name to the next, and after the store has lost its latest writes.
    pub epoch: u64,
}

impl Lease {
    /// The lease of a session's creator.
    pub fn first(record: &SessionRecord) -> Self {
        Self::new(record.name.clone(), record.id, record.created)
    }

    /// The same for anything that is created at this time.
    pub fn new(name: String, id: SessionId, created: Time) -> Self {
        Self { name, id, epoch: epoch_at(created) }
    }
}

fn epoch_at(time: Time) -> u64 {
    time.since_epoch().as_millis() as u64
}

/// All that is kept of a session.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    /// The session itself.
    pub record: SessionRecord,
    /// In order of joining.
    pub participants: Vec<ParticipantRecord>,
    /// Talkers, queues and timers.
    pub floors: BTreeMap<FloorId, FloorState>,
}

/// A handle on the store.
#[derive(Clone)]
pub struct Store {
    backend: Arc<dyn Backend>,
    membership: Arc<membership::Membership>,
}

impl Store {
    /// A store that lasts as long as this process.
    pub fn memory() -> Self {
        Self::new(memory::Memory::default(), Duration::from_secs(3600))
    }

    fn new(backend: impl Backend + 'static, patience: Duration) -> Self {
        Self { backend: Arc::new(backend), membership: membership::Membership::new(patience).into() }
    }

    /// Connects to Redis, trusting the PEM certificates in `ca` if there are any. The connection mends itself
    /// afterwards.
    pub async fn redis(url: &str, ca: Option<&str>) -> Result<Self, Error> {
        Ok(Self::new(redis::Redis::connect(url, ca, SESSIONS).await?, Options::default().takeover_after))
    }

    async fn writer(&self) -> Result<&dyn Backend, Error> {
        self.check_membership().await.map(|()| &*self.backend)
    }

    /// Fails if the store cannot be reached.
    pub async fn ping(&self) -> Result<(), Error> {
        self.backend.ping().await
    }

    /// The names of all sessions, and perhaps of some that have ended.
    pub async fn names(&self) -> Result<Vec<String>, Error> {
        self.backend.names().await
    }

    /// Stores a whole session. Returns false, and changes nothing, if its name is taken.
    pub async fn insert(&self, lease: &Lease, snapshot: &Snapshot) -> Result<bool, Error> {
        self.writer().await?.insert(lease, self.node(), text(snapshot), false).await
    }

    /// Stores a whole session over whatever is there, unless that has a later owner.
    pub async fn restore(&self, lease: &Lease, snapshot: &Snapshot) -> Result<(), Error> {
        self.writer()
            .await?
            .insert(lease, self.node(), text(snapshot), true)
            .await?
            .then_some(())
            .ok_or(Error::Fenced)
    }

    /// Counts failed calls. After one, any earlier write may have been lost, and a failed one may have happened.
    pub fn disruptions(&self) -> u64 {
        self.backend.disruptions()
    }

    async fn claim_text(&self, name: &str, from: Node, now: Time) -> Result<Option<(Lease, Text)>, Error> {
        self.writer().await?.claim(name, (from, self.node()), epoch_at(now)).await
    }

    /// Takes a session over, if it is still that owner's, who can then write no more.
    pub async fn claim(&self, name: &str, from: Node, now: Time) -> Result<Option<(Lease, Snapshot)>, Error> {
        let Some((lease, text)) = self.claim_text(name, from, now).await? else {
            return Ok(None);
        };
        let participants = text.participants.values().map(|text| format::read(name, text));
        let snapshot = Snapshot {
            record: format::read(name, &text.session)?,
            participants: participants.collect::<Result<_, _>>()?,
            floors: format::read(name, &text.floors)?,
        };
        Ok(Some((lease, snapshot)))
    }

    /// Stores a join, an update or a departure. It writes that one participant, not all of them.
    pub async fn write_plan(&self, lease: &Lease, plan: &Plan) -> Result<(), Error> {
        let change = Change::Participant {
            session: format::write(&plan.record),
            id: plan.participant.id.0,
            text: plan.leaves.is_none().then(|| format::write(&plan.participant)),
        };
        self.writer().await?.write(lease, change).await
    }

    /// Stores a change of streams or roles.
    pub async fn write_record(&self, lease: &Lease, record: &SessionRecord) -> Result<(), Error> {
        self.writer().await?.write(lease, Change::Session(format::write(record))).await
    }

    /// Stores talkers, queues and timers.
    pub async fn write_floors(
        &self,
        lease: &Lease,
        floors: &BTreeMap<FloorId, FloorState>,
    ) -> Result<(), Error> {
        self.writer().await?.write(lease, Change::Floors(format::write(floors))).await
    }

    /// Forgets a session, if it is there.
    pub async fn delete(&self, lease: &Lease) -> Result<(), Error> {
        self.writer().await?.write(lease, Change::Delete).await
    }
}

fn text(snapshot: &Snapshot) -> Text {
    Text {
        session: format::write(&snapshot.record),
        floors: format::write(&snapshot.floors),
        participants: snapshot
            .participants
            .iter()
            .map(|record| (record.id.0, format::write(record)))
            .collect(),
    }
}
