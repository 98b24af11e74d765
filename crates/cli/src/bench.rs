//! `talkburst bench`.

use talkburst_load::relay::{self, Cost};

use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// The relay's CPU time per delivered packet, beside a bare sendmmsg loop (Linux only)
    Relay(relay::Options),
}

pub(crate) async fn run(Command::Relay(options): Command, output: Output) -> anyhow::Result<()> {
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with `cargo run --release`");
    }
    let report = relay::run(&std::env::current_exe()?, &options, |round| {
        eprintln!("round {round} of {}", options.rounds)
    })
    .await?;
    let row = |name: &str, cost: &Cost| {
        [
            name.to_owned(),
            format!("{:.2}", cost.microseconds),
            format!("{:.2}-{:.2}", cost.range.0, cost.range.1),
            cost.delivered.to_string(),
            cost.lost.to_string(),
        ]
    };
    let rows = [
        row("relay", &report.relay),
        row("bare sendmmsg, same pace", &report.paced),
        row("bare sendmmsg, flat out", &report.flat_out),
    ];
    let text = format!(
        "{} groups of {} listeners, 45-byte RTP every 20 ms, on loopback. Medians of {} rounds.\n\n{}\n\n\
         relay / bare at the same pace  {:.2}\nrelay / bare flat out          {:.2}",
        options.groups,
        options.listeners,
        options.rounds,
        table(["SENDER", "CPU µs/PACKET", "RANGE", "DELIVERED", "LOST"], rows),
        report.ratio_to_paced,
        report.ratio_to_flat_out,
    );
    output.value(&serde_json::to_value(&report)?, &text)
}
