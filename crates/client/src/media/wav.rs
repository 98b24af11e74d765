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

/// Checks the header, and puts true sizes in one that has none: RF64, or a file that went through a pipe or was
/// never finished.
fn mend_header(file: &mut [u8]) -> Option<()> {
    let word = |file: &[u8], at: usize| Some(u32::from_le_bytes(*file.get(at..)?.first_chunk()?) as usize);
    let (mut chunk, mut long_size) = (12, None);
    loop {
        match file.get(chunk..chunk + 4)? {
            b"data" => break,
            b"ds64" => {
                long_size = word(file, chunk + 16).filter(|&size| size > 0);
                file[..4].copy_from_slice(b"RIFF");
            }
            // The decoder multiplies channels, block size and depth without checking them.
            b"fmt " => {
                let (channels, block_and_depth) = (word(file, chunk + 8)? >> 16, word(file, chunk + 20)?);
                let sane = (1..=32).contains(&channels)
                    && block_and_depth >> 16 <= 64
                    && block_and_depth & 0xffff > 0;
                sane.then_some(())?;
            }
            _ => {}
        }
        chunk = (chunk + 8).checked_add(word(file, chunk + 4)?.checked_next_multiple_of(2)?)?;
    }
    let (stated, rest) = (long_size.or(word(file, chunk + 4))?, file.get(chunk + 8..)?);
    let size = if stated == 0 && !rest.starts_with(b"LIST") { rest.len() } else { stated.min(rest.len()) };
    file[chunk + 4..chunk + 8].copy_from_slice(&(size as u32).to_le_bytes());
    let whole = file.len() as u32 - 8;
    file[4..8].copy_from_slice(&whole.to_le_bytes());
    Some(())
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
