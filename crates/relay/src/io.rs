//! A worker's sockets, and the two ways of moving packets through them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
#[cfg(target_os = "linux")]
use std::os::fd::AsFd;

use anyhow::Context;
use mio::net::UdpSocket;
use mio::{Interest, Registry, Token};
use talkburst_machines::relay::{MAX_DATAGRAM, Socket};

use crate::IoPath;

/// The most messages in one `sendmmsg`.
#[cfg(target_os = "linux")]
const SEND_BATCH: usize = 256;
/// What each socket asks the kernel for. `net.core.rmem_max` and `wmem_max` may cap it.
const SOCKET_BUFFER: usize = 4 << 20;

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

/// What became of the copies of one datagram.
#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) sent: u64,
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
}

impl Sockets {
    /// Registers each socket under its index.
    pub(crate) fn bind(
        ip: IpAddr,
        ports: Range<u32>,
        #[cfg_attr(not(target_os = "linux"), allow(unused_variables))] path: IoPath,
        registry: &Registry,
    ) -> anyhow::Result<Self> {
        let bind = |(index, port): (usize, u32)| {
            let address = SocketAddr::new(ip, port as u16);
            open(address, Token(index), registry)
                .with_context(|| format!("cannot bind UDP {address} (--media-ip, --media-ports)"))
        };
        Ok(Self {
            sockets: ports.enumerate().map(bind).collect::<Result<_, _>>()?,
            #[cfg(target_os = "linux")]
            batched: (path == IoPath::Batched).then(|| crate::sys::Headers::new(SEND_BATCH)),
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

    /// It never blocks.
    pub(crate) fn send<'a>(
        &mut self,
        socket: Socket,
        datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
    ) -> Outcome {
        let socket = &self.sockets[usize::from(socket.0)];
        #[cfg(target_os = "linux")]
        if let Some(headers) = &mut self.batched {
            return headers.send(socket.as_fd(), datagrams);
        }
        let mut outcome = Outcome::default();
        datagrams.for_each(|(address, datagram)| outcome.add(socket.send_to(datagram, address).map(|_| 1)));
        outcome
    }
}

fn open(address: SocketAddr, token: Token, registry: &Registry) -> io::Result<UdpSocket> {
    let mut socket = UdpSocket::bind(address)?;
    let options = socket2::SockRef::from(&socket);
    // Linux caps an excessive size, but others refuse it; their default then serves.
    let _ = options.set_recv_buffer_size(SOCKET_BUFFER);
    let _ = options.set_send_buffer_size(SOCKET_BUFFER);
    registry.register(&mut socket, token, Interest::READABLE)?;
    Ok(socket)
}
