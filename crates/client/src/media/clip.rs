//! A file to be sent, and its RTP payloads.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use audio_codec_algorithms::{encode_alaw, encode_ulaw};
use opus_pure::{Application, MAX_PACKET_BYTES, OpusEncoder};
use talkburst_wire::amr::{self, Band, Frame};
use talkburst_wire::h264;
use talkburst_wire::sdp::{Modes, Stream};

use super::wav::{self, Sound};
use crate::{Codec, Error, Payload, StreamId};

const MAX_FILE_SIZE: u64 = 512 << 20;
const MAX_SECONDS: u64 = 3600;
/// The least sound that a packet holds.
const FRAME: Duration = Duration::from_millis(20);
/// Small enough for any path that IPv6 can take, with headers.
const MAX_VIDEO_PAYLOAD: usize = 1200;
const OPUS_BITS_PER_SECOND: i32 = 24_000;

/// A WAV, Ogg Opus or AMR file of up to an hour and 512 MiB, in memory, perhaps with video. Clones share it.
#[derive(Clone, Debug)]
pub struct Clip {
    path: PathBuf,
    content: Arc<Content>,
    /// The payloads of the video, and how long it plays.
    video: Option<Arc<(Vec<Payload>, Duration)>>,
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
        } else if bytes.starts_with(b"OggS") {
            super::ogg::read(&bytes, MAX_SECONDS)
                .map(Content::Sound)
                .map_err(|error| format!("cannot read it as Ogg Opus: {error}"))
        } else {
            Err("it is not a WAV, Opus or AMR file".to_owned())
        };
        let clip = Self {
            path: name.to_owned(),
            video: None,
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

    /// Adds an H.264 file in Annex B form, of so many pictures a second, as the stream [`StreamId::VIDEO`].
    pub fn with_video(self, path: &Path, frame_rate: f64) -> Result<Self, Error> {
        if !(0.1..=240.0).contains(&frame_rate) {
            return Err(Error::file(
                path,
                format_args!("a frame rate of {frame_rate} is not from 0.1 to 240"),
            ));
        }
        let file = read_file(path)?;
        // An MP4 file may also start with a few zeros and a one.
        let pictures = if file.get(4..8) == Some(b"ftyp") { Vec::new() } else { h264::access_units(&file) };
        if pictures.is_empty() {
            return Err(Error::file(
                path,
                "it is not raw H.264; make it so with `ffmpeg -i FILE -bf 0 OUT.h264`",
            ));
        }
        let at = |picture: usize| Duration::from_secs_f64(picture as f64 / frame_rate);
        let mut payloads = Vec::<Payload>::new();
        for (index, units) in pictures.iter().enumerate() {
            let parts = units.iter().flat_map(|unit| h264::write_payloads(unit, MAX_VIDEO_PAYLOAD));
            payloads.extend(parts.map(|data| Payload::new(StreamId::VIDEO, at(index), data)));
            payloads.last_mut().into_iter().for_each(|last| last.marker = true);
        }
        Ok(Self { video: Some(Arc::new((payloads, at(pictures.len())))), ..self })
    }

    /// How long it plays.
    pub fn duration(&self) -> Duration {
        let sound = match &*self.content {
            Content::Sound(sound) => {
                Duration::from_secs_f64(sound.samples.len() as f64 / f64::from(sound.rate))
            }
            Content::Amr(_, frames) => FRAME * frames.len() as u32,
        };
        self.video.as_ref().map_or(sound, |video| sound.max(video.1))
    }

    /// Speech, and then video if it has any.
    pub(crate) fn streams(&self) -> impl Iterator<Item = StreamId> {
        [StreamId::SPEECH].into_iter().chain(self.video.as_ref().map(|_| StreamId::VIDEO))
    }

    /// The codecs that it can be sent in, best first. AMR is sent as it is, in either framing.
    pub fn codecs(&self) -> Vec<Codec> {
        super::codecs(match *self.content {
            Content::Sound(_) => &["opus", "pcmu", "pcma"],
            Content::Amr(Band::Narrow, _) => &["amr", "amr;octet-align=0"],
            Content::Amr(Band::Wide, _) => &["amr-wb", "amr-wb;octet-align=0"],
        })
    }

    /// Cuts it into packets, in the order of sending, with 20 ms of speech in each.
    pub fn encode(&self, codec: &Codec) -> Result<Vec<Payload>, Error> {
        self.cut(codec, 1, None)
    }

    /// Cuts it into the packets that this answer for speech asks for.
    pub(crate) fn encode_for(&self, answer: &Stream) -> Result<Vec<Payload>, Error> {
        let format =
            answer.codecs().next().ok_or_else(|| Error::Negotiation("the answer has no codec".to_owned()))?;
        self.cut(
            &format.codec,
            usize::from(answer.ptime.unwrap_or(0) / 20).max(1),
            answer.limits(format).modes,
        )
    }

    fn cut(&self, codec: &Codec, frames: usize, modes: Option<Modes>) -> Result<Vec<Payload>, Error> {
        let refuse = |problem: String| Error::file(&self.path, problem);
        if !self.codecs().contains(codec) {
            return Err(refuse(format!("it cannot be sent as {}", codec.describe())));
        }
        // An Opus frame lasts at most 60 ms.
        let frames = if codec.name() == "OPUS" { frames.min(3) } else { frames };
        let packets = match &*self.content {
            Content::Sound(sound) => {
                encode_sound(sound, codec, frames).map_err(|error| refuse(error.to_string()))?
            }
            Content::Amr(_, all) => {
                let outside = |modes: Modes| {
                    Some((modes, all.iter().filter_map(Frame::mode).find(|&mode| !modes.contains(mode))?))
                };
                if let Some((modes, mode)) = modes.and_then(outside) {
                    return Err(refuse(format!(
                        "it uses AMR mode {mode}, and the session's participants take only {modes}"
                    )));
                }
                let aligned = super::amr_layout(codec).is_some_and(|layout| layout.1);
                all.chunks(frames).map(|frames| amr::write_payload(frames, aligned)).collect()
            }
        };
        let speech = (0..)
            .zip(packets)
            .map(|(index, data)| Payload::new(StreamId::SPEECH, FRAME * frames as u32 * index, data));
        let mut payloads: Vec<Payload> = speech.collect();
        // RFC 3551 section 4.1.
        payloads.first_mut().into_iter().for_each(|first| first.marker = true);
        payloads.extend(self.video.iter().flat_map(|video| video.0.iter().cloned()));
        payloads.sort_by_key(|payload| payload.offset);
        Ok(payloads)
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

fn encode_sound(
    sound: &Sound,
    codec: &Codec,
    frames: usize,
) -> Result<Vec<Vec<u8>>, Box<dyn std::error::Error>> {
    let mut samples = sound.resample(codec.clock_rate())?;
    let frame = codec.clock_rate() as usize * frames * FRAME.as_millis() as usize / 1000;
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
