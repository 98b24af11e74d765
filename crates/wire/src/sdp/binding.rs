//! Which streams a description holds, and which floor controls each.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Description, Floor, Media, Stream};

/// Each stream's name, and which line of which kind carries it.
const STREAMS: [(&str, &str, usize); 4] =
    [("speech", "audio", 0), ("audio", "audio", 1), ("video", "video", 0), ("video2", "video", 1)];

/// A stream of a session. Labels are private to one offer, so streams are matched by position: the first
/// `m=audio` line is `speech`, the second `audio`, and the `m=video` lines `video` and `video2`.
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

    /// `audio` or `video`.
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
        found.ok_or_else(|| format!("{name:.32?} is not a stream: use speech, audio, video or video2"))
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
}

impl Description {
    /// The enabled streams that have a codec, speech first.
    ///
    /// A floor controls the streams whose labels it names. Labels are often missing or wrong, so a floor that
    /// names no stream controls speech, and every other stream too if it is the only floor.
    pub fn streams(&self) -> Vec<BoundStream<'_>> {
        let lines = || self.0.iter().enumerate();
        let mut streams = Vec::new();
        for (index, (_, kind, nth)) in (0..).zip(STREAMS) {
            // Disabled lines count, so that removing one stream does not rename the next.
            if let Some((line, Media::Stream(stream))) =
                lines().filter(|(_, media)| media.kind() == kind).nth(nth)
                && stream.codecs().next().is_some()
            {
                streams.push(BoundStream { id: StreamId(index), line, stream, floor: None });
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
        for bound in &mut streams {
            let fallback = unnamed.filter(|_| bound.id == StreamId::SPEECH || floors.len() == 1);
            bound.floor = floors.iter().find(|(_, floor)| names(floor, bound.stream)).or(fallback).copied();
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
