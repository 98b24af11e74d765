//! The time from Request to Granted through separate processes with Redis, beside the two round trips that it needs.

use std::net::UdpSocket;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use serde::Serialize;
use talkburst_api::internal::{self as pb, echo_client::EchoClient, echo_server};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::crew::{Talker, pace};
use super::network::{NEAR, Network};
use super::server::{Child, Server, free_address};
use super::{Figure, percentile};

/// The rest before each sample, so that each finds every process asleep.
const REST: Duration = Duration::from_millis(3);
const ECHO_PORT: u16 = 19_999;

/// The size of the benchmark.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Samples of each kind in each round
    #[arg(long, value_name = "N", default_value = "300")]
    samples: NonZeroU32,
    /// How many rounds to take the median of
    #[arg(long, value_name = "N", default_value = "5")]
    rounds: NonZeroU32,
    /// The listeners in each of the two large groups. There are 50 groups of a 250th as many, too
    #[arg(long, value_name = "N", default_value = "5000", value_parser = clap::value_parser!(u32).range(250..20_000))]
    large: u32,
    /// How much of the relay's capacity the loaded rounds take
    #[arg(long, value_name = "PERCENT", default_value = "70", value_parser = clap::value_parser!(u8).range(1..=95))]
    load: u8,
}

/// One kind of round trip.
#[derive(Clone, Debug, Serialize)]
pub struct Trip {
    /// Which.
    pub name: String,
    /// The median of a round.
    pub p50_microseconds: Figure,
    /// Its 99th percentile.
    pub p99_microseconds: Figure,
    /// What the relay delivered meanwhile.
    pub packets_per_second: u64,
}

impl Trip {
    fn new(name: &str, rounds: Vec<Vec<Duration>>, packets_per_second: u64) -> Self {
        let mut rounds: Vec<Vec<f64>> =
            rounds.iter().map(|times| times.iter().map(|time| time.as_secs_f64() * 1e6).collect()).collect();
        let [p50_microseconds, p99_microseconds] =
            [50, 99].map(|percent| Figure::of(rounds.iter_mut().map(|times| percentile(times, percent))));
        Self { name: name.to_owned(), p50_microseconds, p99_microseconds, packets_per_second }
    }
}

struct Echo;

#[tonic::async_trait]
impl echo_server::Echo for Echo {
    type EchoStream = Streaming<pb::Assignment>;

    async fn echo(
        &self,
        request: Request<Streaming<pb::Assignment>>,
    ) -> Result<Response<Self::EchoStream>, Status> {
        Ok(Response::new(request.into_inner()))
    }
}

/// The yardsticks' far end: it echoes datagrams, and the messages of a stream at `address`.
pub async fn echo(address: &str) -> anyhow::Result<()> {
    let (socket, mut buffer) = (UdpSocket::bind((NEAR, ECHO_PORT))?, [0; 512]);
    std::thread::spawn(move || {
        while socket
            .recv_from(&mut buffer)
            .and_then(|(length, from)| socket.send_to(&buffer[..length], from))
            .is_ok()
        {}
    });
    Ok(tonic::transport::Server::builder()
        .serve(address.parse()?, echo_server::EchoServer::new(Echo))
        .await?)
}

fn sample(
    count: NonZeroU32,
    mut trip: impl FnMut() -> anyhow::Result<Duration>,
) -> anyhow::Result<Vec<Duration>> {
    (0..count.get())
        .map(|_| {
            std::thread::sleep(REST);
            trip()
        })
        .collect()
}

fn access(talker: &mut Talker) -> anyhow::Result<Duration> {
    let time = talker.request()?;
    std::thread::sleep(REST);
    talker.release().map(|()| time)
}

/// Timed within a task, as the services' own streams run.
async fn stream_echoes(address: String, count: NonZeroU32) -> anyhow::Result<Vec<Duration>> {
    let (orders, queue) = tokio::sync::mpsc::channel(1);
    let mut echoes = EchoClient::connect(format!("http://{address}"))
        .await?
        .echo(ReceiverStream::new(queue))
        .await?
        .into_inner();
    let mut times = Vec::new();
    for index in 0..count.get() {
        tokio::time::sleep(REST).await;
        let began = Instant::now();
        orders
            .send(pb::Assignment {
                index,
                run: "as long as a floor message".to_owned(),
                ..Default::default()
            })
            .await?;
        echoes.message().await?.context("the echo has stopped")?;
        times.push(began.elapsed());
    }
    Ok(times)
}

/// Runs the benchmark. The first three trips are the UDP echo, the stream's echo, and access to an idle server.
pub async fn run(options: &Options, tell: impl Fn(&str)) -> anyhow::Result<Vec<Trip>> {
    let (network, address) = (Network::new()?, free_address()?);
    let _echo = Child::ours("talkburst", &format!("bench echo {address}"), None)?;
    let (server, socket) =
        (Server::start(0, "--leg-packets 100000 --leg-messages 100000", true).await?, network.socket()?);
    socket.connect((NEAR, ECHO_PORT)).and(socket.set_read_timeout(Some(Duration::from_secs(5))))?;
    let mut probe = Talker::groups(&server.client, &network, ("probe", 0), (1, 20), false).await?.remove(0);
    let mut rounds: [Vec<_>; 3] = Default::default();
    for round in 1..=options.rounds.get() {
        tell(&format!("round {round} of {}", options.rounds));
        let datagram_echo = || {
            let began = Instant::now();
            Ok(socket.send(&[0; 16]).and_then(|_| socket.recv(&mut [0; 16])).map(|_| began.elapsed())?)
        };
        rounds[0].push(tokio::task::block_in_place(|| sample(options.samples, datagram_echo))?);
        rounds[1].push(tokio::spawn(stream_echoes(address.clone(), options.samples)).await??);
        rounds[2].push(tokio::task::block_in_place(|| sample(options.samples, || access(&mut probe)))?);
    }
    let mut trips: Vec<_> = ["UDP echo", "gRPC stream echo", "Access, idle"]
        .into_iter()
        .zip(rounds)
        .map(|(name, rounds)| Trip::new(name, rounds, 0))
        .collect();
    for (first, (groups, size)) in [(100, (50, options.large / 250)), (10_000, (2, options.large))] {
        let name = format!("Access beside {groups}x{size}");
        tell(&name);
        let mut talkers =
            Talker::groups(&server.client, &network, (&first.to_string(), first), (groups, size), false)
                .await?;
        let (rounds, rate) = tokio::task::block_in_place(|| {
            loaded(options, (&network, &server), &mut probe, (&mut talkers, size))
        })?;
        trips.push(Trip::new(&name, rounds, rate));
    }
    Ok(trips)
}

/// Samples while these groups take their share of the worker. Its capacity is a second over its cost for a packet.
fn loaded(
    options: &Options,
    (network, server): (&Network, &Server),
    probe: &mut Talker,
    (talkers, size): (&mut [Talker], u32),
) -> anyhow::Result<(Vec<Vec<Duration>>, u64)> {
    let share = f64::from(options.load) / 100.0;
    let mut rate = share * 30_000.0 / f64::from(size);
    // The cost falls as the load rises, so the second estimate is made near the final load.
    for _ in 0..2 {
        let cost = super::relay::through(network, &server.relay, talkers, size, (rate, rate.ceil() as u64))?
            .microseconds;
        rate = share * 1e6 / cost / f64::from(size);
    }
    talkers.iter_mut().try_for_each(|talker| talker.request().map(drop))?;
    let (is_done, before, began) = (AtomicBool::new(false), network.delivered()?, Instant::now());
    let rounds = std::thread::scope(|scope| {
        let groups = talkers.len();
        let talk =
            |group: usize| (!is_done.load(Relaxed)).then(|| talkers[group].talk()).context("it is done")?;
        scope.spawn(move || pace(groups, Some(rate), u64::MAX, talk));
        let rounds: anyhow::Result<Vec<_>> =
            (0..options.rounds.get()).map(|_| sample(options.samples, || access(probe))).collect();
        is_done.store(true, Relaxed);
        rounds
    })?;
    let rate = (network.delivered()? - before) as f64 / began.elapsed().as_secs_f64();
    talkers.iter_mut().try_for_each(Talker::release).map(|()| (rounds, rate as u64))
}
