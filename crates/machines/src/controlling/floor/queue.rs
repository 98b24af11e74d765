//! The Media Burst request queue (6.4.5.3.3).

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::{Priority, QueuePosition, QueueStatus};
use talkburst_wire::{NtpTimestamp, Ssrc};

use crate::ParticipantId;

/// Every waiting client is told of each move, so the queue is bounded. A pre-emptor may exceed this by one.
const MAX_REQUESTS: usize = 256;

/// A request for the floor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QueuedRequest {
    /// Who asked.
    pub participant: ParticipantId,
    /// The effective priority.
    pub priority: Priority,
    pub(super) ssrc: Option<Ssrc>,
    timestamp: Option<NtpTimestamp>,
    /// The Requested Duration, in seconds.
    #[serde(default)]
    pub(super) duration: Option<u16>,
    /// In the fair scheme, the number of its latest burst; otherwise 0.
    #[serde(default)]
    pub(super) recency: u64,
    /// The position that the client was last told.
    reported: Option<u16>,
}

impl QueuedRequest {
    pub(super) fn new(
        participant: ParticipantId,
        ssrc: Option<Ssrc>,
        priority: Priority,
        timestamp: Option<NtpTimestamp>,
        duration: Option<u16>,
    ) -> Self {
        Self { participant, priority, ssrc, timestamp, duration, recency: 0, reported: None }
    }

    /// Higher priority goes first, then lower recency, then the earlier of two time stamps. Otherwise arrival decides.
    fn overtakes(&self, other: &Self) -> bool {
        let earlier = self.timestamp.zip(other.timestamp).is_some_and(|(own, other)| other.is_after(own));
        let rank = self.priority.cmp(&other.priority).then(other.recency.cmp(&self.recency));
        rank.is_gt() || (rank.is_eq() && earlier)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Queue(Vec<QueuedRequest>);

impl Queue {
    pub(super) fn requests(&self) -> &[QueuedRequest] {
        &self.0
    }

    pub(super) fn is_full(&self) -> bool {
        self.0.len() >= MAX_REQUESTS
    }

    pub(super) fn find(&self, id: ParticipantId) -> Option<(u16, &QueuedRequest)> {
        (0..).zip(&self.0).find(|(_, request)| request.participant == id)
    }

    /// Adds a request, or moves the client's earlier one, and returns its position.
    pub(super) fn insert(&mut self, request: QueuedRequest) -> u16 {
        self.remove(request.participant);
        let position = self.0.iter().position(|queued| request.overtakes(queued)).unwrap_or(self.0.len());
        self.0.insert(position, request);
        position as u16
    }

    pub(super) fn remove(&mut self, id: ParticipantId) -> bool {
        let before = self.0.len();
        self.0.retain(|request| request.participant != id);
        self.0.len() < before
    }

    pub(super) fn pop(&mut self) -> Option<QueuedRequest> {
        (!self.0.is_empty()).then(|| self.0.remove(0))
    }

    /// The status of each request that has moved since the last call.
    pub(super) fn take_moved(&mut self) -> Vec<(ParticipantId, QueueStatus)> {
        let moved = (0..).zip(&mut self.0).filter(|(position, request)| request.reported != Some(*position));
        let report = |(position, request): (u16, &mut QueuedRequest)| {
            request.reported = Some(position);
            (
                request.participant,
                QueueStatus { priority: request.priority, position: QueuePosition::Behind(position) },
            )
        };
        moved.map(report).collect()
    }
}
