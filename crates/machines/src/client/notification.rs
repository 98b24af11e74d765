//! What a user asks of a floor, and is told of it.

use std::time::Duration;

use talkburst_wire::Ssrc;
use talkburst_wire::mbcp::{DenyReason, Priority, RevokeReason};

/// Who holds the floor (8.2).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Talker {
    /// The PoC Address, or an anonymous one.
    pub address: String,
    /// The Nick Name.
    pub nick_name: Option<String>,
    /// The source of its packets, if the server knew it.
    pub ssrc: Option<Ssrc>,
}

/// What the user is told.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notification {
    /// The user may talk.
    Granted {
        /// For how long, if the server said.
        limit: Option<Duration>,
    },
    /// The request waits.
    Queued {
        /// How many are ahead, if the server said.
        ahead: Option<u16>,
    },
    /// The request is over without Granted or Deny: another talker was first, or the queue no longer holds it.
    Passed,
    /// The request was refused.
    Denied {
        /// Why.
        reason: DenyReason,
        /// The server's words; may be empty.
        phrase: String,
    },
    /// The server did not answer the request.
    TimedOut,
    /// Time is nearly up (T17).
    RevocationAlert,
    /// The user must stop.
    Revoked {
        /// Why.
        reason: RevokeReason,
        /// How long to wait before asking again.
        retry_after: Option<Duration>,
    },
    /// The user's release is complete.
    Released,
    /// Someone else has the floor.
    Taken(Talker),
    /// Nobody has the floor, or the talker has been silent for T13.
    Idle,
    /// Still-alive has gone unanswered too often (6.2.5.2.9). Leave the session.
    ServerLost,
}

/// What a user asks of the floor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorRequest {
    /// Normal if absent. The server lowers it to the negotiated maximum.
    pub priority: Option<Priority>,
    /// How long the user wants to talk, if not for T2.
    pub duration: Option<Duration>,
    /// Words for a moderator, of up to 255 bytes.
    pub text: Option<String>,
}

/// Why a floor cannot be asked for, or a decision made, now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// The negotiated priority is "receive only".
    #[error("this participant may only listen")]
    ReceiveOnly,
    /// T12 is running.
    #[error("the last burst was too long; try again in {:.1} s", .0.as_secs_f64())]
    RetryAfter(Duration),
    /// A request, burst or release is under way.
    #[error("the floor is already requested, held or being released")]
    Busy,
    /// The answer has no such floor.
    #[error("there is no such floor")]
    NoFloor,
    /// Another participant, or none, has the moderator's role.
    #[error("this participant is not the moderator")]
    NotModerator,
    /// The user has not asked, or has withdrawn.
    #[error("that user is not waiting")]
    NotWaiting,
}
