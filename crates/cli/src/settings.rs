//! The flags that set a session's or a group's rules.

use std::time::Duration;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use talkburst_api::{Word, from_duration, to_duration, v1};
use talkburst_machines::{Timer, Timers, format_duration, parse_duration};

/// Parses one of the API's enums by its words, which `--help` then lists.
pub(crate) fn word<T: Word + Send + Sync>() -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(T::WORDS.iter().map(|named| named.1)).try_map(|word| T::from_word(&word))
}

#[derive(clap::Args)]
#[command(next_help_heading = "Rules")]
pub(crate) struct SettingsOptions {
    /// The kind of session [default: chat]
    #[arg(long = "type", value_name = "TYPE", value_parser = word::<v1::SessionType>())]
    kind: Option<v1::SessionType>,
    /// The speech codec: pcmu, pcma, opus, amr, amr-wb, evrc or NAME/RATE [default: that of the first offer]
    #[arg(long)]
    codec: Option<String>,
    /// A timer of the standard, such as t1=4s or t8=500ms; may be repeated
    #[arg(long = "timer", value_name = "NAME=TIME", value_parser = timer)]
    timers: Vec<(Timer, Duration)>,
    /// How often Idle is repeated [default: 11]
    #[arg(long, value_name = "N")]
    idle_repeats: Option<u8>,
    /// Who gets the floor next [default: priority]
    #[arg(long, value_parser = word::<v1::Scheme>())]
    scheme: Option<v1::Scheme>,
    /// Lower profiles are shed first under congestion [default: basic]
    #[arg(long, value_name = "PROFILE", value_parser = word::<v1::QoeProfile>())]
    qoe: Option<v1::QoeProfile>,
    /// Number each Taken and Idle
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    sequence_numbers: Option<bool>,
    /// The longest time that a request may ask for [default: T2]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    longest_request: Option<Duration>,
    /// Deny a longer request, instead of cutting it
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    deny_long_requests: Option<bool>,
    /// How long a call rings [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    answer_time: Option<Duration>,
    /// End the session when T4 expires [default: true, except for a chat]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    release_on_inactivity: Option<bool>,
    /// End the session when its initiator leaves
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    release_with_initiator: Option<bool>,
    /// End the session when fewer remain [default: 0 for a chat, 2 for one-to-one, otherwise 1]
    #[arg(long, value_name = "N")]
    min_participants: Option<u32>,
    /// End the session after this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_duration: Option<Duration>,
    /// Have the PoC Box record every burst
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    record: Option<bool>,
    /// Refuse a participant without SRTP, or without TLS for its messages
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_srtp: Option<bool>,
}

fn timer(text: &str) -> anyhow::Result<(Timer, Duration)> {
    let (name, value) = text.split_once('=').context("write it as in t1=4s")?;
    let (timer, value) = (name.parse()?, parse_duration(value)?);
    Timers::default().set(timer, value)?;
    Ok((timer, value))
}

impl SettingsOptions {
    /// `base`, with what the flags change.
    pub(crate) fn over(self, mut base: v1::SessionSettings) -> v1::SessionSettings {
        base.timers
            .extend(self.timers.into_iter().map(|(timer, value)| (timer.to_string(), to_duration(value))));
        let release = base.release.unwrap_or_default();
        v1::SessionSettings {
            r#type: self.kind.map_or(base.r#type, Into::into),
            codec: self.codec.unwrap_or(base.codec),
            timers: base.timers,
            idle_repeats: self.idle_repeats.map(Into::into).or(base.idle_repeats),
            scheme: self.scheme.map_or(base.scheme, Into::into),
            qoe: self.qoe.map_or(base.qoe, Into::into),
            sequence_numbers: self.sequence_numbers.unwrap_or(base.sequence_numbers),
            longest_request: self.longest_request.map(to_duration).or(base.longest_request),
            deny_long_requests: self.deny_long_requests.unwrap_or(base.deny_long_requests),
            answer_time: self.answer_time.map(to_duration).or(base.answer_time),
            record: self.record.unwrap_or(base.record),
            require_srtp: self.require_srtp.unwrap_or(base.require_srtp),
            release: Some(v1::ReleasePolicy {
                on_inactivity: self.release_on_inactivity.or(release.on_inactivity),
                with_initiator: self.release_with_initiator.unwrap_or(release.with_initiator),
                min_participants: self.min_participants.or(release.min_participants),
                max_duration: self.max_duration.map(to_duration).or(release.max_duration),
            }),
        }
    }
}

/// The rules besides the type, as the flags that would set them. The usual ones are left out.
pub(crate) fn as_flags(settings: &v1::SessionSettings) -> String {
    let usual = v1::SessionSettings::from(&talkburst_machines::controlling::Settings::default());
    let (release, time) = (settings.release.unwrap_or_default(), |time| format_duration(from_duration(time)));
    let flags = [
        (!settings.codec.is_empty()).then(|| format!("--codec {}", settings.codec)),
        settings
            .idle_repeats
            .filter(|_| settings.idle_repeats != usual.idle_repeats)
            .map(|count| format!("--idle-repeats {count}")),
        (settings.scheme != usual.scheme).then(|| format!("--scheme {}", settings.scheme().word())),
        (settings.qoe != usual.qoe).then(|| format!("--qoe {}", settings.qoe().word())),
        settings.sequence_numbers.then(|| "--sequence-numbers".to_owned()),
        settings.longest_request.map(|longest| format!("--longest-request {}", time(longest))),
        settings.deny_long_requests.then(|| "--deny-long-requests".to_owned()),
        settings
            .answer_time
            .filter(|_| settings.answer_time != usual.answer_time)
            .map(|limit| format!("--answer-time {}", time(limit))),
        release.on_inactivity.map(|on| format!("--release-on-inactivity={on}")),
        release.with_initiator.then(|| "--release-with-initiator".to_owned()),
        release.min_participants.map(|count| format!("--min-participants {count}")),
        release.max_duration.map(|limit| format!("--max-duration {}", time(limit))),
        settings.record.then(|| "--record".to_owned()),
        settings.require_srtp.then(|| "--require-srtp".to_owned()),
    ];
    let timers = settings.timers.iter().map(|(name, &value)| format!("--timer {name}={}", time(value)));
    flags.into_iter().flatten().chain(timers).collect::<Vec<_>>().join(" ")
}
