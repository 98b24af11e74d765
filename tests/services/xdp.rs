//! The AF_XDP send path. The receivers' kernel checks each checksum, since a frame from it arrives unverified.

use std::net::Ipv4Addr;
use std::process::Command;

use talkburst_wire::mbcp::Message;

use crate::support::*;

fn by_xdp(server: &Server) -> u64 {
    server.services[0].metric("talkburst_relay_packets_by_xdp_total", "")
}

#[track_caller]
fn far_ip(words: &str) {
    run(Command::new("ip").args(words.split(' '))).ok();
}

/// Talks until a packet has gone by AF_XDP. None may be lost or out of order on the way there.
#[track_caller]
fn talk_until_by_xdp(server: &Server, talker: &mut Peer, listener: &Peer) {
    let before = by_xdp(server);
    eventually("it went by AF_XDP", || {
        listener.hears(&talker.talk(3));
        by_xdp(server) > before
    });
}

#[test]
fn where_it_cannot_work_the_relay_says_why_and_uses_sockets() {
    let server = Server::up_with(&["--io", "xdp"]);
    assert_has(&server.services[0].process.printed(), "not by AF_XDP: no Ethernet interface has 127.");
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    bob.hears(&ann.talk(3));
}

#[test]
#[ignore = "scripts/test-paths runs it"]
fn speech_arrives_over_both_ip_versions_with_and_without_srtp() {
    for (is_v6, srtp) in [(false, true), (true, false), (true, true)] {
        let server = Server::near(near_address(is_v6), &[]);
        server.create("crew", "");
        let listener = server
            .spawn(&format!("listen crew --user sip:bob@example.com --out bob --count 1 --srtp={srtp}"));
        listener.wait_for("listening to");
        server.cli(&format!("talk crew --user sip:ann@example.com {}", clip("cy").display())).ok();
        let (printed, count) = (listener.finish().ok(), by_xdp(&server));
        assert!(
            printed.contains(" 0 lost") && count > 50,
            "IPv6 {is_v6}, SRTP {srtp}: {count} by AF_XDP; {printed}"
        );
        let heard = server.path("bob").read_dir().unwrap().next().unwrap().unwrap().path();
        assert_same_sound(&decode(&heard), &decode(&clip("cy")), "by AF_XDP");
    }
}

#[test]
#[ignore = "scripts/test-paths runs it"]
fn datagrams_of_every_length_keep_their_order_with_those_that_take_a_socket_and_with_floor_messages() {
    let server = Server::near(near_address(false), &["--leg-packets", "100000"]);
    server.create("crew", "");
    let [mut ann] = server.peers("crew", QUEUING, ["ann"]);
    // With one port for everything, its socket shows the order.
    let mut bob = Peer::new("bob", QUEUING);
    bob.floor = bob.media.try_clone().unwrap();
    let joined =
        rpc!(server, join_session, JoinSessionRequest { name: "crew", user: &bob.user, offer: bob.offer() });
    joined.map(|_| bob.expect_idle()).unwrap();
    ann.take_floor(&[&bob]);
    talk_until_by_xdp(&server, &mut ann, &bob);
    for length in (13..1300).step_by(3) {
        let mut packets = ann.packets(3);
        packets
            .iter_mut()
            .zip([length, 3000, length + 1])
            .for_each(|(packet, length)| packet.resize_with(length, rand::random));
        ann.transmit(&packets);
        bob.hears(&packets);
    }
    let last = ann.talk(20);
    ann.release();
    bob.hears(&last);
    assert!(matches!(bob.next(), Message::Idle { .. }) && by_xdp(&server) > 700);
}

#[test]
#[ignore = "scripts/test-paths runs it"]
fn it_follows_the_kernel_s_routes_and_neighbours() {
    let server = Server::near(near_address(false), &[]);
    let (beyond, router) = (Ipv4Addr::new(10, 80, 0, 1), "10.79.0.2");
    far_ip(&format!("address replace {router}/16 dev far"));
    far_ip(&format!("address replace {beyond}/32 dev lo"));
    near_ip(&format!("route replace {beyond} via {router}"));
    server.create("crew", "");
    let ([mut ann], mut bob) = (server.peers("crew", QUEUING, ["ann"]), Peer::at("bob", QUEUING, beyond));
    bob.join(&server, "crew").map(|()| bob.expect_idle()).unwrap();
    ann.take_floor(&[&bob]);
    talk_until_by_xdp(&server, &mut ann, &bob);

    let changes = [
        (
            format!("neighbour replace {router} lladdr 02:00:00:00:00:09 dev near"),
            format!("neighbour delete {router} dev near"),
        ),
        (format!("route replace unreachable {beyond}"), format!("route replace {beyond} via {router}")),
    ];
    for (harm, cure) in changes {
        let mut is_heard = || {
            bob.media.set_read_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
            let (packets, mut buffer) = (ann.talk(1), [0; 64]);
            std::iter::from_fn(|| {
                bob.media.recv(&mut buffer).ok().map(|length| buffer[..length] == packets[0])
            })
            .any(|is_it| is_it)
        };
        near_ip(&harm);
        eventually("it went astray", || !is_heard() && !is_heard());
        near_ip(&cure);
        eventually("it arrived again", is_heard);
        bob.media.set_read_timeout(Some(PATIENCE)).unwrap();
        talk_until_by_xdp(&server, &mut ann, &bob);
    }
}
