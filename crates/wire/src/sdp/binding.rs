//! Which streams a description holds, and which floor controls each.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Description, Floor, Media, Security, Stream};

/// Each stream's name, and which line of which kind carries it.
const STREAMS: [(&str, &str, usize); 6] = [
    ("speech", "audio", 0),
    ("audio", "audio", 1),
    ("video", "video", 0),
    ("video2", "video", 1),
    ("message", "message", 0),
    ("control", "application", 0),
];

/// A stream of a session. Labels are private to one offer, so streams are matched by position: the first
/// `m=audio` line is `speech`, the second `audio`, and the `m=video` lines `video` and `video2`. The first
/// MSRP line is `message`, and the first RTSP line `control`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct StreamId(u8);

impl StreamId {
    /// PoC Speech.
    pub const SPEECH: Self = Self(0);
    /// Audio other than speech.
    pub const AUDIO: Self = Self(1);
    /// Video.
    pub const VIDEO: Self = Self(2);
    /// A second video stream.
    pub const VIDEO2: Self = Self(3);
    /// Discrete Media, over MSRP.
    pub const MESSAGE: Self = Self(4);
    /// Media Streaming Control, over RTSP.
    pub const CONTROL: Self = Self(5);
    /// How many there are.
    pub const COUNT: usize = STREAMS.len();

    /// Every stream, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// A number below [`Self::COUNT`].
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// Whether it is Continuous Media, over RTP.
    pub fn is_continuous(self) -> bool {
        self < Self::MESSAGE
    }

    /// The kind of its `m=` line.
    pub fn kind(self) -> &'static str {
        STREAMS[self.index()].1
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(STREAMS[self.index()].0)
    }
}

impl FromStr for StreamId {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = (0..).zip(STREAMS).find(|(_, stream)| stream.0 == name).map(|(index, _)| Self(index));
        found.ok_or_else(|| {
            format!("{name:.32?} is not a stream: use speech, audio, video, video2, message or control")
        })
    }
}

impl TryFrom<String> for StreamId {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse()
    }
}

impl From<StreamId> for String {
    fn from(id: StreamId) -> Self {
        id.to_string()
    }
}

/// A stream of a description, with its floor.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct BoundStream<'a> {
    /// Which stream this is.
    pub id: StreamId,
    /// Its position among the `m=` lines.
    pub line: usize,
    /// Its address and formats.
    pub stream: &'a Stream,
    /// The floor line that controls it, and that line's position.
    pub floor: Option<(usize, &'a Floor)>,
    /// No earlier stream has that floor.
    pub is_first_on_floor: bool,
}

impl<'a> BoundStream<'a> {
    /// What protects the ports of [`udp`](Self::udp).
    pub fn security(&self) -> Option<&'a Security> {
        let own_floor = self.floor.filter(|_| self.is_first_on_floor).map(|floor| &floor.1.security);
        if self.id.is_continuous() { Some(&self.stream.security) } else { own_floor }
    }

    /// Whether all that it carries is encrypted: by SRTP or by TLS.
    pub fn is_encrypted(&self) -> bool {
        self.security().is_none_or(|security| !security.crypto.is_empty())
            && self.stream.connection.as_ref().is_none_or(|connection| connection.tls)
    }

    /// The writer's UDP addresses for RTP and RTCP. A stream over TCP has only that of a floor of its own.
    pub fn udp(&self) -> Option<(SocketAddr, SocketAddr)> {
        match self.floor.filter(|_| self.is_first_on_floor) {
            _ if self.id.is_continuous() => Some((self.stream.address, self.stream.rtcp)),
            floor => floor.map(|(_, floor)| (floor.address, floor.address)),
        }
    }
}

impl Description {
    /// Replaces the [`security`](BoundStream::security) of each stream by what `choose` makes of it.
    pub fn secure(&mut self, mut choose: impl FnMut(&BoundStream<'_>) -> Security) {
        let streams = self.streams();
        let line = |bound: &BoundStream<'_>| {
            bound.floor.filter(|_| !bound.id.is_continuous()).map_or(bound.line, |floor| floor.0)
        };
        let chosen: Vec<_> = streams
            .iter()
            .filter(|bound| bound.security().is_some())
            .map(|bound| (line(bound), choose(bound)))
            .collect();
        for (line, media) in self.0.iter_mut().enumerate() {
            if let Media::Stream(Stream { security, .. }) | Media::Floor(Floor { security, .. }) = media {
                *security = chosen
                    .iter()
                    .find(|chosen| chosen.0 == line)
                    .map(|chosen| chosen.1.clone())
                    .unwrap_or_default();
            }
        }
    }

    /// Makes this answer accept the keys of `offer`, with the answerer's own for each stream.
    pub fn accept_keys(&mut self, offer: &Self, keys: &[(StreamId, super::Key)]) {
        let offered = offer.streams();
        self.secure(|bound| {
            let security = offered.iter().find(|other| other.id == bound.id).and_then(BoundStream::security);
            let key = keys.iter().find(|key| key.0 == bound.id).map(|key| key.1);
            security.map(|security| security.answer(key)).unwrap_or_default()
        });
    }

    /// The enabled streams that have a codec or a connection, speech first.
    ///
    /// A floor controls the streams whose labels it names. Labels are often missing or wrong, so a floor that
    /// names no stream controls speech, and every other RTP stream too if it is the only floor. Where there is no RTP
    /// stream, it controls the first stream.
    pub fn streams(&self) -> Vec<BoundStream<'_>> {
        let lines = || self.0.iter().enumerate();
        let mut streams = Vec::new();
        for (id, (_, kind, nth)) in StreamId::all().zip(STREAMS) {
            let is_tcp =
                |media: &Media| matches!(media, Media::Stream(stream) if stream.connection.is_some());
            // Disabled RTP lines count, so that removing one stream does not rename the next.
            let counts = |media: &Media| media.kind() == kind && (id.is_continuous() || is_tcp(media));
            if let Some((line, Media::Stream(stream))) = lines().filter(|(_, media)| counts(media)).nth(nth)
                && (!id.is_continuous() || stream.codecs().next().is_some())
            {
                streams.push(BoundStream { id, line, stream, floor: None, is_first_on_floor: false });
            }
        }
        let floors: Vec<(usize, &Floor)> = lines()
            .filter_map(
                |(line, media)| if let Media::Floor(floor) = media { Some((line, floor)) } else { None },
            )
            .collect();
        let names =
            |floor: &Floor, stream: &Stream| stream.label.as_ref().is_some_and(|l| floor.streams.contains(l));
        let unnamed =
            floors.iter().find(|(_, floor)| !streams.iter().any(|bound| names(floor, bound.stream)));
        let mut served = Vec::new();
        for (index, bound) in streams.iter_mut().enumerate() {
            let is_sole = floors.len() == 1 && (bound.id.is_continuous() || index == 0);
            let fallback = unnamed.filter(|_| bound.id == StreamId::SPEECH || is_sole);
            bound.floor = floors.iter().find(|(_, floor)| names(floor, bound.stream)).or(fallback).copied();
            bound.is_first_on_floor = bound.floor.is_some_and(|floor| !served.contains(&floor.0));
            served.extend(bound.floor.map(|floor| floor.0));
        }
        streams
    }
}

impl Media {
    fn kind(&self) -> &str {
        match self {
            Self::Stream(stream) => &stream.kind,
            Self::Floor(_) => "application",
            Self::Unused(line) => &line.kind,
        }
    }
}
