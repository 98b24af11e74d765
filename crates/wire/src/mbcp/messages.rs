//! The contents of the floor control messages.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{AckReason, DenyReason, Dialect, RevokeReason};
use crate::{NtpTimestamp, Ssrc};

/// A request's priority (6.5.1.2.3), or the highest that a participant may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Priority {
    /// May not talk. Only ever a maximum.
    ReceiveOnly = 0,
    /// The default.
    Normal = 1,
    /// Queues ahead of normal requests.
    High = 2,
    /// Takes the floor from a talker of lower priority.
    Preemptive = 3,
}

impl Priority {
    pub(crate) fn from_level(level: u16) -> Option<Self> {
        [Self::ReceiveOnly, Self::Normal, Self::High, Self::Preemptive].get(usize::from(level)).copied()
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReceiveOnly => "receive-only",
            Self::Normal => "normal",
            Self::High => "high",
            Self::Preemptive => "preemptive",
        })
    }
}

/// A client asks for the floor.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// Absent means normal.
    pub priority: Option<Priority>,
    /// When the request was first sent; orders the queue.
    pub timestamp: Option<NtpTimestamp>,
    /// Requested-Duration, in seconds. MBCP only.
    pub duration: Option<u16>,
    /// Text for a moderator. MBCP only.
    pub text: Option<String>,
}

/// The server gives the floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Granted {
    /// T2 in seconds: 0 is unknown and 65535 unlimited.
    pub stop_talking: u16,
    /// P-count.
    pub participants: Option<u16>,
    /// How many seconds before T2 to warn the talker. MBCP only.
    pub alert_margin: Option<u16>,
}

/// The server refuses the floor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deny {
    /// Why.
    pub reason: DenyReason,
    /// The same in words; may be empty.
    pub phrase: String,
}

/// The server says who has the floor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Taken {
    /// Whether the client must answer with an Acknowledgement.
    pub expects_ack: bool,
    /// The talker's SSRC, if the server knows it.
    pub ssrc: Option<Ssrc>,
    /// The talker's PoC Address, or an anonymous one (CNAME).
    pub address: String,
    /// The talker's Nick Name (NAME).
    pub nick_name: Option<String>,
    /// P-count.
    pub participants: Option<u16>,
    /// Whether the talker asked for privacy. MBCP only.
    pub privacy: bool,
    /// The talker's unique anonymous identity. MBCP only.
    pub anonymous_identity: Option<String>,
    /// MBCP-sequence (6.5.1.2.13).
    pub sequence: Option<u16>,
}

/// The server tells a client to stop sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revoke {
    /// Why.
    pub reason: RevokeReason,
    /// Seconds until the client may ask again. Zero unless the burst was too long.
    pub retry_after: u16,
}

/// A client confirms a Taken, Connect or Disconnect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    /// The subtype of the message confirmed.
    pub subtype: u8,
    /// The answer to a Connect; otherwise [`AckReason::ACCEPTED`].
    pub reason: AckReason,
}

/// The server reports on a queued request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueStatus {
    /// The priority that the request holds.
    pub priority: Priority,
    /// Where it stands.
    pub position: QueuePosition,
}

/// A place in the Media Burst request queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueuePosition {
    /// Queued behind this many requests.
    Behind(u16),
    /// Queued, and the server does not say where.
    Undisclosed,
    /// Not in the queue.
    NotQueued,
}

impl QueuePosition {
    // In TBCP 0 means "not queued", so the head of the queue is 1.
    pub(super) fn to_wire(self, dialect: Dialect) -> u16 {
        match (self, dialect) {
            (Self::Undisclosed | Self::Behind(65534..), _) => 65535,
            (Self::NotQueued, Dialect::Mbcp) => 65534,
            (Self::NotQueued, Dialect::Tbcp) => 0,
            (Self::Behind(ahead), Dialect::Mbcp) => ahead,
            (Self::Behind(ahead), Dialect::Tbcp) => ahead + 1,
        }
    }

    pub(super) fn from_wire(value: u16, dialect: Dialect) -> Self {
        match (value, dialect) {
            (65535, _) => Self::Undisclosed,
            (65534, Dialect::Mbcp) | (0, Dialect::Tbcp) => Self::NotQueued,
            (ahead, Dialect::Mbcp) => Self::Behind(ahead),
            (place, Dialect::Tbcp) => Self::Behind(place - 1),
        }
    }
}
