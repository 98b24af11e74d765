//! Settings and times, to and from their messages.

use std::time::{Duration, SystemTime};

use talkburst_machines::controlling::{ReleasePolicy, Settings};
use talkburst_machines::{Time, Timer, TimerError};
use tonic::Status;

use crate::enums::read;
use crate::v1;

/// A time as the API writes it.
pub fn to_timestamp(time: Time) -> prost_types::Timestamp {
    (SystemTime::UNIX_EPOCH + time.since_epoch()).into()
}

/// A time as the API wrote it. An absent or impossible one is the Unix epoch.
pub fn from_timestamp(time: Option<prost_types::Timestamp>) -> SystemTime {
    time.and_then(|time| time.try_into().ok()).unwrap_or(SystemTime::UNIX_EPOCH)
}

/// A duration as the API writes it.
pub fn to_duration(duration: Duration) -> prost_types::Duration {
    duration.try_into().unwrap_or_default()
}

/// A duration as the API wrote it. A negative one is zero.
pub fn from_duration(duration: prost_types::Duration) -> Duration {
    duration.try_into().unwrap_or_default()
}

impl From<&Settings> for v1::SessionSettings {
    fn from(settings: &Settings) -> Self {
        let seconds = |seconds: u32| to_duration(Duration::from_secs(seconds.into()));
        let ReleasePolicy { on_inactivity, with_initiator, min_participants, max_duration } =
            settings.release;
        Self {
            r#type: v1::SessionType::from(settings.kind).into(),
            codec: settings.codec.as_ref().map(ToString::to_string).unwrap_or_default(),
            timers: settings
                .timers
                .iter()
                .map(|(timer, value)| (timer.to_string(), to_duration(value)))
                .collect(),
            idle_repeats: Some(settings.idle_repeats.into()),
            scheme: v1::Scheme::from(settings.scheme).into(),
            qoe: v1::QoeProfile::from(settings.qoe).into(),
            sequence_numbers: settings.sequence_numbers,
            record: settings.record,
            require_srtp: settings.require_srtp,
            longest_request: settings.longest_request.map(|longest| seconds(longest.into())),
            deny_long_requests: settings.deny_long_requests,
            answer_time: Some(seconds(settings.answer_time.into())),
            release: Some(v1::ReleasePolicy {
                on_inactivity,
                with_initiator,
                min_participants,
                max_duration: max_duration.map(seconds),
            }),
        }
    }
}

impl TryFrom<&v1::SessionSettings> for Settings {
    type Error = Status;

    fn try_from(message: &v1::SessionSettings) -> Result<Self, Status> {
        let (default, release) = (Self::default(), message.release.unwrap_or_default());
        let idle_repeats = message
            .idle_repeats
            .map(u8::try_from)
            .transpose()
            .map_err(|_| invalid("idle_repeats is above 255"))?;
        let mut settings = Self {
            kind: read::<v1::SessionType, _>(message.r#type)?.unwrap_or_default(),
            codec: (!message.codec.is_empty()).then(|| message.codec.parse()).transpose().map_err(invalid)?,
            idle_repeats: idle_repeats.unwrap_or(default.idle_repeats),
            scheme: read::<v1::Scheme, _>(message.scheme)?.unwrap_or_default(),
            qoe: read::<v1::QoeProfile, _>(message.qoe)?.unwrap_or_default(),
            sequence_numbers: message.sequence_numbers,
            record: message.record,
            require_srtp: message.require_srtp,
            longest_request: seconds("longest_request", message.longest_request, 65_534)?,
            deny_long_requests: message.deny_long_requests,
            answer_time: seconds("answer_time", message.answer_time, 600)?.unwrap_or(default.answer_time),
            release: ReleasePolicy {
                on_inactivity: release.on_inactivity,
                with_initiator: release.with_initiator,
                min_participants: release.min_participants,
                max_duration: seconds("max_duration", release.max_duration, u32::MAX)?,
            },
            timers: default.timers,
        };
        for (name, &value) in &message.timers {
            let timer = name.parse().map_err(|error: TimerError| invalid(error))?;
            let value =
                Duration::try_from(value).map_err(|_| invalid(format_args!("timer {timer} is negative")))?;
            settings.timers.set(timer, value).map_err(invalid)?;
        }
        if settings.timers.get(Timer::T17) >= settings.timers.get(Timer::T2) {
            return Err(invalid("timer t17 must be shorter than t2, whose end it warns of"));
        }
        Ok(settings)
    }
}

fn seconds<T: TryFrom<i64> + PartialOrd + std::fmt::Display>(
    field: &str,
    duration: Option<prost_types::Duration>,
    max: T,
) -> Result<Option<T>, Status> {
    let Some(duration) = duration else { return Ok(None) };
    let seconds = T::try_from(duration.seconds)
        .ok()
        .filter(|seconds| *seconds <= max && duration.seconds > 0 && duration.nanos == 0);
    seconds.map(Some).ok_or_else(|| invalid(format_args!("{field} must be whole seconds, from 1 to {max}")))
}

pub(crate) fn invalid(problem: impl ToString) -> Status {
    Status::invalid_argument(problem.to_string())
}
