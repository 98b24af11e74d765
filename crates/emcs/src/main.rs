//! The EMCS service as a process of its own.

use std::process::ExitCode;

use talkburst_service::CommonOptions;

/// Talkburst's EMCS service: pulls stored media and cameras from content servers, and feeds the relay
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// Where controlling instances connect
    #[arg(long, env = "TALKBURST_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7440")]
    listen: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7441")]
    http: String,
    #[command(flatten)]
    emcs: talkburst_emcs::Options,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    talkburst_service::main(async |Arguments { listen: address, http, emcs, common }| {
        let (process, stop) = (common.start()?, talkburst_service::stop_signal()?);
        let listener = common.listen("--listen", &address).await?;
        let probes = common.listen("--http", &http).await?;
        talkburst_emcs::start(&emcs, listener, &process)?;
        process.serve_http(probes);
        tracing::info!(address, http, "emcs started");
        process.run_until(stop).await
    })
}
