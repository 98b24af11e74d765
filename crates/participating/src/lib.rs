//! The Participating PoC Function as a service: the one API address that a caller needs.
//!
//! It passes each call on within the caller's deadline. It enters the media path only for a user who needs that or
//! asks for it (4.1.2), and such a user has a [`subscriber`] here.

#![forbid(unsafe_code)]

mod access;
mod api;
mod hub;
mod splice;
mod subscriber;
mod upstream;

use std::net::SocketAddr;
use std::num::NonZeroU8;

use anyhow::Context;
use talkburst_api::v1::{
    self, participating_server::ParticipatingServer, recordings_server::RecordingsServer,
};
use talkburst_service::{Process, grpc};
use tokio::net::TcpListener;

use api::Api;
use hub::Hub;
use upstream::Upstream;

const SERVICES: &[&str] = &[
    v1::sessions_server::SERVICE_NAME,
    v1::directory_server::SERVICE_NAME,
    v1::participating_server::SERVICE_NAME,
    v1::recordings_server::SERVICE_NAME,
];
const MAX_SIMULTANEOUS: NonZeroU8 = NonZeroU8::new(8).expect("8 is not 0");

/// When it enters the media path.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "participating")]
pub struct Options {
    /// How many sessions a user may have through the Participating Function, and how many pre-established ones
    #[arg(long, env = "TALKBURST_MAX_SIMULTANEOUS", value_name = "N", default_value_t = MAX_SIMULTANEOUS)]
    pub max_simultaneous: NonZeroU8,
    /// Put the Participating Function in every user's media path
    #[arg(long, env = "TALKBURST_ALWAYS_IN_PATH", value_parser = clap::builder::FalseyValueParser::new())]
    pub always_in_path: bool,
    /// Where those users connect for MSRP and RTSP, as IP:PORT [default: a free port]
    #[arg(long, env = "TALKBURST_TCP_RELAY", value_name = "ADDR")]
    pub tcp_relay: Option<SocketAddr>,
}

impl Default for Options {
    fn default() -> Self {
        talkburst_service::config::defaults()
    }
}

/// The addresses of the services behind it.
#[derive(Clone, Copy, Debug)]
pub struct Peers<'a> {
    /// The Controlling Function.
    pub controlling: &'a str,
    /// Its own relay, which may also be the Controlling Function's.
    pub relay: Option<&'a str>,
    /// The PoC Box.
    pub recorder: Option<&'a str>,
}

/// Serves the public API on `listener` until the process stops.
///
/// The process is ready while the Controlling Function is, and the relay answers.
pub async fn start(
    options: &Options,
    peers: Peers<'_>,
    listener: TcpListener,
    process: &Process,
) -> anyhow::Result<()> {
    anyhow::ensure!(peers.relay.is_some() || !options.always_in_path, "--always-in-path needs --relay");
    let channel = process.channel_to_leader("--controlling", peers.controlling)?;
    let controlling = Upstream::new("the Controlling Function", peers.controlling, channel, process);
    let recorder = peers
        .recorder
        .map(|address| {
            process
                .channel("--recorder", address)
                .map(|channel| Upstream::new("the PoC Box", address, channel, process))
        })
        .transpose()?;
    let healthy = process.requires("the Controlling Function");
    process.spawn_until_stop(controlling.clone().follow_health(healthy.clone()));
    let mut hub = None;
    if let Some(address) = peers.relay {
        let (channel, attached) =
            (process.channel("--relay", address)?, process.requires("the Participating Function's relay"));
        let tcp = options.tcp_relay.unwrap_or(SocketAddr::new(listener.local_addr()?.ip(), 0));
        let acceptor = talkburst_tcp::Acceptor::bind(tcp).await;
        let splices =
            splice::Splices::new(acceptor.with_context(|| format!("cannot listen on {tcp} (--tcp-relay)"))?);
        process.spawn_until_stop(splices.clone().serve());
        let hub = hub.insert(Hub::new(options.clone(), controlling.clone(), address, splices, process));
        process.spawn_until_stop(talkburst_service::relay::keep_attached(hub.clone(), channel, attached));
    }
    let api = Api { gate: access::Gate::new(process.tokens()?).into(), controlling, recorder, hub };
    let routes = talkburst_api::routes(api.clone())
        .add_service(ParticipatingServer::new(api.clone()))
        .add_service(RecordingsServer::new(api));
    process.serve_grpc((listener, grpc::Callers::Public), routes, SERVICES, v1::DESCRIPTORS, &[&healthy])
}
