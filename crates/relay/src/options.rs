//! The relay's options.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};
use std::ops::Range;
use std::str::FromStr;

use anyhow::ensure;

/// The fewest port pairs that a worker gets by default. A user's streams on one worker each need a pair.
const PAIRS_PER_WORKER: u32 = 16;

/// Where and how the relay takes media.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "relay")]
pub struct Options {
    /// The address that media ports are bound to
    #[arg(long, env = "TALKBURST_MEDIA_IP", value_name = "IP", default_value_t = Ipv4Addr::LOCALHOST.into())]
    pub media_ip: IpAddr,
    /// The address that clients reach those ports at, if a NAT is in between [default: --media-ip]
    #[arg(long, env = "TALKBURST_ADVERTISE_IP", value_name = "IP")]
    pub advertise_ip: Option<IpAddr>,
    /// The UDP ports that all participants share
    #[arg(long, env = "TALKBURST_MEDIA_PORTS", value_name = "FIRST-LAST", default_value = "20000-20063")]
    pub media_ports: PortRange,
    /// How many threads forward media [default: one for each core, with at least 32 ports each]
    #[arg(long, env = "TALKBURST_WORKERS", value_name = "N")]
    pub workers: Option<NonZeroU16>,
    /// Take more RTP than this from one worker, in packets a second, to be congestion [default: no limit]
    #[arg(long, env = "TALKBURST_WORKER_RATE", value_name = "N")]
    pub worker_rate: Option<NonZeroU64>,
    /// How many floor messages and reports a second one leg may send, and up to 10 s of them at once
    #[arg(long, env = "TALKBURST_LEG_MESSAGES", value_name = "N", default_value = "50")]
    pub leg_messages: NonZeroU32,
    /// The same for RTP of sound. Video may have 20 times as many
    #[arg(long, env = "TALKBURST_LEG_PACKETS", value_name = "N", default_value = "250")]
    pub leg_packets: NonZeroU32,
    /// How packets are sent and received
    #[arg(long, env = "TALKBURST_IO", value_name = "PATH", value_enum, default_value_t)]
    pub io: IoPath,
    /// How many milliseconds a busy worker lets media gather, to wake less often. A floor message ends the wait
    #[arg(long, env = "TALKBURST_GATHER_MS", value_name = "N", default_value = "4", value_parser = clap::value_parser!(u8).range(..=20))]
    pub gather_ms: u8,
}

/// The system calls that move packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum IoPath {
    /// recvmmsg and sendmmsg on Linux, and portable elsewhere
    #[default]
    Batched,
    /// One system call for each packet
    Portable,
    /// Send by AF_XDP, past the firewall and NAT of this host; where that cannot work, as batched
    Xdp,
}

/// Whole pairs of ports: RTP on the even one, RTCP and floor messages on the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortRange(pub(crate) Range<u32>);

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = |text: &str| text.trim().parse::<NonZeroU16>().ok().map(|port| u32::from(port.get()));
        let (first, last) = (text.split_once('-'))
            .and_then(|(first, last)| port(first).zip(port(last)))
            .ok_or("write two ports, as in 20000-20063")?;
        let pairs = first.next_multiple_of(2)..last.div_ceil(2) * 2;
        if pairs.is_empty() {
            Err("the range must hold an even port and the one after it")
        } else {
            Ok(Self(pairs))
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0.start, self.0.end - 1)
    }
}

impl Default for Options {
    fn default() -> Self {
        talkburst_service::config::defaults()
    }
}

impl Options {
    /// The address for clients.
    pub fn advertised_ip(&self) -> IpAddr {
        self.advertise_ip.unwrap_or(self.media_ip)
    }

    /// Each worker's ports.
    pub(crate) fn shares(&self) -> anyhow::Result<Vec<Range<u32>>> {
        for (flag, ip) in [("--media-ip", self.media_ip), ("--advertise-ip", self.advertised_ip())] {
            ensure!(
                !ip.is_unspecified() && !ip.is_multicast(),
                "{flag} {ip} cannot go in an SDP answer; give the address that clients reach"
            );
        }
        ensure!(
            self.media_ip.is_ipv4() == self.advertised_ip().is_ipv4(),
            "--advertise-ip and --media-ip are of different IP versions"
        );
        let Range { start, end } = self.media_ports.0;
        let pairs = (end - start) / 2;
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        let workers =
            self.workers.map_or(cores.min(pairs / PAIRS_PER_WORKER).max(1), |count| count.get().into());
        ensure!(workers <= pairs, "--workers {workers} needs at least {} media ports", 2 * workers);
        let boundary = |worker: u32| start + pairs * worker / workers * 2;
        Ok((0..workers).map(|worker| boundary(worker)..boundary(worker + 1)).collect())
    }
}
