//! The Controlling Function as a process of its own.

use std::process::ExitCode;

use talkburst_service::CommonOptions;

/// glibc's allocator grows as participants come and go, and keeps what they have left.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Talkburst's Controlling Function: owns sessions, floors and queues
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// Where participating instances connect
    #[arg(long, env = "TALKBURST_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7410")]
    listen: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7411")]
    http: String,
    /// The --listen address of each relay, with commas between. A name stands for all of its addresses
    #[arg(long, env = "TALKBURST_RELAY", value_name = "ADDR", default_value = "127.0.0.1:7420")]
    relay: String,
    /// The --listen address of each EMCS instance, with commas between [default: no stored media is played]
    #[arg(long, env = "TALKBURST_EMCS", value_name = "ADDR")]
    emcs: Option<String>,
    #[command(flatten)]
    controlling: talkburst_controlling::Options,
    #[command(flatten)]
    store: talkburst_store::Options,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    talkburst_service::main(
        async |Arguments { listen: address, http, relay, emcs, controlling, store, common }| {
            let (process, stop) = (common.start()?, talkburst_service::stop_signal()?);
            let listener = common.listen("--listen", &address).await?;
            let probes = common.listen("--http", &http).await?;
            let (turn, mut stop) = (process.requires("the other instances"), std::pin::pin!(stop));
            process.serve_http(probes);
            tokio::select! {
                started = talkburst_controlling::start(&controlling, &store, &relay, emcs.as_deref(), listener, &process) => started?,
                () = &mut stop => return process.run_until(async {}).await,
            }
            turn.set(true);
            tracing::info!(address, http, relay, "controlling started");
            process.run_until(stop).await
        },
    )
}
