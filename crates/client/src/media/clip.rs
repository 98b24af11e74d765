//! A file to be sent, and its RTP payloads.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use audio_codec_algorithms::{encode_alaw, encode_ulaw};
use opus_pure::{Application, MAX_PACKET_BYTES, OpusEncoder};
use talkburst_wire::amr::{self, Band, Frame};

use super::wav::{self, Sound};
use crate::{Codec, Error, StreamId};

const MAX_FILE_SIZE: u64 = 512 << 20;
const MAX_SECONDS: u64 = 3600;
/// How much sound each packet holds.
const FRAME: Duration = Duration::from_millis(20);
const OPUS_BITS_PER_SECOND: i32 = 24_000;

/// What one RTP packet carries.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// The stream to send it on.
    pub stream: StreamId,
    /// When its media begins, counted from the start of the burst.
    pub offset: Duration,
    /// RTP's marker bit.
    pub marker: bool,
    /// The encoded media.
    pub data: Vec<u8>,
}

impl Payload {
    /// Speech. The first packet of a burst is marked (RFC 3551 section 4.1).
    pub fn speech(offset: Duration, data: Vec<u8>) -> Self {
        Self { stream: StreamId::SPEECH, offset, marker: offset.is_zero(), data }
    }
}

/// A WAV or AMR file of up to an hour and 512 MiB, in memory. Clones share it.
#[derive(Clone, Debug)]
pub struct Clip {
    path: PathBuf,
    content: Arc<Content>,
}

#[derive(Debug)]
enum Content {
    Sound(Sound),
    Amr(Band, Vec<Frame>),
}

impl Clip {
    /// Reads a file. Its content decides its kind, not its name.
    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::from_bytes(path, read_file(path)?)
    }

    /// Reads a file's content. `name` appears in errors.
    pub fn from_bytes(name: &Path, bytes: Vec<u8>) -> Result<Self, Error> {
        let content = if bytes.starts_with(b"#!AMR") {
            amr::read_file(&bytes)
                .map(|(band, frames)| Content::Amr(band, frames))
                .map_err(|error| error.to_string())
        } else if bytes.get(8..12) == Some(b"WAVE") {
            wav::read(bytes, MAX_SECONDS).map(Content::Sound)
        } else {
            Err("it is neither a WAV nor an AMR file".to_owned())
        };
        let clip = Self {
            path: name.to_owned(),
            content: Arc::new(content.map_err(|problem| Error::file(name, problem))?),
        };
        match clip.duration() {
            Duration::ZERO => Err(Error::file(name, "it holds no sound")),
            length if length.as_secs() > MAX_SECONDS => {
                Err(Error::file(name, "it is longer than 60 minutes"))
            }
            _ => Ok(clip),
        }
    }

    /// How long it plays.
    pub fn duration(&self) -> Duration {
        match &*self.content {
            Content::Sound(sound) => {
                Duration::from_secs_f64(sound.samples.len() as f64 / f64::from(sound.rate))
            }
            Content::Amr(_, frames) => FRAME * frames.len() as u32,
        }
    }

    /// The codecs that it can be sent in, best first. AMR is sent as it is, in either framing.
    pub fn codecs(&self) -> Vec<Codec> {
        super::codecs(match *self.content {
            Content::Sound(_) => &["opus", "pcmu", "pcma"],
            Content::Amr(Band::Narrow, _) => &["amr", "amr;octet-align=0"],
            Content::Amr(Band::Wide, _) => &["amr-wb", "amr-wb;octet-align=0"],
        })
    }

    /// Cuts it into packets of 20 ms.
    pub fn encode(&self, codec: &Codec) -> Result<Vec<Payload>, Error> {
        if !self.codecs().contains(codec) {
            return Err(Error::file(&self.path, format_args!("it cannot be sent as {}", codec.describe())));
        }
        let packets = match &*self.content {
            Content::Sound(sound) => {
                encode_sound(sound, codec).map_err(|error| Error::file(&self.path, error))?
            }
            Content::Amr(_, frames) => {
                let aligned = super::amr_layout(codec).is_some_and(|layout| layout.1);
                frames.chunks(1).map(|frame| amr::write_payload(frame, aligned)).collect()
            }
        };
        Ok((0..).zip(packets).map(|(index, data)| Payload::speech(FRAME * index, data)).collect())
    }
}

fn read_file(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Error::file(path, error))? as u64 > MAX_FILE_SIZE {
        return Err(Error::file(path, format_args!("it is larger than {} MiB", MAX_FILE_SIZE >> 20)));
    }
    Ok(bytes)
}

fn encode_sound(sound: &Sound, codec: &Codec) -> Result<Vec<Vec<u8>>, Box<dyn std::error::Error>> {
    let mut samples = sound.resample(codec.clock_rate())?;
    let frame = codec.clock_rate() as usize * FRAME.as_millis() as usize / 1000;
    if codec.name() != "OPUS" {
        let law = if codec.name() == "PCMU" { encode_ulaw } else { encode_alaw };
        samples.resize(samples.len().next_multiple_of(frame), 0.0);
        let encode = |block: &[f32]| block.iter().map(|sample| law((sample * 32768.0) as i16)).collect();
        return Ok(samples.chunks(frame).map(encode).collect());
    }
    let mut encoder = OpusEncoder::new(48_000, 1, Application::Voip)?;
    encoder.bitrate_bps = OPUS_BITS_PER_SECOND;
    // The encoder runs behind its input, and would otherwise keep the last milliseconds.
    samples.resize((samples.len() + encoder.lookahead()).next_multiple_of(frame), 0.0);
    let mut packet = vec![0; MAX_PACKET_BYTES];
    let encode = |block: &[f32]| {
        let length = encoder.encode(block, frame, &mut packet)?;
        Ok(packet[..length].to_vec())
    };
    samples.chunks(frame).map(encode).collect()
}
