//! Reading Ogg Opus, as the recorder writes it.

use opus_pure::{MAX_PACKET_SAMPLES, OggOpusReader, Trim};

use super::wav::Sound;

const RATE: i32 = 48_000;

/// Decodes a little more than `max_seconds` at most, and mixes the channels. A file that was cut off plays up to there.
pub(super) fn read(file: &[u8], max_seconds: u64) -> Result<Sound, opus_pure::Error> {
    let mut reader = OggOpusReader::new(file)?;
    let channels = usize::from(reader.head().channel_count);
    let (mut decoder, mut trim) = (reader.head().decoder(RATE)?, Trim::new(reader.head(), RATE, channels)?);
    let (mut samples, mut block) = (Vec::new(), vec![0.0; MAX_PACKET_SAMPLES * channels]);
    for packet in reader.packets().map_while(Result::ok) {
        let count = decoder.decode(&packet.data, MAX_PACKET_SAMPLES, &mut block)?;
        let frames = trim.keep(&packet, &block[..count * channels]).chunks(channels);
        samples.extend(frames.map(|frame| frame.iter().sum::<f32>() / channels as f32));
        if samples.len() as u64 > (max_seconds + 1) * RATE as u64 {
            break;
        }
    }
    Ok(Sound { rate: RATE as u32, samples })
}
