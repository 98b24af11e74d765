//! A client's one UDP socket.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::SockRef;
use talkburst_api::v1;
use talkburst_machines::relay::MAX_DATAGRAM;
use tokio::net::UdpSocket;

use crate::{Client, Error};

/// Room for a video key frame, which arrives all at once.
const RECEIVE_BUFFER: usize = 1 << 20;

#[derive(Debug)]
pub(crate) struct Socket(UdpSocket);

impl Client {
    /// A socket at `ip`, or else at the address with a route to the relay.
    pub(crate) async fn bind(&self, ip: Option<IpAddr>) -> Result<(Socket, SocketAddr), Error> {
        let ip = match ip {
            Some(ip) => ip,
            None => self.ip_toward_relay().await?,
        };
        let socket = UdpSocket::bind((ip, 0)).await.map_err(Error::Socket)?;
        drop(SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER));
        let address = socket.local_addr().map_err(Error::Socket)?;
        Ok((Socket(socket), address))
    }

    async fn ip_toward_relay(&self) -> Result<IpAddr, Error> {
        let describe = |api: Self, m| async move { api.sessions().describe_server(m).await };
        let relay = self.call(v1::DescribeServerRequest {}, describe).await?.media_ip;
        let relay: IpAddr =
            relay.parse().map_err(|_| Error::Negotiation(format!("{relay:?} is not an IP address")))?;
        let any: IpAddr =
            if relay.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        // Connecting a UDP socket only looks up the route.
        let probe = std::net::UdpSocket::bind((any, 0)).map_err(Error::Socket)?;
        probe.connect((relay, 9)).and_then(|()| Ok(probe.local_addr()?.ip())).map_err(Error::Socket)
    }
}

impl Socket {
    /// A datagram that cannot be sent now is as good as lost, which the protocol allows for.
    pub(crate) fn send(&self, (to, datagram): (SocketAddr, Vec<u8>)) {
        drop(SockRef::from(&self.0).send_to(&datagram, &to.into()));
    }

    /// The next datagram, and where it is from. It is safe to cancel.
    pub(crate) async fn receive(&self) -> Result<(SocketAddr, Vec<u8>), Error> {
        loop {
            self.0.readable().await.map_err(Error::Socket)?;
            let mut buffer = [0; MAX_DATAGRAM];
            match self.0.try_recv_from(&mut buffer) {
                Ok((length, from)) => return Ok((from, buffer[..length].to_vec())),
                // Some systems report an earlier send's ICMP error here.
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionReset) => {}
                Err(error) => return Err(Error::Socket(error)),
            }
        }
    }
}
