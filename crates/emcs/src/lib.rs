//! The side of the EMCS Retrieval function (6.4.7) that faces content servers. It pulls media over RTSP and HTTP, and
//! feeds the relay like any talker. Who may control playback is the Controlling Function's to decide.

#![forbid(unsafe_code)]

mod allow;
mod api;
mod credentials;
mod dial;
mod feed;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod h264;
mod http;
mod rtsp;
mod sound;

use std::path::PathBuf;
use std::time::Duration;

use talkburst_api::internal::{self, emcs_server};
use talkburst_service::Process;
use tokio::net::TcpListener;
use tonic::service::Routes;

pub use allow::Allowed;

/// Which servers may be contacted, and how.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "emcs")]
pub struct Options {
    /// The content servers that may be contacted, with commas between: addresses, networks such as 10.1.0.0/16, or
    /// names, each perhaps with :PORT. A name admits only public addresses [default: none]
    #[arg(long, env = "TALKBURST_EMCS_ALLOW", value_name = "HOSTS", value_delimiter = ',')]
    pub emcs_allow: Vec<Allowed>,
    /// A PEM file of certificates to trust for https and rtsps, besides the system's
    #[arg(long, env = "TALKBURST_EMCS_CA", value_name = "FILE")]
    pub emcs_ca: Option<PathBuf>,
    /// How long a content server may take to answer, or send nothing while it plays
    #[arg(long, env = "TALKBURST_EMCS_TIMEOUT", value_name = "TIME", default_value = "8s")]
    #[arg(value_parser = talkburst_service::config::time)]
    pub emcs_timeout: Duration,
    /// Ask RTSP servers for UDP first, and not for media inside their TCP connection
    #[arg(long, env = "TALKBURST_EMCS_UDP", value_parser = clap::builder::FalseyValueParser::new())]
    pub emcs_udp: bool,
}

impl Default for Options {
    fn default() -> Self {
        talkburst_service::config::defaults()
    }
}

/// Serves controlling instances on `listener` until the process stops.
pub fn start(options: &Options, listener: TcpListener, process: &Process) -> anyhow::Result<()> {
    let service = emcs_server::EmcsServer::new(api::Api::new(dial::Dialer::new(options)?, process));
    process.serve_grpc(
        (listener, talkburst_service::grpc::Callers::Services),
        Routes::new(service),
        &[emcs_server::SERVICE_NAME],
        internal::DESCRIPTORS,
        &[],
    )
}
