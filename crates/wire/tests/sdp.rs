//! Offers in the shapes that PoC stacks have been seen to send, and their answers.

use std::net::SocketAddr;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use talkburst_wire::mbcp::{Dialect, Priority};
use talkburst_wire::sdp::{BoundStream, Description, Media, Origin, StreamId};
use talkburst_wire::{Codec, PayloadType};

const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
    m=application 4002 udp TBCP\r\na=fmtp:TBCP Queuing=1; priority=2 ; timestamp=1; x_vendor=1\r\n\
    a=floorid:0 m-stream: 3 4\r\n\
    m=video 5000 RTP/AVP 99\r\na=rtpmap:99 H264/90000\r\na=label:4\r\n\
    m=audio 4000 RTP/AVP 101 106 8\r\na=rtpmap:101 telephone-event/8000\r\na=rtpmap:106 amr/8000/1\r\n\
    a=fmtp:106 mode-set=0,1,2; octet-align=1;crc=0\r\na=ptime:160\r\na=label:3\r\na=+g.poc.talkburst\r\n\
    a=direction:both\r\nm=message 7000 TCP/MSRP *\r\n";

fn parse(text: &str) -> Description {
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

fn address(text: &str) -> SocketAddr {
    text.parse().expect("a socket address")
}

fn speech(offer: &Description) -> Option<BoundStream<'_>> {
    offer.streams().into_iter().find(|bound| bound.id == StreamId::SPEECH)
}

/// Accepts speech and its floor.
fn answer(offer: &Description, codec: Option<&Codec>) -> Result<String, String> {
    let (rtp, control) = (address("[::1]:20000"), address("[::1]:20001"));
    let bound = speech(offer).ok_or("no speech")?;
    let format = match codec {
        Some(codec) => bound.stream.format_of(codec).map_err(|refusal| refusal.to_string())?,
        None => bound.stream.codecs().next().ok_or("no codec")?,
    };
    let mut accepted =
        vec![(bound.line, Media::Stream(bound.stream.answer(rtp, control, vec![format.clone()])))];
    if let Some((line, floor)) = bound.floor {
        let labels = bound.stream.label.iter().cloned().collect();
        accepted.push((line, Media::Floor(floor.answer(control, floor.parameters, labels))));
    }
    Ok(offer.answer(accepted).write(Origin { session: 14, version: 1, address: rtp.ip() }))
}

#[test]
fn the_answer_mirrors_the_lines_and_echoes_only_what_it_knows() {
    let expected = "v=0\r\no=- 7 1 IN IP6 ::1\r\ns=-\r\nc=IN IP6 ::1\r\nt=0 0\r\n\
        m=application 20001 udp TBCP\r\na=fmtp:TBCP queuing=1;tb_priority=2;timestamp=1\r\na=floorid:0 mstrm:3\r\n\
        m=video 0 RTP/AVP 99\r\n\
        m=audio 20000 RTP/AVP 106\r\na=rtpmap:106 AMR/8000\r\na=fmtp:106 mode-set=0,1,2; octet-align=1;crc=0\r\n\
        a=rtcp:20001\r\na=ptime:160\r\na=maxptime:400\r\na=label:3\r\na=sendrecv\r\nm=message 0 TCP/MSRP *\r\n";
    assert_eq!(answer(&parse(OFFER), None).unwrap(), expected);
}

#[test]
fn line_ends_spacing_and_a_byte_order_mark_change_nothing() {
    for text in [
        OFFER.replace("\r\n", "\n"),
        OFFER.replace("\r\n", "\r"),
        OFFER.replace("\r\n", " \t\r\n\r\n  "),
        OFFER.replace(' ', "  "),
        format!("\u{feff}\n{}", OFFER.trim_end()),
    ] {
        assert_eq!(parse(&text), parse(OFFER), "{text:?}");
    }
}

#[test]
fn a_bare_floor_line_is_poc_1_with_no_options() {
    let offer = parse(
        "v=0\nc=IN IP6 2001:db8::1\nm=audio 4000 RTP/AVP 0\na=rtpmap:0 AMR/8000\nm=application 9 udp TBCP",
    );
    let (speech, floor) = (speech(&offer).unwrap().stream, speech(&offer).unwrap().floor.unwrap().1);
    assert_eq!(speech.rtcp, address("[2001:db8::1]:4001"));
    assert_eq!(speech.formats[0].payload_type, PayloadType(0));
    assert_eq!(speech.formats[0].codec.to_string(), "AMR/8000;octet-align=0");
    assert_eq!((floor.parameters.dialect(), floor.parameters.queuing), (Dialect::Tbcp, false));
    assert_eq!((floor.parameters.max_priority, floor.address.port()), (None, 9));
}

#[test]
fn each_line_may_have_its_own_address() {
    let offer = parse(
        "v=0\nm=audio 4000 RTP/AVP 0\nc=IN IP4 192.0.2.1\na=rtcp:53 IN IP4 192.0.2.2\n\
         m=application 9 udp TBCP\nc=IN IP4 192.0.2.3\na=fmtp:TBCP tb_priority=0;multimedia=1\na=floorid:0 mstrm:audio",
    );
    assert_eq!(speech(&offer).unwrap().stream.rtcp, address("192.0.2.2:53"));
    let floor = speech(&offer).unwrap().floor.unwrap().1;
    assert_eq!((floor.address, floor.parameters.dialect()), (address("192.0.2.3:9"), Dialect::Mbcp));
    assert_eq!(floor.parameters.max_priority, Some(Priority::ReceiveOnly));
}

#[test]
fn streams_are_known_by_position_and_bound_by_label() {
    let bindings = |floors: &str| {
        let offer = parse(&format!(
            "v=0\nc=IN IP4 192.0.2.1\nm=video 0 RTP/AVP 31\nm=audio 2 RTP/AVP 0\na=label:a\n\
             m=video 4 RTP/AVP 96\na=rtpmap:96 VP8/90000\na=label:v\nm=audio 6 RTP/AVP 8\n{floors}"
        ));
        let describe =
            |bound: &BoundStream<'_>| format!("{}:{:?}", bound.id, bound.floor.map(|floor| floor.0));
        offer.streams().iter().map(describe).collect::<Vec<_>>().join(" ")
    };
    let floor = "m=application 9 udp TBCP\n";
    assert_eq!(bindings(floor), "speech:Some(4) audio:Some(4) video2:Some(4)");
    assert_eq!(
        bindings(&format!("{floor}a=floorid:0 mstrm:a v")),
        "speech:Some(4) audio:None video2:Some(4)"
    );
    assert_eq!(
        bindings(&format!("{floor}a=floorid:1 mstrm:v\n{floor}")),
        "speech:Some(5) audio:None video2:Some(4)"
    );
}

#[test]
fn hold_is_answered_in_either_style() {
    for held in [OFFER.replace("direction:both", "sendonly"), OFFER.replace("192.0.2.1", "0.0.0.0")] {
        assert!(answer(&parse(&held), None).unwrap().contains("a=recvonly\r\n"));
    }
}

#[test]
fn the_sessions_codec_is_picked_or_named() {
    let pick = |codec: &str| answer(&parse(OFFER), Some(&codec.parse::<Codec>().unwrap()));
    assert!(pick("pcma").unwrap().contains("m=audio 20000 RTP/AVP 8\r\n"));
    assert_eq!(
        pick("amr;octet-align=0").unwrap_err(),
        "the session uses AMR/8000;octet-align=0 (bandwidth-efficient), \
         but the offer has only AMR/8000;octet-align=1 (octet-aligned), PCMA/8000"
    );
}

#[test]
fn errors_name_their_cause() {
    let error = |text: &str| text.parse::<Description>().unwrap_err().to_string();
    assert_eq!(error("v=0\nm=audio 4000 RTP/AVP 0"), "bad SDP: m=audio has no c= line");
    assert_eq!(
        error("v=0\nc=IN IP4 radio.example\nm=audio 4 RTP/AVP 0"),
        "bad SDP: \"radio.example\" is not an IP address"
    );
    assert!(error("v=0\nc=IN IP4 192.0.2.1\nm=audio 70000 RTP/AVP 0").contains("line 3"));
    assert_eq!(error(&"v=0\n".repeat(5000)), "bad SDP: it is longer than 16384 octets");
    assert!(error(&OFFER.replace("4000 RTP/AVP", "4000 RTP/SAVP")).contains("has no usable a=crypto"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(3264), ..ProptestConfig::default() })]

    #[test]
    fn any_offer_that_parses_gets_an_answer_that_parses(
        edits in prop::collection::vec((0..OFFER.len(), 0..12usize, "[ -~\r\n\0é]{0,3}"), 1..4),
        noise in "(?s)(v=0\n)?([a-z]=.{0,12}\n){0,6}",
    ) {
        let mut damaged = OFFER.to_owned();
        for (start, length, text) in edits {
            let range = damaged.floor_char_boundary(start)..damaged.floor_char_boundary(start + length);
            damaged.replace_range(range, &text);
        }
        for offer in [damaged, noise].iter().filter_map(|text| text.parse::<Description>().ok()) {
            if let Ok(answer) = answer(&offer, None) {
                let answer = parse(&answer);
                prop_assert_eq!(answer.0.len(), offer.0.len());
                prop_assert!(speech(&offer).unwrap().stream.formats.contains(&speech(&answer).unwrap().stream.formats[0]));
            }
        }
    }

    #[test]
    fn a_codec_round_trips_as_text(text in "(amr|AMR-WB|opus|x)(/[0-9]{1,5}(/[0-9])?)?(;(crc|octet-align|interleaving)=[0-3]){0,2}") {
        if let Ok(codec) = text.parse::<Codec>() {
            prop_assert_eq!(codec.to_string().parse::<Codec>(), Ok(codec));
        }
    }
}
