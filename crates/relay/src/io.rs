//! A worker's sockets, and the ways of moving packets through them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
#[cfg(target_os = "linux")]
use std::os::fd::AsFd;

use anyhow::Context;
use mio::net::UdpSocket;

use talkburst_machines::relay::{MAX_DATAGRAM, Socket};

use crate::IoPath;
use crate::outbox::{Parcel, Sink};
use crate::waiting::Waiter;
#[cfg(target_os = "linux")]
use crate::xdp::Xdp;

/// The most messages in one `sendmmsg`.
#[cfg(target_os = "linux")]
const SEND_BATCH: usize = 256;
/// What each socket asks the kernel for. `net.core.rmem_max` and `wmem_max` may cap it.
const SOCKET_BUFFER: usize = 4 << 20;

/// The longest datagram that no IPv4 path need fragment (RFC 791).
#[cfg(target_os = "linux")]
const UNFRAGMENTED: u32 = 576 - 28;

/// One received datagram.
#[derive(Clone)]
pub(crate) struct Slot {
    /// One octet more than the limit, so that a longer datagram shows.
    pub(crate) buffer: [u8; MAX_DATAGRAM + 1],
    pub(crate) length: usize,
    pub(crate) from: SocketAddr,
}

impl Slot {
    pub(crate) const EMPTY: Self =
        Self { buffer: [0; _], length: 0, from: SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0) };
}

/// What became of some copies.
#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) sent: u64,
    /// Those of them that went by AF_XDP.
    pub(crate) by_xdp: u64,
    pub(crate) failed: u64,
    /// One failed because the send buffer is full, and not because of where it was going.
    pub(crate) full: bool,
}

impl Outcome {
    pub(crate) fn add(&mut self, result: io::Result<usize>) {
        match result {
            Ok(count) => self.sent += count as u64,
            Err(error) => {
                self.failed += 1;
                self.full |= error.kind() == ErrorKind::WouldBlock;
            }
        }
    }
}

pub(crate) struct Sockets {
    sockets: Vec<UdpSocket>,
    #[cfg(target_os = "linux")]
    batched: Option<crate::sys::Headers>,
    /// For each socket of IPv4, whether it forbids fragments at present.
    #[cfg(target_os = "linux")]
    unfragmented: Vec<bool>,
    /// With the address of the first socket.
    #[cfg(target_os = "linux")]
    xdp: Option<(Xdp, SocketAddr)>,
    /// Since it was last taken.
    pub(crate) outcome: Outcome,
}

impl Sockets {
    /// Registers each socket under its index.
    pub(crate) fn bind(ip: IpAddr, ports: Range<u32>, path: IoPath, waiter: &Waiter) -> anyhow::Result<Self> {
        let bind = |(index, port): (usize, u32)| {
            let address = SocketAddr::new(ip, port as u16);
            open(address, index, waiter)
                .with_context(|| format!("cannot bind UDP {address} (--media-ip, --media-ports)"))
        };
        #[cfg(not(target_os = "linux"))]
        if path == IoPath::Xdp {
            tracing::warn!("sending by sockets, not by AF_XDP: it needs Linux");
        }
        Ok(Self {
            sockets: ports.clone().enumerate().map(bind).collect::<Result<_, _>>()?,
            #[cfg(target_os = "linux")]
            batched: (path != IoPath::Portable).then(|| crate::sys::Headers::new(SEND_BATCH)),
            #[cfg(target_os = "linux")]
            unfragmented: vec![false; if ip.is_ipv4() { ports.len() } else { 0 }],
            #[cfg(target_os = "linux")]
            xdp: (path == IoPath::Xdp)
                .then(|| open_xdp(ip))
                .flatten()
                .map(|xdp| (xdp, SocketAddr::new(ip, ports.start as u16))),
            outcome: Outcome::default(),
        })
    }

    /// Fills `slots` and returns how many. Fewer than all means that the socket is drained.
    pub(crate) fn receive(&mut self, socket: Socket, slots: &mut [Slot]) -> usize {
        let socket = &self.sockets[usize::from(socket.0)];
        #[cfg(target_os = "linux")]
        if let Some(headers) = &mut self.batched {
            return headers.receive(socket.as_fd(), slots).unwrap_or(0);
        }
        for (count, slot) in slots.iter_mut().enumerate() {
            match socket.recv_from(&mut slot.buffer) {
                Ok((length, from)) => {
                    (slot.length, slot.from) = (length, SocketAddr::new(from.ip(), from.port()))
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return count,
                // Some systems report an earlier send's ICMP error here, and more may wait behind it.
                Err(_) => (slot.length, slot.from) = (0, Slot::EMPTY.from),
            }
        }
        slots.len()
    }

    /// Whether frames wait for a busy device. It tries them again.
    pub(crate) fn is_stalled(&mut self) -> bool {
        #[cfg(target_os = "linux")]
        if let Some((xdp, _)) = &mut self.xdp {
            return !xdp.flush();
        }
        false
    }

    fn send_by_sockets(&mut self, copies: &[Parcel], octets: &[u8]) {
        for run in copies.chunk_by(|one, other| one.socket == other.socket) {
            let index = usize::from(run[0].socket.0);
            let (socket, datagrams) =
                (&self.sockets[index], run.iter().map(|copy| (copy.to, copy.datagram(octets))));
            #[cfg(target_os = "linux")]
            if let Some(headers) = &mut self.batched {
                let are_small = run.iter().all(|copy| copy.octets.end - copy.octets.start <= UNFRAGMENTED);
                if self
                    .unfragmented
                    .get_mut(index)
                    .is_some_and(|forbids| std::mem::replace(forbids, are_small) != are_small)
                {
                    drop(crate::sys::forbid_fragments(socket.as_fd(), are_small));
                }
                headers.send(socket.as_fd(), datagrams, &mut self.outcome);
                continue;
            }
            datagrams.for_each(|(address, datagram)| {
                self.outcome.add(socket.send_to(datagram, address).map(|_| 1))
            });
        }
    }
}

/// It never blocks.
impl Sink for Sockets {
    fn send(&mut self, copies: &[Parcel], octets: &[u8]) {
        #[cfg(target_os = "linux")]
        if let Some((mut xdp, first)) = self.xdp.take() {
            xdp.catch_up();
            // Those from `left` on are for the sockets. Each way is emptied before the other is used, to keep the order.
            let mut left = 0;
            for (index, copy) in copies.iter().enumerate() {
                let Some(macs) = xdp.find(copy.to.ip(), copy.octets.len()) else {
                    xdp.flush();
                    continue;
                };
                self.send_by_sockets(&copies[left..index], octets);
                left = index + 1;
                let from = SocketAddr::new(first.ip(), first.port() + copy.socket.0);
                let is_queued = xdp.push(&macs, (from, copy.to), copy.datagram(octets));
                self.outcome.by_xdp += u64::from(is_queued);
                self.outcome.add(if is_queued { Ok(1) } else { Err(ErrorKind::WouldBlock.into()) });
            }
            xdp.flush();
            self.xdp = Some((xdp, first));
            return self.send_by_sockets(&copies[left..], octets);
        }
        self.send_by_sockets(copies, octets);
    }
}

#[cfg(target_os = "linux")]
fn open_xdp(ip: IpAddr) -> Option<Xdp> {
    let bound =
        Xdp::bind(ip).inspect_err(|error| tracing::warn!("sending by sockets, not by AF_XDP: {error:#}"));
    bound.ok().inspect(|(_, place)| tracing::info!("sending by AF_XDP on {place}")).map(|bound| bound.0)
}

fn open(address: SocketAddr, index: usize, waiter: &Waiter) -> io::Result<UdpSocket> {
    let mut socket = UdpSocket::bind(address)?;
    let options = socket2::SockRef::from(&socket);
    // Linux caps an excessive size, but others refuse it; their default then serves.
    let _ = options.set_recv_buffer_size(SOCKET_BUFFER);
    let _ = options.set_send_buffer_size(SOCKET_BUFFER);
    waiter.register(&mut socket, index)?;
    Ok(socket)
}
