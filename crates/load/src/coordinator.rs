//! The coordinator: it shares a scenario out among its workers, and merges what they count.

use std::time::Duration;

use anyhow::Context;
use futures_util::stream::{self, BoxStream, StreamExt};
use talkburst_api::internal::{self as pb, coordinator_server};
use talkburst_service::Process;
use talkburst_service::grpc::{Callers, Replies};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use crate::report::{Moment, Report, WorkerReport};
use crate::scenario::Scenario;
use crate::tally::Tally;
use crate::worker::{Connections, INTERVAL};

/// How long a worker may be silent.
const SILENCE: Duration = Duration::from_secs(30);
/// The most moments in a report. A longer run has longer ones.
const MAX_MOMENTS: u32 = 600;

/// A worker that is ready.
pub struct Hand {
    name: String,
    orders: mpsc::Sender<pb::Assignment>,
    tallies: BoxStream<'static, pb::Tally>,
}

impl Hand {
    /// A worker in this process.
    pub fn local(connections: Connections) -> Self {
        let ((orders, mut queue), (sender, tallies)) = (mpsc::channel(2), mpsc::channel(16));
        tokio::spawn(async move {
            let (order, stop) = (queue.recv().await?, CancellationToken::new());
            let stopping = async {
                queue.recv().await;
                stop.cancel();
            };
            tokio::join!(crate::worker::work(order, connections, stop.clone(), sender), stopping).0.ok()
        });
        Self { name: "this process".to_owned(), orders, tallies: ReceiverStream::new(tallies).boxed() }
    }

    /// Waits up to `patience` for so many workers to call. `arrived` is told of each.
    pub async fn gather(
        count: u16,
        patience: Duration,
        (listener, process): (TcpListener, &Process),
        arrived: impl Fn(&str, usize),
    ) -> anyhow::Result<Vec<Self>> {
        let (hands, mut queue) = mpsc::channel(count.into());
        let service =
            coordinator_server::CoordinatorServer::new(Door { hands, places: Semaphore::new(count.into()) });
        process.serve_grpc(
            (listener, Callers::Services),
            tonic::service::Routes::new(service),
            &[coordinator_server::SERVICE_NAME],
            pb::DESCRIPTORS,
            &[],
        )?;
        let (mut hands, until) = (Vec::<Self>::new(), Instant::now() + patience);
        while hands.len() < count.into() {
            let hand = tokio::time::timeout_at(until, queue.recv()).await.ok().flatten();
            hands.push(hand.with_context(|| {
                format!(
                    "only {} of {count} workers came within {}",
                    hands.len(),
                    humantime::format_duration(patience)
                )
            })?);
            arrived(&hands[hands.len() - 1].name, hands.len());
        }
        Ok(hands)
    }
}

struct Door {
    hands: mpsc::Sender<Hand>,
    places: Semaphore,
}

#[tonic::async_trait]
impl coordinator_server::Coordinator for Door {
    type WorkStream = Replies<pb::Assignment>;

    async fn work(
        &self,
        request: Request<Streaming<pb::Tally>>,
    ) -> Result<Response<Self::WorkStream>, Status> {
        self.places
            .try_acquire()
            .map_err(|_| Status::resource_exhausted("it has all the workers that it needs"))?
            .forget();
        let (name, (orders, queue)) =
            (request.remote_addr().map(|address| address.to_string()).unwrap_or_default(), mpsc::channel(2));
        let tallies = request.into_inner().scan((), |(), tally| std::future::ready(tally.ok())).boxed();
        drop(self.hands.try_send(Hand { name, orders, tallies }));
        Ok(Response::new(Box::pin(ReceiverStream::new(queue).map(Ok))))
    }
}

/// Runs a scenario to its end, or until `stop`. `progress` is told of each moment.
pub async fn run(
    scenario: &Scenario,
    hands: Vec<Hand>,
    stop: &CancellationToken,
    mut progress: impl FnMut(&Moment),
) -> anyhow::Result<Report> {
    let (text, run, count) =
        (serde_json::to_string(scenario)?, format!("{:08x}", rand::random::<u32>()), hands.len() as u32);
    let (mut workers, mut orders, mut streams) = (Vec::new(), Vec::new(), Vec::new());
    for (index, hand) in hands.into_iter().enumerate() {
        drop(hand.orders.try_send(pb::Assignment {
            scenario: text.clone(),
            index: index as u32,
            workers: count,
            run: run.clone(),
        }));
        let tallies =
            tokio_stream::StreamExt::timeout(hand.tallies, SILENCE).scan(false, move |is_over, tally| {
                let tally = tally.ok().filter(|_| !*is_over);
                *is_over = tally.as_ref().is_none_or(|tally| tally.last);
                std::future::ready(tally.map(|tally| (index, tally)))
            });
        workers.push((WorkerReport { name: hand.name, ..Default::default() }, 0));
        orders.push(hand.orders);
        streams.push(tallies.boxed());
    }
    let (mut tallies, began) = (stream::select_all(streams), Instant::now());
    let step =
        INTERVAL * ((scenario.ramp.0 + scenario.duration.0).as_secs() as u32).div_ceil(MAX_MOMENTS).max(1);
    // Half an interval out of step with the workers, so that each moment has one tally from each.
    let mut ticks = tokio::time::interval_at(began + step + INTERVAL / 2, step);
    let (mut total, mut recent, mut moments, mut is_stopping) =
        (Tally::default(), Tally::default(), Vec::new(), false);
    while workers.iter().any(|worker| !worker.0.finished) {
        tokio::select! {
            next = tallies.next() => {
                let Some((index, tally)) = next else { break };
                [&mut total, &mut recent].into_iter().for_each(|merged| merged.merge(&tally));
                workers[index].0.note(&tally);
                workers[index].1 = tally.joined;
            }
            _ = ticks.tick() => {
                let joined = workers.iter().fold(0, |sum: u64, worker| sum.saturating_add(worker.1));
                let moment = Moment::new((began.elapsed(), step), joined, &std::mem::take(&mut recent), scenario.thresholds.percentile);
                progress(&moment);
                moments.extend((moments.len() < 2 * MAX_MOMENTS as usize).then_some(moment));
            }
            () = stop.cancelled(), if !is_stopping => {
                is_stopping = true;
                orders.iter().for_each(|orders| drop(orders.try_send(pb::Assignment::default())));
            }
        }
    }
    Ok(Report::new(
        scenario,
        &total,
        workers.into_iter().map(|worker| worker.0).collect(),
        moments,
        is_stopping,
    ))
}
