//! The Participating Function as a process of its own.

use std::process::ExitCode;

use talkburst_service::{CommonOptions, Process, listen};

/// Talkburst's Participating Function: serves the public API
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// Where the public gRPC API is served
    #[arg(long, env = "TALKBURST_API", value_name = "ADDR", default_value = "127.0.0.1:7400")]
    api: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7401")]
    http: String,
    /// The Controlling Function's --listen address
    #[arg(long, env = "TALKBURST_CONTROLLING", value_name = "ADDR", default_value = "127.0.0.1:7410")]
    controlling: String,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    talkburst_service::main(async |Arguments { api, http, controlling, common }| {
        common.start_logging();
        let (process, stop) = (Process::new()?, talkburst_service::stop_signal()?);
        let listener = listen("--api", &api, common.insecure).await?;
        let probes = listen("--http", &http, common.insecure).await?;
        talkburst_participating::start(&controlling, listener, &process)?;
        process.serve_http(probes);
        tracing::info!(api, http, controlling, "participating started");
        process.run_until(stop).await
    })
}
