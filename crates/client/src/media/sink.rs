//! Writing one stream of one burst as a playable file. Only G.711 is decoded; the rest is stored as it came.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use opus_pure::{OggOpusWriter, OpusHead};
use talkburst_wire::amr::{self, Band, Frame};
use talkburst_wire::{evrc, h264};

use crate::Codec;

/// An Opus packet of 20 ms with an empty frame, which a decoder conceals (RFC 7845 section 4.1).
const OPUS_GAP: (&[u8], u32) = (&[0xf8], 960);

/// Only a full page reaches the file. This many octets are a quarter of a second at the lowest bit rate.
const OPUS_PAGE: usize = 180;

pub(super) enum Sink {
    G711(hound::WavWriter<BufWriter<File>>, fn(u8) -> i16),
    Opus(Box<OggOpusWriter<BufWriter<File>>>),
    Amr(BufWriter<File>, Band, bool),
    /// With whether its payloads are header-free.
    Evrc(BufWriter<File>, bool),
    H264(BufWriter<File>, h264::Depacketizer),
    /// Frames back to back, and the ticks and octets in one. A gap cannot be written.
    Raw(BufWriter<File>, (u32, u32)),
}

impl Sink {
    /// The extension of the codec's files, if it can be written.
    pub(super) fn extension(codec: &Codec) -> Option<&'static str> {
        match codec.name() {
            "PCMU" | "PCMA" => Some("wav"),
            "OPUS" => Some("opus"),
            "G722" => Some("g722"),
            "GSM" => Some("gsm"),
            "EVRC" | "EVRC0" => Some("evc"),
            "H264" => Some("h264"),
            _ => super::amr_layout(codec).map(|_| "amr"),
        }
    }

    pub(super) fn new(file: File, codec: &Codec) -> io::Result<Self> {
        let mut file = BufWriter::new(file);
        if let Some((band, aligned)) = super::amr_layout(codec) {
            file.write_all(band.magic())?;
            return Ok(Self::Amr(file, band, aligned));
        }
        Ok(match codec.name() {
            "OPUS" => {
                let writer = OpusHead::new(1, 48_000).and_then(|head| OggOpusWriter::new(file, head));
                let mut writer = writer.map_err(io::Error::other)?;
                writer.set_page_target(OPUS_PAGE);
                Self::Opus(Box::new(writer))
            }
            "H264" => Self::H264(file, h264::Depacketizer::default()),
            name @ ("EVRC" | "EVRC0") => {
                file.write_all(evrc::MAGIC)?;
                Self::Evrc(file, name == "EVRC0")
            }
            "G722" => Self::Raw(file, (1, 1)),
            "GSM" => Self::Raw(file, (160, 33)),
            law => {
                let format = hound::SampleFormat::Int;
                let spec = hound::WavSpec {
                    channels: 1,
                    sample_rate: codec.clock_rate(),
                    bits_per_sample: 16,
                    sample_format: format,
                };
                let writer = hound::WavWriter::new(file, spec).map_err(io::Error::other)?;
                Self::G711(writer, if law == "PCMU" { decode_ulaw } else { decode_alaw })
            }
        })
    }

    /// Returns how many ticks the payload holds, or `None` if it is not of this codec. Video holds none.
    pub(super) fn write(&mut self, payload: &[u8], after_loss: bool) -> io::Result<Option<u32>> {
        Ok(Some(match self {
            Self::G711(writer, law) => {
                payload
                    .iter()
                    .try_for_each(|&octet| writer.write_sample(law(octet)))
                    .map_err(io::Error::other)?;
                payload.len() as u32
            }
            Self::Opus(writer) => {
                let Ok(ticks) = opus_pure::packet::samples_48k(payload) else { return Ok(None) };
                writer.write_packet(payload).map_err(io::Error::other)?;
                ticks as u32
            }
            Self::Amr(file, band, aligned) => {
                let Ok(frames) = amr::read_payload(payload, *band, *aligned) else { return Ok(None) };
                frames.iter().try_for_each(|frame| file.write_all(&frame.to_stored()))?;
                band.ticks_per_frame() * frames.len() as u32
            }
            Self::Evrc(file, header_free) => {
                let Some((stored, frames)) = evrc::to_stored(payload, *header_free) else { return Ok(None) };
                file.write_all(&stored)?;
                frames * evrc::TICKS_PER_FRAME
            }
            Self::H264(file, depacketizer) => {
                if after_loss {
                    depacketizer.lose();
                }
                file.write_all(&depacketizer.push(payload))?;
                0
            }
            Self::Raw(file, (ticks, octets)) => {
                file.write_all(payload)?;
                payload.len() as u32 / *octets * *ticks
            }
        }))
    }

    /// Stands in for up to `ticks` that never came, in whole frames. Returns how many it wrote.
    pub(super) fn fill(&mut self, ticks: u32) -> io::Result<u32> {
        let repeat = |frame: u32, write: &mut dyn FnMut() -> io::Result<()>| {
            (0..ticks / frame).try_for_each(|_| write()).map(|()| ticks / frame * frame)
        };
        match self {
            Self::G711(writer, _) => repeat(1, &mut || writer.write_sample(0i16).map_err(io::Error::other)),
            Self::Opus(writer) => {
                repeat(OPUS_GAP.1, &mut || writer.write_packet(OPUS_GAP.0).map_err(io::Error::other))
            }
            Self::Amr(file, band, _) => {
                repeat(band.ticks_per_frame(), &mut || file.write_all(&Frame::NO_DATA.to_stored()))
            }
            Self::Evrc(file, _) => repeat(evrc::TICKS_PER_FRAME, &mut || file.write_all(&[evrc::ERASURE])),
            // A picture lasts until the next.
            Self::H264(..) => Ok(ticks),
            Self::Raw(..) => Ok(0),
        }
    }

    /// Makes the file playable as far as it goes, in case this process is killed.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::G711(writer, _) => writer.flush().map_err(io::Error::other),
            Self::Opus(writer) => writer.get_mut().map_or(Ok(()), Write::flush),
            Self::Amr(file, ..) | Self::Evrc(file, _) | Self::H264(file, _) | Self::Raw(file, _) => {
                file.flush()
            }
        }
    }

    pub(super) fn finish(self) -> io::Result<()> {
        match self {
            Self::G711(writer, _) => writer.finalize().map_err(io::Error::other),
            Self::Opus(writer) => writer.finish().map_err(io::Error::other)?.flush(),
            Self::Amr(mut file, ..)
            | Self::Evrc(mut file, _)
            | Self::H264(mut file, _)
            | Self::Raw(mut file, _) => file.flush(),
        }
    }
}
