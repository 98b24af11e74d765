//! Putting one source's packets back in order.

use std::collections::BTreeMap;

use talkburst_wire::SequenceNumber;

/// How many packets are held back for stragglers: a second of speech.
const WINDOW: usize = 50;

#[derive(Debug)]
pub(super) struct Reorder<T> {
    /// By sequence number, widened so that it does not wrap.
    held: BTreeMap<i64, T>,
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
    pub(super) fn push(&mut self, sequence: SequenceNumber, packet: T) {
        let (known, widened) = *self.highest.get_or_insert((sequence, 0));
        let index = widened + i64::from(sequence.since(known));
        if index > widened {
            self.highest = Some((sequence, index));
        }
        if self.given.is_none_or(|given| index > given) {
            self.held.entry(index).or_insert(packet);
        }
    }

    /// The next packet that has waited long enough, and how many were lost just before it.
    pub(super) fn pop(&mut self, ending: bool) -> Option<(T, u64)> {
        let (index, packet) = (ending || self.held.len() > WINDOW).then(|| self.held.pop_first())??;
        let lost = self.given.replace(index).map_or(0, |given| index.abs_diff(given) - 1);
        Some((packet, lost))
    }
}
