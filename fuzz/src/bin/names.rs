//! Short texts: session identities, users, URLs, reasons, bit maps, times, codecs and keys.

#![no_main]

use talkburst_api::check;
use talkburst_machines::controlling;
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
    drop((check::user(&text), check::url(&text)));
    if let Some(key) = controlling::Key::parse(&text) {
        assert_eq!(
            controlling::Key::parse(&key.to_string()).map(|again| again.to_string()),
            Some(key.to_string())
        );
    }
    if let Ok(key) = text.parse::<Key>() {
        assert_eq!(key.reveal().parse(), Ok(key));
    }
});
