//! What a backend does: keep each session's text, and refuse a writer whose lease is out of date.

use std::collections::BTreeMap;

use async_trait::async_trait;

use crate::{Error, Lease};

#[derive(Clone, Debug)]
pub(crate) struct Text {
    pub(crate) session: String,
    pub(crate) floors: String,
    pub(crate) participants: BTreeMap<u32, String>,
}

#[derive(Debug)]
pub(crate) enum Change {
    /// Without `text`, the participant is removed.
    Participant {
        session: String,
        id: u32,
        text: Option<String>,
    },
    Session(String),
    Floors(String),
    Delete,
}

/// Users or groups. `None` removes one.
pub(crate) type Entries = BTreeMap<String, Option<String>>;

/// Each call is atomic.
#[async_trait]
pub(crate) trait Backend: Send + Sync {
    async fn ping(&self) -> Result<(), Error>;

    async fn names(&self) -> Result<Vec<String>, Error>;

    fn disruptions(&self) -> u64;

    /// Returns false if the name is taken: by anyone or, with `replace`, by a later epoch.
    async fn insert(&self, lease: &Lease, text: Text, replace: bool) -> Result<bool, Error>;

    /// Raises the epoch, to `at_least` if that is more, and returns it.
    async fn claim(&self, name: &str, at_least: u64) -> Result<Option<(u64, Text)>, Error>;

    /// A later epoch is `Fenced`. An earlier one or none is `Missing`, except to `Delete`.
    async fn write(&self, lease: &Lease, change: Change) -> Result<(), Error>;

    /// The leader's mark, `TERM WORD`, or nothing.
    async fn leader(&self) -> Result<String, Error>;

    /// Sets the mark if it is the one to be replaced or, if none is named, unless it is of a later term.
    async fn set_leader(&self, term: u64, word: &str, replace: Option<&str>) -> Result<bool, Error>;

    /// Users, then groups.
    async fn directory(&self) -> Result<[Entries; 2], Error>;

    async fn edit_directory(&self, change: [Entries; 2]) -> Result<(), Error>;
}
