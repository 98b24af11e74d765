//! The page's WebSocket. A long message travels as binary pieces and then an empty one, so that the key, the floor's
//! news and the pings pass it.

use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use crate::protocol::MAX_FILE;

/// The longest message or piece that the page may send.
pub(crate) const MAX_PIECE: usize = 64 << 10;
const PIECE: usize = 16 << 10;
/// Room for a file in base64.
const MAX_WHOLE: usize = MAX_FILE / 2 * 3;
const PING_INTERVAL: Duration = Duration::from_millis(500);
/// How long a page may take nothing, or say nothing, before it is closed.
pub(crate) const PATIENCE: Duration = Duration::from_secs(15);

pub(crate) struct Writer(SplitSink<WebSocket, Message>);

pub(crate) struct Reader {
    messages: SplitStream<WebSocket>,
    pieces: Vec<u8>,
}

pub(crate) enum Input {
    Whole(Bytes),
    /// It shows only that the page is there.
    Sign,
    End,
}

pub(crate) fn split(socket: WebSocket) -> (Writer, Reader) {
    let (sink, messages) = socket.split();
    (Writer(sink), Reader { messages, pieces: Vec::new() })
}

impl Reader {
    /// It is safe to cancel.
    pub(crate) async fn next(&mut self) -> Input {
        match self.messages.next().await {
            Some(Ok(Message::Text(text))) => Input::Whole(text.into()),
            Some(Ok(Message::Binary(piece))) if piece.is_empty() => {
                Input::Whole(std::mem::take(&mut self.pieces).into())
            }
            Some(Ok(Message::Binary(piece))) if self.pieces.len() + piece.len() <= MAX_WHOLE => {
                self.pieces.extend_from_slice(&piece);
                Input::Sign
            }
            Some(Ok(Message::Ping(_) | Message::Pong(_))) => Input::Sign,
            _ => Input::End,
        }
    }
}

impl Writer {
    async fn send(&mut self, message: Message) -> Option<()> {
        tokio::time::timeout(PATIENCE, self.0.send(message)).await.ok()?.ok()
    }

    pub(crate) async fn tell(&mut self, news: &Value) -> Option<()> {
        self.send(Message::text(news.to_string())).await
    }

    /// Returns when the page takes no more.
    pub(crate) async fn run(
        mut self,
        mut urgent: mpsc::Receiver<Value>,
        mut bulk: mpsc::Receiver<String>,
    ) -> Option<()> {
        let (mut pings, mut rest) = (tokio::time::interval(PING_INTERVAL), None::<Bytes>);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                news = urgent.recv() => self.tell(&news?).await?,
                _ = pings.tick() => {
                    self.send(Message::Ping(Bytes::new())).await?;
                    // A page's script cannot see a ping.
                    self.tell(&json!({ "type": "beat" })).await?;
                }
                text = bulk.recv(), if rest.is_none() => match text? {
                    text if text.len() <= PIECE => self.send(Message::text(text)).await?,
                    text => rest = Some(text.into()),
                },
                () = tokio::task::yield_now(), if rest.is_some() => {
                    let piece = rest.as_mut().map(|rest| rest.split_to(rest.len().min(PIECE)))?;
                    rest.take_if(|_| piece.is_empty());
                    self.send(Message::Binary(piece)).await?;
                }
            }
        }
    }
}
