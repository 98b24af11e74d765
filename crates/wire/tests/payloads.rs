//! H.264, EVRC, and the reports that we write.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use talkburst_wire::h264::{self, Depacketizer};
use talkburst_wire::rtcp::{self, ReportBlock, SenderInfo};
use talkburst_wire::{NtpTimestamp, Ssrc, evrc};

#[test]
fn a_picture_starts_at_its_parameter_sets_or_its_first_slice() {
    let file = b"\0\0\0\x01\x67S\0\0\x01\x68P\0\0\x01\x65\x88a\0\0\x01\x65\x08b\0\0\0\x01\x41\x9ac\0\0\x01\x06E\0\0\x01\x41\x9ad";
    let expected: [&[&[u8]]; 3] =
        [&[b"\x67S", b"\x68P", b"\x65\x88a", b"\x65\x08b"], &[b"\x41\x9ac"], &[b"\x06E", b"\x41\x9ad"]];
    assert_eq!(h264::access_units(file), expected);
}

#[test]
fn the_depacketizer_waits_for_parameter_sets_and_leaves_out_a_damaged_unit() {
    let mut depacketizer = Depacketizer::default();
    assert_eq!(depacketizer.push(b"\x41early"), b"");
    assert_eq!(depacketizer.push(b"\x18\0\x02\x67S\0\x02\x68P"), b"\0\0\0\x01\x67S\0\0\0\x01\x68P");
    let fragments = h264::write_payloads(b"\x65abcdef", 4);
    assert_eq!(fragments, [b"\x7c\x85ab", b"\x7c\x05cd", b"\x7c\x45ef"]);
    depacketizer.push(&fragments[0]);
    depacketizer.lose();
    assert_eq!(depacketizer.push(&fragments[2]), b"");
}

#[test]
fn evrc_frames_are_stored_behind_their_types() {
    assert_eq!(evrc::to_stored(b"half-rate!", true), Some((b"\x03half-rate!".to_vec(), 1)));
    assert_eq!(evrc::to_stored(b"\0\x02\x10\x10abcd", false), Some((b"\x01ab\0\x01cd".to_vec(), 3)));
    assert_eq!(evrc::to_stored(b"\x08\0\x10ab", false), None, "it is interleaved");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(264), ..ProptestConfig::default() })]

    #[test]
    fn a_unit_survives_any_payload_size(body: Vec<u8>, max in 3..120usize) {
        let unit = [&[0x67], &body[..]].concat();
        let (payloads, mut depacketizer) = (h264::write_payloads(&unit, max), Depacketizer::default());
        prop_assert!(payloads.iter().all(|payload| payload.len() <= max));
        let stream: Vec<u8> = payloads.iter().flat_map(|payload| depacketizer.push(payload)).collect();
        prop_assert_eq!(stream, [&[0, 0, 0, 1], &unit[..]].concat());
    }

    #[test]
    fn no_bytes_make_a_payload_reader_panic(
        bytes in prop::collection::vec(prop_oneof![Just(0), Just(1), Just(24), Just(28), any::<u8>()], 0..40),
    ) {
        prop_assert!(h264::access_units(&bytes).iter().flatten().all(|unit| !unit.is_empty()));
        prop_assert!(Depacketizer::default().push(&bytes).len() <= 2 * bytes.len() + 4);
        prop_assert!(evrc::to_stored(&bytes, false).is_none_or(|(stored, frames)| stored.len() >= frames as usize));
    }

    #[test]
    fn a_report_round_trips(sender: Option<(u64, u32, u32, u32)>, words: [u32; 5], lost in -0x80_0000..0x80_0000, cname in ".{0,99}") {
        let sender = sender.map(|(ntp, rtp_timestamp, packets, octets)| SenderInfo { ntp: NtpTimestamp(ntp), rtp_timestamp, packets, octets });
        let block = ReportBlock {
            ssrc: Ssrc(words[0]),
            fraction_lost: words[1] as u8,
            cumulative_lost: lost,
            highest_sequence: words[1],
            jitter: words[2],
            last_sender_report: words[3],
            delay_since_last_sender_report: words[4],
        };
        let bytes = rtcp::write_report(Ssrc(7), sender, &[block], &cname);
        let packets: Vec<_> = rtcp::packets(&bytes).collect();
        let [Ok(rtcp::Packet::Report(report)), Ok(rtcp::Packet::Other(202))] = packets[..] else { panic!("{packets:?}") };
        prop_assert_eq!((report.ssrc, report.sender, report.blocks().collect::<Vec<_>>()), (Ssrc(7), sender, vec![block]));
    }
}
