//! `talkburst bench`.

use clap::ValueEnum;
use serde_json::json;
use talkburst_load::bench::relay::{Cost, Sender};
use talkburst_load::bench::{Figure, access, enter_namespace, joins, memory, relay};

use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// The relay's CPU time per delivered packet, beside rtpengine and bare loops
    Relay(relay::Options),
    /// The time from Request to Granted, idle and under load, beside a UDP and a gRPC echo
    Access(access::Options),
    /// A join into a small group and into a large one
    Joins(joins::Options),
    /// The memory of many participants, before and after churn
    Memory(memory::Options),
    #[command(hide = true)]
    Echo { address: String },
}

pub(crate) async fn run(command: Command, output: Output) -> anyhow::Result<()> {
    if let Command::Echo { address } = &command {
        return access::echo(address).await;
    }
    enter_namespace()?;
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with `cargo build --release`");
    }
    let (stop, tell) = (talkburst_service::stop_signal()?, |news: &str| eprintln!("{news}"));
    let measured = async {
        anyhow::Ok(match command {
            Command::Relay(options) => {
                relay::run(&options, tell).await.map(|costs| (json!(costs), relay_text(&costs)))?
            }
            Command::Access(options) => {
                access::run(&options, tell).await.map(|trips| (json!(trips), access_text(&trips)))?
            }
            Command::Joins(options) => {
                joins::run(&options, tell).await.map(|costs| (json!(costs), joins_text(&costs)))?
            }
            Command::Memory(options) => {
                memory::run(&options, tell).await.map(|stages| (json!(stages), memory_text(&stages)))?
            }
            Command::Echo { .. } => Default::default(),
        })
    };
    // Dropping it ends its children.
    let (value, text) = tokio::select! {
        measured = measured => measured?,
        () = stop => anyhow::bail!("it was stopped"),
    };
    output.value(&value, &text)
}

fn shown(figure: Figure, decimals: usize) -> String {
    format!("{:.3$} ({:.3$}-{:.3$})", figure.median, figure.range.0, figure.range.1, decimals)
}

fn relay_text(costs: &[Cost]) -> String {
    let first = |sender| costs.iter().find(|cost| cost.sender == sender).map(|cost| cost.microseconds.median);
    let row = |cost: &Cost| {
        let (own, name) = (
            cost.microseconds.median,
            cost.sender.to_possible_value().map(|value| value.get_name().to_owned()),
        );
        let ratios = [
            first(Sender::Rtpengine).map(|other| other / own),
            first(Sender::Sendmmsg).map(|other| own / other),
            first(cost.sender).map(|other| own / other),
        ];
        let [rtpengine, bare, shape] =
            ratios.map(|ratio| ratio.map_or("-".to_owned(), |ratio| format!("{ratio:.2}")));
        [
            name.unwrap_or_default(),
            format!("{}x{}", cost.shape.0, cost.shape.1),
            shown(cost.microseconds, 2),
            rtpengine,
            bare,
            shape,
            cost.delivered.to_string(),
            cost.lost.to_string(),
        ]
    };
    table(
        [
            "SENDER",
            "SHAPE",
            "CPU µs/PACKET",
            "RTPENGINE ÷ IT",
            "÷ SENDMMSG",
            "÷ FIRST SHAPE",
            "DELIVERED",
            "LOST",
        ],
        costs.iter().map(row),
    )
}

fn access_text(trips: &[access::Trip]) -> String {
    let echoes: f64 = trips.iter().take(2).map(|trip| trip.p50_microseconds.median).sum();
    let row = |trip: &access::Trip| {
        [
            trip.name.clone(),
            shown(trip.p50_microseconds, 0),
            shown(trip.p99_microseconds, 0),
            format!("{:.2}", trip.p50_microseconds.median / echoes),
            trip.packets_per_second.to_string(),
        ]
    };
    table(["ROUND TRIP", "P50 µs", "P99 µs", "P50 ÷ BOTH ECHOES", "PACKETS/S"], trips.iter().map(row))
}

fn joins_text(costs: &[joins::Cost]) -> String {
    let row = |cost: &joins::Cost| {
        [
            cost.size.to_string(),
            shown(cost.microseconds, 0),
            shown(cost.cpu_microseconds, 0),
            format!("{:.2}", cost.cpu_microseconds.median / costs[0].cpu_microseconds.median),
        ]
    };
    table(["GROUP", "JOIN µs", "CPU µs, WITH DEPARTURE", "CPU ÷ FIRST"], costs.iter().map(row))
}

fn memory_text(stages: &[memory::Stage]) -> String {
    let row = |stage: &memory::Stage| {
        let [relay, controlling, participating, redis] = std::array::from_fn(|index| {
            let each =
                stage.memory[index].saturating_sub(stages[0].memory[index]).checked_div(stage.participants);
            format!(
                "{} MB{}",
                stage.memory[index] / 1_000_000,
                each.map(|each| format!(", {each} B each")).unwrap_or_default()
            )
        });
        [
            stage.name.to_owned(),
            stage.participants.to_string(),
            stage.legs.to_string(),
            stage.keys.to_string(),
            relay,
            controlling,
            participating,
            redis,
        ]
    };
    table(
        ["STAGE", "PARTICIPANTS", "LEGS", "KEYS", "RELAY", "CONTROLLING", "PARTICIPATING", "REDIS"],
        stages.iter().map(row),
    )
}
