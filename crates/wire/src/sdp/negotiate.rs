//! Answering an offer (RFC 3264).

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use super::{Description, Direction, Floor, FloorParameters, Format, Media, Security, Stream};
use crate::Codec;

/// The milliseconds of audio that a packet may hold (7.3).
const PTIME: RangeInclusive<u16> = 20..=400;

/// An offer lacks the session's codec.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the session uses {used}, but the offer has only {offered}")]
pub struct NoCommonCodec {
    used: String,
    offered: String,
}

impl Description {
    /// The answer to this offer: the `accepted` lines in their positions, and every other line refused.
    pub fn answer(&self, accepted: Vec<(usize, Media)>) -> Self {
        let mut lines: Vec<Media> = self.0.iter().map(|media| Media::Unused(media.line())).collect();
        for (position, media) in accepted {
            if let Some(line) = lines.get_mut(position) {
                *line = media;
            }
        }
        Self(lines)
    }
}

impl Stream {
    /// The formats that carry the medium itself, not tones or comfort noise, in order of preference.
    pub fn codecs(&self) -> impl Iterator<Item = &Format> {
        self.formats.iter().filter(|format| !format.codec.is_auxiliary())
    }

    /// The first format with this codec and framing.
    pub fn format_of(&self, codec: &Codec) -> Result<&Format, NoCommonCodec> {
        self.codecs().find(|format| format.codec == *codec).ok_or_else(|| {
            let offered: Vec<String> = self.codecs().take(8).map(|format| format.codec.describe()).collect();
            NoCommonCodec { used: codec.describe(), offered: offered.join(", ") }
        })
    }

    /// False if the writer has put the stream on hold (7.4).
    pub fn receives(&self) -> bool {
        self.direction.receives && !self.address.ip().is_unspecified()
    }

    /// Accepts this offered stream.
    pub fn answer(&self, rtp: SocketAddr, rtcp: SocketAddr, formats: Vec<Format>) -> Self {
        Self {
            kind: self.kind.clone(),
            address: rtp,
            rtcp,
            formats,
            direction: Direction { sends: self.receives(), receives: self.direction.sends },
            ptime: self.ptime.map(|ms| ms.clamp(*PTIME.start(), *PTIME.end())),
            maxptime: (self.kind == "audio").then_some(*PTIME.end()),
            bandwidth: None,
            label: self.label.clone(),
            connection: None,
            security: Security::default(),
        }
    }
}

impl Floor {
    /// Accepts this offered floor, for the streams with these labels.
    pub fn answer(&self, address: SocketAddr, parameters: FloorParameters, streams: Vec<String>) -> Self {
        Self { address, parameters, id: self.id.clone(), streams, security: Security::default() }
    }
}
