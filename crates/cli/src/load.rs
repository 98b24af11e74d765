//! `talkburst load`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use talkburst_client::Client;
use talkburst_load::coordinator::{self, Hand};
use talkburst_load::report::{Moment, Report};
use talkburst_load::scenario::Scenario;
use talkburst_load::worker::{self, Connections};
use talkburst_service::CommonOptions;
use tokio_util::sync::CancellationToken;

use crate::output::{Output, printable, table};

const DEFAULT_COORDINATOR: &str = "127.0.0.1:7450";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run a scenario, by itself or as the coordinator of workers. It fails if a threshold is missed
    Run {
        /// A TOML file
        scenario: PathBuf,
        /// Wait for so many workers [default: do the work in this process]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
        workers: Option<u16>,
        /// Where they connect
        #[arg(long, value_name = "ADDR", default_value = DEFAULT_COORDINATOR)]
        listen: String,
        /// Write the report, with plots, to this file too
        #[arg(long, value_name = "FILE")]
        html: Option<PathBuf>,
        #[command(flatten)]
        meeting: Meeting,
    },
    /// Simulate a share of a coordinator's clients, against the server at --api
    Worker {
        /// The coordinator's --listen address
        #[arg(long, value_name = "ADDR", default_value = DEFAULT_COORDINATOR)]
        coordinator: String,
        #[command(flatten)]
        meeting: Meeting,
    },
}

#[derive(clap::Args)]
pub(crate) struct Meeting {
    /// How long the coordinator and its workers wait for each other
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = humantime::parse_duration)]
    wait: Duration,
    #[command(flatten)]
    common: CommonOptions,
}

/// Cancelled by SIGINT or SIGTERM, after which the clients leave their sessions.
fn interruption() -> anyhow::Result<CancellationToken> {
    let (signal, stop) = (talkburst_service::stop_signal()?, CancellationToken::new());
    let guard = stop.clone().drop_guard();
    tokio::spawn(async move {
        signal.await;
        drop(guard);
    });
    Ok(stop)
}

pub(crate) async fn run(
    connect: impl Fn() -> anyhow::Result<Client>,
    command: Command,
    output: Output,
) -> anyhow::Result<()> {
    let stop = interruption()?;
    let (scenario, workers, listen, html, Meeting { wait, common }) = match command {
        Command::Run { scenario, workers, listen, html, meeting } => {
            (Scenario::read(&scenario)?, workers, listen, html, meeting)
        }
        Command::Worker { coordinator, meeting } => {
            let channel = meeting.common.start()?.channel("--coordinator", &coordinator)?;
            let connections = Connections::open(connect).await?;
            eprintln!("working for {coordinator}");
            return worker::work_for(channel, meeting.wait, connections, stop).await;
        }
    };
    // A long run must not end with nowhere to put its report.
    let save = |text: &str| {
        html.iter()
            .try_for_each(|path| std::fs::write(path, text).with_context(|| path.display().to_string()))
    };
    html.iter().try_for_each(|path| {
        std::fs::File::options()
            .append(true)
            .create(true)
            .open(path)
            .map(drop)
            .with_context(|| path.display().to_string())
    })?;
    let process = common.start()?;
    let hands = match workers {
        None => vec![Hand::local(Connections::open(connect).await?)],
        Some(count) => {
            let listener = common.listen("--listen", &listen).await?;
            eprintln!("waiting for {count} workers at {}", listener.local_addr()?);
            let gathering = Hand::gather(count, wait, (listener, &process), |name, number| {
                eprintln!("worker {number} of {count} is at {name}")
            });
            stop.run_until_cancelled(gathering).await.context("it was stopped before the run began")??
        }
    };
    let report = coordinator::run(&scenario, hands, &stop, |moment| {
        eprintln!("{}", progress(moment, scenario.clients()))
    })
    .await?;
    let saved = save(&report.html());
    output.value(&serde_json::to_value(&report)?, &describe(&report))?;
    process.run_until(async {}).await.and(saved)?;
    let missed: Vec<_> =
        report.checks.iter().filter(|check| !check.passed).map(|check| check.name.as_str()).collect();
    if !missed.is_empty() {
        bail!("missed: {}", missed.join("; "));
    }
    Ok(())
}

fn progress(moment: &Moment, clients: u64) -> String {
    let [access, delay] = [moment.access, moment.mouth_to_ear]
        .map(|time| time.map_or("-".to_owned(), |time| format!("{time:.1} ms")));
    let Moment { second, joined, heard_per_second, lost, errors, .. } = moment;
    format!(
        "{second:4} s  {joined} of {clients} joined, {heard_per_second:.0} packets/s, access {access}, mouth-to-ear {delay}, {lost} lost, {errors} errors"
    )
}

fn describe(report: &Report) -> String {
    let times = report.times.iter().map(|(name, spread)| {
        let [p50, p95, p99, p999, max] =
            [spread.p50, spread.p95, spread.p99, spread.p999, spread.max].map(|time| format!("{time:.2}"));
        [name.replace('_', " "), spread.count.to_string(), p50, p95, p99, p999, max]
    });
    let checks = report.checks.iter().map(|check| {
        [
            check.name.clone(),
            check.shown(),
            check.limit.to_string(),
            if check.passed { "passed" } else { "MISSED" }.to_owned(),
        ]
    });
    let [bursts, heard, lost] = ["bursts", "heard", "lost"].map(|name| report.counts[name]);
    let parts = [
        format!("{bursts} bursts; {heard} packets heard, {lost} lost"),
        table(["TIME IN MS", "COUNT", "P50", "P95", "P99", "P99.9", "MOST"], times),
        table(["CHECK", "MEASURED", "AT MOST", "RESULT"], checks),
    ];
    let errors = report.errors.iter().map(|(cause, count)| format!("{count} times: {}", printable(cause)));
    parts.into_iter().chain(errors).chain(report.bottleneck.clone()).collect::<Vec<_>>().join("\n\n")
}
