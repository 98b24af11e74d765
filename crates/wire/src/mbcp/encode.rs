//! Writing messages.

use super::fields::{self, Writer};
use super::{Dialect, Message, NAME, Priority, Request, Revoke, Taken};
use crate::{Ssrc, rtcp};

impl Message {
    /// Writes the message as sent by `ssrc`. TBCP leaves out the fields that PoC 1.0 lacks.
    pub fn encode(&self, ssrc: Ssrc, dialect: Dialect) -> Vec<u8> {
        write_app(self.subtype(), ssrc, NAME, |out| self.write_data(out, dialect))
    }

    fn write_data(&self, out: &mut Writer, dialect: Dialect) {
        let mbcp = dialect == Dialect::Mbcp;
        match self {
            Self::Request(request) => write_request(request, out, mbcp),
            Self::Granted(granted) => {
                out.u16(fields::T2_TIMER, Some(granted.stop_talking));
                out.u16(fields::P_COUNT, granted.participants);
                out.u16(fields::ALERT_MARGIN, granted.alert_margin.filter(|_| mbcp));
            }
            // The code, length and phrase have the shape of a field.
            Self::Deny(deny) => out.text(deny.reason.0, Some(&deny.phrase)),
            Self::Release { last: Some(last) } => out.raw(&last.0.to_be_bytes()),
            Self::Release { last: None } => out.raw(&[0, 0, 0x80, 0]),
            Self::Idle { sequence } => out.u16(fields::MBCP_SEQUENCE, *sequence),
            Self::Taken(taken) => write_taken(taken, out, mbcp),
            Self::Revoke(revoke) => write_revoke(*revoke, out),
            Self::Acknowledgement(ack) => {
                out.raw(&(u16::from(ack.subtype) << 11 | ack.reason.0 & 0x7ff).to_be_bytes());
            }
            Self::QueueStatus(status) => {
                out.raw(&[status.priority as u8]);
                out.raw(&status.position.to_wire(dialect).to_be_bytes());
            }
            Self::Disconnect { reason } => {
                out.text(fields::REASON_HEADER, reason.as_deref().filter(|_| mbcp))
            }
            Self::Connect(connect) if mbcp => connect.write(out),
            Self::Connect(connect) => connect.for_tbcp().write(out),
            Self::Setup(setup) => setup.write(out),
            Self::QueueStatusRequest | Self::StillAlive | Self::StillAliveAck => {}
        }
    }
}

pub(super) fn write_app(subtype: u8, ssrc: Ssrc, name: [u8; 4], data: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut out = Writer(Vec::with_capacity(64));
    out.raw(&[0x80 | subtype, rtcp::APP, 0, 0]);
    out.raw(&ssrc.0.to_be_bytes());
    out.raw(&name);
    data(&mut out);
    out.align();
    let mut packet = out.0;
    // Always computed: several tables give a length that leaves no room for their fields.
    let length = u16::try_from(packet.len() / 4 - 1).expect("a message has a bounded number of fields");
    packet[2..4].copy_from_slice(&length.to_be_bytes());
    packet
}

pub(super) fn write_request(request: &Request, out: &mut Writer, mbcp: bool) {
    let priority = request.priority.filter(|&priority| priority != Priority::ReceiveOnly);
    out.u16(fields::PRIORITY, priority.map(|priority| priority as u16));
    if let Some(timestamp) = request.timestamp {
        out.bytes(fields::TIME_STAMP, Some(&timestamp.0.to_be_bytes()));
    }
    if mbcp {
        out.u16(fields::REQUESTED_DURATION, request.duration);
        out.text(fields::REQUEST_TEXT, request.text.as_deref());
    }
}

pub(super) fn write_revoke(revoke: Revoke, out: &mut Writer) {
    out.raw(&revoke.reason.0.to_be_bytes());
    out.raw(&revoke.retry_after.to_be_bytes());
}

fn write_taken(taken: &Taken, out: &mut Writer, mbcp: bool) {
    out.raw(&taken.ssrc.unwrap_or(Ssrc::UNKNOWN).0.to_be_bytes());
    out.text(fields::CNAME, Some(&taken.address));
    // Wireshark skips padding only after NAME, so an unknown name is sent as an empty one.
    out.text(fields::NAME, Some(taken.nick_name.as_deref().unwrap_or_default()));
    out.align();
    out.u16(fields::P_COUNT, taken.participants);
    if mbcp {
        out.u16(fields::PRIVACY, taken.privacy.then_some(1));
        out.text(fields::ANONYMOUS_IDENTITY, taken.anonymous_identity.as_deref());
    }
    out.u16(fields::MBCP_SEQUENCE, taken.sequence);
}
