//! RTCP.

use talkburst_wire::rtcp::{self, ReportBlock, SenderInfo};
use talkburst_wire::{NtpTimestamp, rtp};

use crate::support::*;

/// The next RTCP report on a peer's floor port.
fn next_report(peer: &Peer) -> (Vec<u8>, Option<SenderInfo>, Vec<ReportBlock>) {
    loop {
        let datagram = receive(&peer.floor);
        if let Some(Ok(rtcp::Packet::Report(report))) = rtcp::packets(&datagram).next() {
            return (datagram.clone(), report.sender, report.blocks().collect());
        }
    }
}

fn has_no_report(peer: &Peer) -> bool {
    peer.floor.set_nonblocking(true).unwrap();
    let mut buffer = [0; 512];
    !std::iter::from_fn(|| peer.floor.recv(&mut buffer).ok().map(|_| buffer[1]))
        .any(|packet_type| packet_type != 204)
}

#[test]
fn the_talkers_sender_report_is_forwarded_and_no_other_report_is() {
    let server = Server::up();
    server.create("crew", "");
    let mut ann = Peer::new("ann", QUEUING);
    ann.accept(
        rpc!(
            server,
            join_session,
            JoinSessionRequest { name: "crew", user: uri("ann"), offer: ann.offer(), privacy: true }
        )
        .unwrap()
        .answer,
    );
    ann.expect_idle();
    let [bob, cy] = server.peers("crew", QUEUING, ["bob", "cy"]);
    ann.take_floor(&[]);
    let packets = ann.packets(8);
    let sent = [&packets[..3], &packets[5..]].concat();
    ann.transmit(&sent);
    bob.hears(&sent);
    let mut late = Peer::new("late", QUEUING);
    late.join(&server, "crew").unwrap();

    let info =
        SenderInfo { ntp: NtpTimestamp(0x1111_2222_3333_4444), rtp_timestamp: 7, packets: 8, octets: 264 };
    let heard = ReportBlock {
        ssrc: ann.ssrc,
        fraction_lost: 64,
        cumulative_lost: 2,
        highest_sequence: 1007,
        jitter: 80,
        last_sender_report: 0x2222_3333,
        delay_since_last_sender_report: 0,
    };
    cy.floor.send(&rtcp::write_report(cy.ssrc, Some(SenderInfo { packets: 99, ..info }), &[], "cy")).unwrap();
    cy.floor.send(&rtcp::write_report(cy.ssrc, None, &[heard], "cy")).unwrap();
    ann.floor.send(&rtcp::write_report(ann.ssrc, Some(info), &[], "ann@example.com")).unwrap();
    let (forwarded, sender, _) = next_report(&bob);
    assert_eq!(sender, Some(info));
    let (answer, _, blocks) = next_report(&ann);
    assert_eq!(
        (blocks[0].ssrc, blocks[0].cumulative_lost, blocks[0].last_sender_report),
        (ann.ssrc, 2, 0x2222_3333)
    );
    let frames = dissect(&[forwarded, answer]);
    assert_has(&frames[0], "Text: sip:anonymous-1@anonymous.invalid");
    assert_has(&frames[1], "Cumulative number of packets lost: 2");
    assert!(
        frames.iter().all(|frame| frame.contains("length check: OK") && !frame.contains("ann@")),
        "{frames:?}"
    );

    bob.floor.send(&rtcp::write_report(bob.ssrc, None, &[heard], "bob")).unwrap();
    eventually("the round trip was known", || {
        server.show("crew").participants[1].legs[0].round_trip.is_some()
    });
    assert!([&ann, &bob, &late].into_iter().all(has_no_report));
    let shown = server.cli("session show crew").ok();
    let row = |user| {
        shown
            .lines()
            .rfind(|line| line.starts_with(&uri(user)))
            .unwrap()
            .split_whitespace()
            .skip(5)
            .collect::<Vec<_>>()
    };
    assert_eq!((row("ann")[0], &row("bob")[..2]), ("25.0%/-", &["-/25.0%", "-/10.0ms"][..]));
    assert!(row("bob")[2].ends_with("ms"));
}

#[test]
fn our_clients_send_sender_and_receiver_reports() {
    let server = Server::up();
    server.create("crew", "");
    let _listener = server.listen("crew", "bob", 9);
    let mut cy = Peer::new("cy", QUEUING);
    cy.audio = "a=rtpmap:97 PCMU/8000".to_owned();
    cy.join(&server, "crew").unwrap();
    run(server.command("talk crew --user sip:ann@example.com").arg(clip("cy"))).ok();

    let info = next_report(&cy).1.unwrap();
    assert_eq!((info.packets, info.octets), (115, 115 * 160));
    let first = rtp::Packet::parse(&receive(&cy.media)).unwrap().header.timestamp;
    assert!((114 * 160..30 * 8000).contains(&info.rtp_timestamp.wrapping_sub(first)));
    eventually("the listener had reported", || {
        server.show("crew").participants[0].legs[0].round_trip.is_some()
    });
    assert_eq!(server.show("crew").participants[0].legs[0].received.unwrap().packets_lost, 0);
}
