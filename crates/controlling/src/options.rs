//! The Controlling Function's options.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use talkburst_service::config::{size, time};

/// The directory to start with, where clients connect, and the limits on messages.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "controlling")]
pub struct Options {
    /// A TOML file of users and groups to put in the directory at start
    #[arg(long, env = "TALKBURST_DIRECTORY", value_name = "FILE")]
    pub directory: Option<PathBuf>,
    /// Where clients connect for MSRP and RTSP, as IP:PORT [default: a free port]
    #[arg(long, env = "TALKBURST_TCP", value_name = "ADDR")]
    pub tcp: Option<SocketAddr>,
    /// Where clients reach that port, if a NAT is in between, as IP:PORT
    #[arg(long, env = "TALKBURST_ADVERTISE_TCP", value_name = "ADDR")]
    pub advertise_tcp: Option<SocketAddr>,
    /// The largest message or file that a participant may send
    #[arg(long, env = "TALKBURST_MAX_MESSAGE_SIZE", value_name = "SIZE", default_value = "1G", value_parser = size)]
    pub max_message_size: u64,
    /// How long the sender or a receiver of a message may stall
    #[arg(long, env = "TALKBURST_MESSAGE_TIMEOUT", value_name = "TIME", default_value = "30s", value_parser = time)]
    pub message_timeout: Duration,
    /// The folder for messages that are under way [default: the system's temporary folder]
    #[arg(long, env = "TALKBURST_SPOOL", value_name = "DIR")]
    pub spool: Option<PathBuf>,
    /// The most that those messages may take up in all
    #[arg(long, env = "TALKBURST_SPOOL_SIZE", value_name = "SIZE", default_value = "4G", value_parser = size)]
    pub spool_size: u64,
}

impl Default for Options {
    fn default() -> Self {
        talkburst_service::config::defaults()
    }
}
