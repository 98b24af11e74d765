//! MBCP against the tables of 6.5, and round trips of every message.

use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use talkburst_wire::mbcp::*;
use talkburst_wire::{NtpTimestamp, SequenceNumber, Ssrc};

const SSRC: Ssrc = Ssrc(0x0102_0304);

fn packet(subtype: u8, data: &[u8]) -> Vec<u8> {
    [&[0x80 | subtype, 204, 0, 2 + data.len() as u8 / 4, 1, 2, 3, 4][..], b"PoC1", data].concat()
}

fn read(datagram: &[u8], from: Sender) -> Vec<Result<Message, Error>> {
    decode(datagram, from, Dialect::Mbcp).map(|result| result.map(|(_, message)| message)).collect()
}

fn sender(message: &Message) -> Sender {
    if matches!(message, Message::Setup(_)) { Sender::Client } else { Sender::Server }
}

#[test]
fn layouts_match_the_tables() {
    let request = Request {
        priority: Some(Priority::High),
        timestamp: Some(NtpTimestamp(0x1122_3344_5566_7788)),
        duration: Some(20),
        text: Some("hi".into()),
    };
    let taken = Taken {
        expects_ack: true,
        address: "a@b".into(),
        nick_name: Some("Al".into()),
        participants: Some(3),
        privacy: true,
        anonymous_identity: Some("x".into()),
        sequence: Some(9),
        ssrc: None,
    };
    let connect = Connect {
        session_type: SessionType::CHAT,
        indications: Indications::MODERATOR_ROLE,
        session_identity: Some("s".into()),
        invited: vec!["p".into(), "q".into()],
        subject: Some("hi".into()),
        restricted: Some(true),
        media_streams: Some(vec![true, false]),
        ..Connect::default()
    };
    let setup = Setup {
        session_type: SessionType::ADHOC,
        indications: Indications::DISPATCH,
        uri: Some("g".into()),
        bit_map: Some(vec![0xa0]),
    };
    let status = QueueStatus { priority: Priority::High, position: QueuePosition::NotQueued };
    let cases: [(Message, u8, &[u8]); 16] = [
        (Message::Request(request), 0, b"\x66\x02\0\x02\x67\x08\x11\x22\x33\x44\x55\x66\x77\x88\x6e\x02\0\x14\x6f\x02hi\0\0"),
        (
            Message::Granted(Granted { stop_talking: 30, participants: Some(3), alert_margin: Some(5) }),
            1,
            b"\x65\x02\0\x1e\x64\x02\0\x03\x68\x02\0\x05",
        ),
        (Message::Deny(Deny { reason: DenyReason::RECEIVE_ONLY, phrase: "no!".into() }), 3, b"\x05\x03no!\0\0\0"),
        (Message::Release { last: Some(SequenceNumber(0x1234)) }, 4, b"\x12\x34\0\0"),
        (Message::Release { last: None }, 4, b"\0\0\x80\0"),
        (Message::Idle { sequence: Some(7) }, 5, b"\x70\x02\0\x07"),
        (
            Message::Taken(taken),
            18,
            b"\xff\xff\xff\xff\x01\x03a@b\x02\x02Al\0\0\0\x64\x02\0\x03\x69\x02\0\x01\x6a\x01x\x70\x02\0\x09\0",
        ),
        (Message::Revoke(Revoke { reason: RevokeReason::TOO_LONG, retry_after: 8 }), 6, b"\0\x02\0\x08"),
        (Message::Acknowledgement(Acknowledgement { subtype: 15, reason: AckReason::BUSY }), 7, b"\x78\x01\0\0"),
        (Message::QueueStatusRequest, 8, b""),
        (Message::QueueStatus(status), 9, b"\x02\xff\xfe\0"),
        (Message::Disconnect { reason: Some("bye".into()) }, 11, b"\x6d\x03bye\0\0\0"),
        (
            Message::Connect(Box::new(connect)),
            15,
            b"\x24\x80\x04\x02\x01\x01s\x01\x01p\x01\x01q\x02\x02hi\0\0\0\x6b\x02\0\x01\x6c\x02\x01\0",
        ),
        (Message::StillAlive, 16, b""),
        (Message::StillAliveAck, 17, b""),
        (Message::Setup(setup), 18, b"\x02\0\x02\x40\x01\x01g\0\x71\x01\xa0\0"),
    ];
    for (message, subtype, data) in cases {
        let expected = packet(subtype, data);
        assert_eq!(message.encode(SSRC, Dialect::Mbcp), expected, "{message:?}");
        assert_eq!(read(&expected, sender(&message)), [Ok(message)]);
    }
}

#[test]
fn tbcp_omits_later_fields_and_counts_the_queue_from_one() {
    let tbcp = |message: Message| message.encode(SSRC, Dialect::Tbcp)[12..].to_vec();
    let status = |position| Message::QueueStatus(QueueStatus { priority: Priority::Normal, position });
    assert_eq!(tbcp(status(QueuePosition::Behind(0))), [1, 0, 1, 0]);
    assert_eq!(tbcp(status(QueuePosition::NotQueued)), [1, 0, 0, 0]);
    let granted = Granted { stop_talking: 30, participants: None, alert_margin: Some(5) };
    assert_eq!(tbcp(Message::Granted(granted)), [101, 2, 0, 30]);
    let taken = Taken {
        address: "ab".into(),
        privacy: true,
        anonymous_identity: Some("x".into()),
        ..Taken::default()
    };
    assert_eq!(tbcp(Message::Taken(taken)), b"\xff\xff\xff\xff\x01\x02ab\x02\0\0\0");
    assert_eq!(tbcp(Message::Disconnect { reason: Some("bye".into()) }), []);
}

#[test]
fn still_alive_may_claim_a_word_that_it_lacks() {
    let mut short = packet(16, b"");
    short[3] = 3;
    assert_eq!(read(&short, Sender::Client), [Ok(Message::StillAlive)]);
    assert_eq!(read(&packet(17, &[0; 4]), Sender::Server), [Ok(Message::StillAliveAck)]);
}

#[test]
fn setup_accepts_the_other_id_for_its_bit_map() {
    let expected = Setup { bit_map: Some(vec![1, 2]), ..Setup::default() };
    assert_eq!(
        read(&packet(18, b"\0\0\0\0\x70\x02\x01\x02"), Sender::Client),
        [Ok(Message::Setup(expected))]
    );
}

#[test]
fn unknown_misshapen_and_padded_fields_are_passed_over() {
    let data = b"\xc8\x01z\0\x67\x02\0\0\0\0\x66\x02\0\x03\x6e\x40";
    let expected = Request { priority: Some(Priority::Preemptive), ..Request::default() };
    assert_eq!(read(&packet(0, data), Sender::Client), [Ok(Message::Request(expected))]);
    let reserved_priority = packet(0, b"\x66\x02\0\x09");
    assert_eq!(read(&reserved_priority, Sender::Client), [Ok(Message::Request(Request::default()))]);
}

#[test]
fn one_bad_packet_does_not_hide_its_neighbours() {
    let receiver_report = [0x80, 201, 0, 1, 0, 0, 0, 1];
    let datagram = [&receiver_report[..], &packet(30, b""), &packet(4, b""), &packet(8, b"")].concat();
    let expected =
        [Err(Error::UnknownSubtype(30)), Err(Error::Incomplete(4)), Ok(Message::QueueStatusRequest)];
    assert_eq!(read(&datagram, Sender::Client), expected);
}

#[test]
fn long_text_is_cut_at_a_character() {
    let long = Message::Disconnect { reason: Some("é".repeat(200)) }.encode(SSRC, Dialect::Mbcp);
    assert_eq!(read(&long, Sender::Server), [Ok(Message::Disconnect { reason: Some("é".repeat(127)) })]);
}

fn text() -> impl Strategy<Value = String> {
    "(?s).{0,60}"
}

fn priority() -> impl Strategy<Value = Priority> {
    prop::sample::select(vec![Priority::Normal, Priority::High, Priority::Preemptive])
}

fn connect() -> impl Strategy<Value = Connect> {
    let items = prop::array::uniform8(option::of(text()));
    (
        any::<(u8, u8)>(),
        items,
        prop::collection::vec(text(), 0..4),
        any::<(Option<u16>, Option<bool>, Option<Vec<bool>>)>(),
    )
        .prop_map(
            |((kind, bits), [a, b, c, d, e, g, h, i], invited, (participants, restricted, media_streams))| {
                Connect {
                    session_type: SessionType(kind),
                    indications: Indications(bits),
                    inviter: a,
                    inviter_nick_name: b,
                    session_identity: c,
                    group_name: d,
                    group_identity: e,
                    invited,
                    alert_info: g,
                    call_info: h,
                    subject: i,
                    participants,
                    restricted,
                    media_streams,
                }
            },
        )
}

fn message() -> impl Strategy<Value = Message> {
    let position = prop_oneof![
        (0..65534u16).prop_map(QueuePosition::Behind),
        Just(QueuePosition::NotQueued),
        Just(QueuePosition::Undisclosed)
    ];
    prop_oneof![
        (option::of(priority()), any::<(Option<u64>, Option<u16>)>(), option::of(text())).prop_map(
            |(priority, (time, duration), text)| {
                Message::Request(Request { priority, timestamp: time.map(NtpTimestamp), duration, text })
            }
        ),
        any::<(u16, Option<u16>, Option<u16>)>().prop_map(|(stop_talking, participants, alert_margin)| {
            Message::Granted(Granted { stop_talking, participants, alert_margin })
        }),
        (any::<u8>(), text())
            .prop_map(|(code, phrase)| Message::Deny(Deny { reason: DenyReason(code), phrase })),
        any::<Option<u16>>().prop_map(|last| Message::Release { last: last.map(SequenceNumber) }),
        any::<Option<u16>>().prop_map(|sequence| Message::Idle { sequence }),
        (
            option::of(0..u32::MAX),
            text(),
            option::of(text()),
            option::of(text()),
            any::<(bool, Option<u16>, bool, Option<u16>)>()
        )
            .prop_map(
                |(
                    ssrc,
                    address,
                    nick_name,
                    anonymous_identity,
                    (expects_ack, participants, privacy, sequence),
                )| {
                    let ssrc = ssrc.map(Ssrc);
                    Message::Taken(Taken {
                        expects_ack,
                        ssrc,
                        address,
                        nick_name: nick_name.filter(|name| !name.is_empty()),
                        participants,
                        privacy,
                        anonymous_identity,
                        sequence,
                    })
                }
            ),
        (0..8u16, any::<u16>()).prop_map(|(code, seconds)| {
            Message::Revoke(Revoke {
                reason: RevokeReason(code),
                retry_after: if code == 2 { seconds } else { 0 },
            })
        }),
        (0..32u8, 0..2048u16).prop_map(|(subtype, code)| Message::Acknowledgement(Acknowledgement {
            subtype,
            reason: AckReason(code)
        })),
        (priority(), position)
            .prop_map(|(priority, position)| Message::QueueStatus(QueueStatus { priority, position })),
        option::of(text()).prop_map(|reason| Message::Disconnect { reason }),
        connect().prop_map(|connect| Message::Connect(Box::new(connect))),
        (any::<(u8, u8, Option<Vec<u8>>)>(), option::of(text())).prop_map(|((kind, bits, bit_map), uri)| {
            Message::Setup(Setup {
                session_type: SessionType(kind),
                indications: Indications(bits),
                uri,
                bit_map,
            })
        }),
        prop::sample::select(vec![Message::QueueStatusRequest, Message::StillAlive, Message::StillAliveAck]),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(65), ..ProptestConfig::default() })]

    #[test]
    fn every_message_round_trips(message in message(), ssrc: u32) {
        let bytes = message.encode(Ssrc(ssrc), Dialect::Mbcp);
        let decoded: Vec<_> = decode(&bytes, sender(&message), Dialect::Mbcp).collect();
        prop_assert_eq!(decoded, [Ok((Ssrc(ssrc), message))]);
    }

    #[test]
    fn what_tbcp_keeps_of_a_message_round_trips(message in message()) {
        let bytes = message.encode(SSRC, Dialect::Tbcp);
        let (_, kept) = decode(&bytes, sender(&message), Dialect::Tbcp).next().unwrap().unwrap();
        prop_assert_eq!(kept.subtype(), message.subtype());
        prop_assert_eq!(kept.encode(SSRC, Dialect::Tbcp), bytes);
    }

    #[test]
    fn whatever_is_read_from_damaged_bytes_can_be_written_again(
        message in message(),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
        cut in 0..8usize,
        noise: Vec<u8>,
    ) {
        let mut damaged = message.encode(SSRC, Dialect::Mbcp);
        for (index, octet) in damage {
            *index.get_mut(&mut damaged) = octet;
        }
        let any_data = packet(message.subtype(), &noise[..noise.len() / 4 * 4]);
        for bytes in [&damaged[..], &damaged[..damaged.len() - cut], &noise, &any_data] {
            for from in [Sender::Client, Sender::Server] {
                for message in read(bytes, from).into_iter().flatten() {
                    let again = read(&message.encode(SSRC, Dialect::Mbcp), from);
                    prop_assert!(matches!(&again[..], [Ok(again)] if again.subtype() == message.subtype()));
                }
            }
        }
    }
}
