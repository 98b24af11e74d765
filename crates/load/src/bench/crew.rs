//! Groups that join through the API: a talker with a real socket, and listeners that are only addresses.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use talkburst_client::{Client, v1};
use talkburst_srtp::{Receiver, Sender};
use talkburst_wire::mbcp::{self, Dialect, Message};
use talkburst_wire::sdp::{
    Crypto, Description, Floor, FloorParameters, Format, Key, Media, Origin, Stream, Suite,
};
use talkburst_wire::{PayloadType, SequenceNumber, Ssrc, rtp};

use super::network::{self, Network};

/// GSM, whose 20 ms make 45 octets of RTP.
const PAYLOAD_TYPE: PayloadType = PayloadType(3);
/// How many joins are under way at once.
pub(super) const CONCURRENCY: usize = 32;

pub(super) fn packet(sequence: u16) -> Vec<u8> {
    let header = rtp::Header {
        marker: false,
        payload_type: PAYLOAD_TYPE,
        sequence: SequenceNumber(sequence),
        timestamp: u32::from(sequence) * 160,
        ssrc: Ssrc(1),
    };
    rtp::Packet { header, payload: &[0xd8; 33] }.encode()
}

fn user(address: SocketAddr) -> String {
    format!("sip:{}.{}@example.com", address.port(), address.ip())
}

/// A session that sends nothing unasked, and never revokes.
pub(super) async fn create(client: &Client, name: &str) -> anyhow::Result<()> {
    let t2 = ("t2".to_owned(), talkburst_api::to_duration(Duration::from_secs(65_000)));
    client
        .create(
            name,
            v1::SessionSettings { timers: [t2].into(), idle_repeats: Some(0), ..Default::default() },
        )
        .await?;
    Ok(())
}

pub(super) async fn join(
    client: &Client,
    name: &str,
    address: SocketAddr,
    key: Option<Key>,
) -> anyhow::Result<v1::Negotiation> {
    let mut speech = Stream::new("audio", address, vec![Format::new(PAYLOAD_TYPE, "GSM/8000".parse()?)]);
    (speech.rtcp, speech.security.crypto) = (address, Vec::from_iter(key.map(|key| Crypto { tag: 1, key })));
    speech.security.ssrc = key.map(|_| Ssrc(rand::random()));
    let offer = Description(vec![
        Media::Stream(speech),
        Media::Floor(Floor::new(address, FloorParameters::default())),
    ]);
    let offer = offer.write(Origin { session: 1, version: 1, address: address.ip() });
    let request =
        v1::JoinSessionRequest { name: name.to_owned(), user: user(address), offer, ..Default::default() };
    Ok(client.call(request, |api, m| async move { api.sessions().join_session(m).await }).await?)
}

pub(super) async fn leave(client: &Client, name: &str, address: SocketAddr) -> anyhow::Result<()> {
    let request =
        v1::LeaveSessionRequest { name: name.to_owned(), user: user(address), ..Default::default() };
    Ok(client.call(request, |api, m| async move { api.sessions().leave_session(m).await }).await.map(drop)?)
}

pub(super) async fn release(client: &Client, name: &str) -> anyhow::Result<()> {
    let request = v1::ReleaseSessionRequest { name: name.to_owned(), session_id: 0 };
    Ok(client
        .call(request, |api, m| async move { api.sessions().release_session(m).await })
        .await
        .map(drop)?)
}

/// Makes a session with the listeners of these numbers.
pub(super) async fn fill(
    client: &Client,
    name: &str,
    listeners: std::ops::Range<u32>,
    srtp: bool,
) -> anyhow::Result<()> {
    create(client, name).await?;
    let joins = stream::iter(listeners).map(|number| {
        join(client, name, network::listener(number), srtp.then(|| talkburst_srtp::fresh_key(Suite::Gcm128)))
    });
    joins.buffer_unordered(CONCURRENCY).try_for_each(|_| std::future::ready(Ok(()))).await
}

pub(super) struct Talker {
    pub(super) socket: UdpSocket,
    /// Where its RTP goes, and its floor messages if there are any.
    pub(super) ports: (SocketAddr, Option<SocketAddr>),
    keys: Option<(Sender, Receiver)>,
    sent: u16,
}

impl Talker {
    pub(super) fn without_floor(socket: UdpSocket, to: SocketAddr) -> Self {
        Self { socket, ports: (to, None), keys: None, sent: 0 }
    }

    /// Makes so many groups of so many listeners.
    pub(super) async fn groups(
        client: &Client,
        network: &Network,
        (name, first): (&str, u32),
        (groups, size): (u32, u32),
        srtp: bool,
    ) -> anyhow::Result<Vec<Self>> {
        let mut talkers = Vec::new();
        for group in 0..groups {
            let (name, socket, sender) =
                (format!("{name}-{group}"), network.socket()?, srtp.then(|| Sender::new(Suite::Gcm128)));
            fill(client, &name, first + group * size..first + (group + 1) * size, srtp).await?;
            let answer: Description =
                join(client, &name, socket.local_addr()?, sender.as_ref().map(Sender::key))
                    .await?
                    .answer
                    .parse()?;
            let speech = *answer.streams().first().context("the answer lacks speech")?;
            let keys = sender.zip(speech.stream.security.key().map(Receiver::new));
            socket.set_read_timeout(Some(Duration::from_secs(5)))?;
            talkers.push(Self {
                socket,
                ports: (speech.stream.address, speech.floor.map(|floor| floor.1.address)),
                keys,
                sent: 0,
            });
        }
        Ok(talkers)
    }

    fn send(&mut self, datagram: Vec<u8>, to: SocketAddr) -> anyhow::Result<()> {
        let mut sealed = Vec::new();
        self.keys.as_mut().map(|keys| keys.0.seal(&datagram, Duration::ZERO, &mut sealed)).transpose()?;
        Ok(self.socket.send_to(if self.keys.is_some() { &sealed } else { &datagram }, to).map(drop)?)
    }

    pub(super) fn talk(&mut self) -> anyhow::Result<()> {
        self.sent = self.sent.wrapping_add(1);
        self.send(packet(self.sent), self.ports.0)
    }

    /// Takes the floor, and returns how long that took.
    pub(super) fn request(&mut self) -> anyhow::Result<Duration> {
        self.exchange(&Message::Request(Default::default()), |reply| matches!(reply, Message::Granted(_)))
    }

    pub(super) fn release(&mut self) -> anyhow::Result<()> {
        self.exchange(&Message::Release { last: None }, |reply| matches!(reply, Message::Idle { .. }))
            .map(drop)
    }

    fn exchange(&mut self, message: &Message, wanted: fn(&Message) -> bool) -> anyhow::Result<Duration> {
        let (Some(floor), began) = (self.ports.1, Instant::now()) else { return Ok(Duration::ZERO) };
        self.send(message.encode(Ssrc(1), Dialect::Tbcp), floor)?;
        let (mut buffer, mut plain) = ([0; 512], [0; 512]);
        while let Ok(length) = self.socket.recv(&mut buffer) {
            let reply = match &mut self.keys {
                Some((_, receiver)) => {
                    let length = receiver.open(&buffer[..length], &mut plain)?.length;
                    &plain[..length]
                }
                None => &buffer[..length],
            };
            if mbcp::decode(reply, mbcp::Sender::Server, Dialect::Tbcp)
                .flatten()
                .any(|reply| wanted(&reply.1))
            {
                return Ok(began.elapsed());
            }
        }
        bail!("the server did not answer {message:?}")
    }
}

/// Calls `send` with each of `groups` in turn, evenly at `rate` calls a second or without one flat out, `count` times.
pub(super) fn pace(
    groups: usize,
    rate: Option<f64>,
    count: u64,
    mut send: impl FnMut(usize) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let began = Instant::now();
    (0..count).try_for_each(|call| {
        if let Some(rate) = rate {
            std::thread::sleep(Duration::from_secs_f64(call as f64 / rate).saturating_sub(began.elapsed()));
        }
        send(call as usize % groups)
    })
}
