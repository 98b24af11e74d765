//! The memory of many participants, and what is left after they have come and gone for a long time.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use talkburst_client::{Client, v1};

use super::crew;
use super::network::{self, Network};
use super::server::{Server, make_credentials};

const GROUP_SIZE: u32 = 20;

/// The size of the benchmark.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// How many join, in groups of 20
    #[arg(long, value_name = "N", default_value = "100000", value_parser = clap::value_parser!(u32).range(1..=2_000_000))]
    participants: u32,
    /// For how long groups are then replaced by new ones with new users
    #[arg(long, value_name = "TIME", default_value = "20m", value_parser = humantime::parse_duration)]
    churn: Duration,
    /// How many groups each second
    #[arg(long, value_name = "N", default_value = "10")]
    churn_rate: NonZeroU32,
    /// Have each participant keep a stream of its events open, as our client does
    #[arg(long)]
    watch: bool,
    /// Give each of those streams a TLS connection of its own, as separate devices have
    #[arg(long, requires = "watch")]
    connect: bool,
}

/// How things stand at one point. Memory is resident, in octets.
#[derive(Clone, Debug, Serialize)]
pub struct Stage {
    /// Which point.
    pub name: &'static str,
    /// As the controlling instance counts them.
    pub participants: u64,
    /// The relay's, each of which holds a place on its ports.
    pub legs: u64,
    /// The keys in Redis.
    pub keys: u64,
    /// Of the relay, the controlling and the participating instance, and Redis.
    pub memory: [u64; 4],
}

type Streams = Vec<(Client, tonic::Streaming<v1::SessionEvent>)>;

async fn stage(server: &Server, name: &'static str) -> anyhow::Result<Stage> {
    // The counts are up to a second old.
    tokio::time::sleep(Duration::from_millis(2500)).await;
    let nodes = server.nodes().await?;
    let count = |kind| nodes.iter().filter(|node| node.kind() == kind).map(|node| node.participants).sum();
    let redis = server.redis.as_ref().map_or(Ok(0), |redis| redis.0.memory())?;
    let memory =
        [server.relay.memory()?, server.controlling.memory()?, server.participating.memory()?, redis];
    Ok(Stage {
        name,
        participants: count(v1::node::Kind::Controlling),
        legs: count(v1::node::Kind::Relay),
        keys: server.redis_keys()?,
        memory,
    })
}

fn addresses(group: u32) -> impl Iterator<Item = std::net::SocketAddr> {
    (0..GROUP_SIZE).map(move |member| network::listener(group.wrapping_mul(GROUP_SIZE).wrapping_add(member)))
}

async fn gather(server: &Server, group: u32, options: &Options) -> anyhow::Result<Streams> {
    let (name, mut streams) = (format!("group-{group}"), Vec::new());
    crew::create(&server.client, &name).await?;
    for address in addresses(group) {
        let client = if options.connect { server.connect()? } else { server.client.clone() };
        let v1::Negotiation { session_id, participant_id, .. } =
            crew::join(&client, &name, address, None).await?;
        if options.watch {
            let request = v1::WatchSessionRequest { name: name.clone(), participant_id, session_id };
            let mut events = client.sessions().watch_session(request).await?.into_inner();
            events.message().await?;
            streams.push((client, events));
        }
    }
    Ok(streams)
}

/// Half of its members leave, and the rest end with the session.
async fn dissolve(server: &Server, group: u32) -> anyhow::Result<()> {
    let name = format!("group-{group}");
    for address in addresses(group).step_by(2) {
        crew::leave(&server.client, &name, address).await?;
    }
    crew::release(&server.client, &name).await
}

/// Runs the benchmark. `tell` is given its progress.
pub async fn run(options: &Options, tell: impl Fn(&str)) -> anyhow::Result<Vec<Stage>> {
    let files = talkburst_service::allow_many_files();
    anyhow::ensure!(
        !options.connect || options.participants as usize + 100 <= files / 2,
        "--connect needs two open files for each participant, and the limit is {files} (ulimit -Hn)"
    );
    let credentials = if options.connect { Some(make_credentials().await?) } else { None };
    let (_network, server) = (Network::new()?, Server::start_with(0, "", true, credentials).await?);
    let (mut stages, count) =
        (vec![stage(&server, "empty").await?], options.participants.div_ceil(GROUP_SIZE));
    tell(&format!("joining {} participants", count * GROUP_SIZE));
    let joins = stream::iter(0..count).map(|group| gather(&server, group, options));
    let mut streams: std::collections::VecDeque<Streams> =
        joins.buffered(crew::CONCURRENCY).try_collect().await?;
    stages.push(stage(&server, "joined").await?);

    tell(&format!("replacing groups for {}", humantime::format_duration(options.churn)));
    let (began, mut first) = (Instant::now(), 0);
    while began.elapsed() < options.churn {
        streams.pop_front();
        dissolve(&server, first).await?;
        streams.push_back(gather(&server, first + count, options).await?);
        first += 1;
        tokio::time::sleep(
            (Duration::from_secs(first.into()) / options.churn_rate.get()).saturating_sub(began.elapsed()),
        )
        .await;
    }
    tell(&format!("{} participants were replaced", first * GROUP_SIZE));
    stages.push(stage(&server, "churned").await?);

    drop(streams);
    stream::iter(first..first + count)
        .map(|group| dissolve(&server, group))
        .buffer_unordered(crew::CONCURRENCY)
        .try_collect::<()>()
        .await?;
    stages.push(stage(&server, "emptied").await?);
    Ok(stages)
}
