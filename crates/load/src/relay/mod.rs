//! CPU time per delivered packet: the relay, and a loop that does nothing but send the same packets.
//!
//! The relay's figure is that of a whole `talkburst up` process, user and system time, so it includes receiving
//! and the idle control services. The three senders take turns in each round, so drift affects them alike.

#[cfg(target_os = "linux")]
mod rig;
#[cfg(target_os = "linux")]
mod traffic;

use std::num::NonZeroU32;
use std::path::Path;

use serde::Serialize;

/// The size of the benchmark.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// How many groups, each with one talker
    #[arg(long, value_name = "N", default_value = "50")]
    pub groups: NonZeroU32,
    /// How many listeners in each group
    #[arg(long, value_name = "N", default_value = "20")]
    pub listeners: NonZeroU32,
    /// Seconds of speech for each sender in each round
    #[arg(long, value_name = "N", default_value = "3")]
    pub seconds: NonZeroU32,
    /// How many rounds to take the median of
    #[arg(long, value_name = "N", default_value = "5")]
    pub rounds: NonZeroU32,
}

/// What one sender cost.
#[derive(Clone, Debug, Serialize)]
pub struct Cost {
    /// CPU time per delivered packet: the median of the rounds.
    pub microseconds: f64,
    /// The least and the most of the rounds.
    pub range: (f64, f64),
    /// Packets that listeners received, in all rounds.
    pub delivered: u64,
    /// Packets that they should have received, and did not.
    pub lost: u64,
}

/// The outcome.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// The relay.
    pub relay: Cost,
    /// The bare loop, sleeping until each group's packet is due.
    pub paced: Cost,
    /// The bare loop, never sleeping.
    pub flat_out: Cost,
    /// `relay` over `paced`.
    pub ratio_to_paced: f64,
    /// `relay` over `flat_out`.
    pub ratio_to_flat_out: f64,
}

/// Runs the benchmark against `talkburst up` from this binary. `on_round` is told as each round starts.
#[cfg(target_os = "linux")]
pub async fn run(binary: &Path, options: &Options, on_round: impl Fn(u32)) -> anyhow::Result<Report> {
    let mut rig = rig::Rig::start(binary, options).await?;
    let mut samples: [Vec<traffic::Sample>; 3] = Default::default();
    for round in 1..=options.rounds.get() {
        on_round(round);
        tokio::task::block_in_place(|| {
            let ticks = options.seconds.get().saturating_mul(traffic::TICKS_PER_SECOND);
            samples[0].push(traffic::through_relay(&mut rig, ticks)?);
            samples[1].push(traffic::bare(&rig, ticks, true)?);
            samples[2].push(traffic::bare(&rig, ticks, false)?);
            anyhow::Ok(())
        })?;
    }
    let [relay, paced, flat_out] = samples.map(|samples| {
        let mut costs: Vec<f64> =
            samples.iter().map(|s| s.cpu.as_secs_f64() * 1e6 / s.delivered as f64).collect();
        costs.sort_by(f64::total_cmp);
        Cost {
            microseconds: (costs[costs.len() / 2] + costs[(costs.len() - 1) / 2]) / 2.0,
            range: (costs[0], costs[costs.len() - 1]),
            delivered: samples.iter().map(|sample| sample.delivered).sum(),
            lost: samples.iter().map(|sample| sample.expected.saturating_sub(sample.delivered)).sum(),
        }
    });
    anyhow::ensure!(relay.delivered > 0, "the relay delivered nothing");
    let ratio = |bare: &Cost| relay.microseconds / bare.microseconds;
    Ok(Report { ratio_to_paced: ratio(&paced), ratio_to_flat_out: ratio(&flat_out), relay, paced, flat_out })
}

/// Fails: there is no `sendmmsg` to compare with.
#[cfg(not(target_os = "linux"))]
pub async fn run(_: &Path, _: &Options, _: impl Fn(u32)) -> anyhow::Result<Report> {
    anyhow::bail!("this benchmark needs Linux")
}
