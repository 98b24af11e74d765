//! Datagrams in words.

use talkburst_wire::mbcp::{self, Dialect, Message, QueuePosition, Sender};

use super::Datagram;

/// `None` for RTP.
pub fn describe(datagram: &Datagram, from: Sender, dialect: Dialect) -> Option<String> {
    let (_, message) = mbcp::decode(&datagram.bytes, from, dialect).next()?.ok()?;
    Some(match message {
        Message::Deny(deny) => format!("Deny {}", deny.reason.0),
        Message::Revoke(revoke) => format!("Revoke {}", revoke.reason.0),
        Message::Taken(taken) => format!("Taken {}", taken.address[4..].split('@').next().unwrap()),
        Message::QueueStatus(status) => match status.position {
            QueuePosition::Behind(ahead) => format!("Queued {ahead}"),
            position => format!("{position:?}"),
        },
        other => name(&other),
    })
}

fn name(message: &impl std::fmt::Debug) -> String {
    format!("{message:?}").split(['(', ' ']).next().unwrap().to_owned()
}
