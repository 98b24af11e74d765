//! WAV, Ogg Opus and AMR files, which the EMCS takes from HTTP servers, up to their packets.

#![no_main]

use std::path::Path;
use std::time::Duration;

use talkburst_client::Clip;

/// The size of a page's header, and where its checksum is (RFC 3533 section 6).
const HEADER: usize = 27;
const CHECKSUM: std::ops::Range<usize> = 22..26;

/// Gives each Ogg page the right checksum, or no change would get past it.
fn seal(mut file: &mut [u8]) -> Option<()> {
    while file.starts_with(b"OggS") {
        let segments = file.get(HEADER..HEADER + usize::from(*file.get(HEADER - 1)?))?;
        let size = HEADER + segments.iter().map(|&size| 1 + usize::from(size)).sum::<usize>();
        let (page, rest) = file.split_at_mut_checked(size)?;
        page[CHECKSUM].fill(0);
        let shift = |sum: u32, _| (sum << 1) ^ ((sum >> 31) * 0x04c1_1db7);
        let sum = page.iter().fold(0, |sum, &octet| (0..8).fold(sum ^ (u32::from(octet) << 24), shift));
        page[CHECKSUM].copy_from_slice(&sum.to_le_bytes());
        file = rest;
    }
    Some(())
}

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    let mut file = octets.to_vec();
    seal(&mut file);
    let Ok(clip) = Clip::from_bytes(Path::new("clip"), file) else { return };
    // Encoding is slow, and the same for any length.
    if clip.duration() <= Duration::from_millis(60) {
        let codecs = clip.codecs();
        assert!(!clip.encode(&codecs[octets.len() % codecs.len()]).unwrap().is_empty());
    }
});
