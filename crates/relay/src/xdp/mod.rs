//! Sending by AF_XDP, past the kernel's IP stack. What cannot go that way is left to the sockets.

mod frame;
mod netlink;
mod resolver;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use rustc_hash::FxSeededState;

use crate::sys::Xsk;
use frame::Macs;
#[cfg(feature = "fuzzing")]
pub use netlink::read_netlink;
use resolver::{MAX_PACKET, Resolver};

/// How many destinations are remembered. Beyond that they are all found afresh.
const MAX_HOPS: usize = 200_000;
/// How often a datagram to each neighbour takes a socket, since the kernel checks only the neighbours that it uses.
const REFRESH: Duration = Duration::from_secs(30);
/// How soon a destination that is left to the sockets is looked up again: at first, and at most. ARP may be under way.
const RETRY: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(5));
/// How many frames are handed over at once. They are still in the cache then.
const BATCH: usize = 64;
const MAX_QUEUES: u32 = 256;

#[derive(Clone, Copy)]
struct Hop {
    macs: Option<Macs>,
    /// When it is next looked up, in milliseconds from the start.
    due: u64,
    failures: u8,
}

pub(crate) struct Xdp {
    socket: Xsk,
    resolver: Resolver,
    hops: HashMap<IpAddr, Hop, FxSeededState>,
    /// When a datagram to each neighbour is next to take a socket. One serves for all who are behind a router.
    refreshes: HashMap<Macs, u64>,
    generation: u32,
    began: Instant,
    now: u64,
    last_id: u16,
    /// The frames since the last hand-over.
    queued: usize,
}

impl Xdp {
    /// On the first free queue of the interface that has `ip`. Returns what it is bound to, too.
    pub(crate) fn bind(ip: IpAddr) -> anyhow::Result<(Self, String)> {
        let has_it = |address: nix::sys::socket::SockaddrStorage| {
            address
                .as_sockaddr_in()
                .map(|address| address.ip().into())
                .or(address.as_sockaddr_in6().map(|address| address.ip().into()))
                == Some(ip)
        };
        let found = nix::ifaddrs::getifaddrs()?.find(|interface| interface.address.is_some_and(has_it));
        let name = found.with_context(|| format!("no Ethernet interface has {ip}"))?.interface_name;
        let index = nix::net::if_::if_nametoindex(name.as_str())?;
        let resolver = Resolver::start(index, ip).with_context(|| name.clone())?;
        for queue in 0..MAX_QUEUES {
            let socket = match Xsk::bind(index, queue).map_err(|error| (error.raw_os_error(), error)) {
                Ok(socket) => socket,
                Err((Some(libc::EBUSY), _)) => continue,
                Err((Some(libc::EINVAL), _)) if queue > 0 => break,
                Err((Some(libc::EPERM), _)) => bail!("it needs CAP_NET_RAW"),
                Err((Some(libc::ENOBUFS), _)) => {
                    bail!("it needs CAP_IPC_LOCK, or 4 MiB more of locked memory (ulimit -l)")
                }
                Err((_, error)) => bail!("{name}: {error}"),
            };
            // It grows with need: a sparse table would cost a cache miss for each datagram.
            let hops = HashMap::with_hasher(FxSeededState::with_seed(rand::random::<u64>() as usize));
            let xdp = Self {
                socket,
                resolver,
                hops,
                refreshes: HashMap::new(),
                generation: 0,
                began: Instant::now(),
                now: 0,
                last_id: rand::random(),
                queued: 0,
            };
            return Ok((xdp, format!("{name}, queue {queue}")));
        }
        bail!("{name} has no free queue; each worker needs one")
    }

    /// Takes in the resolver's answers.
    pub(crate) fn catch_up(&mut self) {
        let generation = self.resolver.generation.load(Relaxed);
        if std::mem::replace(&mut self.generation, generation) != generation || self.hops.len() >= MAX_HOPS {
            self.hops.clear();
            self.refreshes.clear();
        }
        self.now = self.began.elapsed().as_millis() as u64;
        for (to, macs, _) in self.resolver.answers.try_iter().filter(|answer| answer.2 == generation) {
            if let Some(hop) = self.hops.get_mut(&to) {
                hop.macs = macs;
                if let Some(macs) = macs {
                    let refresh = self.now + REFRESH.as_millis() as u64;
                    self.refreshes.insert(macs, refresh);
                    (hop.due, hop.failures) = (refresh, 0);
                }
            }
        }
    }

    /// The way for a datagram of this length, unless it must take a socket.
    pub(crate) fn find(&mut self, to: IpAddr, length: usize) -> Option<Macs> {
        let Some(hop) = self.hops.get_mut(&to) else {
            self.look_up(to, None);
            return None;
        };
        if hop.due <= self.now {
            let refresh = hop.macs.and_then(|macs| self.refreshes.get_mut(&macs));
            match refresh {
                Some(&mut due) if due > self.now => hop.due = due,
                overdue => {
                    // The others behind it need not wait for the answer.
                    overdue.into_iter().for_each(|refresh| *refresh = self.now + REFRESH.as_millis() as u64);
                    let old = Some(*hop);
                    self.look_up(to, old);
                    return None;
                }
            }
        }
        hop.macs.filter(|_| 48 + length <= MAX_PACKET)
    }

    /// Returns false if the device takes no more.
    pub(crate) fn push(&mut self, macs: &Macs, ends: (SocketAddr, SocketAddr), datagram: &[u8]) -> bool {
        self.last_id = self.last_id.wrapping_add(1);
        let is_queued = self.socket.push(|frame| frame::write(frame, macs, ends, self.last_id, datagram));
        self.queued += 1;
        if self.queued >= BATCH {
            self.flush();
        }
        is_queued
    }

    fn look_up(&mut self, to: IpAddr, old: Option<Hop>) {
        let (macs, failures) = old.map_or((None, 0), |hop| (hop.macs, hop.failures.saturating_add(1)));
        let pause = (RETRY.0 * (1 << failures.min(8))).min(RETRY.1);
        if old.is_some() || self.hops.len() < MAX_HOPS {
            self.hops.insert(to, Hop { macs, due: self.now + pause.as_millis() as u64, failures });
            _ = self.resolver.questions.try_send(to);
        }
    }

    /// Returns false if frames still wait for the device.
    pub(crate) fn flush(&mut self) -> bool {
        let is_done = self.queued == 0 || self.socket.flush();
        self.queued = usize::from(!is_done);
        is_done
    }
}
