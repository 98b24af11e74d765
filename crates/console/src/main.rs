//! The console as a process of its own.

use std::path::PathBuf;
use std::process::ExitCode;

use talkburst_client::Client;
use talkburst_service::CommonOptions;

/// Talkburst's console: talk and dispatch from a browser
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// Where the page is served. Voice takes the UDP port of the same number
    #[arg(long, env = "TALKBURST_CONSOLE", value_name = "ADDR", default_value = "127.0.0.1:7480")]
    console: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7481")]
    http: String,
    /// The address of the public API, or of several instances with commas between
    #[arg(long, env = "TALKBURST_API", value_name = "ADDR", default_value = "127.0.0.1:7400")]
    api: String,
    /// The server's ca.pem. With it, the console needs none of the server's keys
    #[arg(long, env = "TALKBURST_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    #[command(flatten)]
    web: talkburst_console::Options,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    talkburst_service::main(async |Arguments { console, http, api, ca, web, mut common }| {
        let (process, stop) = (common.start()?, talkburst_service::stop_signal()?);
        // Such an API asks every browser for a token.
        common.insecure |= ca.is_some();
        let connect: talkburst_console::Connect =
            match ca.as_deref().map(talkburst_service::text::read).transpose()? {
                Some(ca) => Client::with_tls(&api, &ca, None)
                    .map(|_| Box::new(move |token: Option<&str>| Client::with_tls(&api, &ca, token)))?,
                None => talkburst_console::connect_as_service(&api, &process)?,
            };
        let (listener, probes) =
            (common.listen("--console", &console).await?, common.listen("--http", &http).await?);
        let url = talkburst_console::start(&web, common.credentials.as_deref(), connect, listener, &process)
            .await?;
        process.serve_http(probes);
        tracing::info!(url, http, "console started");
        process.run_until(stop).await
    })
}
