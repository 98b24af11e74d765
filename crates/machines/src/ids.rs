//! How services name things to one another.

use serde::{Deserialize, Serialize};

/// One session. A later session of the same name has another id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub u64);

/// One stay of one user in a session, counted from 1 and never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ParticipantId(pub u32);

/// A Media-floor Control Entity of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FloorId(pub u8);

impl FloorId {
    /// The floor of PoC Speech, which every session has.
    pub const SPEECH: Self = Self(0);
}
