//! MSRP frames, their CPIM wrapper, the reports, and RTSP's limits.

use proptest::prelude::*;
use talkburst_wire::msrp::{
    Decoder, Envelope, Flag, Head, Identity, Kind, Leg, LegState, Part, Reassembly, Report,
};
use talkburst_wire::rtsp;

fn head() -> Head {
    Head::new(Kind::Send, "a1b2c3", "msrp://a.invalid:1/to;tcp", "msrp://b.invalid:1/from;tcp")
        .with("Message-ID", "m")
}

/// The body and the flag of each frame in these pieces of a stream.
fn decode(pieces: &[&[u8]]) -> Vec<(Vec<u8>, Flag)> {
    let (mut decoder, mut body, mut frames) = (Decoder::default(), Vec::new(), Vec::new());
    for piece in pieces {
        decoder.push(piece);
        while let Ok(Some(part)) = decoder.poll() {
            match part {
                Part::Head(_) => {}
                Part::Body(octets) => body.extend(octets),
                Part::End(flag) => frames.push((std::mem::take(&mut body), flag)),
            }
        }
    }
    frames
}

#[test]
fn a_body_of_near_miss_end_lines_survives_a_split_at_every_offset() {
    let misses = b"\r\n-------a1b2c3\r\n\r\n-------a1b2c3$\r\0\r\n------a1b2c3$\r\n\r\n-------a1b2c3x+\r\n\xff\r\n-------a1b2c";
    for size in 1900..=2100 {
        let body: Vec<u8> = misses.iter().cycle().take(size - 1).chain(b".").copied().collect();
        let stream = [head().encode("a/b", &body, Flag::More), head().encode_empty()].concat();
        for offset in 0..=stream.len() {
            let frames = decode(&[&stream[..offset], &stream[offset..]]);
            assert!(
                frames == [(body.clone(), Flag::More), (Vec::new(), Flag::Complete)],
                "{size} split at {offset}"
            );
        }
    }
}

#[test]
fn the_standards_own_spellings_of_a_report_are_read() {
    assert!(Report::is_type("application/vnd.oma.poc.final-report") && !Report::is_type("application/xml"));
    let document = br#"<p:det-progress-rep xmlns:p="urn:x"><p:leg uri="sip:a" sent=" 7"/><leg uri="sip:b" status="9999" max-size="10"/></p:det-progress-rep>"#;
    let legs = [("sip:a", LegState::Sent(7)), ("sip:b", LegState::TooLarge(10))]
        .map(|(uri, state)| Leg { uri: uri.into(), state });
    assert_eq!(Report::parse(document), Some(Report::Detailed(legs.into())));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_name_stays_text_in_an_envelope(name in "[^\\p{Cc}]{1,60}", hostile in "[\r\n:<>\"a]{1,20}", split in 0usize..400) {
        let mut envelope = Envelope::file("image/png", &format!("{name}{hostile}"));
        envelope.from = Some(Identity { address: "sip:ann@example.com".into(), nick_name: Some(name.clone()) });
        envelope.subject = Some(hostile.clone());
        let message = [&envelope.encode()[..], b"\r\n\r\ncontent"].concat();
        let (first, second) = message.split_at(split.min(message.len()));
        let mut reassembly = Reassembly::new(&head(), 1 << 20);
        let content = [first, second].map(|piece| reassembly.push(piece).unwrap()).concat();
        let read = reassembly.envelope().unwrap().0;
        prop_assert_eq!((&content[..], &read.from, read.file_name()), (&b"\r\n\r\ncontent"[..], &envelope.from, Some(name + &hostile)));
    }

    #[test]
    fn any_address_stays_text_in_a_report(uri in "[!-~é<>&\"']{1,255}", count in 1usize..100) {
        let legs = vec![Leg { uri: uri.clone(), state: LegState::Done(200) }; count];
        for legs in Report::batches(legs) {
            let report = Report::Final { message_id: uri[..uri.floor_char_boundary(32)].to_owned(), last: true, legs };
            let document = report.encode().1;
            prop_assert!(document.len() <= talkburst_wire::msrp::MAX_REPORT_BODY);
            prop_assert_eq!(Report::parse(&document), Some(report));
        }
    }

    #[test]
    fn damage_makes_no_parser_panic(changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..8), split: prop::sample::Index) {
        let report = Report::Detailed(vec![Leg { uri: "sip:a".into(), state: LegState::Sent(1) }]).encode().1;
        let frame = head().with("Byte-Range", "1-*/9").encode("message/cpim", &Envelope::file("a/b", "é").encode(), Flag::Complete);
        let response = b"RTSP/1.0 200 OK\r\nCSeq: 1\r\nRange: npt=1:02.5-90\r\nContent-Length: 3\r\n\r\nv=0$\0\0\x01x".to_vec();
        for mut octets in [report, frame, response] {
            changes.iter().for_each(|(index, octet)| *index.get_mut(&mut octets) = *octet);
            let (first, second) = octets.split_at(split.index(octets.len()));
            for (body, _) in decode(&[first, second]) {
                let mut reassembly = Reassembly::new(&head(), 100);
                drop((reassembly.push(&body), reassembly.envelope().map(|envelope| envelope.0.file_name())));
            }
            drop((Report::parse(&octets), rtsp::decode(&octets), rtsp::decode(second), rtsp::parse_range(&String::from_utf8_lossy(second))));
        }
    }
}
