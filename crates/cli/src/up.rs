//! `talkburst up`: the services' libraries in one process, joined over loopback.

use std::net::SocketAddr;
use talkburst_api::v1;

use anyhow::Context;
use talkburst_service::{CommonOptions, Process};
use tokio::net::TcpListener;

pub(crate) const DEFAULT_API: &str = "127.0.0.1:7400";

const DEFAULT_CONSOLE: &str = "127.0.0.1:7480";
/// The group that a server with nothing configured starts with.
const FIRST_GROUP: &str = "Lobby";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "TALKBURST_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7401")]
    http: String,
    /// Where the web console is served. Voice takes the UDP port of the same number [default: 127.0.0.1:7480, or a free port]
    #[arg(long, env = "TALKBURST_CONSOLE", value_name = "ADDR")]
    console: Option<String>,
    /// Serve no web console
    #[arg(long, env = "TALKBURST_NO_CONSOLE", value_parser = clap::builder::FalseyValueParser::new())]
    no_console: bool,
    #[command(flatten)]
    web: talkburst_console::Options,
    #[command(flatten)]
    services: Services,
    #[command(flatten)]
    recorder: talkburst_recorder::Options,
    #[command(flatten)]
    emcs: talkburst_emcs::Options,
    #[command(flatten)]
    common: CommonOptions,
}

/// The options of what a call needs.
#[derive(Default, clap::Args)]
pub(crate) struct Services {
    #[command(flatten)]
    pub(crate) relay: talkburst_relay::Options,
    #[command(flatten)]
    pub(crate) store: talkburst_store::Options,
    #[command(flatten)]
    pub(crate) controlling: talkburst_controlling::Options,
    #[command(flatten)]
    pub(crate) participating: talkburst_participating::Options,
}

pub(crate) async fn run(api: &str, options: Options) -> anyhow::Result<()> {
    let (process, stop) = (options.common.start()?, talkburst_service::stop_signal()?);
    let api = options.common.listen("--api", api).await?;
    let http = options.common.listen("--http", &options.http).await?;
    let (api_address, http_address) = (api.local_addr()?, http.local_addr()?);
    let (extras, mut stop) = (Some((&options.recorder, &options.emcs)), std::pin::pin!(stop));
    // It may have to wait until an earlier run is given up.
    tokio::select! {
        started = start(&process, api, &options.services, extras) => started?,
        () = &mut stop => return process.run_until(async {}).await,
    }
    let console =
        if options.no_console { None } else { Some(start_console(&process, api_address, &options).await?) };
    process.serve_http(http);
    crate::output::line(&welcome(api_address, http_address, console, &options))?;
    process.run_until(stop).await
}

/// Returns once the API works. A call needs none of the `extras`.
pub(crate) async fn start(
    process: &Process,
    api: TcpListener,
    Services { relay, store, controlling, participating }: &Services,
    extras: Option<(&talkburst_recorder::Options, &talkburst_emcs::Options)>,
) -> anyhow::Result<()> {
    let internal = async || {
        let listener = TcpListener::bind("127.0.0.1:0").await.context("cannot listen on loopback")?;
        anyhow::Ok((listener.local_addr()?.to_string(), listener))
    };
    let (relay_address, listener) = internal().await?;
    talkburst_relay::start(relay, listener, process)?;
    let ((recorder, emcs), (emcs_address, listener)) = (extras.unzip(), internal().await?);
    emcs.map(|emcs| talkburst_emcs::start(emcs, listener, process)).transpose()?;
    // Clients reach the relay's address, and not those between the services.
    let (mut controlling, mut participating) = (controlling.clone(), participating.clone());
    for tcp in [&mut controlling.tcp, &mut participating.tcp_relay] {
        tcp.get_or_insert(SocketAddr::new(relay.media_ip, 0));
    }
    let (controlling_address, listener) = internal().await?;
    talkburst_controlling::start(
        &controlling,
        store,
        &relay_address,
        emcs.map(|_| emcs_address.as_str()),
        listener,
        process,
    )
    .await?;
    process.ready().await;
    let (recorder_address, listener) = internal().await?;
    let peers = talkburst_participating::Peers {
        controlling: &controlling_address,
        relay: Some(&relay_address),
        recorder: recorder.map(|_| recorder_address.as_str()),
        store,
        own: None,
    };
    talkburst_participating::start(&participating, peers, api, process).await?;
    if let Some(recorder) = recorder {
        // It stays out of the Participating Function's path, so it needs only the Controlling Function's methods.
        talkburst_recorder::start(
            recorder,
            None,
            talkburst_recorder::own_client(&controlling_address, process)?,
            listener,
            process,
        )
        .await?;
    }
    process.ready().await;
    Ok(())
}

/// Returns its URL.
async fn start_console(process: &Process, api: SocketAddr, options: &Options) -> anyhow::Result<String> {
    let Options { common, services, web, .. } = options;
    let listener =
        match common.listen("--console", options.console.as_deref().unwrap_or(DEFAULT_CONSOLE)).await {
            Err(_) if options.console.is_none() => common.listen("--console", "127.0.0.1:0").await?,
            listener => listener?,
        };
    let connect = talkburst_console::connect_as_service(
        &api.to_string().replace("0.0.0.0", "127.0.0.1").replace("[::]", "[::1]"),
        process,
    )?;
    if services.store.redis.is_none()
        && services.controlling.directory.is_none()
        && common.credentials.is_none()
    {
        let group = v1::Group { name: FIRST_GROUP.to_owned(), open: true, ..Default::default() };
        let request = v1::EditDirectoryRequest { put_groups: vec![group], ..Default::default() };
        connect(None)?.call(request, |api, m| async move { api.directory().edit_directory(m).await }).await?;
    }
    talkburst_console::start(web, common.credentials.as_deref(), connect, listener, process).await
}

fn welcome(api: SocketAddr, http: SocketAddr, console: Option<String>, options: &Options) -> String {
    let (media_ip, media_ports) =
        (options.services.relay.advertised_ip(), &options.services.relay.media_ports);
    let store =
        if options.services.store.redis.is_some() { "Redis" } else { "memory; they end with this process" };
    let (line, hint) = console
        .map(|url| {
            (
                format!("  Console   {url}\n"),
                format!("Open {url} in two browser tabs, and hold the space bar in one.\n"),
            )
        })
        .unzip();
    let (line, lead) = (line.unwrap_or_default(), hint.map_or("Try".to_owned(), |hint| hint + "Or try"));
    let recordings = options.recorder.recordings.display();
    let mut export = if api.to_string() == DEFAULT_API {
        String::new()
    } else {
        format!("  export TALKBURST_API={api}\n")
    };
    if let Some(folder) = options.common.credentials.as_deref().map(std::path::Path::display) {
        export += &format!(
            "  export TALKBURST_CA={folder}/ca.pem TALKBURST_TOKEN_FILE={folder}/administrator.token\n"
        );
    }
    format!(
        "Talkburst is up.
{line}  API       {api}
  Metrics   http://{http}/metrics
  Media     {media_ip}, UDP ports {media_ports}
  Sessions  in {store}
  PoC Box   {recordings}

{lead} this in another terminal:
{export}  talkburst session create crew
  talkburst listen crew --user sip:bob@example.com --out heard &
  talkburst talk crew --user sip:ann@example.com --nick Ann FILE.wav
  talkburst send crew --user sip:ann@example.com --text 'On my way'

Ctrl-C stops it."
    )
}
