//! What a join costs in a small group and in a large one, through separate processes with Redis.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::network::{self, Network};
use super::server::Server;
use super::{Figure, crew, percentile};

/// The size of the benchmark.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The sizes of the groups, with commas between
    #[arg(long, value_name = "SIZES", value_delimiter = ',', default_value = "100,10000", value_parser = clap::value_parser!(u32).range(1..20_000))]
    sizes: Vec<u32>,
    /// Joins into each group in each round. Each is followed by its departure
    #[arg(long, value_name = "N", default_value = "300")]
    joins: NonZeroU32,
    /// How many rounds to take the median of
    #[arg(long, value_name = "N", default_value = "5")]
    rounds: NonZeroU32,
}

/// The joins into one group.
#[derive(Clone, Debug, Serialize)]
pub struct Cost {
    /// How many were in it.
    pub size: u32,
    /// The median time of a join.
    pub microseconds: Figure,
    /// The CPU time of the three services and Redis for a join and its departure.
    pub cpu_microseconds: Figure,
}

fn processor_time(server: &Server) -> anyhow::Result<Duration> {
    let children = [&server.relay, &server.controlling, &server.participating]
        .into_iter()
        .chain(server.redis.as_ref().map(|redis| &redis.0));
    children.map(|child| Ok(Duration::from(child.clock()?.now()?))).sum()
}

/// Runs the benchmark. `tell` is given its progress.
pub async fn run(options: &Options, tell: impl Fn(&str)) -> anyhow::Result<Vec<Cost>> {
    let (_network, server) = (Network::new()?, Server::start(0, "", true).await?);
    let mut groups = Vec::new();
    for (index, &size) in (0..).zip(&options.sizes) {
        tell(&format!("filling a group of {size}"));
        crew::fill(&server.client, &index.to_string(), index * 20_000..index * 20_000 + size, false).await?;
        groups.push((index.to_string(), size, Vec::new(), Vec::new()));
    }
    let newcomer = network::listener(4_000_000);
    for round in 1..=options.rounds.get() {
        tell(&format!("round {round} of {}", options.rounds));
        for (name, _, medians, costs) in &mut groups {
            let (mut times, before) = (Vec::new(), processor_time(&server)?);
            for _ in 0..options.joins.get() {
                let began = Instant::now();
                crew::join(&server.client, name, newcomer, None).await?;
                times.push(began.elapsed().as_secs_f64() * 1e6);
                crew::leave(&server.client, name, newcomer).await?;
            }
            costs.push((processor_time(&server)? - before).as_secs_f64() * 1e6 / times.len() as f64);
            medians.push(percentile(&mut times, 50));
        }
    }
    Ok(groups
        .into_iter()
        .map(|(_, size, medians, costs)| Cost {
            size,
            microseconds: Figure::of(medians),
            cpu_microseconds: Figure::of(costs),
        })
        .collect())
}
