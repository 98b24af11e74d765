//! Time as data.

use std::ops::Add;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

/// Microseconds since the Unix epoch, so that a stored deadline means the same to another process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(u64);

impl Time {
    /// The present, for drivers; no machine calls this. It never steps, whatever the system clock does.
    pub fn now() -> Self {
        static START: LazyLock<(Instant, Time)> = LazyLock::new(|| {
            (Instant::now(), Time::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
        });
        START.1 + START.0.elapsed()
    }

    /// The time from `earlier` to this, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// The time since the Unix epoch.
    pub fn since_epoch(self) -> Duration {
        Duration::from_micros(self.0)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

/// Limits how often something happens. It holds when all so far would have happened at the allowed rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pace(Time);

impl Pace {
    /// Counts one more, unless that is more than `burst` ahead of `rate` a second.
    pub fn admit(&mut self, rate: u32, burst: Duration, now: Time) -> bool {
        let is_allowed = self.0.since(now) <= burst;
        if is_allowed {
            self.0 = self.0.max(now) + Duration::from_secs(1) / rate.max(1);
        }
        is_allowed
    }

    /// Whether it would allow less than a new one.
    pub fn is_ahead(self, now: Time) -> bool {
        self.0 > now
    }
}

/// The running timers of one machine. There are few, so a list serves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Deadlines<K>(Vec<(K, Time)>);

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Copy + PartialEq> Deadlines<K> {
    /// Starts or restarts a timer.
    pub(crate) fn start(&mut self, timer: K, deadline: Time) {
        self.stop(&[timer]);
        self.0.push((timer, deadline));
    }

    pub(crate) fn stop(&mut self, timers: &[K]) {
        self.0.retain(|(running, _)| !timers.contains(running));
    }

    pub(crate) fn get(&self, timer: K) -> Option<Time> {
        self.0.iter().find(|(running, _)| *running == timer).map(|entry| entry.1)
    }

    pub(crate) fn earliest(&self) -> Option<Time> {
        self.0.iter().map(|entry| entry.1).min()
    }

    /// Removes the earliest timer that is due. Of two due together, the first started comes first.
    pub(crate) fn expire(&mut self, now: Time) -> Option<K> {
        let earliest = self.earliest().filter(|&deadline| deadline <= now)?;
        let index = self.0.iter().position(|entry| entry.1 == earliest)?;
        Some(self.0.remove(index).0)
    }
}
