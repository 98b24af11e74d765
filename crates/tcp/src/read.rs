//! Reading MSRP and RTSP from a connection. Each read is safe to cancel, and an idle reader holds no buffer.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Poll, ready};

use talkburst_wire::{msrp, rtsp};
use tokio::io::{AsyncRead, ReadBuf};

/// The most octets taken in one read.
const READ_SIZE: usize = 32 << 10;

/// Gives `take` the next octets. The end of the stream is an error.
pub(crate) async fn read(
    source: &mut (impl AsyncRead + Unpin),
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    poll_fn(|context| {
        let mut space = [const { std::mem::MaybeUninit::uninit() }; READ_SIZE];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut *source).poll_read(context, &mut buffer))?;
        Poll::Ready(match buffer.filled() {
            [] => Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")),
            octets => {
                take(octets);
                Ok(())
            }
        })
    })
    .await
}

/// The parts of MSRP frames.
#[derive(Debug)]
pub struct MsrpReader<R>(R, msrp::Decoder);

impl<R: AsyncRead + Unpin> MsrpReader<R> {
    /// Reads from the start of `source`.
    pub fn new(source: R) -> Self {
        Self(source, msrp::Decoder::default())
    }

    /// The next part. Bad MSRP is an error that holds an [`msrp::Error`].
    pub async fn next(&mut self) -> io::Result<msrp::Part> {
        loop {
            match self.1.poll().map_err(io::Error::other)? {
                Some(part) => return Ok(part),
                None => read(&mut self.0, |octets| self.1.push(octets)).await?,
            }
        }
    }
}

/// RTSP messages and interleaved packets.
#[derive(Debug)]
pub struct RtspReader<R>(R, Vec<u8>);

impl<R: AsyncRead + Unpin> RtspReader<R> {
    /// Reads from the start of `source`.
    pub fn new(source: R) -> Self {
        Self(source, Vec::new())
    }

    /// The next message. Bad RTSP is an error that holds an [`rtsp::Error`].
    pub async fn next(&mut self) -> io::Result<rtsp::Message> {
        loop {
            if let Some((message, length)) = rtsp::decode(&self.1).map_err(io::Error::other)? {
                self.1.drain(..length);
                return Ok(message);
            }
            read(&mut self.0, |octets| self.1.extend_from_slice(octets)).await?;
        }
    }
}
