//! Where sessions are kept: Redis, or memory.
//!
//! [`Store`] turns records into versioned JSON, and a backend keeps the text. `docs/storage.md` has the format.

#![forbid(unsafe_code)]

mod backend;
mod format;
mod memory;
mod redis;

use std::collections::BTreeMap;
use std::sync::Arc;

use talkburst_machines::controlling::{FloorState, ParticipantRecord, Plan, SessionRecord};
use talkburst_machines::{FloorId, SessionId};

use backend::{Backend, Change, Text};

/// Why the store did not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Redis is unreachable or refuses. A write may or may not have happened.
    #[error("{0}")]
    Unavailable(String),
    /// The session has a later owner.
    #[error("another instance has taken over the session")]
    Fenced,
    /// The session is not there, as when Redis has restarted empty.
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
    /// Rises with each new owner.
    pub epoch: u64,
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
pub struct Store(Arc<dyn Backend>);

impl Store {
    /// A store that lasts as long as this process.
    pub fn memory() -> Self {
        Self(Arc::new(memory::Memory::default()))
    }

    /// Connects to Redis. The connection mends itself afterwards.
    pub async fn redis(url: &str) -> Result<Self, Error> {
        Ok(Self(Arc::new(redis::Redis::connect(url).await?)))
    }

    /// Fails if the store cannot be reached.
    pub async fn ping(&self) -> Result<(), Error> {
        self.0.ping().await
    }

    /// The names of all sessions, and perhaps of some that have ended.
    pub async fn names(&self) -> Result<Vec<String>, Error> {
        self.0.names().await
    }

    /// Stores a whole session. Returns false, and changes nothing, if its name is taken.
    pub async fn insert(&self, lease: &Lease, snapshot: &Snapshot) -> Result<bool, Error> {
        let participants = snapshot.participants.iter();
        let text = Text {
            session: format::write(&snapshot.record),
            floors: format::write(&snapshot.floors),
            participants: participants.map(|record| (record.id.0, format::write(record))).collect(),
        };
        self.0.insert(lease, text).await
    }

    /// Takes a session over, so that its earlier owner can write no more.
    pub async fn claim(&self, name: &str) -> Result<Option<(Lease, Snapshot)>, Error> {
        let Some((epoch, text)) = self.0.claim(name).await? else { return Ok(None) };
        let participants = text.participants.values().map(|text| format::read(name, text));
        let snapshot = Snapshot {
            record: format::read(name, &text.session)?,
            participants: participants.collect::<Result<_, _>>()?,
            floors: format::read(name, &text.floors)?,
        };
        Ok(Some((Lease { name: name.to_owned(), id: snapshot.record.id, epoch }, snapshot)))
    }

    /// Stores a join, an update or a departure. It writes that one participant, not all of them.
    pub async fn write_plan(&self, lease: &Lease, plan: &Plan) -> Result<(), Error> {
        let change = Change::Participant {
            session: format::write(&plan.record),
            id: plan.participant.id.0,
            text: plan.leaves.is_none().then(|| format::write(&plan.participant)),
        };
        self.0.write(lease, change).await
    }

    /// Stores talkers, queues and timers.
    pub async fn write_floors(
        &self,
        lease: &Lease,
        floors: &BTreeMap<FloorId, FloorState>,
    ) -> Result<(), Error> {
        self.0.write(lease, Change::Floors(format::write(floors))).await
    }

    /// Forgets a session, if it is there.
    pub async fn delete(&self, lease: &Lease) -> Result<(), Error> {
        match self.0.write(lease, Change::Delete).await {
            Err(Error::Missing) => Ok(()),
            result => result,
        }
    }
}
