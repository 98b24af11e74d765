//! The timer values of a session (clauses 9 and 10.5).

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::Granted;

/// The longest T2 that Granted can carry (6.5.1.2.2), and the limit where the standard gives none.
const LONGEST: u64 = 65_534_000;

macro_rules! timers {
    ($($(#[$doc:meta])* $timer:ident $name:literal $default:expr, $max:expr;)*) => {
        /// A timer of the standard.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        #[non_exhaustive]
        pub enum Timer { $($(#[$doc])* $timer,)* }

        /// Name, default and maximum, in milliseconds and in the order of the variants.
        const TABLE: &[(Timer, &str, u64, u64)] = &[$((Timer::$timer, $name, $default, $max),)*];
    };
}

timers! {
    /// End of RTP Media.
    T1 "t1" 4000, 6000;
    /// Stop talking.
    T2 "t2" 30_000, LONGEST;
    /// Stop talking grace. Three times T8 unless set.
    T3 "t3" 3000, LONGEST;
    /// Inactivity.
    T4 "t4" 30_000, LONGEST;
    /// Media Burst Idle. A Fibonacci series unless set.
    T7 "t7" 1000, LONGEST;
    /// Media Burst Revoke.
    T8 "t8" 1000, LONGEST;
    /// Retry-after.
    T9 "t9" 5000, 30_000;
    /// The client's Release retransmission.
    T10 "t10" 500, 6000;
    /// The client's Request retransmission.
    T11 "t11" 500, 6000;
    /// The client's retry-after, which Revoke delivers. T9 plus T3 unless set.
    T12 "t12" 8000, LONGEST;
    /// The client's end of RTP Media. T1 unless set.
    T13 "t13" 4000, LONGEST;
    /// Conversation.
    T14 "t14" 5000, 10_000;
    /// Connect retransmission.
    T15 "t15" 500, 6000;
    /// Disconnect retransmission.
    T16 "t16" 500, 6000;
    /// Revocation Alert. Off unless set.
    T17 "t17" 0, LONGEST;
    /// End of Media-floor time.
    T18 "t18" 60_000, LONGEST;
    /// Start of MSRP.
    T19 "t19" 4000, 6000;
    /// Granted re-send.
    T20 "t20" 1000, 6000;
    /// Limited Media Segment.
    T21 "t21" 1000, LONGEST;
    /// The client's Still-alive.
    T22 "t22" 10_000, LONGEST;
    /// The server's Still-alive. One and a half times T22 unless set.
    T23 "t23" 15_000, LONGEST;
    /// Start of RTSP.
    T24 "t24" 4000, 6000;
    /// End of RTSP.
    T25 "t25" 60_000, LONGEST;
    /// The moderator's Granted Confirm.
    O1 "o1" 500, 6000;
    /// The moderator's Status Confirm.
    O2 "o2" 500, 6000;
    /// The moderator's Revoke Confirm.
    O3 "o3" 500, 6000;
}

/// A timer's name or value is not allowed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TimerError(String);

impl fmt::Display for Timer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(TABLE[*self as usize].1)
    }
}

impl FromStr for Timer {
    type Err = TimerError;

    fn from_str(name: &str) -> Result<Self, TimerError> {
        let found = TABLE.iter().find(|row| row.1.eq_ignore_ascii_case(name.trim()));
        found.map(|row| row.0).ok_or_else(|| {
            let name: String = name.chars().take(16).collect();
            TimerError(format!("there is no timer {name:?}: use t1 to t4, t7 to t25, or o1 to o3"))
        })
    }
}

/// The timers that were set, in milliseconds. The others have their defaults.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers(BTreeMap<Timer, u64>);

impl Timers {
    /// Sets a timer, within its clause's maximum.
    pub fn set(&mut self, timer: Timer, value: Duration) -> Result<(), TimerError> {
        let max = TABLE[timer as usize].3;
        match u64::try_from(value.as_millis()) {
            Ok(ms) if (1..=max).contains(&ms) => {
                self.0.insert(timer, ms);
                Ok(())
            }
            _ => Err(TimerError(format!(
                "timer {timer} must be from 1ms to {}, not {}",
                format_duration(Duration::from_millis(max)),
                format_duration(value)
            ))),
        }
    }

    /// The timers that were set.
    pub fn iter(&self) -> impl Iterator<Item = (Timer, Duration)> {
        self.0.iter().map(|(&timer, &ms)| (timer, Duration::from_millis(ms)))
    }

    /// A timer's value in force.
    pub fn get(&self, timer: Timer) -> Duration {
        match (self.0.get(&timer), timer) {
            (Some(&ms), _) => Duration::from_millis(ms),
            (None, Timer::T3) => 3 * self.get(Timer::T8),
            (None, Timer::T12) => self.get(Timer::T9) + self.get(Timer::T3),
            (None, Timer::T13) => self.get(Timer::T1),
            (None, Timer::T23) => self.get(Timer::T22) * 3 / 2,
            (None, _) => Duration::from_millis(TABLE[timer as usize].2),
        }
    }

    /// Granted for a burst of `length`. Its alert comes as long before the end as T17 does before T2.
    pub(crate) fn granted(&self, length: Duration) -> Granted {
        let (t2, t17) = (self.get(Timer::T2), self.get(Timer::T17));
        let margin = (!t17.is_zero() && t17 < t2).then(|| seconds(t2) - seconds(t17));
        Granted {
            stop_talking: seconds(length),
            participants: None,
            alert_margin: margin.filter(|&margin| margin < seconds(length)),
        }
    }

    /// T7 after Idle has been repeated `repeats` times: 1, 1, 2, 3, 5 ... 89 seconds unless set (9.1).
    pub(crate) fn t7(&self, repeats: u8) -> Duration {
        if self.0.contains_key(&Timer::T7) {
            return self.get(Timer::T7);
        }
        Duration::from_secs((0..repeats.min(10)).fold((1, 1), |(a, b), _| (b, a + b)).0)
    }

    /// How often a client sends a message before it gives up: at most 10 times, all within 6 seconds (9.3).
    pub(crate) fn attempts(&self, timer: Timer) -> u8 {
        6000u128.div_ceil(self.get(timer).as_millis().max(1)).min(10) as u8
    }
}

/// Whole seconds for a message, rounded up since 0 means "unknown".
pub(crate) fn seconds(duration: Duration) -> u16 {
    duration.as_millis().div_ceil(1000).min(65_534) as u16
}

/// Reads `4s`, `1.5s` or `250ms`.
pub fn parse_duration(text: &str) -> Result<Duration, TimerError> {
    let text = text.trim();
    let seconds = match text.strip_suffix("ms") {
        Some(ms) => ms.trim().parse::<f64>().ok().map(|ms| ms / 1000.0),
        None => text.strip_suffix('s').and_then(|seconds| seconds.trim().parse().ok()),
    };
    let milliseconds =
        seconds.filter(|seconds| (0.0..1e9).contains(seconds)).map(|s| (s * 1000.0).round() as u64);
    milliseconds
        .map(Duration::from_millis)
        .ok_or_else(|| TimerError(format!("{text:?} is not a duration such as 4s or 250ms")))
}

/// Writes what [`parse_duration`] reads.
pub fn format_duration(duration: Duration) -> String {
    match duration.subsec_millis() {
        0 => format!("{}s", duration.as_secs()),
        _ => format!("{}ms", duration.as_millis()),
    }
}
