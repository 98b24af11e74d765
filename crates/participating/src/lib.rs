//! The Participating PoC Function as a service: the one API address that a caller needs.
//!
//! It passes each call to the Controlling Function, within the caller's deadline, and stays out of the media
//! path (4.1.2).

#![forbid(unsafe_code)]

mod sessions;
mod upstream;

use talkburst_api::v1::sessions_server::{self, SessionsServer};
use talkburst_service::Process;
use tokio::net::TcpListener;
use tonic::service::Routes;

use upstream::Upstream;

/// Serves the public API on `listener` until the process stops.
///
/// The process is ready while the Controlling Function at `controlling` is.
pub fn start(controlling: &str, listener: TcpListener, process: &Process) -> anyhow::Result<()> {
    let upstream = Upstream::new(controlling, process)?;
    let healthy = process.requires("the Controlling Function");
    process.spawn_until_stop(upstream.clone().follow_health(healthy.clone()));
    let sessions = SessionsServer::new(upstream).max_decoding_message_size(talkburst_api::MAX_REQUEST_SIZE);
    process.serve_grpc(
        listener,
        Routes::new(sessions),
        &[sessions_server::SERVICE_NAME],
        talkburst_api::v1::DESCRIPTORS,
        &[&healthy],
    )
}
