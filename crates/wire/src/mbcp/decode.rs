//! Reading messages.

use super::fields::{self, Fields};
use super::{
    AckReason, Acknowledgement, Connect, Deny, DenyReason, Dialect, Granted, Message, NAME, Priority,
    QueuePosition, QueueStatus, Request, Revoke, RevokeReason, Sender, Setup, Taken, subtype,
};
use crate::{NtpTimestamp, SequenceNumber, Ssrc, rtcp};

/// Why a packet is not a message. The receiver ignores that packet (6.5.1.1.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The RTCP framing is broken.
    #[error(transparent)]
    Rtcp(#[from] rtcp::Error),
    /// The subtype is reserved (6.5.14).
    #[error("unknown subtype {0}")]
    UnknownSubtype(u8),
    /// A mandatory part is missing.
    #[error("the message of subtype {0} lacks a mandatory part")]
    Incomplete(u8),
}

/// The messages of a datagram, each with its sender's SSRC. Other RTCP packets are skipped.
pub fn decode(
    datagram: &[u8],
    from: Sender,
    dialect: Dialect,
) -> impl Iterator<Item = Result<(Ssrc, Message), Error>> {
    rtcp::packets(datagram).filter_map(move |packet| match packet {
        Ok(rtcp::Packet::App(app)) if app.name == NAME => {
            Some(message(app.subtype, app.data, from, dialect).map(|message| (app.ssrc, message)))
        }
        Ok(_) => None,
        Err(error) => Some(Err(error.into())),
    })
}

fn message(subtype: u8, data: &[u8], from: Sender, dialect: Dialect) -> Result<Message, Error> {
    let fields = Fields(data);
    let halves =
        data.first_chunk().map(|&[a, b, c, d]| (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])));
    match subtype {
        subtype::REQUEST => Some(Message::Request(request(fields))),
        subtype::GRANTED => Some(Message::Granted(Granted {
            stop_talking: fields.u16(fields::T2_TIMER).unwrap_or(0),
            participants: fields.u16(fields::P_COUNT),
            alert_margin: fields.u16(fields::ALERT_MARGIN),
        })),
        subtype::SETUP if from == Sender::Client => Setup::read(data).map(Message::Setup),
        subtype::TAKEN | subtype::TAKEN_WITH_ACK => {
            taken(data, subtype != subtype::TAKEN).map(Message::Taken)
        }
        subtype::DENY => deny(data).map(Message::Deny),
        subtype::RELEASE => halves.map(|(last, flags)| Message::Release {
            last: (flags & 0x8000 == 0).then_some(SequenceNumber(last)),
        }),
        subtype::IDLE => Some(Message::Idle { sequence: fields.u16(fields::MBCP_SEQUENCE) }),
        subtype::REVOKE => revoke(data).map(Message::Revoke),
        subtype::ACKNOWLEDGEMENT => halves.map(|(bits, _)| {
            Message::Acknowledgement(Acknowledgement {
                subtype: (bits >> 11) as u8,
                reason: AckReason(bits & 0x7ff),
            })
        }),
        subtype::QUEUE_STATUS_REQUEST => Some(Message::QueueStatusRequest),
        subtype::QUEUE_STATUS => data.first_chunk().map(|&[level, high, low]| {
            Message::QueueStatus(QueueStatus {
                priority: request_priority(level.into()).unwrap_or(Priority::Normal),
                position: QueuePosition::from_wire(u16::from_be_bytes([high, low]), dialect),
            })
        }),
        subtype::DISCONNECT => Some(Message::Disconnect { reason: fields.text(fields::REASON_HEADER) }),
        subtype::CONNECT => Connect::read(data).map(|connect| Message::Connect(Box::new(connect))),
        subtype::STILL_ALIVE => Some(Message::StillAlive),
        subtype::STILL_ALIVE_ACK => Some(Message::StillAliveAck),
        _ => return Err(Error::UnknownSubtype(subtype)),
    }
    .ok_or(Error::Incomplete(subtype))
}

/// Levels other than 1 to 3 are reserved in a message (6.5.1.2.3).
pub(super) fn request_priority(level: u16) -> Option<Priority> {
    Priority::from_level(level).filter(|&priority| priority != Priority::ReceiveOnly)
}

pub(super) fn request(fields: Fields<'_>) -> Request {
    let timestamp = fields.bytes(fields::TIME_STAMP).and_then(|value| value.try_into().ok());
    Request {
        priority: fields.u16(fields::PRIORITY).and_then(request_priority),
        timestamp: timestamp.map(|value| NtpTimestamp(u64::from_be_bytes(value))),
        duration: fields.u16(fields::REQUESTED_DURATION),
        text: fields.text(fields::REQUEST_TEXT),
    }
}

pub(super) fn deny(data: &[u8]) -> Option<Deny> {
    let (&[code, length], rest) = data.split_first_chunk()?;
    Some(Deny {
        reason: DenyReason(code),
        phrase: fields::text(rest.get(..length.into()).unwrap_or_default()),
    })
}

pub(super) fn revoke(data: &[u8]) -> Option<Revoke> {
    let &[a, b, c, d] = data.first_chunk()?;
    let reason = RevokeReason(u16::from_be_bytes([a, b]));
    let retry_after = if reason == RevokeReason::TOO_LONG { u16::from_be_bytes([c, d]) } else { 0 };
    Some(Revoke { reason, retry_after })
}

fn taken(data: &[u8], expects_ack: bool) -> Option<Taken> {
    let (&ssrc, rest) = data.split_first_chunk()?;
    let fields = Fields(rest);
    Some(Taken {
        expects_ack,
        ssrc: Some(Ssrc(u32::from_be_bytes(ssrc))).filter(|&ssrc| ssrc != Ssrc::UNKNOWN),
        address: fields.text(fields::CNAME)?,
        nick_name: fields.text(fields::NAME).filter(|name| !name.is_empty()),
        participants: fields.u16(fields::P_COUNT),
        privacy: fields.u16(fields::PRIVACY) == Some(1),
        anonymous_identity: fields.text(fields::ANONYMOUS_IDENTITY),
        sequence: fields.u16(fields::MBCP_SEQUENCE),
    })
}
