//! A client's one UDP socket. Above it, datagrams are plain.

mod keep_alive;
mod legs;

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use socket2::SockRef;
use talkburst_api::v1;
use talkburst_machines::relay::MAX_DATAGRAM;
use talkburst_wire::Ssrc;
use talkburst_wire::sdp::Description;
use tokio::net::UdpSocket;
use tokio::sync::Notify;

use crate::{Client, Error, JoinOptions};
use keep_alive::KeepAlive;
use legs::Legs;

/// Room for a video key frame, which arrives all at once.
const RECEIVE_BUFFER: usize = 1 << 20;

#[derive(Debug)]
pub(crate) struct Socket {
    state: Mutex<State>,
    /// What [`receive`](Self::receive) waits for has changed.
    changed: Notify,
}

#[derive(Debug)]
struct State {
    udp: Arc<UdpSocket>,
    legs: Legs,
    /// Absent where the relay would not follow the client anyway.
    keep_alive: Option<KeepAlive>,
}

impl Client {
    /// A socket for these options, and the address to offer. It settles whether they ask for SRTP.
    pub(crate) async fn bind(&self, options: &mut JoinOptions) -> Result<(Socket, SocketAddr), Error> {
        let is_secure = *options.srtp.get_or_insert(self.is_secure);
        options.tls |= is_secure;
        let (ip, latches) = self.way_to_relay(options).await?;
        let (udp, address) = open(ip, is_secure && options.local_ip.is_none())?;
        let keep_alive = (is_secure || latches).then(|| KeepAlive::new(Ssrc::from_random(rand::random())));
        let state = State { udp: udp.into(), legs: Legs::new(is_secure), keep_alive };
        Ok((Socket { state: state.into(), changed: Notify::new() }, address))
    }

    /// The local address with a route to the relay, and whether the server latches.
    async fn way_to_relay(&self, options: &JoinOptions) -> Result<(IpAddr, bool), Error> {
        let describe = |api: Self, m| async move { api.sessions().describe_server(m).await };
        let server = self.call(v1::DescribeServerRequest {}, describe).await?;
        if let Some(ip) = options.local_ip {
            return Ok((ip, server.latches));
        }
        let relay = Some(server.internal_media_ip)
            .filter(|ip| options.poc_box && !ip.is_empty())
            .unwrap_or(server.media_ip);
        let relay: IpAddr =
            relay.parse().map_err(|_| Error::Negotiation(format!("{relay:?} is not an IP address")))?;
        // Connecting a UDP socket only looks up the route.
        let probe = std::net::UdpSocket::bind((any(relay), 0)).map_err(Error::Socket)?;
        probe
            .connect((relay, 9))
            .and_then(|()| Ok((probe.local_addr()?.ip(), server.latches)))
            .map_err(Error::Socket)
    }
}

fn any(like: IpAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

/// One that `roams` sends from whichever address has a route at the time.
fn open(ip: IpAddr, roams: bool) -> Result<(UdpSocket, SocketAddr), Error> {
    let opened = || {
        let socket = std::net::UdpSocket::bind((if roams && !ip.is_loopback() { any(ip) } else { ip }, 0))?;
        socket.set_nonblocking(true)?;
        drop(SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER));
        let address = SocketAddr::new(ip, socket.local_addr()?.port());
        Ok((UdpSocket::from_std(socket)?, address))
    };
    opened().map_err(Error::Socket)
}

impl State {
    /// A datagram that cannot be sent now is as good as lost, which the protocol allows for.
    fn send(&mut self, to: SocketAddr, datagram: Vec<u8>) {
        if let Some(datagram) = self.legs.seal(to, datagram) {
            drop(SockRef::from(&*self.udp).send_to(&datagram, &to.into()));
        }
    }

    fn keep_alive(&mut self, now: Instant) {
        if let Some([rtp, rtcp]) = self.keep_alive.as_mut().and_then(|keep_alive| keep_alive.poll(now)) {
            for (to, is_rtp) in self.legs.ports() {
                self.send(to, if is_rtp { rtp.clone() } else { rtcp.clone() });
            }
        }
    }
}

impl Socket {
    /// Puts keys, and the source of its keep-alives, into an offer.
    pub(crate) fn secure(&self, offer: &mut Description) {
        let state = &mut *self.state.lock();
        state.legs.secure(offer, state.keep_alive.as_ref().map(KeepAlive::source));
    }

    /// Takes the addresses and keys of an answer. A failure changes nothing.
    pub(crate) fn follow(&self, answer: &Description) -> Result<(), Error> {
        self.state.lock().legs.follow(answer)?;
        self.show_itself();
        Ok(())
    }

    /// Goes on from a new port at this address, and returns that.
    pub(crate) fn rebind(&self, ip: IpAddr) -> Result<SocketAddr, Error> {
        let (udp, address) = open(ip, false)?;
        self.state.lock().udp = udp.into();
        self.show_itself();
        Ok(address)
    }

    pub(crate) fn is_secure(&self) -> bool {
        self.state.lock().legs.is_secure()
    }

    fn show_itself(&self) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.keep_alive.iter_mut().for_each(|keep_alive| keep_alive.restart(now));
        state.keep_alive(now);
        self.changed.notify_waiters();
    }

    pub(crate) fn send(&self, (to, datagram): (SocketAddr, Vec<u8>)) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.keep_alive.iter_mut().for_each(|keep_alive| keep_alive.note_sent(now));
        state.keep_alive(now);
        state.send(to, datagram);
    }

    /// The next datagram, and where it is from. It is safe to cancel. Keep-alives are sent while it is awaited.
    pub(crate) async fn receive(&self) -> Result<(SocketAddr, Vec<u8>), Error> {
        loop {
            let changed = self.changed.notified();
            let (udp, due) = {
                let mut state = self.state.lock();
                state.keep_alive(Instant::now());
                if let Some(held) = state.legs.take_held() {
                    return Ok(held);
                }
                (state.udp.clone(), state.keep_alive.as_ref().and_then(KeepAlive::due))
            };
            tokio::select! {
                biased;
                ready = udp.readable() => ready.map_err(Error::Socket)?,
                () = changed => continue,
                () = async { tokio::time::sleep_until(due.unwrap_or_else(Instant::now).into()).await }, if due.is_some() => continue,
            }
            let mut buffer = [0; MAX_DATAGRAM + talkburst_srtp::MAX_OVERHEAD];
            match udp.try_recv_from(&mut buffer) {
                Ok((length, from)) => {
                    let state = &mut *self.state.lock();
                    if let Some(datagram) = state.legs.open(from, &buffer[..length]) {
                        state
                            .keep_alive
                            .iter_mut()
                            .for_each(|keep_alive| keep_alive.note_received(&datagram, Instant::now()));
                        return Ok((from, datagram));
                    }
                }
                // Some systems report an earlier send's ICMP error here.
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionReset) => {}
                Err(error) => return Err(Error::Socket(error)),
            }
        }
    }
}
