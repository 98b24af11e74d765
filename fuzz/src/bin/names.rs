//! The texts that the machines read: session identities, reasons, bit maps, times, codecs and keys.
#![no_main]

use talkburst_machines::participating::address::{Identity, member_codes, reason_text};
use talkburst_wire::Codec;
use talkburst_wire::sdp::Key;

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    let text = String::from_utf8_lossy(octets);
    drop(Identity::parse(&text).uri());
    _ = reason_text(&text);
    _ = member_codes(&octets[..octets.len().min(255)]).count();
    drop(talkburst_machines::parse_duration(&text));
    drop(text.parse::<Codec>());
    if let Ok(key) = text.parse::<Key>() {
        assert_eq!(key.reveal().parse(), Ok(key));
    }
});
