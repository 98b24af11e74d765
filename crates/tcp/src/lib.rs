//! The TCP side of a PoC Session: MSRP and RTSP connections, plain or inside TLS.

#![forbid(unsafe_code)]

mod accept;
mod read;
mod tls;
mod write;

use std::io;
use std::time::Duration;

use talkburst_wire::sdp::Stream;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub use accept::{Accepted, Acceptor, FIRST_REQUEST_TIME, Reader, close};
pub use read::{MsrpReader, RtspReader};
pub use tls::algorithms;
pub use write::{Outlet, write};

/// How long a connection may take, with its handshake.
const CONNECT_TIME: Duration = Duration::from_secs(10);

/// A connection, whether or not it is inside TLS.
pub type Connection = Box<dyn Transport>;

/// What a [`Connection`] can do.
pub trait Transport: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Transport for T {}

/// Connects to the address of an answer's `c=` and `m=` lines (5.5.2). Over TLS, the server must show the certificate
/// whose fingerprint the answer gives.
pub async fn connect(answer: &Stream) -> io::Result<Connection> {
    let connecting = async {
        let socket = TcpStream::connect(answer.address).await?;
        socket.set_nodelay(true)?;
        match answer.connection.as_ref().filter(|connection| connection.tls) {
            Some(connection) => tls::connect(socket, connection.fingerprint.as_deref()).await,
            None => Ok(Box::new(socket) as Connection),
        }
    };
    tokio::time::timeout(CONNECT_TIME, connecting).await?
}
