//! Writing frames to a connection.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

/// How many responses and reports may wait.
const REPLY_QUEUE: usize = 64;

/// Writes all of `octets`, through any buffer of TLS.
pub async fn write(writer: &mut (impl AsyncWrite + Unpin), octets: &[u8]) -> io::Result<()> {
    writer.write_all(octets).await?;
    writer.flush().await
}

/// The way into one connection. Replies have a queue of their own, or two peers that both send large messages could
/// each wait for the other to read.
#[derive(Clone, Debug)]
pub struct Outlet {
    /// These go first.
    pub replies: mpsc::Sender<Vec<u8>>,
    /// One of these may wait.
    pub chunks: mpsc::Sender<Vec<u8>>,
}

impl Outlet {
    /// With the future that does the writing, until every outlet is gone. It fails if one frame takes longer than
    /// `timeout`.
    pub fn new(
        writer: &mut (impl AsyncWrite + Unpin),
        timeout: Duration,
    ) -> (Self, impl Future<Output = io::Result<()>>) {
        let ((replies, mut urgent), (chunks, mut bulk)) =
            (mpsc::channel::<Vec<u8>>(REPLY_QUEUE), mpsc::channel(1));
        let writing = async move {
            loop {
                let frame = tokio::select! {
                    biased;
                    Some(frame) = urgent.recv() => frame,
                    Some(frame) = bulk.recv() => frame,
                    else => return Ok(()),
                };
                tokio::time::timeout(timeout, write(writer, &frame)).await??;
            }
        };
        (Self { replies, chunks }, writing)
    }
}
