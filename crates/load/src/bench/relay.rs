//! CPU time per delivered packet. The senders take turns in each round, so drift affects them alike.

use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::ensure;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};
use nix::time::ClockId;
use serde::Serialize;

use super::Figure;
use super::crew::{Talker, pace, packet};
use super::network::{self, NEAR, Network};
use super::server::{Child, Server, kernel_time};

/// The most messages that Linux takes in one call.
const MAX_BATCH: usize = 1024;
/// How long a sender gets to finish.
const SETTLING: Duration = Duration::from_millis(150);

/// The size of the benchmark.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Groups and the listeners in each, with commas between. Beyond the first, only the relay is measured
    #[arg(long, value_name = "NxN", value_delimiter = ',', default_value = "50x20,500x20,2x5000", value_parser = shape)]
    shapes: Vec<(u32, u32)>,
    /// Packets to deliver each second, in any shape
    #[arg(long, value_name = "N", default_value = "50000")]
    rate: NonZeroU32,
    /// Seconds of speech for each sender in each round
    #[arg(long, value_name = "N", default_value = "3")]
    seconds: NonZeroU32,
    /// How many rounds to take the median of
    #[arg(long, value_name = "N", default_value = "5")]
    rounds: NonZeroU32,
    /// Senders to leave out, with commas between
    #[arg(long, value_name = "SENDERS", value_delimiter = ',')]
    skip: Vec<Sender>,
}

fn shape(text: &str) -> Result<(u32, u32), &'static str> {
    let shape =
        text.split_once('x').and_then(|(groups, size)| Some((groups.parse().ok()?, size.parse().ok()?)));
    shape
        .filter(|(groups, size)| (1..=5000).contains(groups) && (1..20_000).contains(size))
        .ok_or("write up to 5000 groups of up to 19999 listeners, as in 50x20")
}

/// What fans the packets out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Sender {
    /// The relay as it is by default
    Sockets,
    /// With --gather-ms 0
    Ungathered,
    /// With AES-GCM on every leg
    Srtp,
    /// With --io xdp
    Xdp,
    /// rtpengine in user space
    Rtpengine,
    /// A loop that only sends, with a call for each packet, at the same pace
    Sendto,
    /// The same with a call for each group
    Sendmmsg,
    /// That without sleeping
    SendmmsgFlatOut,
}

/// What one sender cost in one shape.
#[derive(Clone, Debug, Serialize)]
pub struct Cost {
    /// Which.
    pub sender: Sender,
    /// Groups, and the listeners in each.
    pub shape: (u32, u32),
    /// CPU time per delivered packet.
    pub microseconds: Figure,
    /// Packets that reached the far end, in all rounds.
    pub delivered: u64,
    /// Packets that should have, and did not.
    pub lost: u64,
}

enum Rig {
    Relay(Box<Server>, Vec<Talker>),
    Rtpengine(Child, Vec<Talker>),
    Bare,
}

#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) microseconds: f64,
    delivered: u64,
    expected: u64,
}

/// Runs the benchmark. `tell` is given its progress.
pub async fn run(options: &Options, tell: impl Fn(&str)) -> anyhow::Result<Vec<Cost>> {
    let (network, mut rigs) = (Network::new()?, Vec::new());
    for (index, &shape) in options.shapes.iter().enumerate() {
        let senders = <Sender as clap::ValueEnum>::value_variants()
            .iter()
            .filter(|sender| !options.skip.contains(sender));
        for &sender in senders
            .filter(|sender| index == 0 || [Sender::Sockets, Sender::Srtp, Sender::Xdp].contains(sender))
        {
            tell(&format!("setting up {sender:?}, {}x{}", shape.0, shape.1));
            rigs.push((
                sender,
                shape,
                Rig::start(&network, rigs.len() as u16, sender, shape).await?,
                Vec::new(),
            ));
        }
    }
    // Round 0 fills the caches, and does not count.
    for round in 0..=options.rounds.get() {
        tell(&format!("round {round} of {}", options.rounds));
        for (sender, shape, rig, samples) in &mut rigs {
            let (rate, seconds) = (
                f64::from(options.rate.get()) / f64::from(shape.1),
                if round == 0 { 1 } else { options.seconds.get() },
            );
            let load = (rate, (rate * f64::from(seconds)).ceil() as u64);
            samples.push(tokio::task::block_in_place(|| rig.measure(&network, *sender, *shape, load))?);
        }
    }
    let cost = |(sender, shape, rig, samples): (Sender, _, Rig, Vec<Sample>)| {
        let (delivered, expected) = samples[1..]
            .iter()
            .fold((0, 0), |sum, sample| (sum.0 + sample.delivered, sum.1 + sample.expected));
        ensure!(delivered > 0, "{sender:?} delivered nothing");
        if let (Sender::Xdp, Rig::Relay(server, _)) = (sender, rig) {
            ensure!(
                server.sent_by_xdp()? >= delivered / 10 * 9,
                "the relay could not use AF_XDP here; leave it out with --skip xdp"
            );
        }
        let microseconds = Figure::of(samples[1..].iter().map(|sample| sample.microseconds));
        Ok(Cost { sender, shape, microseconds, delivered, lost: expected.saturating_sub(delivered) })
    };
    rigs.into_iter().map(cost).collect()
}

impl Rig {
    async fn start(
        network: &Network,
        number: u16,
        sender: Sender,
        shape: (u32, u32),
    ) -> anyhow::Result<Self> {
        let flags = match sender {
            Sender::Sockets | Sender::Srtp => "",
            Sender::Ungathered => "--gather-ms 0",
            Sender::Xdp => "--io xdp",
            Sender::Rtpengine => {
                return super::rtpengine::start(network, shape)
                    .map(|(child, talkers)| Self::Rtpengine(child, talkers));
            }
            _ => return Ok(Self::Bare),
        };
        let server = Server::start(number, &format!("--leg-packets 100000 {flags}"), false).await?;
        let talkers =
            Talker::groups(&server.client, network, ("group", 0), shape, sender == Sender::Srtp).await?;
        Ok(Self::Relay(server.into(), talkers))
    }

    /// `load` is the talkers' packets each second, and in all.
    fn measure(
        &mut self,
        network: &Network,
        sender: Sender,
        shape: (u32, u32),
        load: (f64, u64),
    ) -> anyhow::Result<Sample> {
        match self {
            Self::Relay(server, talkers) => through(network, &server.relay, talkers, shape.1, load),
            Self::Rtpengine(child, talkers) => through(network, child, talkers, shape.1, load),
            Self::Bare => bare(network, sender, shape, load),
        }
    }
}

pub(super) fn through(
    network: &Network,
    child: &Child,
    talkers: &mut [Talker],
    size: u32,
    (rate, count): (f64, u64),
) -> anyhow::Result<Sample> {
    talkers.iter_mut().try_for_each(|talker| talker.request().map(drop))?;
    let sample = measure(network, child.clock()?, count * u64::from(size), || {
        pace(talkers.len(), Some(rate), count, |group| talkers[group].talk())
    })?;
    talkers.iter_mut().try_for_each(Talker::release).map(|()| sample)
}

/// Everything but the call is prepared beforehand.
fn bare(
    network: &Network,
    sender: Sender,
    (groups, size): (u32, u32),
    (rate, count): (f64, u64),
) -> anyhow::Result<Sample> {
    let (socket, packet, size) = (UdpSocket::bind((NEAR, 0))?, packet(0), size as usize);
    let addresses: Vec<SocketAddr> = (0..groups * size as u32).map(network::listener).collect();
    let targets: Vec<_> = addresses.iter().map(|&address| Some(SockaddrStorage::from(address))).collect();
    let (slices, mut headers) =
        (vec![[IoSlice::new(&packet)]; MAX_BATCH], MultiHeaders::preallocate(MAX_BATCH.min(size), None));
    let send = |group: usize| {
        let own = group * size..(group + 1) * size;
        match sender {
            Sender::Sendto => {
                addresses[own].iter().try_for_each(|to| socket.send_to(&packet, to).map(drop))?
            }
            _ => targets[own].chunks(MAX_BATCH).try_for_each(|batch| {
                sendmmsg(
                    socket.as_raw_fd(),
                    &mut headers,
                    &slices[..batch.len()],
                    batch,
                    [],
                    MsgFlags::empty(),
                )
                .map(drop)
            })?,
        }
        Ok(())
    };
    let rate = Some(rate).filter(|_| sender != Sender::SendmmsgFlatOut);
    measure(network, ClockId::CLOCK_THREAD_CPUTIME_ID, count * size as u64, || {
        pace(groups as usize, rate, count, send)
    })
}

fn measure(
    network: &Network,
    clock: ClockId,
    expected: u64,
    send: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<Sample> {
    std::thread::sleep(SETTLING);
    let (delivered, kernel, own) = (network.delivered()?, kernel_time(), Duration::from(clock.now()?));
    send()?;
    std::thread::sleep(SETTLING);
    let time = Duration::from(clock.now()?) - own + kernel_time().saturating_sub(kernel);
    // A stray ARP frame is no delivery.
    let delivered = (network.delivered()? - delivered).min(expected);
    Ok(Sample { microseconds: time.as_secs_f64() * 1e6 / delivered as f64, delivered, expected })
}
