//! RTP packets (RFC 3550 section 5.1).

use crate::{PayloadType, SequenceNumber, Ssrc};

/// Why a datagram is not RTP.
#[derive(Debug, thiserror::Error)]
#[error("not an RTP packet: {0}")]
pub struct Error(rtp_types::RtpParseError);

/// The fixed header, less what only locates the payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// For speech, set on the first packet after silence.
    pub marker: bool,
    /// Names the codec, by the receiver's SDP.
    pub payload_type: PayloadType,
    /// Rises by one for each packet.
    pub sequence: SequenceNumber,
    /// Sampling time of the first sample, in the codec's clock.
    pub timestamp: u32,
    /// The sender.
    pub ssrc: Ssrc,
}

/// A view of one packet. Parsing has checked that the version is 2, and that the CSRC list,
/// extension and padding fit in the datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The fixed header.
    pub header: Header,
    /// Without padding. Empty in the "dummy" packets that hold a NAT open (5.3).
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Validates a datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let packet = rtp_types::RtpPacket::parse(datagram).map_err(Error)?;
        let header = Header {
            marker: packet.marker_bit(),
            payload_type: PayloadType(packet.payload_type()),
            sequence: SequenceNumber(packet.sequence_number()),
            timestamp: packet.timestamp(),
            ssrc: Ssrc(packet.ssrc()),
        };
        Ok(Self { header, payload: &datagram[packet.payload_offset()..][..packet.payload_len()] })
    }

    /// Writes the packet, with no CSRC list, extension or padding.
    pub fn encode(&self) -> Vec<u8> {
        let Header { marker, payload_type, sequence, timestamp, ssrc } = self.header;
        let start = [0x80, u8::from(marker) << 7 | payload_type.0 & 0x7f];
        [&start[..], &sequence.0.to_be_bytes(), &timestamp.to_be_bytes(), &ssrc.0.to_be_bytes(), self.payload]
            .concat()
    }
}

/// Renumbers a packet's payload type in place.
pub fn set_payload_type(datagram: &mut [u8], payload_type: PayloadType) {
    if let Some(octet) = datagram.get_mut(1) {
        *octet = *octet & 0x80 | payload_type.0 & 0x7f;
    }
}
