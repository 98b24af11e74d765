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
    Floors(String),
    Delete,
}

/// Each call is atomic.
#[async_trait]
pub(crate) trait Backend: Send + Sync {
    async fn ping(&self) -> Result<(), Error>;

    async fn names(&self) -> Result<Vec<String>, Error>;

    async fn insert(&self, lease: &Lease, text: Text) -> Result<bool, Error>;

    /// Raises the epoch, and returns it.
    async fn claim(&self, name: &str) -> Result<Option<(u64, Text)>, Error>;

    async fn write(&self, lease: &Lease, change: Change) -> Result<(), Error>;
}
