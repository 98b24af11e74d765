//! Taking connections. One port serves MSRP and RTSP, plain or inside TLS: the first octets tell which.

use std::io::{self, Cursor};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use talkburst_wire::sdp::{Listener, Protocol};
use talkburst_wire::{msrp, rtsp};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Chain, ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Connection;
use crate::read::read;
use crate::tls::Certificate;

/// The most connections at once. Further ones wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 50_000;
/// How long a connection may take to name its session.
pub const FIRST_REQUEST_TIME: Duration = Duration::from_secs(10);
/// How long a peer gets to read our last words.
const LINGER: Duration = Duration::from_secs(1);
/// The first octet of a TLS handshake (RFC 8446 section 5.1).
const HANDSHAKE: u8 = 22;

/// All that a client has sent, from its first octet.
pub type Reader = Chain<Cursor<Vec<u8>>, ReadHalf<Connection>>;

/// A listening port with its certificate.
pub struct Acceptor {
    socket: TcpListener,
    address: SocketAddr,
    certificate: Certificate,
}

/// A connection whose first octets have come.
pub struct Accepted {
    /// What they look like.
    pub protocol: Protocol,
    /// Whether they came inside TLS.
    pub tls: bool,
    first: Vec<u8>,
    connection: Connection,
}

impl Acceptor {
    /// Listens at `address`, on any free port if it names none.
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpListener::bind(address).await?;
        Ok(Self { address: socket.local_addr()?, socket, certificate: Certificate::generate()? })
    }

    /// What answers say of it. Where it listens on every address, they name `fallback`.
    pub fn listener(&self, fallback: IpAddr) -> Listener {
        let ip = Some(self.address.ip()).filter(|ip| !ip.is_unspecified()).unwrap_or(fallback);
        Listener {
            address: SocketAddr::new(ip, self.address.port()),
            fingerprint: self.certificate.fingerprint().to_owned(),
        }
    }

    /// Gives each connection to `handle`, in a task that ends when this future is dropped.
    pub async fn serve<F: Future<Output = ()> + Send>(
        &self,
        handle: impl Fn(Accepted) -> F + Clone + Send + 'static,
    ) {
        let (room, mut tasks) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), JoinSet::new());
        while let Ok(place) = room.clone().acquire_owned().await {
            while tasks.try_join_next().is_some() {}
            let Ok((socket, _)) = self.socket.accept().await else {
                // Out of file descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (certificate, handle) = (self.certificate.clone(), handle.clone());
            tasks.spawn(async move {
                if let Ok(Ok(accepted)) =
                    timeout(FIRST_REQUEST_TIME, Accepted::new(socket, &certificate)).await
                {
                    handle(accepted).await;
                }
                drop(place);
            });
        }
    }
}

impl Accepted {
    async fn new(socket: TcpStream, certificate: &Certificate) -> io::Result<Self> {
        let mut octet = [0];
        socket.set_nodelay(true)?;
        socket.peek(&mut octet).await?;
        let (tls, mut first) = (octet == [HANDSHAKE], Vec::new());
        let mut connection = if tls { certificate.accept(socket).await? } else { Box::new(socket) };
        while first.len() < 5 {
            read(&mut connection, |octets| first.extend_from_slice(octets)).await?;
            first.drain(..first.len() - first.trim_ascii_start().len());
        }
        let protocol = if first.starts_with(b"MSRP ") { Protocol::Msrp } else { Protocol::Rtsp };
        Ok(Self { protocol, tls, first, connection })
    }

    /// What the first request names its session by, if anything, and the response that says there is no such session.
    pub async fn key(&mut self) -> io::Result<(Option<String>, Vec<u8>)> {
        let (mut decoder, mut decoded) = (msrp::Decoder::default(), 0);
        loop {
            if self.protocol == Protocol::Msrp {
                decoder.push(&self.first[std::mem::replace(&mut decoded, self.first.len())..]);
                if let Some(msrp::Part::Head(head)) = decoder.poll().map_err(io::Error::other)? {
                    let refusal = head
                        .response(msrp::Status::new(msrp::Status::NO_SESSION, "there is no such session"));
                    return Ok((
                        msrp::session_id(&head.to_path).map(str::to_owned),
                        refusal.unwrap_or_default(),
                    ));
                }
            } else if let Some((message, _)) = rtsp::decode(&self.first).map_err(io::Error::other)? {
                let rtsp::Message::Request(request) = message else { return Ok((None, Vec::new())) };
                let key = request.request_uri().and_then(|url| rtsp::key(url.as_str()));
                return Ok((
                    key.map(str::to_owned),
                    rtsp::encode(rtsp::response(&request, rtsp::StatusCode::NotFound)),
                ));
            }
            if self.first.len() > rtsp::MAX_HEAD + rtsp::MAX_BODY {
                return Ok((None, Vec::new()));
            }
            read(&mut self.connection, |octets| self.first.extend_from_slice(octets)).await?;
        }
    }

    /// Its two directions.
    pub fn split(self) -> (Reader, WriteHalf<Connection>) {
        let (reader, writer) = tokio::io::split(self.connection);
        (Cursor::new(self.first).chain(reader), writer)
    }
}

/// Ends a connection after `last`. Closing with octets unread would reset it, and the peer might never see why.
pub async fn close(mut reader: impl AsyncRead + Unpin, writer: &mut (impl AsyncWrite + Unpin), last: &[u8]) {
    let closing = async {
        crate::write(writer, last).await?;
        writer.shutdown().await?;
        tokio::io::copy(&mut reader, &mut tokio::io::sink()).await
    };
    drop(timeout(LINGER, closing).await);
}
