//! Putting one source's packets back in order.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use talkburst_wire::SequenceNumber;

/// How many packets are held back for a straggler, and for how long.
const WINDOW: (usize, Duration) = (256, Duration::from_millis(400));

#[derive(Debug)]
pub(super) struct Reorder<T> {
    /// By sequence number, widened so that it does not wrap.
    held: BTreeMap<i64, (T, Instant)>,
    highest: Option<(SequenceNumber, i64)>,
    given: Option<i64>,
}

impl<T> Default for Reorder<T> {
    fn default() -> Self {
        Self { held: BTreeMap::new(), highest: None, given: None }
    }
}

impl<T> Reorder<T> {
    /// Drops a duplicate, and a packet whose turn has passed.
    pub(super) fn push(&mut self, sequence: SequenceNumber, packet: T, now: Instant) {
        let (known, widened) = *self.highest.get_or_insert((sequence, 0));
        let index = widened + i64::from(sequence.since(known));
        if index > widened {
            self.highest = Some((sequence, index));
        }
        if self.given.is_none_or(|given| index > given) {
            self.held.entry(index).or_insert((packet, now));
        }
    }

    /// The next packet that is in turn or has waited long enough, and how many were lost just before it.
    pub(super) fn pop(&mut self, ending: bool, now: Instant) -> Option<(T, u64)> {
        let is_in_turn = self.given.map(|given| given + 1) == Some(*self.held.first_key_value()?.0);
        let is_overdue =
            || self.held.len() > WINDOW.0 || self.held.values().any(|held| held.1 + WINDOW.1 <= now);
        let (index, (packet, _)) =
            (ending || is_in_turn || is_overdue()).then(|| self.held.pop_first())??;
        let lost = self.given.replace(index).map_or(0, |given| index.abs_diff(given) - 1);
        Some((packet, lost))
    }
}
