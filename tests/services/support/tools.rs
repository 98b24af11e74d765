//! ffmpeg and tshark, and the comparison of sounds.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::run;

/// One of the demo's clips of synthetic speech.
pub fn clip(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../crates/cli/clips/{name}.wav"))
}

pub fn ffmpeg() -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-y", "-v", "error"]);
    command
}

/// Writes `from` to `to` with these output flags.
#[track_caller]
pub fn convert(from: &Path, flags: &str, to: &Path) {
    let finished = run(ffmpeg().arg("-i").arg(from).args(flags.split_whitespace()).arg(to));
    assert!(finished.success && finished.stderr.is_empty(), "{finished:#?}");
}

/// A file as ffmpeg hears it, in one channel at 8 kHz.
#[track_caller]
pub fn decode(path: &Path) -> Vec<f32> {
    let raw = tempfile::NamedTempFile::new().unwrap();
    convert(path, "-ac 1 -ar 8000 -f f32le", raw.path());
    std::fs::read(raw.path()).unwrap().as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
}

/// The correlation of two waveforms at the best shift of up to 20 ms: 1 for the same sound, near 0 for another.
pub fn likeness(a: &[f32], b: &[f32]) -> f32 {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(x, y)| x * y).sum::<f32>();
    let (a, b) = (&a[..a.len().min(b.len())], &b[..a.len().min(b.len())]);
    let shifted = (0..160).flat_map(|shift| [dot(&a[shift..], b), dot(a, &b[shift..])]);
    shifted.fold(0.0, f32::max) / (dot(a, a) * dot(b, b)).sqrt()
}

#[track_caller]
pub fn assert_same_sound(heard: &[f32], original: &[f32], what: &str) {
    assert!(
        heard.len().abs_diff(original.len()) <= 800,
        "{what}: {} samples for {}",
        heard.len(),
        original.len()
    );
    assert!(likeness(heard, original) > 0.7, "{what}: likeness {}", likeness(heard, original));
}

/// What `tshark -V` makes of each datagram, read as RTCP.
pub fn dissect(datagrams: &[Vec<u8>]) -> Vec<String> {
    // A pcap file of raw IPv4.
    let mut pcap: Vec<u8> =
        [0xa1b2_c3d4u32, 0x0004_0002, 0, 0, 65535, 101].iter().flat_map(|word| word.to_le_bytes()).collect();
    for datagram in datagrams {
        let size = 28 + datagram.len() as u16;
        pcap.extend([0, 0, size.into(), size.into()].iter().flat_map(|word: &u32| word.to_le_bytes()));
        let headers = [0x4500, size, 0, 0, 0x4011, 0, 0x7f00, 1, 0x7f00, 1, 5001, 5001, size - 20, 0];
        pcap.extend(headers.iter().flat_map(|half| half.to_be_bytes()).chain(datagram.iter().copied()));
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, pcap).unwrap();
    let text = run(Command::new("tshark")
        .args(["-n", "-d", "udp.port==5001,rtcp", "-O", "rtcp", "-r"])
        .arg(file.path()))
    .ok();
    let frames: Vec<String> =
        text.split("\n\n").filter(|frame| frame.starts_with("Frame")).map(str::to_owned).collect();
    assert_eq!(frames.len(), datagrams.len(), "{text}");
    frames
}
