//! Asking the kernel for links, routes and neighbours, and hearing of their changes (rtnetlink(7)).

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};

const HEADER: usize = 16;
/// The sizes of `ifinfomsg`, and of `rtmsg` and `ndmsg`.
const FIXED: (usize, usize) = (16, 12);
/// The multicast groups for links, neighbours, and the routes and rules of both IP versions.
const GROUPS: u32 = 0x1 | 0x4 | 0x40 | 0x80 | 0x400 | 1 << 18;
/// The states of a neighbour in which the kernel itself sends to it.
const USABLE: u16 =
    libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE | libc::NUD_PERMANENT;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;

pub(super) type Mac = [u8; 6];

pub(super) struct Netlink(OwnedFd, Vec<u8>);

pub(super) enum News {
    /// A neighbour on this interface now has this address, or none.
    Neighbour(u32, IpAddr, Option<Mac>),
    /// A link, a route or a rule has changed, or news was lost.
    Other,
}

fn word<const N: usize>(octets: &[u8], at: usize) -> Option<[u8; N]> {
    octets.get(at..)?.first_chunk().copied()
}

fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(u16::from_ne_bytes(word(attributes, 0)?));
        let value = attributes.get(4..length)?;
        if u16::from_ne_bytes(word(attributes, 2)?) & 0x3fff == wanted {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

fn read_ip(octets: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(octets)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
        .ok()
}

/// Its family, and an attribute that holds it.
fn write_ip(kind: u16, ip: IpAddr) -> (u8, Vec<u8>) {
    let (family, octets) = match ip {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
    };
    (family as u8, [&(4 + octets.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), &octets[..]].concat())
}

fn read_neighbour(body: &[u8]) -> Option<(u32, IpAddr, Option<Mac>)> {
    let (attributes, state) = (body.get(FIXED.1..)?, u16::from_ne_bytes(word(body, 8)?));
    let mac = attribute(attributes, libc::NDA_LLADDR)
        .and_then(|mac| mac.try_into().ok())
        .filter(|_| state & USABLE != 0);
    Some((u32::from_ne_bytes(word(body, 4)?), read_ip(attribute(attributes, libc::NDA_DST)?)?, mac))
}

fn read_link(body: &[u8]) -> Option<(Mac, u32)> {
    let attributes =
        body.get(FIXED.0..).filter(|_| word(body, 2).map(u16::from_ne_bytes) == Some(libc::ARPHRD_ETHER))?;
    Some((
        attribute(attributes, libc::IFLA_ADDRESS)?.try_into().ok()?,
        u32::from_ne_bytes(word(attribute(attributes, libc::IFLA_MTU)?, 0)?),
    ))
}

fn read_route(body: &[u8], to: IpAddr) -> Option<(u32, IpAddr)> {
    let attributes = body.get(FIXED.1..).filter(|_| body[7] == libc::RTN_UNICAST)?;
    let interface = attribute(attributes, libc::RTA_OIF)
        .filter(|_| [RTA_VIA, RTA_ENCAP].iter().all(|&kind| attribute(attributes, kind).is_none()))?;
    Some((
        u32::from_ne_bytes(word(interface, 0)?),
        attribute(attributes, libc::RTA_GATEWAY).map_or(Some(to), read_ip)?,
    ))
}

/// Whether the body of a message reads as a link, as a route and as a neighbour.
#[cfg(feature = "fuzzing")]
pub fn read_netlink(body: &[u8]) -> [bool; 3] {
    [read_link(body).is_some(), read_route(body, [0; 4].into()).is_some(), read_neighbour(body).is_some()]
}

impl Netlink {
    /// One for questions, or else for `news`.
    pub(super) fn open(news: bool) -> io::Result<Self> {
        let socket = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkRoute,
        )?;
        socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, if news { GROUPS } else { 0 }))?;
        Ok(Self(socket, vec![0; 32 << 10]))
    }

    /// The type and the body of the message that waits. The kernel has answered by the time that `send` returns.
    fn receive(&mut self) -> nix::Result<(u16, &[u8])> {
        let length = socket::recv(self.0.as_raw_fd(), &mut self.1, MsgFlags::MSG_DONTWAIT)?;
        Ok((word(&self.1, 4).map_or(0, u16::from_ne_bytes), self.1.get(HEADER..length).unwrap_or_default()))
    }

    fn ask(&mut self, kind: u16, parts: &[&[u8]]) -> Option<&[u8]> {
        let (body, flags) = (parts.concat(), libc::NLM_F_REQUEST as u16);
        let request = [
            &((HEADER + body.len()) as u32).to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &[0; 8],
            &body,
        ]
        .concat();
        socket::send(self.0.as_raw_fd(), &request, MsgFlags::empty()).ok()?;
        self.receive().ok().filter(|reply| i32::from(reply.0) != libc::NLMSG_ERROR).map(|reply| reply.1)
    }

    /// The address and the MTU of an interface, if that is Ethernet.
    pub(super) fn link(&mut self, interface: u32) -> Option<(Mac, u32)> {
        let body = self.ask(libc::RTM_GETLINK, &[&[0; 4], &interface.to_ne_bytes(), &[0; 8]])?;
        read_link(body)
    }

    /// The interface and the next hop, if the route is a plain one to another host.
    pub(super) fn route(&mut self, from: IpAddr, to: IpAddr) -> Option<(u32, IpAddr)> {
        let ((family, target), (_, source)) = (write_ip(libc::RTA_DST, to), write_ip(libc::RTA_SRC, from));
        let bits = if to.is_ipv4() { 32 } else { 128 };
        let body = self.ask(libc::RTM_GETROUTE, &[&[family, bits, bits], &[0; 9], &target, &source])?;
        read_route(body, to)
    }

    pub(super) fn neighbour(&mut self, interface: u32, ip: IpAddr) -> Option<Mac> {
        let (family, target) = write_ip(libc::NDA_DST, ip);
        read_neighbour(
            self.ask(libc::RTM_GETNEIGH, &[&[family, 0, 0, 0], &interface.to_ne_bytes(), &[0; 4], &target])?,
        )?
        .2
    }

    pub(super) fn news(&mut self) -> Option<News> {
        Some(match self.receive() {
            Err(nix::Error::ENOBUFS) => News::Other,
            Err(_) => return None,
            Ok((kind @ (libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH), body)) => {
                // One without an IP address is a bridge's.
                let (interface, ip, mac) = read_neighbour(body).unwrap_or((0, [0; 4].into(), None));
                News::Neighbour(interface, ip, mac.filter(|_| kind == libc::RTM_NEWNEIGH))
            }
            Ok(_) => News::Other,
        })
    }
}
