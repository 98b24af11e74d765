//! What a load test does, and what it must meet. As a file this is a format: rename nothing.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The most groups and clients of a scenario.
const MAX: (u64, u64) = (1_000_000, 10_000_000);
const MAX_GROUP_SIZE: u32 = 20_000;
const LONGEST: Duration = Duration::from_secs(7 * 86_400);

/// A load test.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Scenario {
    /// For the report.
    #[serde(default)]
    pub(crate) name: String,
    /// How long the groups talk, after the ramp.
    pub(crate) duration: Span,
    /// The time over which the clients join.
    #[serde(default)]
    pub(crate) ramp: Span,
    #[serde(default)]
    pub(crate) seed: u64,
    #[serde(default)]
    pub(crate) thresholds: Thresholds,
    #[serde(rename = "group")]
    pub(crate) kinds: Vec<Kind>,
}

/// Some groups that are alike.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Kind {
    pub(crate) count: u32,
    pub(crate) size: u32,
    /// Each burst and each pause is between a half and one and a half times this.
    pub(crate) talk: Span,
    pub(crate) pause: Span,
    /// The share of bursts during which a second member presses too.
    pub(crate) contention: f64,
    /// The share of the members who leave and join again each minute.
    pub(crate) churn: f64,
    pub(crate) srtp: Option<bool>,
    pub(crate) via_participating: bool,
}

/// The defaults for access and mouth-to-ear are those of 3GPP TS 22.179.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Thresholds {
    pub(crate) percentile: f64,
    pub(crate) access: Span,
    pub(crate) mouth_to_ear: Span,
    pub(crate) late_entry: Option<Span>,
    pub(crate) join: Option<Span>,
    /// As shares.
    pub(crate) loss: f64,
    pub(crate) clipped: f64,
    pub(crate) errors: u64,
}

impl Default for Kind {
    fn default() -> Self {
        let (talk, pause) = (Span(Duration::from_secs(3)), Span(Duration::from_secs(3)));
        Self {
            count: 1,
            size: 10,
            talk,
            pause,
            contention: 0.0,
            churn: 0.0,
            srtp: None,
            via_participating: false,
        }
    }
}

impl Default for Thresholds {
    fn default() -> Self {
        let budget = Span(Duration::from_millis(300));
        Self {
            percentile: 95.0,
            access: budget,
            mouth_to_ear: budget,
            late_entry: None,
            join: None,
            loss: 0.001,
            clipped: 0.001,
            errors: 0,
        }
    }
}

/// A time such as `500ms` or `20m`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span(pub(crate) Duration);

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time =
            String::deserialize(deserializer).ok().and_then(|text| humantime::parse_duration(&text).ok());
        time.filter(|time| *time <= LONGEST).map(Self).ok_or_else(|| {
            serde::de::Error::custom(r#"write a time of up to a week, such as "500ms" or "20m""#)
        })
    }
}

impl Scenario {
    /// Reads a TOML file. Without a name, the scenario takes the file's.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut scenario: Self = talkburst_service::config::read_toml(path)?;
        if scenario.name.is_empty() {
            scenario.name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        }
        scenario.check().with_context(|| path.display().to_string()).map(|()| scenario)
    }

    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let groups: u64 = self.kinds.iter().map(|kind| u64::from(kind.count)).sum();
        ensure!(
            (1..=MAX.0).contains(&groups) && self.clients() <= MAX.1,
            "it needs from 1 to {} groups, with at most {} clients",
            MAX.0,
            MAX.1
        );
        ensure!(!self.duration.0.is_zero(), "duration must be more than 0");
        let Thresholds { percentile, loss, clipped, .. } = self.thresholds;
        ensure!(percentile > 0.0 && percentile <= 100.0, "percentile must be above 0, and at most 100");
        ensure!(
            [loss, clipped].iter().all(|share| (0.0..=1.0).contains(share)),
            "loss and clipped are shares, from 0 to 1"
        );
        for kind in &self.kinds {
            ensure!((2..=MAX_GROUP_SIZE).contains(&kind.size), "size must be from 2 to {MAX_GROUP_SIZE}");
            ensure!((100..=600_000).contains(&kind.talk.0.as_millis()), "talk must be from 100ms to 10m");
            ensure!((0.0..=1.0).contains(&kind.contention), "contention is a share, from 0 to 1");
            ensure!((0.0..=60.0).contains(&kind.churn), "churn must be from 0 to 60");
        }
        Ok(())
    }

    /// How many clients it has.
    pub fn clients(&self) -> u64 {
        self.kinds
            .iter()
            .fold(0, |sum, kind| sum.saturating_add(u64::from(kind.count) * u64::from(kind.size)))
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = Kind> {
        self.kinds.iter().flat_map(|&kind| std::iter::repeat_n(kind, kind.count as usize))
    }
}
