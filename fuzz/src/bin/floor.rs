//! RTCP, MBCP and MOD. Whatever is understood can be sent on, and is then understood again.

#![no_main]

use talkburst_wire::mbcp::{self, Dialect, Sender, moderation};
use talkburst_wire::{Ssrc, rtcp};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    for packet in rtcp::packets(datagram).flatten() {
        if let rtcp::Packet::Report(report) = packet {
            assert!(report.blocks().count() < 32);
        }
    }
    for from in [Sender::Client, Sender::Server] {
        for dialect in [Dialect::Mbcp, Dialect::Tbcp] {
            for (ssrc, message) in mbcp::decode(datagram, from, dialect).flatten() {
                let again = message.encode(ssrc, dialect);
                assert!(matches!(mbcp::decode(&again, from, dialect).next(), Some(Ok(_))), "{message:?}");
            }
        }
        for message in moderation::decode(datagram, from).flatten() {
            assert!(
                matches!(moderation::decode(&message.encode(Ssrc(1)), from).next(), Some(Ok(_))),
                "{message:?}"
            );
        }
    }
});
