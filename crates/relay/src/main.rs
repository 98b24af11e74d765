//! The relay as a process of its own.

use std::process::ExitCode;

use talkburst_service::CommonOptions;

/// glibc's allocator grows as participants come and go, and keeps what they have left.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Talkburst's relay: forwards RTP and floor messages
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// Where sessions' owners connect
    #[arg(long, env = "TALKBURST_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7420")]
    listen: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7421")]
    http: String,
    #[command(flatten)]
    relay: talkburst_relay::Options,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    talkburst_service::main(async |Arguments { listen: address, http, relay, common }| {
        let (process, stop) = (common.start()?, talkburst_service::stop_signal()?);
        let listener = common.listen("--listen", &address).await?;
        process.serve_http(common.listen("--http", &http).await?);
        let running = talkburst_relay::start(&relay, listener, &process)?;
        tracing::info!(address, http, media_ip = %relay.media_ip, ports = %relay.media_ports, "relay started");
        let emptied = async {
            stop.await;
            running.empty().await
        };
        process.run_until(emptied).await
    })
}
