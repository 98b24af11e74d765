//! SDP. An answer has a line for each of the offer's.

#![no_main]

use std::net::Ipv4Addr;

use talkburst_wire::sdp::{Description, Origin};

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    let Ok(offer) = String::from_utf8_lossy(octets).parse::<Description>() else { return };
    for bound in offer.streams() {
        bound.stream.codecs().for_each(|format| _ = bound.stream.limits(format));
    }
    let origin = Origin { session: 1, version: 1, address: Ipv4Addr::LOCALHOST.into() };
    drop(offer.write(origin));
    let refusal = offer.answer(Vec::new()).write(origin);
    assert_eq!(refusal.lines().filter(|line| line.starts_with("m=")).count(), offer.0.len(), "{refusal}");
});
