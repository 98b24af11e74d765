//! What a worker counts, and how that is merged.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use talkburst_api::internal as pb;

/// How many causes of errors are told apart.
const MAX_CAUSES: usize = 20;
/// Ten minutes. Anything longer counts as that.
const MAX_MICROSECONDS: u64 = 600_000_000;

#[derive(Clone, Copy)]
pub(crate) enum Time {
    /// From when a press was due to Granted, unless it was queued.
    Access,
    /// The same for one that was.
    Queued,
    /// From when a packet was due to its arrival at a listener.
    Delay,
    /// From when a join during a burst was due to its first packet.
    LateEntry,
    Join,
    /// How late the generator itself was with a press or a packet.
    Lag,
}

pub(crate) const TIMES: [(Time, &str); 6] = [
    (Time::Access, "access"),
    (Time::Queued, "queued"),
    (Time::Delay, "mouth_to_ear"),
    (Time::LateEntry, "late_entry"),
    (Time::Join, "join"),
    (Time::Lag, "generator_lag"),
];

#[derive(Clone, Copy)]
pub(crate) enum Count {
    Bursts,
    Sent,
    Heard,
    /// Packets that a later one has passed, or that had not come at the end.
    Missed,
    /// Those of them that came after all.
    Reordered,
    /// The bursts that a listener should have heard from their start.
    Starts,
    Clipped,
}

const COUNTS: [&str; 7] = ["bursts", "sent", "heard", "missed", "reordered", "starts", "clipped"];

#[derive(Clone)]
pub(crate) struct Tally {
    counts: [u64; COUNTS.len()],
    times: [Histogram<u64>; TIMES.len()],
    pub(crate) errors: BTreeMap<String, u64>,
}

impl Default for Tally {
    fn default() -> Self {
        let histogram = Histogram::new_with_max(MAX_MICROSECONDS, 2).expect("these bounds are valid");
        Self { counts: [0; _], times: std::array::repeat(histogram), errors: BTreeMap::new() }
    }
}

impl Tally {
    pub(crate) fn add(&mut self, count: Count, number: u64) {
        self.counts[count as usize] = self.counts[count as usize].saturating_add(number);
    }

    pub(crate) fn record(&mut self, time: Time, taken: Duration) {
        self.times[time as usize].saturating_record(taken.as_micros() as u64);
    }

    pub(crate) fn fail(&mut self, cause: String, number: u64) {
        let is_known = self.errors.len() < MAX_CAUSES || self.errors.contains_key(&cause);
        let count = self.errors.entry(if is_known { cause } else { "other causes".to_owned() }).or_default();
        *count = count.saturating_add(number);
    }

    pub(crate) fn count(&self, count: Count) -> u64 {
        self.counts[count as usize]
    }

    pub(crate) fn lost(&self) -> u64 {
        self.count(Count::Missed).saturating_sub(self.count(Count::Reordered))
    }

    pub(crate) fn histogram(&self, time: Time) -> &Histogram<u64> {
        &self.times[time as usize]
    }

    /// In milliseconds, if there are any.
    pub(crate) fn percentile(&self, time: Time, percentile: f64) -> Option<f64> {
        Some(self.histogram(time))
            .filter(|histogram| !histogram.is_empty())
            .map(|histogram| histogram.value_at_percentile(percentile) as f64 / 1000.0)
    }

    pub(crate) fn write(self) -> pb::Tally {
        let write = |histogram: &Histogram<u64>| pb::tally::Histogram {
            counts: histogram
                .iter_recorded()
                .map(|step| (step.value_iterated_to(), step.count_at_value()))
                .collect(),
        };
        pb::Tally {
            counts: COUNTS.map(str::to_owned).into_iter().zip(self.counts).collect(),
            times: TIMES.iter().map(|&(time, name)| (name.to_owned(), write(self.histogram(time)))).collect(),
            errors: self.errors,
            ..Default::default()
        }
    }

    pub(crate) fn merge(&mut self, other: &pb::Tally) {
        for (own, name) in self.counts.iter_mut().zip(COUNTS) {
            *own = own.saturating_add(other.counts.get(name).copied().unwrap_or(0));
        }
        for (own, (_, name)) in self.times.iter_mut().zip(TIMES) {
            other
                .times
                .get(name)
                .iter()
                .flat_map(|other| &other.counts)
                .for_each(|(&value, &count)| own.saturating_record_n(value, count));
        }
        other.errors.iter().for_each(|(cause, &number)| self.fail(cause.chars().take(300).collect(), number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_percentiles_are_those_of_all_the_values() {
        let (mut fast, mut slow, mut merged) = <(Tally, Tally, Tally)>::default();
        (0..90).for_each(|_| fast.record(Time::Access, Duration::from_millis(1)));
        (0..10).for_each(|_| slow.record(Time::Access, Duration::from_millis(500)));
        [fast, slow].into_iter().for_each(|tally| merged.merge(&tally.write()));
        let [median, tail] = [50.0, 95.0]
            .map(|percentile| merged.percentile(Time::Access, percentile).expect("it has values"));
        assert!((1.0..1.01).contains(&median) && (500.0..505.0).contains(&tail), "{median} {tail}");
    }
}
