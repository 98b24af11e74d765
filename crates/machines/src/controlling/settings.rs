//! What is chosen when a session is created.

use serde::{Deserialize, Serialize};
use talkburst_wire::Codec;

use crate::Timers;

/// The kind of a PoC Session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SessionKind {
    /// A Chat PoC Group: users come and go, and the session outlives T4.
    #[default]
    Chat,
    /// A Pre-arranged PoC Group.
    Prearranged,
    /// An Ad-hoc PoC Group.
    Adhoc,
    /// Two users.
    OneToOne,
}

/// A session's rules.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// The kind of session.
    pub kind: SessionKind,
    /// The speech codec, unless the first offer is to fix it.
    pub codec: Option<Codec>,
    /// Timer values.
    pub timers: Timers,
    /// How often Idle is repeated: the n of 6.4.4.2.3.
    pub idle_repeats: u8,
}

impl Default for Settings {
    fn default() -> Self {
        // Eleven repeats reach the end of the series in 9.1.
        Self { kind: SessionKind::Chat, codec: None, timers: Timers::default(), idle_repeats: 11 }
    }
}
