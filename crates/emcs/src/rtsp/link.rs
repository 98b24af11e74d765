//! One connection to an RTSP server: requests out, and responses and packets in.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use talkburst_tcp::{Connection, RtspReader};
use talkburst_wire::rtsp::{self, Message, Method, Response, StatusCode, headers};
use tokio::io::{ReadHalf, WriteHalf};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tonic::Status;
use url::Url;

use crate::credentials::Target;
use crate::dial::{Dialer, Dialled, failure};

/// How many packets from UDP may wait, besides those in the kernel's buffer.
const PACKET_QUEUE: usize = 256;
const RECEIVE_BUFFER: usize = 2 << 20;

pub(super) struct Link<'a> {
    pub(super) dialer: &'a Dialer,
    pub(super) target: Target,
    /// The Session header's id, once there is one.
    pub(super) session: Option<String>,
    reader: RtspReader<ReadHalf<Connection>>,
    writer: WriteHalf<Connection>,
    /// Ours, and the server's.
    ips: (IpAddr, IpAddr),
    last_number: u32,
    packets: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
    sockets: JoinSet<()>,
}

pub(super) enum Input {
    Message(Message),
    /// From UDP, under the channel that it would have had in the connection.
    Packet(u8, Vec<u8>),
    Failed(io::Error),
}

pub(super) fn header(response: &Response, name: headers::HeaderName) -> Option<&str> {
    response.header(&name).map(|value| value.as_str().trim())
}

impl<'a> Link<'a> {
    pub(super) async fn connect(dialer: &'a Dialer, target: Target) -> Result<Self, Status> {
        let Dialled { connection, local, remote } = dialer.dial(&target).await?;
        let (reader, writer) = tokio::io::split(connection);
        let (reader, ips, packets) =
            (RtspReader::new(reader), (local.ip(), remote.ip()), mpsc::channel(PACKET_QUEUE));
        Ok(Self {
            dialer,
            target,
            session: None,
            reader,
            writer,
            ips,
            last_number: 0,
            packets,
            sockets: JoinSet::new(),
        })
    }

    /// Returns the request's CSeq. Whatever host `url` names, it goes over this connection.
    pub(super) async fn send(
        &mut self,
        method: Method,
        url: &Url,
        extra: Option<(headers::HeaderName, String)>,
    ) -> Result<u32, Status> {
        self.last_number = self.last_number.wrapping_add(1);
        let authorization = self.target.authorization((&method).into(), url.as_str());
        let mut request = rtsp::request(method, url, self.last_number);
        request.insert_header(headers::USER_AGENT, concat!("Talkburst/", env!("CARGO_PKG_VERSION")));
        let known = [(headers::AUTHORIZATION, authorization), (headers::SESSION, self.session.clone())];
        for (name, value) in known.into_iter().filter_map(|(name, value)| Some((name, value?))).chain(extra) {
            request.insert_header(name, value);
        }
        self.write(request).await.map(|()| self.last_number)
    }

    pub(super) async fn write(&mut self, message: impl Into<Message>) -> Result<(), Status> {
        self.dialer
            .within(&self.target.asked, talkburst_tcp::write(&mut self.writer, &rtsp::encode(message)))
            .await
    }

    /// It is safe to cancel.
    pub(super) async fn next(&mut self) -> Input {
        tokio::select! {
            message = self.reader.next() => message.map_or_else(Input::Failed, Input::Message),
            Some(packet) = self.packets.1.recv() => packet,
        }
    }

    /// Returns whether the response is a challenge, after which its request is worth sending again.
    pub(super) fn take_challenge(&mut self, response: &Response) -> Result<bool, Status> {
        let is_challenge = response.status() == StatusCode::Unauthorized;
        if is_challenge {
            self.target.challenged(header(response, headers::WWW_AUTHENTICATE).into_iter())?;
        }
        Ok(is_challenge)
    }

    pub(super) fn explain(&self, error: &io::Error) -> Status {
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => {
                failure(&self.target.asked, "the server has closed the connection")
            }
            _ => failure(&self.target.asked, error),
        }
    }

    /// Takes packets on two neighbouring UDP ports, as `channel` and the next. Returns the first port.
    pub(super) async fn listen(&mut self, channel: u8) -> io::Result<u16> {
        for _ in 0..64 {
            let rtp = UdpSocket::bind((self.ips.0, 0)).await?;
            let port = rtp.local_addr()?.port();
            if port % 2 == 0
                && let Ok(rtcp) = UdpSocket::bind((self.ips.0, port + 1)).await
            {
                drop(socket2::SockRef::from(&rtp).set_recv_buffer_size(RECEIVE_BUFFER));
                for (socket, channel) in [(rtp, channel), (rtcp, channel + 1)] {
                    self.sockets.spawn(receive(socket, self.ips.1, channel, self.packets.0.clone()));
                }
                return Ok(port);
            }
        }
        Err(io::Error::other("no two neighbouring UDP ports are free"))
    }
}

/// Only the server is heard, or anyone could speak to the group.
async fn receive(socket: UdpSocket, server: IpAddr, channel: u8, packets: mpsc::Sender<Input>) {
    let mut buffer = vec![0; rtsp::MAX_BODY];
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        if from.ip() == server {
            drop(packets.send(Input::Packet(channel, buffer[..length].to_vec())).await);
        }
    }
}
