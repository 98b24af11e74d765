//! rtpengine in user space, fanning out by the `publish` and `subscribe` of its control protocol.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::process::Command;

use super::crew::Talker;
use super::network::{self, NEAR, Network};
use super::server::{Child, free_address};

struct Control {
    socket: UdpSocket,
    cookie: u32,
}

fn sdp(address: SocketAddr, direction: &str) -> String {
    let (ip, port) = (address.ip(), address.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio {port} RTP/AVP 3\r\na=rtpmap:3 GSM/8000\r\na={direction}\r\n"
    )
}

/// A string of a bencoded dictionary.
fn field<'a>(reply: &'a str, key: &str) -> anyhow::Result<&'a str> {
    let value = || {
        let (length, rest) = reply.split_once(&format!("{}:{key}", key.len()))?.1.split_once(':')?;
        rest.get(..length.parse().ok()?)
    };
    value().with_context(|| format!("rtpengine answers {reply:?}"))
}

impl Control {
    fn ask(&mut self, fields: &[(&str, &str)]) -> anyhow::Result<String> {
        self.cookie += 1;
        let body: String = fields
            .iter()
            .flat_map(|field| [field.0, field.1])
            .map(|text| format!("{}:{text}", text.len()))
            .collect();
        let (prefix, mut buffer) = (format!("{} ", self.cookie), [0; 4096]);
        // It takes a repeat for the same request, so this also waits for its start.
        for _ in 0..200 {
            let answered = self
                .socket
                .send(format!("{prefix}d{body}e").as_bytes())
                .and_then(|_| self.socket.recv(&mut buffer));
            match answered.map(|length| String::from_utf8_lossy(&buffer[..length])) {
                Ok(reply) if reply.contains("5:error") => bail!("rtpengine answers {reply:?}"),
                Ok(reply) if reply.starts_with(&prefix) => return Ok(reply.into_owned()),
                _ => std::thread::sleep(Duration::from_millis(50)),
            }
        }
        bail!("rtpengine does not answer")
    }
}

pub(super) fn start(network: &Network, (groups, size): (u32, u32)) -> anyhow::Result<(Child, Vec<Talker>)> {
    let address = free_address()?;
    let flags = format!(
        "--config-file=none --foreground --log-stderr --log-level=2 --table=-1 --interface={NEAR} --listen-ng={address} --port-min=30000 --port-max=60000 --num-threads=1 --timeout=86400 --silent-timeout=86400"
    );
    let child = Child::start(Command::new("rtpengine").args(flags.split(' ')))
        .context("install rtpengine-daemon, or leave it out with --skip rtpengine")?;
    let mut control = Control { socket: UdpSocket::bind("127.0.0.1:0")?, cookie: 0 };
    control.socket.connect(address).and(control.socket.set_read_timeout(Some(Duration::from_millis(200))))?;
    let mut talkers = Vec::new();
    for group in 0..groups {
        let (socket, call) = (network.socket()?, group.to_string());
        let published = control.ask(&[
            ("command", "publish"),
            ("call-id", &call),
            ("from-tag", "talker"),
            ("sdp", &sdp(socket.local_addr()?, "sendonly")),
        ])?;
        let port = field(&published, "sdp")?
            .split_once("m=audio ")
            .and_then(|line| line.1.split(' ').next()?.parse().ok());
        for number in group * size..(group + 1) * size {
            let offered = control.ask(&[
                ("command", "subscribe request"),
                ("call-id", &call),
                ("from-tag", "talker"),
            ])?;
            let answer = sdp(network::listener(number), "recvonly");
            control.ask(&[
                ("command", "subscribe answer"),
                ("call-id", &call),
                ("from-tag", "talker"),
                ("to-tag", field(&offered, "to-tag")?),
                ("sdp", &answer),
            ])?;
        }
        talkers.push(Talker::without_floor(
            socket,
            (NEAR, port.context("rtpengine's answer has no port")?).into(),
        ));
    }
    Ok((child, talkers))
}
