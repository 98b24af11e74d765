//! The Participating PoC Function as a service: the one API address that a caller needs.
//!
//! It passes each call to the Controlling Function, within the caller's deadline, and stays out of the media
//! path (4.1.2).

#![forbid(unsafe_code)]

mod methods;
mod upstream;

use talkburst_service::Process;
use tokio::net::TcpListener;

use upstream::Upstream;

/// Serves the public API on `listener` until the process stops.
///
/// The process is ready while the Controlling Function at `controlling` is.
pub fn start(controlling: &str, listener: TcpListener, process: &Process) -> anyhow::Result<()> {
    let upstream = Upstream::new(controlling, process)?;
    let healthy = process.requires("the Controlling Function");
    process.spawn_until_stop(upstream.clone().follow_health(healthy.clone()));
    process.serve_grpc(
        listener,
        talkburst_api::routes(upstream),
        talkburst_api::SERVICES,
        talkburst_api::v1::DESCRIPTORS,
        &[&healthy],
    )
}
