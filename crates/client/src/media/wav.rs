//! Reading WAV, and changing its rate.

use std::io::{Cursor, ErrorKind};

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Fft, FixedSync, Resampler};
use symphonia::core::errors::Error;
use symphonia::core::formats::TrackType;
use symphonia::core::io::MediaSourceStream;

/// One channel, from -1 to 1.
#[derive(Debug)]
pub(super) struct Sound {
    pub(super) rate: u32,
    pub(super) samples: Vec<f32>,
}

/// Decodes a file of at most `max_seconds`, and mixes its channels.
pub(super) fn read(mut file: Vec<u8>, max_seconds: u64) -> Result<Sound, String> {
    if file.starts_with(b"RIFX") {
        return Err("cannot read this WAV file: it is big-endian".to_owned());
    }
    mend_header(&mut file).ok_or("cannot read this WAV file: its header is damaged")?;
    let unreadable = |error: Error| format!("cannot read this WAV file: {error}");
    let source = MediaSourceStream::new(Box::new(Cursor::new(file)), Default::default());
    let probe = symphonia::default::get_probe();
    let mut format = probe
        .probe(&Default::default(), source, Default::default(), Default::default())
        .map_err(unreadable)?;
    let parameters =
        format.default_track(TrackType::Audio).and_then(|track| track.codec_params.as_ref()?.audio());
    let parameters = parameters.ok_or("the WAV file has no audio")?;
    let rate = parameters.sample_rate.unwrap_or(0);
    if !(1000..=384_000).contains(&rate) {
        return Err(format!("its rate of {rate} Hz is not from 1 to 384 kHz"));
    }
    let codecs = symphonia::default::get_codecs();
    let mut decoder = codecs.make_audio_decoder(parameters, &Default::default()).map_err(unreadable)?;

    let (mut samples, mut block) = (Vec::new(), Vec::<f32>::new());
    loop {
        let packet = match format.next_packet() {
            Ok(Some(packet)) => packet,
            Ok(None) => break,
            // The last block may be cut short.
            Err(Error::IoError(error)) if error.kind() == ErrorKind::UnexpectedEof => break,
            Err(error) => return Err(unreadable(error)),
        };
        let audio = decoder.decode(&packet).map_err(unreadable)?;
        let channels = audio.spec().channels().count().max(1);
        block.resize(audio.samples_interleaved(), 0.0);
        audio.copy_to_slice_interleaved(&mut block);
        let mixed = block.chunks_exact(channels).map(|frame| frame.iter().sum::<f32>() / channels as f32);
        samples.extend(mixed.map(|sample| if sample.is_nan() { 0.0 } else { sample.clamp(-1.0, 1.0) }));
        if samples.len() as u64 > max_seconds * u64::from(rate) {
            return Err(format!("it is longer than {} minutes", max_seconds / 60));
        }
    }
    Ok(Sound { rate, samples })
}

/// Leaves only a checked format and the sound, so that the decoder finds no chunk that we have not seen. It also puts
/// true sizes in a header that has none: RF64, or a file that went through a pipe or was never finished.
fn mend_header(file: &mut Vec<u8>) -> Option<()> {
    let word = |at: usize| Some(u32::from_le_bytes(*file.get(at..)?.first_chunk()?) as usize);
    let (mut chunk, mut long_size, mut format) = (12, None, None);
    loop {
        let (size, body) = (word(chunk + 4)?, chunk + 8);
        match file.get(chunk..chunk + 4)? {
            b"data" => break,
            b"ds64" => long_size = word(body + 8).filter(|&size| size > 0),
            b"fmt " => format = Some(plain_format(file.get(body..)?.get(..size)?)?),
            _ => {}
        }
        chunk = body.checked_add(size.checked_next_multiple_of(2)?)?;
    }
    let (stated, rest, format) = (long_size.or(word(chunk + 4))?, file.get(chunk + 8..)?, format?);
    let size = if stated == 0 && !rest.starts_with(b"LIST") { rest.len() } else { stated.min(rest.len()) };
    let [whole, format_size, data_size] =
        [20 + format.len() + size, format.len(), size].map(|size| (size as u32).to_le_bytes());
    file.truncate(chunk + 8 + size);
    file.splice(
        ..chunk + 8,
        [b"RIFF", &whole[..], b"WAVEfmt ", &format_size, &format, b"data", &data_size].concat(),
    );
    Some(())
}

/// The body of a format chunk, at the one length that the decoder reads for its codec (RFC 2361 appendix A).
fn plain_format(format: &[u8]) -> Option<Vec<u8>> {
    const PCM: usize = 1;
    const FLOAT: usize = 3;
    const A_LAW: usize = 6;
    const MU_LAW: usize = 7;
    let field = |at: usize| Some(usize::from(u16::from_le_bytes(*format.get(at..)?.first_chunk()?)));
    // The decoder multiplies channels, block size and depth without checking them.
    ((1..=32).contains(&field(2)?) && field(12)? > 0 && field(14)? <= 64).then_some(())?;
    Some(match field(0)? {
        PCM | FLOAT => format[..16].to_vec(),
        A_LAW | MU_LAW => [&format[..16], &[0, 0]].concat(),
        _ => format.get(..18 + field(16)?).filter(|plain| plain.len() % 2 == 0)?.to_vec(),
    })
}

impl Sound {
    pub(super) fn resample(&self, rate: u32) -> Result<Vec<f32>, Box<dyn std::error::Error>> {
        if rate == self.rate {
            return Ok(self.samples.clone());
        }
        let mut resampler = Fft::<f32>::new(self.rate as usize, rate as usize, 1024, 1, FixedSync::Input)?;
        let input = InterleavedSlice::new(&self.samples, 1, self.samples.len())?;
        Ok(resampler.process_all(&input, self.samples.len(), None)?.take_data())
    }
}
