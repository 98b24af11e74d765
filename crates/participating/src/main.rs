//! The Participating Function as a process of its own.

use std::process::ExitCode;

use talkburst_service::CommonOptions;

/// glibc's allocator grows as participants come and go, and keeps what they have left.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Talkburst's Participating Function: serves the public API, and Pre-established and Simultaneous Sessions
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// Where the public gRPC API is served
    #[arg(long, env = "TALKBURST_API", value_name = "ADDR", default_value = "127.0.0.1:7400")]
    api: String,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7401")]
    http: String,
    /// The --listen address of each controlling instance, with commas between. A name stands for all of its addresses
    #[arg(long, env = "TALKBURST_CONTROLLING", value_name = "ADDR", default_value = "127.0.0.1:7410")]
    controlling: String,
    /// The --listen address of each relay that puts it in the media path [default: it stays out of that path]
    #[arg(long, env = "TALKBURST_RELAY", value_name = "ADDR")]
    relay: Option<String>,
    /// The PoC Box's --listen address [default: there are no recordings to serve]
    #[arg(long, env = "TALKBURST_RECORDER", value_name = "ADDR")]
    recorder: Option<String>,
    /// Where the other participating instances reach this one's API, as HOST:PORT [default: --api]
    #[arg(long, env = "TALKBURST_PEER_ADDRESS", value_name = "ADDR")]
    peer_address: Option<String>,
    #[command(flatten)]
    store: talkburst_store::Options,
    #[command(flatten)]
    participating: talkburst_participating::Options,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    talkburst_service::main(
        async |Arguments {
                   api,
                   http,
                   controlling,
                   relay,
                   recorder,
                   peer_address,
                   store,
                   participating,
                   common,
               }| {
            let (process, stop) = (common.start()?, talkburst_service::stop_signal()?);
            let listener = common.listen("--api", &api).await?;
            let is_nameless = peer_address.is_none() && listener.local_addr()?.ip().is_unspecified();
            anyhow::ensure!(
                !(is_nameless && store.redis.is_some()),
                "--api {api} tells the other instances nothing; give --peer-address"
            );
            let probes = common.listen("--http", &http).await?;
            let peers = talkburst_participating::Peers {
                controlling: &controlling,
                relay: relay.as_deref(),
                recorder: recorder.as_deref(),
                store: &store,
                own: peer_address.as_deref(),
            };
            talkburst_participating::start(&participating, peers, listener, &process).await?;
            process.serve_http(probes);
            tracing::info!(api, http, controlling, "participating started");
            process.run_until(stop).await
        },
    )
}
