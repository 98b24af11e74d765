//! What a backend does: keep each session's text, and refuse a writer whose lease is out of date.

use std::collections::BTreeMap;

use async_trait::async_trait;

use crate::{Error, Lease, Node};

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

/// What a beat finds.
#[derive(Default)]
pub(crate) struct Roll {
    /// Each instance's, this one's too.
    pub(crate) entries: BTreeMap<Node, String>,
    /// Those of the known instances that have resigned, or were given up.
    pub(crate) gone: Vec<Node>,
    /// No other instance has left a trace.
    pub(crate) is_unused: bool,
}

/// Each call is atomic.
#[async_trait]
pub(crate) trait Backend: Send + Sync {
    async fn ping(&self) -> Result<(), Error>;

    async fn names(&self) -> Result<Vec<String>, Error>;

    fn disruptions(&self) -> u64;

    /// Returns false if the name is taken: by anyone or, with `replace`, by a later epoch.
    async fn insert(&self, lease: &Lease, owner: Node, text: Text, replace: bool) -> Result<bool, Error>;

    /// Passes it from one owner to another, and raises the epoch, to `at_least` if that is more.
    async fn claim(
        &self,
        name: &str,
        owners: (Node, Node),
        at_least: u64,
    ) -> Result<Option<(Lease, Text)>, Error>;
    async fn owner(&self, name: &str) -> Result<Option<Node>, Error>;

    /// A later epoch is `Fenced`. An earlier one or none is `Missing`, except to `Delete`.
    async fn write(&self, lease: &Lease, change: Change) -> Result<(), Error>;

    /// Sets an instance's entry, unless it is gone. If the old one is not `before`, that is a disruption, and the second
    /// of `entries` is used.
    async fn beat(
        &self,
        node: Node,
        before: &str,
        entries: &[String; 2],
        known: &[Node],
    ) -> Result<Option<Roll>, Error>;
    /// Marks an instance as gone, unless its entry is other than the one named. Returns whether it is gone.
    async fn bury(&self, node: Node, entry: Option<&str>) -> Result<bool, Error>;
    async fn directory_revision(&self) -> Result<u64, Error>;
    /// Users, then groups: these, or all.
    async fn directory(&self, keys: Option<&[Vec<String>; 2]>) -> Result<[Entries; 2], Error>;
    /// Oldest first.
    async fn directory_log(&self) -> Result<Vec<String>, Error>;
    /// From one revision to another. Without a line for the log, that is emptied.
    async fn edit_directory(
        &self,
        revisions: (u64, u64),
        change: [Entries; 2],
        logged: Option<String>,
    ) -> Result<bool, Error>;
    async fn home(&self, user: &str) -> Result<Option<String>, Error>;
    /// Empty text stands for none.
    async fn move_home(&self, user: &str, from: &str, to: &str) -> Result<bool, Error>;
}
