//! The relay: it owns every UDP port, and forwards what its gates admit.
//!
//! Each worker is a plain thread with its own sockets and sessions. tokio serves only the streams from the
//! sessions' owners.

mod io;
mod link;
mod metrics;
mod options;
mod outbox;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod sys;
mod waiting;
mod worker;
#[cfg(target_os = "linux")]
mod xdp;

use anyhow::Context;
use talkburst_api::internal::relay_server::{RelayServer, SERVICE_NAME};
use talkburst_service::Process;
use tokio::net::TcpListener;
use tonic::service::Routes;

pub use link::Running;
pub use options::{IoPath, Options, PortRange};
#[cfg(all(feature = "fuzzing", target_os = "linux"))]
#[doc(hidden)]
pub use xdp::read_netlink;

/// Binds the media ports, and serves owners on `listener` until the process stops.
pub fn start(options: &Options, listener: TcpListener, process: &Process) -> anyhow::Result<Running> {
    let (mut handles, mut counters) = (Vec::new(), Vec::new());
    for (index, ports) in options.shares()?.into_iter().enumerate() {
        let (worker, handle) = worker::Worker::bind(options, ports)?;
        counters.push(worker.counters());
        let (done, result) = tokio::sync::oneshot::channel();
        let stop = process.stopping();
        std::thread::Builder::new()
            .name(format!("relay-{index}"))
            .spawn(move || done.send(worker.run(&stop)))?;
        let (stop, waker) = (process.stopping(), handle.clone());
        process.spawn(async move {
            stop.cancelled().await;
            waker.wake();
            Ok(())
        });
        process.spawn(async {
            result.await.context("a relay worker has died")?.context("a relay worker has failed")
        });
        handles.push(handle);
    }
    let counters: std::sync::Arc<[_]> = counters.into();
    metrics::publish(&process.meter(), counters.clone());
    let running = Running::new(options, handles, counters, process.clone());
    process.spawn_until_stop(running.clone().keep_pulsing());
    let service = RelayServer::new(running.clone()).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE);
    process.serve_grpc(
        (listener, talkburst_service::grpc::Callers::Services),
        Routes::new(service),
        &[SERVICE_NAME],
        talkburst_api::internal::DESCRIPTORS,
        &[],
    )?;
    Ok(running)
}
