//! Benchmarks of the real binaries, each beside its yardstick in one run.
//!
//! They run in a network namespace of their own. Listeners are addresses beyond a veth pair, whose far end counts
//! what it is sent and discards it.

pub mod access;
mod crew;
pub mod joins;
pub mod memory;
mod network;
pub mod relay;
mod rtpengine;
mod server;

use serde::Serialize;

pub use network::enter_namespace;

/// One figure, over the rounds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Figure {
    /// The median.
    pub median: f64,
    /// The least and the most.
    pub range: (f64, f64),
}

impl Figure {
    fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        Self {
            median: percentile(&mut values, 50),
            range: (percentile(&mut values, 0), percentile(&mut values, 100)),
        }
    }
}

fn percentile(values: &mut [f64], percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values
        .get((values.len() * percent / 100).min(values.len().saturating_sub(1)))
        .copied()
        .unwrap_or(f64::NAN)
}
