//! The web console: a page, and a WebRTC gateway that makes each browser an ordinary PoC Client.
//!
//! It uses only the public API, with each browser's own token, so the API's roles are the console's.
#![forbid(unsafe_code)]

mod browser;
mod calls;
mod channel;
mod listener;
mod outlet;
mod protocol;
mod socket;
mod voice;
mod web;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use talkburst_client::{Client, Error};
use talkburst_service::Process;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::Semaphore;

/// The most pages that are open at once.
const MAX_BROWSERS: usize = 2000;

/// How browsers reach the console.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "web")]
pub struct Options {
    /// The IP address that browsers send their voice to, if a NAT is in between [default: the one that they have reached]
    #[arg(long, env = "TALKBURST_CONSOLE_IP", value_name = "IP")]
    pub console_ip: Option<IpAddr>,
    /// A PEM file of the console's certificate chain [default: that of --credentials, or beyond loopback one of its own]
    #[arg(long, env = "TALKBURST_CONSOLE_CERT", value_name = "FILE", requires = "console_key")]
    pub console_cert: Option<PathBuf>,
    /// A PEM file of that certificate's key
    #[arg(long, env = "TALKBURST_CONSOLE_KEY", value_name = "FILE", requires = "console_cert")]
    pub console_key: Option<PathBuf>,
    /// The names that it answers to without TLS, besides localhost, with commas between
    #[arg(long, env = "TALKBURST_CONSOLE_HOST", value_name = "NAMES", value_delimiter = ',')]
    pub console_host: Vec<String>,
}

/// Makes a client of the API, with a browser's token if it has one.
pub type Connect = Box<dyn Fn(Option<&str>) -> Result<Client, Error> + Send + Sync>;

struct Console {
    options: Options,
    connect: Connect,
    has_tls: bool,
    port: voice::Port,
    places: Arc<Semaphore>,
    process: Process,
}

/// The API at `address`, as the services of this process reach it.
pub fn connect_as_service(address: &str, process: &Process) -> anyhow::Result<Connect> {
    let (channel, address) = (process.channel("--api", address)?, address.to_owned());
    Ok(Box::new(move |token| Client::over(channel.clone(), &address, token)))
}

/// Serves the console until the process stops, and returns its URL. Voice takes the UDP port of the same number.
pub async fn start(
    options: &Options,
    credentials: Option<&Path>,
    connect: Connect,
    listener: TcpListener,
    process: &Process,
) -> anyhow::Result<String> {
    let address = listener.local_addr()?;
    let tls = listener::tls(options, credentials, address.ip())?;
    // Behind a proxy the page is on loopback, but voice comes directly.
    let voice = match options.console_ip.filter(|ip| address.ip().is_loopback() && !ip.is_loopback()) {
        Some(IpAddr::V4(_)) => (Ipv4Addr::UNSPECIFIED, address.port()).into(),
        Some(IpAddr::V6(_)) => (Ipv6Addr::UNSPECIFIED, address.port()).into(),
        None => address,
    };
    let socket =
        UdpSocket::bind(voice).await.with_context(|| format!("cannot bind UDP {voice} (--console)"))?;
    let console = Arc::new(Console {
        options: options.clone(),
        connect,
        has_tls: tls.is_some(),
        port: voice::Port::new(socket),
        places: Semaphore::new(MAX_BROWSERS).into(),
        process: process.clone(),
    });
    let places = console.places.clone();
    (process.meter().u64_observable_gauge("talkburst.console.browsers"))
        .with_description("Pages that are open")
        .with_callback(move |metric| metric.observe((MAX_BROWSERS - places.available_permits()) as u64, &[]))
        .build();
    process.spawn_until_stop(console.port.clone().receive());
    let shown = if address.ip().is_unspecified() {
        format!("localhost:{}", address.port())
    } else {
        address.to_string()
    };
    let url = format!("{}://{shown}", if console.has_tls { "https" } else { "http" });
    process.spawn_until_stop(listener::serve(listener, tls, web::routes(console)));
    Ok(url)
}
