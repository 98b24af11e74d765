//! Which sessions suffer first under congestion.

use serde::{Deserialize, Serialize};

/// A session's QoE Profile (7.7.3), from the first to be shed to the one that never is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum QoeProfile {
    /// Best effort.
    #[default]
    Basic,
    /// Above basic.
    Premium,
    /// Above premium.
    Professional,
    /// Official Government Use.
    GovernmentUse,
}
