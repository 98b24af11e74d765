//! RTP, RTCP and AMR framing.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use talkburst_wire::amr::{self, Band};
use talkburst_wire::{NtpTimestamp, PayloadType, SequenceNumber, Ssrc, rtcp, rtp};

#[test]
fn the_rtp_payload_excludes_csrcs_extension_and_padding() {
    let mut datagram = *b"\xb1\xe1\0\x07\0\0\0\x08\0\0\0\x09CSRC\xbe\xde\0\x01EXTNvoice\0\0\x03";
    rtp::set_payload_type(&mut datagram, PayloadType(8));
    let packet = rtp::Packet::parse(&datagram).unwrap();
    let header = rtp::Header {
        marker: true,
        payload_type: PayloadType(8),
        sequence: SequenceNumber(7),
        timestamp: 8,
        ssrc: Ssrc(9),
    };
    assert_eq!(packet, rtp::Packet { header, payload: b"voice" });
}

#[test]
fn counters_compare_across_their_wrap() {
    assert_eq!(SequenceNumber(3).since(SequenceNumber(65530)), 9);
    assert_eq!(SequenceNumber(65530).since(SequenceNumber(3)), -9);
    let ntp = |seconds| NtpTimestamp::from_unix(Duration::from_secs(seconds));
    assert_eq!(NtpTimestamp::from_unix(Duration::from_millis(500)).0, 2_208_988_800 << 32 | 1 << 31);
    assert!(
        ntp(2_085_978_497).is_after(ntp(2_085_978_495)) && !ntp(2_085_978_495).is_after(ntp(2_085_978_497))
    );
}

#[test]
fn a_compound_sender_report_is_read() {
    let words = [0x81c8_000c, 1, 2, 3, 4, 5, 6, 7, 0x40ff_fffe, 9, 10, 11, 12, 0x81ca_0001, 1u32];
    let datagram: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
    let packets: Vec<_> = rtcp::packets(&datagram).map(Result::unwrap).collect();
    let [rtcp::Packet::Report(report), rtcp::Packet::Other(202)] = packets[..] else { panic!("{packets:?}") };
    let sender = rtcp::SenderInfo { ntp: NtpTimestamp(2 << 32 | 3), rtp_timestamp: 4, packets: 5, octets: 6 };
    assert_eq!((report.ssrc, report.sender), (Ssrc(1), Some(sender)));
    let block = rtcp::ReportBlock {
        ssrc: Ssrc(7),
        fraction_lost: 0x40,
        cumulative_lost: -2,
        highest_sequence: 9,
        jitter: 10,
        last_sender_report: 11,
        delay_since_last_sender_report: 12,
    };
    assert_eq!(report.blocks().collect::<Vec<_>>(), [block]);

    let error = rtcp::packets(&datagram[..56]).last().unwrap().unwrap_err();
    assert_eq!(error.to_string(), "bad RTCP packet at octet 52: the length runs past the datagram");
}

#[test]
fn amr_payloads_have_the_layouts_of_rfc_4867() {
    // A comfort noise frame of 39 one-bits, then no data.
    let (_, frames) = amr::read_file(b"#!AMR\n\x44\xff\xff\xff\xff\xfe\x7c").unwrap();
    assert_eq!(amr::write_payload(&frames, true), b"\xf0\xc4\x7c\xff\xff\xff\xff\xfe");
    // 1111 | 1 1000 1 | 0 1111 1 | 39 bits | one bit of padding
    assert_eq!(amr::write_payload(&frames, false), b"\xfc\x5f\xff\xff\xff\xff\xfe");
}

#[test]
fn a_broken_amr_file_names_the_frame() {
    let error = |file: &[u8]| amr::read_file(file).unwrap_err().to_string();
    assert_eq!(error(b"#!AMR\n\x7c\x04abc"), "AMR frame 2 is cut short");
    assert_eq!(error(b"#!AMR\n\x64"), "AMR frame 1 has the reserved type 12");
    assert_eq!(error(b"#!AMR_MC1.0\n"), "not a single-channel AMR or AMR-WB file");
}

fn amr_file() -> impl Strategy<Value = Vec<u8>> {
    let narrow = vec![95, 103, 118, 134, 148, 159, 204, 244, 39];
    let wide = vec![132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
    let frames = prop::collection::vec(any::<(u8, bool, u8)>(), 1..20);
    (prop::sample::select(vec![(Band::Narrow, narrow), (Band::Wide, wide)]), frames).prop_map(
        |((band, sizes), frames)| {
            let mut file = band.magic().to_vec();
            for (choice, good, fill) in frames {
                let choice = choice % 11;
                let (frame_type, bits): (u8, usize) =
                    sizes.get(usize::from(choice)).map_or((15, 0), |&bits| (choice, bits));
                file.push(frame_type << 3 | u8::from(good) << 2);
                file.extend((0..bits / 8).map(|index| fill.wrapping_mul(index as u8 + 1)));
                file.extend((bits % 8 > 0).then(|| fill << (8 - bits % 8)));
            }
            file
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(4867), ..ProptestConfig::default() })]

    #[test]
    fn rtp_round_trips(marker: bool, number in 0..128u8, sequence: u16, timestamp: u32, ssrc: u32, payload: Vec<u8>) {
        let (payload_type, sequence) = (PayloadType(number), SequenceNumber(sequence));
        let header = rtp::Header { marker, payload_type, sequence, timestamp, ssrc: Ssrc(ssrc) };
        let packet = rtp::Packet { header, payload: &payload };
        let bytes = packet.encode();
        prop_assert_eq!(rtp::Packet::parse(&bytes).unwrap(), packet);
    }

    #[test]
    fn an_amr_file_survives_either_framing(file in amr_file(), octet_aligned: bool) {
        let (band, frames) = amr::read_file(&file).unwrap();
        let received = amr::read_payload(&amr::write_payload(&frames, octet_aligned), band, octet_aligned).unwrap();
        let stored: Vec<u8> = received.iter().flat_map(amr::Frame::to_stored).collect();
        prop_assert_eq!([band.magic(), &stored].concat(), file);
    }

    #[test]
    fn no_view_reaches_outside_any_bytes(first in 0x80..0xc0u8, kind in 199..206u8, words in 0..24u8, rest: Vec<u8>) {
        for bytes in [[&[first, kind, 0, words], &rest[..]].concat(), rest] {
            if let Ok(packet) = rtp::Packet::parse(&bytes) {
                prop_assert!(packet.payload.len() + 12 <= bytes.len());
            }
            for packet in rtcp::packets(&bytes).flatten() {
                if let rtcp::Packet::Report(report) = packet {
                    prop_assert!(report.blocks().count() * 24 < bytes.len());
                }
            }
            for band in [Band::Narrow, Band::Wide] {
                let frames = [true, false].map(|aligned| amr::read_payload(&bytes, band, aligned));
                prop_assert!(frames.iter().flatten().all(|frames| frames.len() * 6 <= bytes.len() * 8));
                let stored = amr::read_file(&[band.magic(), &bytes].concat());
                prop_assert!(stored.iter().all(|(_, frames)| frames.len() <= bytes.len()));
            }
        }
    }
}

#[test]
fn padding_in_an_amr_payload_is_stored_as_zeros() {
    let payload = [0xf0, 0x44, 0xff, 0xff, 0xff, 0xff, 0xff];
    let frames = amr::read_payload(&payload, Band::Narrow, true).unwrap();
    assert_eq!(frames[0].to_stored(), [0x44, 0xff, 0xff, 0xff, 0xff, 0xfe]);
}
