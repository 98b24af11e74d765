//! A server in a child process, and groups of plain sockets joined to it.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use nix::unistd::Pid;
use talkburst_client::{Client, v1};
use talkburst_wire::mbcp::{self, Dialect, Message, Sender};
use talkburst_wire::sdp::{Description, Floor, FloorParameters, Format, Media, Origin, Stream};
use talkburst_wire::{PayloadType, Ssrc};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::Options;

pub(super) const PAYLOAD_TYPE: PayloadType = PayloadType(97);

pub(super) struct Rig {
    pub(super) groups: Vec<Group>,
    pub(super) server_clock: ClockId,
    _server: (Child, Lines<BufReader<ChildStdout>>),
}

pub(super) struct Group {
    pub(super) talker: UdpSocket,
    /// The relay's RTP port, and its port for floor messages.
    pub(super) relay: (SocketAddr, SocketAddr),
    pub(super) listeners: Vec<UdpSocket>,
    pub(super) sent: u16,
}

impl Rig {
    pub(super) async fn start(binary: &Path, options: &Options) -> anyhow::Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let mut server = Command::new(binary)
            .args([
                "up",
                "--api",
                "127.0.0.1:0",
                "--http",
                "127.0.0.1:0",
                "--media-ports",
                &crate::free_ports(64)?,
            ])
            .env_clear()
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot run {}", binary.display()))?;
        let pid = Pid::from_raw(server.id().context("the server has exited")?.cast_signed());
        let mut lines = BufReader::new(server.stdout.take().context("the server has no output")?).lines();
        let client = loop {
            let line = lines.next_line().await?.context("the server did not start")?;
            if let Some(address) = line.trim().strip_prefix("API") {
                break Client::new(address.trim())?;
            }
        };
        let mut groups = Vec::new();
        for index in 0..options.groups.get() {
            groups.push(Group::join(&client, &format!("group{index}"), options.listeners.get()).await?);
        }
        Ok(Self { groups, server_clock: ClockId::pid_cpu_clock_id(pid)?, _server: (server, lines) })
    }
}

impl Group {
    async fn join(client: &Client, name: &str, listeners: u32) -> anyhow::Result<Self> {
        let t2 = ("t2".to_owned(), Duration::from_secs(65_000).try_into()?);
        let settings =
            v1::SessionSettings { timers: [t2].into(), idle_repeats: Some(0), ..Default::default() };
        client.create(name, settings).await?;
        let (talker, relay) = join(client, name, 0).await?;
        let mut group = Self { talker, relay, listeners: Vec::new(), sent: 0 };
        for index in 1..=listeners {
            let (listener, _) = join(client, name, index).await?;
            listener.set_nonblocking(true)?;
            group.listeners.push(listener);
        }
        Ok(group)
    }

    /// Sends a floor message, and waits for the reply that is `wanted`.
    pub(super) fn exchange(&self, message: &Message, wanted: fn(&Message) -> bool) -> anyhow::Result<()> {
        self.talker.set_read_timeout(Some(Duration::from_secs(5)))?;
        self.talker.send_to(&message.encode(Ssrc(1), Dialect::Tbcp), self.relay.1)?;
        let mut buffer = [0; 512];
        while let Ok(length) = self.talker.recv(&mut buffer) {
            if mbcp::decode(&buffer[..length], Sender::Server, Dialect::Tbcp)
                .flatten()
                .any(|reply| wanted(&reply.1))
            {
                return Ok(());
            }
        }
        bail!("the server did not answer {message:?}")
    }
}

async fn join(
    client: &Client,
    name: &str,
    index: u32,
) -> anyhow::Result<(UdpSocket, (SocketAddr, SocketAddr))> {
    let socket =
        UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot open a socket for each listener")?;
    let address = socket.local_addr()?;
    let mut speech = Stream::new("audio", address, vec![Format::new(PAYLOAD_TYPE, "amr".parse()?)]);
    speech.rtcp = address;
    let offer = Description(vec![
        Media::Stream(speech),
        Media::Floor(Floor::new(address, FloorParameters::default())),
    ]);
    let request = v1::JoinSessionRequest {
        name: name.to_owned(),
        user: format!("sip:{index}.{name}@example.com"),
        offer: offer.write(Origin { session: 1, version: 1, address: address.ip() }),
        ..Default::default()
    };
    let joined = client.call(request, |api, m| async move { api.sessions().join_session(m).await }).await?;
    let answer: Description = joined.answer.parse()?;
    let relay =
        answer.streams().first().and_then(|speech| Some((speech.stream.address, speech.floor?.1.address)));
    Ok((socket, relay.context("the answer lacks speech or its floor")?))
}
