//! MOD messages (10.4).

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use talkburst_wire::mbcp::moderation::{Message, Place, User, decode};
use talkburst_wire::mbcp::{Deny, DenyReason, Priority, Request, Revoke, RevokeReason, Sender};
use talkburst_wire::{NtpTimestamp, Ssrc};

fn packet(subtype: u8, data: &[u8]) -> Vec<u8> {
    [&[0x80 | subtype, 204, 0, 2 + data.len() as u8 / 4, 0, 0, 0, 7], &b"PoC2"[..], data].concat()
}

fn read(bytes: &[u8], from: Sender) -> Vec<Message> {
    decode(bytes, from).flatten().collect()
}

fn high(address: &str, nick_name: Option<&str>, ahead: u16) -> Place {
    let user = User { address: address.into(), nick_name: nick_name.map(Into::into) };
    Place { user, priority: Priority::High, ahead: Some(ahead) }
}

#[test]
fn the_layouts_are_those_of_tables_23_to_32() {
    let (place, user) = (high("a:b", Some("N"), 258), high("a:b", Some("N"), 0).user);
    let request = Request { priority: Some(Priority::High), duration: Some(9), ..Request::default() };
    let deny = Deny { reason: DenyReason(1), phrase: "no".into() };
    let cases: [(Message, u8, &[u8]); 10] = [
        (
            Message::Request(None, user.clone(), request),
            1,
            b"\xff\xff\xff\xff\x01\x03a:b\x02\x01N\x66\x02\0\x02\x6e\x02\0\x09",
        ),
        (Message::RequestConfirm(place.clone()), 2, b"\x01\x03a:b\x02\x01N\x02\x01\x02\0"),
        (Message::Granted(place.clone()), 3, b"\x01\x03a:b\x02\x01N\x02\x01\x02\0"),
        (Message::GrantedConfirm(place.clone()), 4, b"\x01\x03a:b\x02\x01N\x02\x01\x02\0"),
        (Message::GrantedReject(user.clone(), deny), 5, b"\x01\x03a:b\x02\x01N\x01\x02no"),
        (Message::Revoke(Revoke { reason: RevokeReason::PREEMPTED, retry_after: 0 }), 6, b"\0\x04\0\0"),
        (Message::Release(user.clone()), 6, b"\x01\x03a:b\x02\x01N"),
        (Message::RevokeConfirm, 7, b""),
        (
            Message::Status(vec![high("c", None, 0), place]),
            8,
            b"\x01\x01c\x02\0\0\0\0\x02\0\0\0\x01\x03a:b\x02\x01N\x02\x01\x02\0",
        ),
        (Message::StatusConfirm(user), 9, b"\x01\x03a:b\x02\x01N"),
    ];
    for (message, subtype, data) in cases {
        assert_eq!(message.encode(Ssrc(7)), packet(subtype, data), "{message:?}");
    }
}

#[test]
fn high_priority_after_a_lone_cname_is_not_taken_for_a_name() {
    assert_eq!(
        read(&packet(3, b"\x01\x02ab\x02\0\x05\0"), Sender::Client),
        [Message::Granted(high("ab", None, 5))]
    );
    let status = packet(8, b"\x01\x02ab\x02\0\0\0\x01\x02cd\x02\0\x01\0");
    assert_eq!(
        read(&status, Sender::Client),
        [Message::Status(vec![high("ab", None, 0), high("cd", None, 1)])]
    );
}

fn user() -> impl Strategy<Value = User> {
    ("(?s).{0,60}", prop::option::of("(?s).{1,60}"))
        .prop_map(|(address, nick_name)| User { address, nick_name })
}

fn priority() -> impl Strategy<Value = Priority> {
    prop::sample::select(vec![Priority::Normal, Priority::High, Priority::Preemptive])
}

fn place() -> impl Strategy<Value = Place> {
    (user(), priority(), prop::option::of(0..u16::MAX)).prop_map(|(user, priority, ahead)| Place {
        user,
        priority,
        ahead,
    })
}

fn deny() -> impl Strategy<Value = Deny> {
    (any::<u8>(), ".{0,60}").prop_map(|(code, phrase)| Deny { reason: DenyReason(code), phrase })
}

fn message() -> impl Strategy<Value = (Message, Sender)> {
    let request =
        (prop::option::of(priority()), any::<(Option<u64>, Option<u16>)>(), prop::option::of(".{0,60}"))
            .prop_map(|(priority, (timestamp, duration), text)| Request {
                priority,
                timestamp: timestamp.map(NtpTimestamp),
                duration,
                text,
            });
    let from_server =
        prop_oneof![
            (prop::option::of(0..u32::MAX), user(), request)
                .prop_map(|(ssrc, user, request)| Message::Request(ssrc.map(Ssrc), user, request)),
            place().prop_map(Message::GrantedConfirm),
            (user(), deny()).prop_map(|(user, deny)| Message::GrantedReject(user, deny)),
            Just(Message::RevokeConfirm),
            user().prop_map(Message::StatusConfirm),
            user().prop_map(Message::Release),
        ];
    let from_client = prop_oneof![
        place().prop_map(Message::RequestConfirm),
        (user(), deny()).prop_map(|(user, deny)| Message::RequestReject(user, deny)),
        place().prop_map(Message::Granted),
        any::<u16>()
            .prop_map(|retry_after| Message::Revoke(Revoke { reason: RevokeReason::TOO_LONG, retry_after })),
        prop::collection::vec(place(), 0..5).prop_map(Message::Status),
    ];
    prop_oneof![(from_server, Just(Sender::Server)), (from_client, Just(Sender::Client))]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(104), ..ProptestConfig::default() })]

    #[test]
    fn every_message_round_trips((message, from) in message()) {
        prop_assert_eq!(read(&message.encode(Ssrc(7)), from), [message]);
    }

    #[test]
    fn whatever_is_read_from_damaged_bytes_can_be_written_again(
        (message, from) in message(),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let mut bytes = message.encode(Ssrc(7));
        damage.into_iter().for_each(|(index, octet)| *index.get_mut(&mut bytes) = octet);
        for message in read(&bytes, from) {
            prop_assert_eq!(read(&message.encode(Ssrc(7)), from).len(), 1);
        }
    }
}
