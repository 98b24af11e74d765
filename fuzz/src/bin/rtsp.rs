//! RTSP messages, ranges and URLs.

#![no_main]

use talkburst_wire::rtsp;

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    if let Ok(Some((_, length))) = rtsp::decode(octets) {
        assert!((1..=octets.len()).contains(&length));
    }
    let text = String::from_utf8_lossy(octets);
    drop((rtsp::key(&text), rtsp::parse_range(&text).map(|(start, end)| rtsp::write_range(start, end))));
});
