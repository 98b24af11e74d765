//! T23 for each client that negotiated Still-alive (6.4.5.2). It is not stored: a new owner starts every count afresh.

use std::collections::{BTreeSet, HashMap};

use crate::{ParticipantId, Time};

/// The N of "T23 fired N times".
const MAX_EXPIRIES: u8 = 3;

#[derive(Debug, Default)]
pub(super) struct Alive {
    clients: HashMap<ParticipantId, (Time, u8)>,
    deadlines: BTreeSet<(Time, ParticipantId)>,
}

impl Alive {
    /// Starts or restarts a client's timer and its count.
    pub(super) fn watch(&mut self, id: ParticipantId, deadline: Time) {
        self.set(id, deadline, 0);
    }

    pub(super) fn watches(&self, id: ParticipantId) -> bool {
        self.clients.contains_key(&id)
    }

    pub(super) fn forget(&mut self, id: ParticipantId) {
        self.clients.remove(&id).map(|(deadline, _)| self.deadlines.remove(&(deadline, id)));
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|entry| entry.0)
    }

    /// Restarts the timers that are due, to expire at `next`, and returns the clients that are given up. T23 runs
    /// only while the floor is idle, so not every expiry `counts`.
    pub(super) fn expire(
        &mut self,
        now: Time,
        next: Time,
        counts: impl Fn(ParticipantId) -> bool,
    ) -> Vec<ParticipantId> {
        let mut lost = Vec::new();
        while let Some(&(_, id)) = self.deadlines.first().filter(|entry| entry.0 <= now) {
            let expiries =
                self.clients.get(&id).map_or(0, |client| client.1).saturating_add(counts(id).into());
            self.set(id, next, expiries);
            lost.extend((expiries >= MAX_EXPIRIES).then_some(id));
        }
        lost
    }

    fn set(&mut self, id: ParticipantId, deadline: Time, expiries: u8) {
        self.forget(id);
        self.clients.insert(id, (deadline, expiries));
        self.deadlines.insert((deadline, id));
    }
}
