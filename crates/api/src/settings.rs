//! Settings, priorities and times, to and from their messages.

use std::time::{Duration, SystemTime};

use talkburst_machines::controlling::{SessionKind, Settings};
use talkburst_machines::{Time, TimerError};
use talkburst_wire::mbcp::Priority;
use tonic::Status;

use crate::v1;

/// A time as the API writes it.
pub fn to_timestamp(time: Time) -> prost_types::Timestamp {
    (SystemTime::UNIX_EPOCH + time.since_epoch()).into()
}

/// A time as the API wrote it. An absent or impossible one is the Unix epoch.
pub fn from_timestamp(time: Option<prost_types::Timestamp>) -> SystemTime {
    time.and_then(|time| time.try_into().ok()).unwrap_or(SystemTime::UNIX_EPOCH)
}

impl From<Priority> for v1::Priority {
    fn from(priority: Priority) -> Self {
        match priority {
            Priority::ReceiveOnly => Self::ReceiveOnly,
            Priority::Normal => Self::Normal,
            Priority::High => Self::High,
            Priority::Preemptive => Self::Preemptive,
        }
    }
}

impl From<&Settings> for v1::SessionSettings {
    fn from(settings: &Settings) -> Self {
        let kind = match settings.kind {
            SessionKind::Chat => v1::SessionType::Chat,
            SessionKind::Prearranged => v1::SessionType::Prearranged,
            SessionKind::Adhoc => v1::SessionType::Adhoc,
            SessionKind::OneToOne => v1::SessionType::OneToOne,
        };
        let timers = settings.timers.iter();
        Self {
            r#type: kind.into(),
            codec: settings.codec.as_ref().map(ToString::to_string).unwrap_or_default(),
            timers: timers
                .map(|(timer, value)| (timer.to_string(), value.try_into().unwrap_or_default()))
                .collect(),
            idle_repeats: Some(settings.idle_repeats.into()),
        }
    }
}

impl TryFrom<&v1::SessionSettings> for Settings {
    type Error = Status;

    fn try_from(message: &v1::SessionSettings) -> Result<Self, Status> {
        let kind = match v1::SessionType::try_from(message.r#type) {
            Ok(v1::SessionType::Unspecified | v1::SessionType::Chat) => SessionKind::Chat,
            Ok(v1::SessionType::Prearranged) => SessionKind::Prearranged,
            Ok(v1::SessionType::Adhoc) => SessionKind::Adhoc,
            Ok(v1::SessionType::OneToOne) => SessionKind::OneToOne,
            Err(_) => return Err(invalid(format_args!("there is no session type {}", message.r#type))),
        };
        let mut settings = Self { kind, ..Self::default() };
        if !message.codec.is_empty() {
            settings.codec = Some(message.codec.parse().map_err(invalid)?);
        }
        for (name, &value) in &message.timers {
            let timer = name.parse().map_err(|error: TimerError| invalid(error))?;
            let value =
                Duration::try_from(value).map_err(|_| invalid(format_args!("timer {timer} is negative")))?;
            settings.timers.set(timer, value).map_err(invalid)?;
        }
        if let Some(repeats) = message.idle_repeats {
            settings.idle_repeats = repeats.try_into().map_err(|_| invalid("idle_repeats is above 255"))?;
        }
        Ok(settings)
    }
}

pub(crate) fn invalid(problem: impl ToString) -> Status {
    Status::invalid_argument(problem.to_string())
}
