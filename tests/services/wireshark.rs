//! Wireshark's dissector reads each PoC 1.0 message with the values that were put in.

use std::time::Duration;

use talkburst_wire::mbcp::*;
use talkburst_wire::{NtpTimestamp, SequenceNumber, Ssrc};

use crate::support::*;

fn assert_dissected(cases: &[(Vec<u8>, &[&str])]) {
    let datagrams: Vec<_> = cases.iter().map(|case| case.0.clone()).collect();
    for (frame, (_, fields)) in dissect(&datagrams).iter().zip(cases) {
        assert!(!frame.contains("Malformed") && frame.contains("length check: OK"), "{frame}");
        fields.iter().for_each(|field| assert_has(frame, field));
    }
}

#[test]
fn the_servers_messages_as_a_poc_1_client_gets_them() {
    let server = Server::up();
    server.create("crew", "--timer t2=17s");
    let mut ann = Peer::new("ann", "queuing=1");
    ann.ssrc = Ssrc(305_419_896);
    std::fs::write(server.path("offer"), ann.offer()).unwrap();
    ann.accept(server.cli("session join crew --user sip:ann@example.com --nick Annie --offer offer").ok());
    let next = |peer: &Peer| receive(&peer.floor);
    let mut cases: Vec<(Vec<u8>, &[&str])> = vec![(next(&ann), &["Talk Burst Idle"])];
    ann.request(Priority::Normal);
    cases.push((
        next(&ann),
        &["Talk Burst Deny", "Only one participant in the group (3)", "Phrase: Only one Participant"],
    ));

    let [bob] = server.peers("crew", "queuing=1;tb_priority=3", ["bob"]);
    ann.request(Priority::Normal);
    cases.push((
        next(&ann),
        &["Talk Burst Granted", "Stop talking timer: 17 seconds", "Number of participants: 2"],
    ));
    let taken = &[
        "Talk Burst Taken (no ack expected)",
        "305419896",
        "SIP URI: sip:ann@example.com",
        "Name: Annie",
        "participants: 2",
    ];
    cases.push((next(&bob), taken));
    bob.request(Priority::Preemptive);
    cases.push((next(&ann), &["Talk Burst Revoke", "Talk burst pre-empted (4)"]));
    cases.push((
        next(&bob),
        &["Queue Status Response", "Pre-emptive priority (3)", "Position (number of clients ahead): 1"],
    ));
    ann.release_at_once();
    cases.push((next(&ann), &["Talk Burst Taken", "SIP URI: sip:bob@example.com"]));
    assert_dissected(&cases);
}

#[test]
fn every_other_message() {
    let encode = |message: Message| message.encode(Ssrc(7), Dialect::Tbcp);
    let timestamp = Some(NtpTimestamp::from_unix(Duration::from_secs(1_700_000_000)));
    let request = Request { priority: Some(Priority::High), timestamp, ..Request::default() };
    let taken = Taken {
        expects_ack: true,
        address: "tel:+1555".into(),
        nick_name: Some("Cy".into()),
        ..Taken::default()
    };
    let connect = Connect {
        inviter: Some("sip:ann@example.com".into()),
        inviter_nick_name: Some("Ann".into()),
        session_identity: Some("sip:s1@example.com".into()),
        group_name: Some("Crew".into()),
        group_identity: Some("sip:crew@example.com".into()),
        session_type: SessionType::PREARRANGED,
        ..Connect::default()
    };
    let connected = &[
        "TBCP Connect",
        "Identity of inviting client: sip:ann@example.com",
        "Nick name of inviting client: Ann",
        "Session identity: sip:s1@example.com",
        "Group Name: Crew",
        "Group identity: sip:crew@example.com",
        "Session type: Pre-arranged (3)",
    ];
    assert_dissected(&[
        (
            encode(Message::Request(request)),
            &["Talk Burst Request", "High priority (2)", "Nov 14, 2023 22:13:20"],
        ),
        (
            encode(Message::Release { last: Some(SequenceNumber(65_530)) }),
            &["Talk Burst Release", "last RTP packet: 65530", "field: 0x0"],
        ),
        (
            encode(Message::Release { last: None }),
            &["Talk Burst Release", "Ignore sequence number field: 0x1"],
        ),
        (encode(Message::Taken(taken)), &["Taken (ack expected)", "SIP URI: tel:+1555", "Name: Cy"]),
        (
            encode(Message::Revoke(Revoke { reason: RevokeReason::TOO_LONG, retry_after: 8 })),
            &["too long (2)", "can request (seconds): 8"],
        ),
        (
            encode(Message::Acknowledgement(Acknowledgement { subtype: 15, reason: AckReason::BUSY })),
            &["Talk Burst Acknowledgement", "TBCP Connect (15)", "Busy (1)"],
        ),
        (encode(Message::QueueStatusRequest), &["Queue Status Request"]),
        (encode(Message::Disconnect { reason: None }), &["TBCP Disconnect"]),
        (encode(Message::Connect(Box::new(connect))), connected),
    ]);
}
