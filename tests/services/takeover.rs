//! A controlling instance is killed, stopped or frozen, and the other takes its sessions over.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use talkburst_wire::mbcp::{Message, Priority};

use crate::recovery::talker_and_queue;
use crate::support::*;

fn owner(server: &Server) -> (usize, usize) {
    server.holder(CONTROLLING, "talkburst_sessions")
}

/// Each packet must reach each listener until `successor` has a session. It then says who talks.
fn talk_until_owned_by(successor: &Service, talker: &mut Peer, listeners: [&Peer; 2]) {
    eventually("it took over", || {
        let packets = talker.talk(1);
        listeners.iter().for_each(|listener| listener.hears(&packets));
        successor.metric("talkburst_participants", "") >= 3
    });
    listeners.iter().for_each(|listener| drop(listener.expect_taken()));
}

#[test]
fn a_call_survives_a_killed_owner_and_then_a_stopped_one() {
    let mut server = Server::cluster();
    let [mut ann, mut bob, cy] = talker_and_queue(&server);
    let (before, (first, second)) = (server.show("crew"), owner(&server));

    server.services[first].process.kill();
    talk_until_owned_by(&server.services[second], &mut ann, [&bob, &cy]);
    let after = server.show("crew");
    assert_eq!((after.id, after.floors, after.participant_count), (before.id, before.floors, 3));

    server.services[first].restart();
    cy.request(Priority::Normal);
    cy.expect_queued(1);
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
    cy.expect_queued(0);
    eventually("it was back", || {
        let packets = bob.talk(1);
        [&ann, &cy].iter().for_each(|listener| listener.hears(&packets));
        server.services[first].get("/readyz").ends_with("\nready\n")
    });

    server.services[second].process.signal(Signal::SIGTERM);
    talk_until_owned_by(&server.services[first], &mut bob, [&ann, &cy]);
    assert!(!server.services.remove(second).process.finish().stderr.contains("without handing over"));
    bob.release();
    while !matches!(cy.next(), Message::Granted(_)) {}
    Peer::new("di", QUEUING).join(&server, "crew").unwrap();
}

#[test]
fn a_burst_that_is_taken_over_ends_by_its_own_timers_and_the_session_outlives_them_all() {
    let mut server = Server::cluster();
    server.cli("session create crew --idle-repeats 0 --timer t2=8s --timer t4=2s --timer t1=6s --timer t8=60s --timer t3=60s --timer t20=6s").ok();
    let [mut ann, mut bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    ann.take_floor(&[&bob, &cy]);
    bob.request(Priority::Normal);
    bob.expect_queued(0);
    let stored = || server.redis.as_ref().unwrap().cli(&["HGET", "talkburst:{crew}:session", "floors"]);
    eventually("the queue was in Redis", || stored().contains(r#""queue":[{"participant":2"#));
    let (first, second) = owner(&server);
    server.services[first].process.kill();
    talk_until_owned_by(&server.services[second], &mut ann, [&bob, &cy]);
    eventually("T2 ran out", || {
        let packets = ann.talk(1);
        [&bob, &cy].iter().for_each(|listener| listener.hears(&packets));
        server.show("crew").floors[0].state() == talkburst_client::v1::floor::State::PendingRevoke
    });
    ann.expect_revoke(2);
    ann.release();
    bob.expect_granted(&[&cy]);
    cy.hears(&bob.talk(5));
    // T1 ends that burst, and then T4 passes.
    cy.expect_idle();
    std::thread::sleep(Duration::from_secs(3));
    cy.take_floor(&[]);
}

#[test]
fn a_frozen_owner_that_wakes_up_changes_nothing_and_ends() {
    let mut server = Server::cluster();
    let [mut ann, mut bob, cy] = talker_and_queue(&server);
    let (first, second) = owner(&server);
    server.cli("group create old").ok();
    server.services[first].process.signal(Signal::SIGSTOP);
    talk_until_owned_by(&server.services[second], &mut ann, [&bob, &cy]);
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
    for words in ["group delete old", "group create new"] {
        server.cli(words).ok();
    }
    // A broken connection is what has an owner write everything back.
    let frozen = server.services.remove(first).process;
    let redis = server.redis.as_ref().unwrap();
    redis.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    frozen.signal(Signal::SIGCONT);
    frozen.finish().fails_with("another instance has taken over");
    assert_eq!(redis.cli(&["HKEYS", "talkburst:{directory}:groups"]).trim(), "new");
    cy.hears(&bob.talk(5));
    cy.expect_nothing();
}

#[test]
fn a_frozen_owner_does_not_bring_an_ended_session_back() {
    let mut server = Server::cluster();
    let [mut ann, bob, cy] = talker_and_queue(&server);
    let (first, second) = owner(&server);
    server.services[first].process.signal(Signal::SIGSTOP);
    talk_until_owned_by(&server.services[second], &mut ann, [&bob, &cy]);
    server.cli("session release crew").ok();
    let frozen = server.services.remove(first).process;
    let redis = server.redis.as_ref().unwrap();
    redis.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    frozen.signal(Signal::SIGCONT);
    frozen.finish().fails_with("another instance has taken over");
    assert_eq!(redis.cli(&["SMEMBERS", "talkburst:sessions"]).trim(), "");
    server.cli("session show crew").fails_with("there is no session");
}

#[test]
fn an_empty_or_old_redis_deposes_nobody_and_brings_no_session_back() {
    let mut server = Server::cluster();
    let [mut ann, bob, cy] = talker_and_queue(&server);
    let (first, second) = owner(&server);
    let names = |server: &Server| server.redis.as_ref().unwrap().cli(&["SMEMBERS", "talkburst:sessions"]);
    let mut talk = || {
        let packets = ann.talk(1);
        [&bob, &cy].iter().for_each(|listener| listener.hears(&packets));
        true
    };
    server.redis.as_mut().unwrap().stop();
    // Longer than one instance would bear the other's silence.
    let outage = Instant::now();
    eventually("that time had passed", || talk() && outage.elapsed() > Duration::from_secs(2));
    server.redis.as_mut().unwrap().restart();
    eventually("it was written back", || talk() && names(&server).trim() == "crew");

    server.create("over", "");
    server.redis.as_ref().unwrap().cli(&["SAVE"]);
    server.cli("session release over").ok();
    server.redis.as_mut().unwrap().restart();
    eventually("the ended session was cleared", || talk() && names(&server).trim() == "crew");
    assert_eq!(owner(&server), (first, second));

    server.services[first].process.kill();
    talk_until_owned_by(&server.services[second], &mut ann, [&bob, &cy]);
    assert_eq!(server.cli("session list").ok().lines().count(), 2);
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
}

#[test]
fn an_instance_that_joins_others_does_not_load_the_directory_file_again() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/directory.toml");
    let mut server = Server::cluster_with(&[], &["--directory", file]);
    server.cli("group delete fleet").ok();
    let before = server.cli("group list").ok();
    assert_has(&before, "crew");
    server.services[CONTROLLING].restart();
    server.wait_for_nodes();
    assert_eq!(server.cli("group list").ok(), before);
}

#[test]
fn an_owner_that_is_cut_off_from_redis_learns_from_the_relay_that_it_is_replaced() {
    let mut server = Server::cluster();
    let [mut ann, bob, cy] = talker_and_queue(&server);
    let (first, second) = owner(&server);
    // Its connection is closed, and no other is taken in its place.
    let redis = server.redis.as_ref().unwrap();
    redis.cli(&["CONFIG", "SET", "requirepass", "changed"]);
    let sockets = server.services[first].process.tcp_addresses();
    let closed = sockets
        .iter()
        .filter(|address| redis.cli(&["-a", "changed", "CLIENT", "KILL", "ADDR", address]).trim() == "1");
    assert!(closed.count() > 0);
    talk_until_owned_by(&server.services[second], &mut ann, [&bob, &cy]);
    server.services.remove(first).process.finish().fails_with("taken over the relay");
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
}
