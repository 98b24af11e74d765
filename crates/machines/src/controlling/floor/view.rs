//! What a floor shows of itself.

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::{DenyReason, Priority, RevokeReason};

use super::discrete::Transfer;
use super::{Burst, Floor, QueuedRequest};
use crate::{ParticipantId, Time};

/// What happened on a floor, to one participant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorEvent {
    /// It has the floor.
    Granted {
        /// Counts the floor's bursts from 1.
        burst: u64,
        /// The priority that it holds the floor with.
        priority: Priority,
    },
    /// Its request waits.
    Queued {
        /// How many requests are ahead.
        position: u16,
        /// The request's effective priority.
        priority: Priority,
    },
    /// Its request waits for the moderator.
    Referred,
    /// Its request left the queue without a grant.
    Dequeued,
    /// Its request was refused.
    Denied(DenyReason),
    /// It was told to stop sending.
    Revoked(RevokeReason),
    /// Its burst is over.
    Ended {
        /// As in [`FloorEvent::Granted`].
        burst: u64,
        /// Why.
        cause: BurstEnd,
    },
}

/// Why a burst ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BurstEnd {
    /// The talker sent Release.
    Released,
    /// T1, T19 or T24 expired.
    Silence,
    /// T3 expired after Revoke.
    GraceExpired,
    /// The talker left the floor or the session.
    Left,
}

/// The G state of a floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// 'G: MB_Idle'.
    Idle,
    /// 'G: MB_Taken'.
    Taken,
    /// 'G: pending MB_Release'.
    PendingRelease,
    /// 'G: pending MB_Revoke'.
    PendingRevoke,
    /// 'G: pending MB_Idle'.
    PendingIdle,
}

/// A floor as the API shows it.
#[derive(Clone, Debug)]
pub struct FloorView<'a> {
    /// The G state.
    pub phase: Phase,
    /// The number of the current or latest burst.
    pub burst: u64,
    /// Who holds the floor, at what priority and since when.
    pub talker: Option<(ParticipantId, Priority, Time)>,
    /// Next to be granted first.
    pub queue: &'a [QueuedRequest],
    /// The requests that wait for the moderator.
    pub referred: Vec<&'a QueuedRequest>,
}

impl Floor {
    pub(in crate::controlling) fn view(&self) -> FloorView<'_> {
        let phase = match self.burst() {
            None => Phase::Idle,
            Some(Burst { revoked: Some(_), .. }) => Phase::PendingRevoke,
            Some(Burst { ending: Some(_), .. }) => Phase::PendingIdle,
            Some(Burst { last: Some(_), .. } | Burst { transfer: Transfer::Released, .. }) => {
                Phase::PendingRelease
            }
            Some(_) => Phase::Taken,
        };
        FloorView {
            phase,
            burst: self.state.bursts,
            talker: self.burst().map(|burst| (burst.talker, burst.priority, burst.since)),
            queue: self.state.queue.requests(),
            referred: self.state.referred.iter().map(|referred| &referred.request).collect(),
        }
    }
}
