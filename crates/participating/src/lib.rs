//! The Participating PoC Function as a service: the one API address that a caller needs.
//!
//! It passes each call on within the caller's deadline. It enters the media path only for a user who needs that or
//! asks for it (4.1.2), and such a user has a [`subscriber`] here.

#![forbid(unsafe_code)]

mod access;
mod api;
mod door;
mod hub;
mod splice;
mod subscriber;
mod unread;
mod upstream;

use std::net::SocketAddr;
use std::num::{NonZeroU8, NonZeroUsize};

use anyhow::Context;
use talkburst_api::v1::{
    self, participating_server::ParticipatingServer, recordings_server::RecordingsServer,
};
use talkburst_service::{Connections, Process, grpc};
use tokio::net::TcpListener;

use api::{Api, Front};
use hub::Hub;
use upstream::{Controlling, Upstream};

const SERVICES: &[&str] = &[
    v1::sessions_server::SERVICE_NAME,
    v1::directory_server::SERVICE_NAME,
    v1::cluster_server::SERVICE_NAME,
    v1::participating_server::SERVICE_NAME,
    v1::recordings_server::SERVICE_NAME,
];
const MAX_SIMULTANEOUS: NonZeroU8 = NonZeroU8::new(8).expect("8 is not 0");

/// When it enters the media path, and where it is reached.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "participating")]
pub struct Options {
    /// How many sessions a user may have through the Participating Function, and how many pre-established ones
    #[arg(long, env = "TALKBURST_MAX_SIMULTANEOUS", value_name = "N", default_value_t = MAX_SIMULTANEOUS)]
    pub max_simultaneous: NonZeroU8,
    /// How many connections the API's callers may have. It is held to half of the limit on open files
    #[arg(long, env = "TALKBURST_MAX_CONNECTIONS", value_name = "N", default_value = "100000")]
    pub max_connections: NonZeroUsize,
    /// Put the Participating Function in every user's media path
    #[arg(long, env = "TALKBURST_ALWAYS_IN_PATH", value_parser = clap::builder::FalseyValueParser::new())]
    pub always_in_path: bool,
    /// Where those users connect for MSRP and RTSP, as IP:PORT [default: a free port]
    #[arg(long, env = "TALKBURST_TCP_RELAY", value_name = "ADDR")]
    pub tcp_relay: Option<SocketAddr>,
    /// Where they reach that port, if a NAT is in between, as IP:PORT
    #[arg(long, env = "TALKBURST_ADVERTISE_TCP_RELAY", value_name = "ADDR")]
    pub advertise_tcp_relay: Option<SocketAddr>,
    /// Let a client without SRTP be behind a NAT: its first packet from its API call's IP address shows where it is
    #[arg(long, env = "TALKBURST_LATCH", value_parser = clap::builder::FalseyValueParser::new())]
    pub latch: bool,
}

impl Default for Options {
    fn default() -> Self {
        talkburst_service::config::defaults()
    }
}

/// The addresses of the services behind it.
#[derive(Clone, Copy, Debug)]
pub struct Peers<'a> {
    /// The controlling instances.
    pub controlling: &'a str,
    /// Its own relays, which may also be the Controlling Function's.
    pub relay: Option<&'a str>,
    /// The PoC Box.
    pub recorder: Option<&'a str>,
    /// Where Pre-established Sessions and bridges are kept.
    pub store: &'a talkburst_store::Options,
    /// Where the other participating instances reach this one, unless that is the listener's address.
    pub own: Option<&'a str>,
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
    let controlling = Controlling::start(peers.controlling, process)?;
    let recorder = |address: &str| {
        process
            .channel("--recorder", address)
            .map(|channel| (Upstream::new("the PoC Box", address, channel), address.to_owned()))
    };
    let (recorder, healthy) = (peers.recorder.map(recorder).transpose()?, controlling.readiness().clone());
    peers.own.map(|address| process.channel("--peer-address", address)).transpose()?;
    let own = peers.own.map_or(listener.local_addr()?.to_string(), str::to_owned);
    let mut hub = None;
    if let Some(address) = peers.relay {
        let store = match peers.store.redis {
            Some(_) => Some(peers.store.open_for_exchanges().await?),
            None => None,
        };
        let tcp = options.tcp_relay.unwrap_or(SocketAddr::new(listener.local_addr()?.ip(), 0));
        let acceptor = talkburst_tcp::Acceptor::bind(tcp).await;
        let splices = splice::Splices::new(
            acceptor.with_context(|| format!("cannot listen on {tcp} (--tcp-relay)"))?,
            options.advertise_tcp_relay,
        );
        process.spawn_until_stop(splices.clone().serve());
        let hub =
            hub.insert(Hub::new(options.clone(), controlling.clone(), address, splices, store, process));
        talkburst_service::relay::attach(
            hub.clone(),
            process.requires("the Participating Function's relay"),
            process,
        )?;
        hub.take_part(own.clone());
    }
    let (gate, durations) = (access::Gate::new(process.tokens()?, options.latch), api::durations(process));
    let api = Api::new(Front {
        gate,
        controlling,
        recorder,
        hub,
        process: process.clone(),
        address: own,
        durations,
    });
    let routes = talkburst_api::routes(api.clone())
        .add_service(ParticipatingServer::new(api.clone()))
        .add_service(RecordingsServer::new(api));
    let connections = Connections::new(options.max_connections);
    let callers = grpc::Callers::Public(Box::new(door::build(process, connections.clone())?), connections);
    process.serve_grpc((listener, callers), routes, SERVICES, v1::DESCRIPTORS, &[&healthy])
}
