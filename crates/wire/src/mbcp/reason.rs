//! Reason codes. Each is an open set, since a peer may be of a later release.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Why a request was denied (6.5.4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DenyReason(pub u8);

impl DenyReason {
    /// Another PoC User has permission.
    pub const ANOTHER_HAS_PERMISSION: Self = Self(1);
    /// Internal PoC Server error.
    pub const INTERNAL_ERROR: Self = Self(2);
    /// Nobody would hear.
    pub const ONLY_ONE_PARTICIPANT: Self = Self(3);
    /// T9 is running.
    pub const RETRY_AFTER: Self = Self(4);
    /// The participant may only listen.
    pub const RECEIVE_ONLY: Self = Self(5);
    /// Congestion, or a full queue.
    pub const NO_RESOURCES: Self = Self(6);
    /// The Requested Duration is too long.
    pub const DURATION_TOO_LONG: Self = Self(7);
    /// A moderated session needs queuing.
    pub const QUEUING_REQUIRED: Self = Self(8);
    /// Local policy.
    pub const OTHER: Self = Self(255);
}

/// The reason phrases of 6.4.4.2.2.
impl fmt::Display for DenyReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::ANOTHER_HAS_PERMISSION => "Another PoC User has permission",
            Self::INTERNAL_ERROR => "Internal PoC Server error",
            Self::ONLY_ONE_PARTICIPANT => "Only one Participant",
            Self::RETRY_AFTER => "Retry-after timer has not expired",
            Self::RECEIVE_ONLY => "Listen only",
            Self::NO_RESOURCES => "No resources available",
            Self::DURATION_TOO_LONG => "Requested Duration exceeds the maximum value",
            Self::QUEUING_REQUIRED => "Queuing of Media Burst requests support required",
            Self::OTHER => "Other reason",
            Self(code) => return write!(f, "Reason {code}"),
        })
    }
}

/// Why permission was revoked (6.5.8.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RevokeReason(pub u16);

impl RevokeReason {
    /// Nobody is left to hear.
    pub const ONLY_ONE_USER: Self = Self(1);
    /// T2 expired.
    pub const TOO_LONG: Self = Self(2);
    /// The client sends without holding the floor.
    pub const NO_PERMISSION: Self = Self(3);
    /// A pre-emptive request takes the floor.
    pub const PREEMPTED: Self = Self(4);
    /// T18 or T25 expired.
    pub const OCCUPIED_TOO_LONG: Self = Self(5);
    /// Congestion.
    pub const NO_RESOURCES: Self = Self(6);
    /// Local policy, such as an operator's decision.
    pub const OTHER: Self = Self(255);
}

impl fmt::Display for RevokeReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::ONLY_ONE_USER => "Only one PoC User",
            Self::TOO_LONG => "Media Burst too long",
            Self::NO_PERMISSION => "No permission to send a Media Burst",
            Self::PREEMPTED => "Media Burst pre-empted",
            Self::OCCUPIED_TOO_LONG => "Media-floor occupied too long",
            Self::NO_RESOURCES => "No resources available",
            Self::OTHER => "Other reason",
            Self(code) => return write!(f, "Reason {code}"),
        })
    }
}

/// A client's answer to Connect, in 11 bits (6.5.9.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AckReason(pub u16);

impl AckReason {
    /// The session is accepted, or the code is unused.
    pub const ACCEPTED: Self = Self(0);
    /// The client is busy.
    pub const BUSY: Self = Self(1);
    /// The client refuses.
    pub const NOT_ACCEPTED: Self = Self(2);
}
