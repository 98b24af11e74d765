//! Datagrams in words.

use talkburst_wire::mbcp::{self, Dialect, Message, QueuePosition, Sender, moderation};
use talkburst_wire::rtcp;

use super::Datagram;

/// Media uses a relay's even ports.
pub fn is_rtp(datagram: &Datagram) -> bool {
    [datagram.from, datagram.to]
        .iter()
        .any(|address| address.ip() != super::CLIENT_IP && address.port().is_multiple_of(2))
}

pub fn describe(datagram: &Datagram, from: Sender, dialect: Dialect) -> String {
    if is_rtp(datagram) {
        return "RTP".to_owned();
    }
    if let Some(Ok(rtcp::Packet::Report(report))) = rtcp::packets(&datagram.bytes).next() {
        return if report.sender.is_some() { "SR" } else { "RR" }.to_owned();
    }
    if let Some(message) = moderation::decode(&datagram.bytes, from).next() {
        return format!("MOD {}", name(&message.unwrap()));
    }
    match mbcp::decode(&datagram.bytes, from, dialect).next().unwrap().unwrap().1 {
        Message::Deny(deny) => format!("Deny {}", deny.reason.0),
        Message::Revoke(revoke) => format!("Revoke {}", revoke.reason.0),
        Message::Taken(taken) => format!("Taken {}", taken.address[4..].split('@').next().unwrap()),
        Message::QueueStatus(status) => match status.position {
            QueuePosition::Behind(ahead) => format!("Queued {ahead}"),
            position => format!("{position:?}"),
        },
        other => name(&other),
    }
}

fn name(message: &impl std::fmt::Debug) -> String {
    format!("{message:?}").split(['(', ' ']).next().unwrap().to_owned()
}
