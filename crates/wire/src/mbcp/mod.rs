//! The Media Burst Control Protocol (6.5), and TBCP, its PoC 1.0 subset.
//!
//! Each message is one RTCP APP packet named `PoC1`, and a datagram may hold several.
//!
//! ```text
//! |V=2|0| subtype |   PT = 204    |            length             |
//! |                       SSRC of the sender                      |
//! |                          name = PoC1                          |
//! |         fixed part, SDES items, then id-length-value fields   |
//! ```
//!
//! `docs/conformance.md` lists our reading wherever 6.5 contradicts itself.

mod decode;
mod encode;
mod fields;
mod messages;
pub mod moderation;
mod pre_established;
mod reason;

use serde::{Deserialize, Serialize};

pub use decode::{Error, decode};
pub use messages::{
    Acknowledgement, Deny, Granted, Priority, QueuePosition, QueueStatus, Request, Revoke, Taken,
};
pub use pre_established::{Connect, Indications, SessionType, Setup};
pub use reason::{AckReason, DenyReason, RevokeReason};

use crate::SequenceNumber;

/// The name of every MBCP and TBCP packet (6.5.1.1).
pub const NAME: [u8; 4] = *b"PoC1";

/// Which protocol a client negotiated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Dialect {
    /// PoC 2.0 and later.
    Mbcp,
    /// PoC 1.0: the same subtypes without the later fields, and queue positions counted from 1.
    Tbcp,
}

/// Who sent a message. One subtype is Setup from a client and Taken from a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// A PoC Client.
    Client,
    /// A PoC Server.
    Server,
}

/// A message of 6.5. Text longer than a field's 255 octets is cut at a character when written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// 6.5.2.
    Request(Request),
    /// 6.5.3.
    Granted(Granted),
    /// 6.5.4.
    Deny(Deny),
    /// 6.5.5.
    Release {
        /// The burst's last packet; `None` sets the ignore bit.
        last: Option<SequenceNumber>,
    },
    /// 6.5.6.
    Idle {
        /// MBCP-sequence (6.5.1.2.13).
        sequence: Option<u16>,
    },
    /// 6.5.7.
    Taken(Taken),
    /// 6.5.8.
    Revoke(Revoke),
    /// 6.5.9.
    Acknowledgement(Acknowledgement),
    /// 6.5.10.
    QueueStatusRequest,
    /// 6.5.11.
    QueueStatus(QueueStatus),
    /// 6.5.12.
    Disconnect {
        /// The value of a SIP Reason header (6.5.1.2.10).
        reason: Option<String>,
    },
    /// 6.5.13.
    Connect(Box<Connect>),
    /// 6.5.15.
    StillAlive,
    /// 6.5.16.
    StillAliveAck,
    /// 6.5.17.
    Setup(Setup),
}

mod subtype {
    pub(super) const REQUEST: u8 = 0;
    pub(super) const GRANTED: u8 = 1;
    pub(super) const TAKEN: u8 = 2;
    pub(super) const DENY: u8 = 3;
    pub(super) const RELEASE: u8 = 4;
    pub(super) const IDLE: u8 = 5;
    pub(super) const REVOKE: u8 = 6;
    pub(super) const ACKNOWLEDGEMENT: u8 = 7;
    pub(super) const QUEUE_STATUS_REQUEST: u8 = 8;
    pub(super) const QUEUE_STATUS: u8 = 9;
    pub(super) const DISCONNECT: u8 = 11;
    pub(super) const CONNECT: u8 = 15;
    pub(super) const STILL_ALIVE: u8 = 16;
    pub(super) const STILL_ALIVE_ACK: u8 = 17;
    pub(super) const TAKEN_WITH_ACK: u8 = 18;
    pub(super) const SETUP: u8 = 18;
}

impl Message {
    /// The five bits that name this message in its header, and in an Acknowledgement of it.
    pub fn subtype(&self) -> u8 {
        match self {
            Self::Request(_) => subtype::REQUEST,
            Self::Granted(_) => subtype::GRANTED,
            Self::Deny(_) => subtype::DENY,
            Self::Release { .. } => subtype::RELEASE,
            Self::Idle { .. } => subtype::IDLE,
            Self::Taken(taken) if taken.expects_ack => subtype::TAKEN_WITH_ACK,
            Self::Taken(_) => subtype::TAKEN,
            Self::Revoke(_) => subtype::REVOKE,
            Self::Acknowledgement(_) => subtype::ACKNOWLEDGEMENT,
            Self::QueueStatusRequest => subtype::QUEUE_STATUS_REQUEST,
            Self::QueueStatus(_) => subtype::QUEUE_STATUS,
            Self::Disconnect { .. } => subtype::DISCONNECT,
            Self::Connect(_) => subtype::CONNECT,
            Self::StillAlive => subtype::STILL_ALIVE,
            Self::StillAliveAck => subtype::STILL_ALIVE_ACK,
            Self::Setup(_) => subtype::SETUP,
        }
    }
}
