//! The outcome of a load test. As JSON this is a format: rename nothing. Times are in milliseconds.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use talkburst_api::internal as pb;

use crate::scenario::{Scenario, Span};
use crate::tally::{Count, TIMES, Tally, Time};

/// The generator was the bottleneck if one send in a hundred was later than this, which is half a packet's time.
const MAX_LAG: f64 = 10.0;
/// Or if a worker used more of its machine than this for a second.
const MAX_BUSY: f32 = 0.9;
/// The percentiles that the plots are drawn through.
pub(crate) const CURVE: [f64; 13] =
    [0.0, 25.0, 50.0, 70.0, 80.0, 90.0, 95.0, 98.0, 99.0, 99.5, 99.9, 99.95, 99.99];

/// All workers' figures, merged.
#[derive(Debug, Serialize)]
pub struct Report {
    version: u32,
    pub(crate) scenario: Scenario,
    /// Every check was met.
    pub passed: bool,
    /// Each threshold, and what was measured.
    pub checks: Vec<Check>,
    /// Why the times may be the generator's and not the server's.
    pub bottleneck: Option<String>,
    /// By name.
    pub times: BTreeMap<&'static str, Spread>,
    /// Bursts, packets sent, heard and lost, and starts heard and clipped.
    pub counts: BTreeMap<&'static str, u64>,
    /// Each cause, with how often.
    pub errors: BTreeMap<String, u64>,
    pub(crate) workers: Vec<WorkerReport>,
    pub(crate) moments: Vec<Moment>,
}

/// One threshold.
#[derive(Debug, Serialize)]
pub struct Check {
    /// What is measured, with its unit.
    pub name: String,
    /// Absent if there was nothing to measure, which fails.
    pub value: Option<f64>,
    /// The most that passes.
    pub limit: f64,
    /// Whether it does.
    pub passed: bool,
}

/// One histogram.
#[derive(Debug, Serialize)]
pub struct Spread {
    /// How many values it has.
    pub count: u64,
    /// The median.
    pub p50: f64,
    /// The 95th percentile.
    pub p95: f64,
    /// The 99th.
    pub p99: f64,
    /// The 99.9th.
    pub p999: f64,
    /// The largest.
    pub max: f64,
    /// Percentiles, each with its value.
    pub(crate) curve: Vec<(f64, f64)>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct WorkerReport {
    pub(crate) name: String,
    /// The most at one time.
    pub(crate) clients: u64,
    pub(crate) heard: u64,
    /// The largest share of its machine's cores in any second.
    pub(crate) busy: f32,
    pub(crate) finished: bool,
}

/// A second of the run, or more in a long one. Its times are at the scenario's percentile.
#[derive(Debug, Serialize)]
pub struct Moment {
    /// When it ended.
    pub second: u64,
    /// The clients in a session.
    pub joined: u64,
    /// Packets that reached a listener.
    pub heard_per_second: f64,
    /// Packets that did not.
    pub lost: u64,
    /// Failed joins and bursts.
    pub errors: u64,
    /// From Request to Granted.
    pub access: Option<f64>,
    /// From talker to listener.
    pub mouth_to_ear: Option<f64>,
}

fn errors(tally: &Tally) -> u64 {
    tally.errors.values().fold(0, |sum, &count| sum.saturating_add(count))
}

impl WorkerReport {
    pub(crate) fn note(&mut self, tally: &pb::Tally) {
        (self.clients, self.busy, self.finished) =
            (self.clients.max(tally.joined), self.busy.max(tally.busy), tally.last);
        self.heard = self.heard.saturating_add(tally.counts.get("heard").copied().unwrap_or(0));
    }
}

impl Moment {
    pub(crate) fn new(
        (end, length): (Duration, Duration),
        joined: u64,
        tally: &Tally,
        percentile: f64,
    ) -> Self {
        let [access, mouth_to_ear] =
            [Time::Access, Time::Delay].map(|time| tally.percentile(time, percentile));
        let heard_per_second = tally.count(Count::Heard) as f64 / length.as_secs_f64();
        Self {
            second: end.as_secs(),
            joined,
            heard_per_second,
            lost: tally.lost(),
            errors: errors(tally),
            access,
            mouth_to_ear,
        }
    }
}

impl Check {
    fn new(name: impl Into<String>, value: Option<f64>, limit: f64) -> Self {
        Self { name: name.into(), value, limit, passed: value.is_some_and(|value| value <= limit) }
    }

    /// Its value, for a reader.
    pub fn shown(&self) -> String {
        self.value
            .map_or("nothing measured".to_owned(), |value| ((value * 1000.0).round() / 1000.0).to_string())
    }
}

impl Report {
    pub(crate) fn new(
        scenario: &Scenario,
        tally: &Tally,
        workers: Vec<WorkerReport>,
        moments: Vec<Moment>,
        was_stopped: bool,
    ) -> Self {
        let (limits, [heard, starts, clipped]) = (
            scenario.thresholds,
            [Count::Heard, Count::Starts, Count::Clipped].map(|count| tally.count(count)),
        );
        let timed = [
            ("Access time", Time::Access, Some(limits.access)),
            ("Mouth-to-ear", Time::Delay, Some(limits.mouth_to_ear)),
            ("Late entry", Time::LateEntry, limits.late_entry),
            ("Join time", Time::Join, limits.join),
        ];
        let timed = timed.into_iter().filter_map(|(name, time, limit)| {
            let Span(limit) = limit?;
            Some(Check::new(
                format!("{name}, p{} in ms", limits.percentile),
                tally.percentile(time, limits.percentile),
                limit.as_secs_f64() * 1000.0,
            ))
        });
        let percent = |part: u64, whole: u64| (whole > 0).then(|| 100.0 * part as f64 / whole as f64);
        let unfinished = workers.iter().filter(|worker| !worker.finished || was_stopped).count();
        let counted = [
            Check::new(
                "Packets lost, %",
                percent(tally.lost(), heard.saturating_add(tally.lost())),
                100.0 * limits.loss,
            ),
            Check::new("Starts clipped, %", percent(clipped, starts), 100.0 * limits.clipped),
            Check::new("Errors", Some(errors(tally) as f64), limits.errors as f64),
            Check::new("Workers that did not finish", Some(unfinished as f64), 0.0),
        ];
        let checks: Vec<_> = timed.chain(counted).collect();
        let lag = tally
            .percentile(Time::Lag, 99.0)
            .filter(|&lag| lag > MAX_LAG)
            .map(|lag| format!("one send in a hundred was {lag:.0} ms late"));
        let busy = workers.iter().find(|worker| worker.busy > MAX_BUSY).map(|worker| {
            format!("the worker at {} used {:.0}% of its cores", worker.name, worker.busy * 100.0)
        });
        let counts = [
            ("bursts", tally.count(Count::Bursts)),
            ("sent", tally.count(Count::Sent)),
            ("heard", heard),
            ("lost", tally.lost()),
            ("starts", starts),
            ("clipped", clipped),
        ];
        Self {
            version: 1,
            scenario: scenario.clone(),
            passed: checks.iter().all(|check| check.passed),
            checks,
            bottleneck: lag.or(busy).map(|sign| {
                format!("The generator was a bottleneck: {sign}. The times include that; add workers.")
            }),
            times: TIMES.iter().filter_map(|&(time, name)| Some((name, spread(tally, time)?))).collect(),
            counts: counts.into(),
            errors: tally.errors.clone(),
            workers,
            moments,
        }
    }

    /// A page that needs nothing else.
    pub fn html(&self) -> String {
        crate::html::page(self)
    }
}

fn spread(tally: &Tally, time: Time) -> Option<Spread> {
    let at = |percentile| tally.percentile(time, percentile);
    let curve = CURVE.iter().filter_map(|&percentile| Some((percentile, at(percentile)?))).collect();
    Some(Spread {
        count: tally.histogram(time).len(),
        p50: at(50.0)?,
        p95: at(95.0)?,
        p99: at(99.0)?,
        p999: at(99.9)?,
        max: at(100.0)?,
        curve,
    })
}
