//! The PoC Box as a process of its own.

use std::process::ExitCode;

use talkburst_service::CommonOptions;

/// Talkburst's PoC Box: answers for absent users, and records sessions
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// Where its recordings are served, for participating instances
    #[arg(long, env = "TALKBURST_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7430")]
    listen: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7431")]
    http: String,
    /// The address of the public API
    #[arg(long, env = "TALKBURST_API", value_name = "ADDR", default_value = "127.0.0.1:7400")]
    api: String,
    /// Be this user's own PoC Box: answer each of its calls at once, and nobody else's
    #[arg(long, env = "TALKBURST_UE", value_name = "URI")]
    ue: Option<String>,
    #[command(flatten)]
    access: talkburst_service::credentials::Access,
    #[command(flatten)]
    recorder: talkburst_recorder::Options,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    talkburst_service::main(async |Arguments { listen: address, http, api, ue, access, recorder, common }| {
        let (process, stop) = (common.start()?, talkburst_service::stop_signal()?);
        let listener = common.listen("--listen", &address).await?;
        let probes = common.listen("--http", &http).await?;
        let client = match access.read()? {
            Some((ca, token)) => talkburst_client::Client::with_tls(&api, &ca, token.as_deref())?,
            None => talkburst_recorder::own_client(&api, &process)?,
        };
        talkburst_recorder::start(&recorder, ue.as_deref(), client, listener, &process).await?;
        process.serve_http(probes);
        tracing::info!(address, http, api, "recorder started");
        process.run_until(stop).await
    })
}
