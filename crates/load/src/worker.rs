//! A worker: its share of a scenario's groups. A group is never split, so talker and listeners share one clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, anyhow};
use parking_lot::Mutex;
use talkburst_api::internal::{self as pb, coordinator_client::CoordinatorClient};
use talkburst_client::{Client, v1};
use talkburst_service::grpc;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use crate::group::Group;
use crate::scenario::Scenario;
use crate::tally::Tally;

pub(crate) const INTERVAL: Duration = Duration::from_secs(1);
/// How many connections to the API a worker's clients share.
const CONNECTIONS: usize = 8;

pub(crate) struct Worker {
    clients: Vec<Client>,
    pub(crate) began: Instant,
    pub(crate) tally: Mutex<Tally>,
    pub(crate) joined: AtomicI64,
    pub(crate) stop: CancellationToken,
}

impl Worker {
    pub(crate) fn client(&self, member: u32) -> &Client {
        &self.clients[member as usize % self.clients.len()]
    }
}

/// Connections to an API that answers.
pub struct Connections(Vec<Client>);

impl Connections {
    /// `connect` makes one.
    pub async fn open(connect: impl Fn() -> anyhow::Result<Client>) -> anyhow::Result<Self> {
        // Each simulated client takes a socket.
        talkburst_service::allow_many_files();
        let clients = (0..CONNECTIONS).map(|_| connect()).collect::<anyhow::Result<Vec<_>>>()?;
        clients[0]
            .call(
                v1::DescribeServerRequest {},
                |api, m| async move { api.sessions().describe_server(m).await },
            )
            .await?;
        Ok(Self(clients))
    }
}

/// Works for a coordinator, which it waits for up to `patience`, until its part is done or `stop` is cancelled.
pub async fn work_for(
    coordinator: Channel,
    patience: Duration,
    connections: Connections,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let (mut client, began) = (CoordinatorClient::new(coordinator), Instant::now());
    let lost = |status: tonic::Status| anyhow!("cannot work for the coordinator: {}", grpc::cause(&status));
    let assigned = async {
        loop {
            let (tallies, queue) = mpsc::channel(16);
            match client.work(ReceiverStream::new(queue)).await.map(tonic::Response::into_inner) {
                Ok(mut orders) => {
                    return anyhow::Ok((orders.message().await.map_err(lost)?, orders, tallies));
                }
                Err(status)
                    if status.code() == tonic::Code::ResourceExhausted || began.elapsed() >= patience =>
                {
                    return Err(lost(status));
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
    };
    let Some((order, mut orders, tallies)) = stop.run_until_cancelled(assigned).await.transpose()? else {
        return Ok(());
    };
    let order = order
        .filter(|order| !order.scenario.is_empty())
        .context("the coordinator has stopped before the run began")?;
    let following = async {
        while let Ok(Some(_)) = orders.message().await {
            stop.cancel();
        }
        stop.cancel();
        Ok(())
    };
    tokio::try_join!(work(order, connections, stop.clone(), tallies), following).map(drop)
}

pub(crate) async fn work(
    order: pb::Assignment,
    connections: Connections,
    stop: CancellationToken,
    tallies: mpsc::Sender<pb::Tally>,
) -> anyhow::Result<()> {
    let scenario: Scenario =
        serde_json::from_str(&order.scenario).context("the coordinator is of another release")?;
    scenario.check()?;
    let worker = Arc::new(Worker {
        clients: connections.0,
        began: Instant::now(),
        tally: Mutex::default(),
        joined: 0.into(),
        stop,
    });
    let (talk, count) = (worker.began + scenario.ramp.0, scenario.groups().count() as u32);
    let mut groups = JoinSet::new();
    for (number, kind) in
        (0..).zip(scenario.groups()).filter(|group| group.0 % order.workers.max(1) == order.index)
    {
        // Each group's joins are spread over the ramp, and fall between those of the others.
        let first = worker.began + scenario.ramp.0 / kind.size * number / count;
        let group = Group::new(worker.clone(), format!("load-{}-{number}", order.run), kind);
        groups.spawn(group.run(
            scenario.seed.wrapping_add(number.into()),
            first..talk,
            talk + scenario.duration.0,
        ));
    }
    let (mut all, mut before) = (std::pin::pin!(groups.join_all()), (Instant::now(), processor_time()));
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
    loop {
        let last = tokio::time::timeout_at(before.0 + INTERVAL, &mut all).await.is_ok();
        let (tally, now) = (std::mem::take(&mut *worker.tally.lock()), (Instant::now(), processor_time()));
        let busy = now.1.saturating_sub(before.1).div_duration_f32((now.0 - before.0).max(INTERVAL) * cores);
        before = now;
        let is_taken = tallies
            .send(pb::Tally {
                joined: worker.joined.load(Relaxed).max(0) as u64,
                busy,
                last,
                ..tally.write()
            })
            .await
            .is_ok();
        if last {
            return is_taken.then_some(()).context("the coordinator is gone");
        }
    }
}

fn processor_time() -> Duration {
    #[cfg(unix)]
    return nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map(Duration::from).unwrap_or_default();
    #[cfg(not(unix))]
    Duration::ZERO
}
