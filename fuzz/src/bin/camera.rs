//! What the EMCS reads of an RTSP server: its SDP, its headers and its H.264.

#![no_main]

use talkburst_emcs::fuzzing;

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    let parts: Vec<&[u8]> = octets.split(|&octet| octet == 0xff).collect();
    let text = String::from_utf8_lossy(parts[0]);
    fuzzing::description(&text, &parts[1..]);
    fuzzing::header(&text);
});
