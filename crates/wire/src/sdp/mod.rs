//! The SDP of a PoC Session: media lines, and a floor control line `m=application PORT udp TBCP`.
//!
//! Reading is tolerant of what real PoC stacks send, and writing is strict. `docs/protocol.md` says which
//! spellings are this project's own choice.

mod binding;
mod connection;
mod crypto;
mod floor;
mod limits;
mod negotiate;
mod parse;
mod write;

use std::net::SocketAddr;

pub use binding::{BoundStream, StreamId};
pub use connection::{Connection, Listener, Protocol};
pub use crypto::{Crypto, Key, Security, Suite};
pub use floor::{FloorParameters, Scheme};
pub use limits::{Limits, Modes};
pub use negotiate::NoCommonCodec;
pub use parse::{Error, MAX_SIZE};
pub use write::Origin;

use crate::{Codec, PayloadType};

/// An offer or an answer: its `m=` lines, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description(pub Vec<Media>);

/// One `m=` line and its attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Media {
    /// Continuous Media, Discrete Media, or Media Streaming Control.
    Stream(Stream),
    /// A Media-floor Control Entity.
    Floor(Floor),
    /// A line that is disabled or not understood. It is written with port 0.
    Unused(MediaLine),
}

/// What an `m=` line says besides its port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaLine {
    kind: String,
    protocol: String,
    formats: String,
}

/// An RTP stream, or one over TCP.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stream {
    /// The `m=` line's kind, such as `audio` or `video`.
    pub kind: String,
    /// Where RTP goes. An unspecified IP address is the old way to hold (RFC 3264 section 8.4).
    pub address: SocketAddr,
    /// Where RTCP goes: the next port unless `a=rtcp` says otherwise.
    pub rtcp: SocketAddr,
    /// In order of preference. A payload type that names no codec is left out.
    pub formats: Vec<Format>,
    /// From the writer's point of view.
    pub direction: Direction,
    /// The preferred milliseconds of media in a packet.
    pub ptime: Option<u16>,
    /// The most milliseconds of media in a packet.
    pub maxptime: Option<u16>,
    /// `b=AS`: the most kbit/s that the writer can take.
    pub bandwidth: Option<u32>,
    /// How a floor refers to this stream.
    pub label: Option<String>,
    /// Set for a stream over TCP, which has no formats.
    pub connection: Option<Box<Connection>>,
    /// Its keys for SRTP, which also protect a floor that shares its RTCP port.
    pub security: Security,
}

/// A payload type number and its meaning.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    /// The number in RTP headers.
    pub payload_type: PayloadType,
    /// From `rtpmap`, or RFC 3551's static numbers.
    pub codec: Codec,
    /// The `fmtp` value as written, so that an answer echoes the framing unchanged.
    fmtp: Option<String>,
}

/// Which ways a stream flows (RFC 3264 section 5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    /// The writer sends.
    pub sends: bool,
    /// The writer receives. False is hold (7.4).
    pub receives: bool,
}

/// A floor control line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Floor {
    /// Where MBCP goes. It may be the RTCP port, or unrelated.
    pub address: SocketAddr,
    /// From `a=fmtp:TBCP`.
    pub parameters: FloorParameters,
    /// From `a=floorid`.
    pub id: Option<String>,
    /// The labels of the streams that this floor controls.
    pub streams: Vec<String>,
    /// Used only where the floor has a port to itself, as for a stream over TCP.
    pub security: Security,
}

impl Media {
    /// A disabled line of this kind, which holds a position.
    pub fn unused(kind: &str) -> Self {
        Self::Unused(MediaLine { kind: kind.into(), protocol: "RTP/AVP".into(), formats: "0".into() })
    }
}

impl Stream {
    /// A two-way stream with RTCP on the next port.
    pub fn new(kind: &str, address: SocketAddr, formats: Vec<Format>) -> Self {
        Self {
            kind: kind.into(),
            address,
            rtcp: next_port(address),
            formats,
            direction: Direction::BOTH,
            ptime: None,
            maxptime: None,
            bandwidth: None,
            label: None,
            connection: None,
            security: Security::default(),
        }
    }
}

impl Format {
    /// Gives `codec` a number.
    pub fn new(payload_type: PayloadType, codec: Codec) -> Self {
        Self { payload_type, fmtp: codec.fmtp(), codec }
    }
}

impl Floor {
    /// A floor line that names no streams.
    pub fn new(address: SocketAddr, parameters: FloorParameters) -> Self {
        Self { address, parameters, id: None, streams: Vec::new(), security: Security::default() }
    }
}

impl Direction {
    /// `sendrecv`, the default.
    pub const BOTH: Self = Self { sends: true, receives: true };

    const NAMES: [(&str, Self); 4] = [
        ("sendrecv", Self::BOTH),
        ("sendonly", Self { sends: true, receives: false }),
        ("recvonly", Self { sends: false, receives: true }),
        ("inactive", Self { sends: false, receives: false }),
    ];
}

fn next_port(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port().saturating_add(1))
}

/// Splits `fmtp` parameters into lower-case names and trimmed values.
pub(crate) fn parameters(fmtp: &str) -> impl Iterator<Item = (String, &str)> {
    fmtp.split(';').map(|parameter| {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        (name.trim().to_ascii_lowercase(), value.trim())
    })
}
