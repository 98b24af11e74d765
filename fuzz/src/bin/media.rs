//! RTP, and the payloads and files of AMR, EVRC and H.264.

#![no_main]

use talkburst_wire::amr::{self, Band};
use talkburst_wire::{evrc, h264, rtp};

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    if let Ok(packet) = rtp::Packet::parse(octets) {
        assert_eq!(rtp::Packet::parse(&packet.encode()).unwrap().payload, packet.payload);
    }
    for flag in [false, true] {
        for band in [Band::Narrow, Band::Wide] {
            if let Ok(frames) = amr::read_payload(octets, band, flag) {
                assert_eq!(
                    amr::read_payload(&amr::write_payload(&frames, !flag), band, !flag).unwrap(),
                    frames
                );
            }
        }
        drop(evrc::to_stored(octets, flag));
    }
    drop((amr::read_file(octets), h264::access_units(octets)));
    let mut depacketizer = h264::Depacketizer::default();
    octets.split(|&octet| octet == 0xff).for_each(|payload| drop(depacketizer.push(payload)));
});
