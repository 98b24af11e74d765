//! Floor control and forwarding, through the running services.

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use talkburst_wire::NtpTimestamp;
use talkburst_wire::mbcp::{Dialect, Message, Priority, Request};

use crate::support::*;

fn one_talks_and_the_others_hear(server: &Server) {
    server.create("crew", "");
    let [mut ann, bob, cy] = server.peers("crew", "multimedia=1", ["ann", "bob", "cy"]);
    let granted = ann.take_floor(&[&bob]);
    assert_eq!((granted.stop_talking, granted.participants), (30, Some(3)));
    assert_eq!(cy.expect_taken().ssrc, Some(ann.ssrc));
    bob.request(Priority::Normal);
    bob.expect_deny(1);
    let packets = ann.talk(50);
    ann.release();
    for listener in [&bob, &cy] {
        listener.hears(&packets);
        listener.expect_idle();
    }
    ann.expect_idle();
    ann.heard_nothing_more();
}

#[test]
fn a_burst_reaches_everyone_else() {
    one_talks_and_the_others_hear(&Server::up());
}

#[test]
fn the_portable_path_forwards_alike() {
    one_talks_and_the_others_hear(&Server::up_with(&["--io", "portable", "--workers", "3"]));
}

#[test]
fn the_queue_goes_by_priority_then_time_stamp() {
    let server = Server::up();
    server.create("crew", "");
    let peers = server.peers("crew", &format!("{QUEUING};timestamp=1"), ["ann", "late", "early", "urgent"]);
    let [ann, late, early, urgent] = &peers;
    ann.take_floor(&[late, early, urgent]);
    let stamped =
        |time| Message::Request(Request { timestamp: Some(NtpTimestamp(time)), ..Request::default() });
    late.send(&stamped(2000));
    late.expect_queued(0);
    early.send(&stamped(1000));
    early.expect_queued(0);
    late.expect_queued(1);
    urgent.request(Priority::High);
    urgent.expect_queued(0);
    early.expect_queued(1);
    late.expect_queued(2);
    assert_has(&server.cli("session show crew").ok(), "queue 1: sip:urgent@example.com (high)");

    ann.release_at_once();
    urgent.expect_granted(&[ann, early, late]);
    early.expect_queued(0);
    late.expect_queued(1);
}

#[test]
fn a_preemptor_waits_for_the_talkers_last_packet() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    bob.request(Priority::Preemptive);
    ann.expect_revoke(4);
    bob.expect_queued(0);
    bob.hears(&ann.talk(3));
    ann.release();
    bob.expect_granted(&[&ann]);
}

#[test]
fn a_long_burst_is_revoked_and_penalised() {
    let server = Server::up();
    server.create("crew", "--timer t2=100ms --timer t3=100ms --timer t9=30s");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    bob.hears(&ann.talk(1));
    assert_eq!(next!(ann, Message::Revoke(revoke) => (revoke.reason.0, revoke.retry_after)), (2, 31));
    bob.expect_idle();
    ann.request(Priority::Normal);
    ann.expect_deny(4);
}

#[test]
fn an_operator_revokes_the_floor() {
    let server = Server::up();
    server.create("crew", "");
    let [ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    server.cli("session revoke crew").fails_with("nobody has the floor");
    ann.take_floor(&[&bob]);
    bob.request(Priority::Normal);
    bob.expect_queued(0);
    assert_has(&server.cli("session revoke crew").ok(), "sip:ann@example.com is told to stop");
    ann.expect_revoke(255);
    ann.release_at_once();
    bob.expect_granted(&[&ann]);

    let retried = rpc!(server, revoke_floor, RevokeFloorRequest { name: "crew", burst: 1u64 }).unwrap();
    assert!(!retried.revoked);
    bob.expect_nothing();
}

#[test]
fn a_private_talker_is_anonymous_to_listeners() {
    let server = Server::up();
    server.create("crew", "");
    let mut ann = Peer::new("ann", QUEUING);
    std::fs::write(server.path("offer"), ann.offer()).unwrap();
    ann.accept(
        server.cli("session join crew --user sip:ann@example.com --nick Annie --privacy --offer offer").ok(),
    );
    ann.expect_idle();
    let listeners =
        [("bob", QUEUING), ("cy", "queuing=0")].map(|(user, mode)| server.peers("crew", mode, [user]));
    ann.take_floor(&[]);
    for [listener] in &listeners {
        let taken = String::from_utf8_lossy(&receive(&listener.floor)).to_lowercase();
        assert!(taken.contains("sip:anonymous-1@anonymous.invalid") && !taken.contains("ann"), "{taken}");
    }
}

#[test]
fn strangers_and_noise_are_dropped_and_counted() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    let (stranger, mut random) = (socket(), SmallRng::seed_from_u64(1));
    let request = Message::Request(Request::default()).encode(bob.ssrc, Dialect::Mbcp);
    stranger.send_to(&request, bob.floor.peer_addr().unwrap()).unwrap();
    for size in 0..100 {
        let noise: Vec<u8> = (0..size).map(|_| random.random::<u8>() & 0x7f).collect();
        bob.floor.send(&noise).unwrap();
        bob.media.send(&noise).unwrap();
    }
    bob.expect_nothing();
    ann.take_floor(&[&bob]);

    stranger.send_to(&ann.packets(1)[0], ann.relay()).unwrap();
    let oversized = [ann.packets(1).remove(0), vec![0; 5000]].concat();
    ann.transmit(&[oversized]);
    bob.talk(2);
    bob.expect_revoke(3);
    bob.hears(&ann.talk(1));
    ann.heard_nothing_more();
    let counts =
        ["unknown_source", "malformed", "too_large", "no_permission"].map(|reason| server.dropped(reason));
    assert_eq!(counts, [2, 200, 1, 2]);
}

#[test]
fn a_talker_that_moves_keeps_the_floor() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    let old = std::mem::replace(&mut ann.media, socket());
    ann.floor = socket();
    ann.update(&server, "crew").unwrap();
    old.send(&ann.packets(1)[0]).unwrap();
    bob.hears(&ann.talk(3));
    ann.release();
    ann.expect_idle();
}
