//! The PoC Box (6.6, 6.7): it answers for absent users, records whole sessions, and serves what it has stored.
//!
//! It is a client of the public API and of the relay, so whatever befalls it or its disk, calls go on.

#![forbid(unsafe_code)]

mod api;
mod calls;
mod options;
mod shelf;
mod sidecar;
mod stay;

use std::sync::Arc;
use std::time::Duration;

use talkburst_api::v1::{self, recordings_server};
use talkburst_client::Client;
use talkburst_service::Process;
use talkburst_service::credentials::{Caller, Role};
use tokio::net::TcpListener;
use tonic::service::Routes;

pub use options::Options;

use shelf::Shelf;

/// How often old recordings are looked for.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Opens the recordings, and serves them on `listener` until the process stops. With a `user`, it is that user's
/// UE PoC Box, and otherwise the NW PoC Box.
///
/// The process is ready while the API can call it.
pub async fn start(
    options: &Options,
    user: Option<&str>,
    client: Client,
    listener: TcpListener,
    process: &Process,
) -> anyhow::Result<()> {
    user.map(talkburst_api::check::user)
        .transpose()
        .map_err(|status| anyhow::anyhow!("--ue: {}", status.message()))?;
    let (greetings, limits, meter) = (options.greetings()?, options.clone(), process.meter());
    let shelf = Arc::new(tokio::task::spawn_blocking(move || Shelf::open(limits, &meter)).await??);

    // Files are written on a thread of their own, so that a slow disk holds up no other service of this process.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let writers = runtime.handle().clone();
    std::thread::Builder::new()
        .name("recorder".to_owned())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;

    let swept = shelf.clone();
    process.spawn_until_stop(async move {
        loop {
            let shelf = swept.clone();
            drop(tokio::task::spawn_blocking(move || shelf.sweep()).await);
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    });
    let service =
        recordings_server::RecordingsServer::new(api::Api::new(shelf.clone(), client.clone(), process));
    let poc_box = Arc::new(calls::Answerer::new(client, shelf, greetings, writers, process));
    process.spawn_until_stop(
        poc_box.answer_calls(user.map(str::to_owned), process.requires("the API to call the PoC Box")),
    );
    process.serve_grpc(
        (listener, talkburst_service::grpc::Callers::Services),
        Routes::new(service),
        &[recordings_server::SERVICE_NAME],
        v1::DESCRIPTORS,
        &[],
    )
}

/// A client of the API at `api` for the NW PoC Box, which acts for any user. With credentials, it makes its own token.
pub fn own_client(api: &str, process: &Process) -> anyhow::Result<Client> {
    let caller = Caller { user: "the PoC Box".to_owned(), role: Role::Administrator };
    let token = process
        .tokens()?
        .map(|tokens| tokens.issue(&caller, Duration::from_secs(u32::MAX.into())))
        .transpose()?;
    Ok(Client::over(process.channel("--api", api)?, api, token.as_deref())?)
}
