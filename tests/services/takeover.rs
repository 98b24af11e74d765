//! A second controlling instance stands by, and takes over when the leader is killed, stopped or frozen.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use talkburst_wire::mbcp::{Message, Priority};

use crate::recovery::talker_and_queue;
use crate::support::*;

/// Each packet must reach each listener until `successor` leads. It then says who talks.
fn talk_until_led_by(successor: &Service, talker: &mut Peer, listeners: [&Peer; 2]) {
    let began = Instant::now();
    eventually("it took over", || {
        let packets = talker.talk(1);
        listeners.iter().for_each(|listener| listener.hears(&packets));
        successor.get("/readyz").ends_with("\nready\n")
    });
    listeners.iter().for_each(|listener| drop(listener.expect_taken()));
    println!("floor control was back after {:.2?}", began.elapsed());
}

fn wait_for_api(server: &Server) {
    eventually("the API was back", || rpc!(server, list_sessions, ListSessionsRequest {}).is_ok());
}

#[test]
fn a_call_survives_a_killed_leader_and_then_a_stopped_one() {
    let (mut server, standby) = Server::with_standby();
    let [mut ann, mut bob, cy] = talker_and_queue(&server);
    assert_has(&standby.get("/readyz"), "waiting for its turn to lead");
    let before = server.show("crew");
    server.services[CONTROLLING].process.kill();
    talk_until_led_by(&standby, &mut ann, [&bob, &cy]);
    wait_for_api(&server);
    let after = server.show("crew");
    assert_eq!((after.id, after.floors, after.participant_count), (before.id, before.floors, 3));

    server.services[CONTROLLING].restart();
    server.services[CONTROLLING].process.wait_for("standing by");
    cy.request(Priority::Normal);
    cy.expect_queued(1);
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
    cy.expect_queued(0);
    standby.process.signal(Signal::SIGTERM);
    talk_until_led_by(&server.services[CONTROLLING], &mut bob, [&ann, &cy]);
    assert!(!standby.process.finish().stderr.contains("without handing over"));
    bob.release();
    while !matches!(cy.next(), Message::Granted(_)) {}
    wait_for_api(&server);
    Peer::new("di", QUEUING).join(&server, "crew").unwrap();
}

#[test]
fn a_stop_frees_the_lead_and_a_standby_stops_at_once() {
    let (server, standby) = Server::with_standby();
    standby.process.terminate().ok();
    server.services[CONTROLLING].process.signal(Signal::SIGTERM);
    let mark = || server.redis.as_ref().unwrap().cli(&["GET", "talkburst:leader"]);
    eventually("it had resigned", || mark().trim().ends_with(" free"));
}

#[test]
fn a_frozen_leader_that_wakes_up_changes_nothing_and_ends() {
    let (mut server, standby) = Server::with_standby();
    let [mut ann, mut bob, cy] = talker_and_queue(&server);
    server.create("over", "");
    server.cli("group create old").ok();
    let frozen = server.services.remove(CONTROLLING).process;
    frozen.signal(Signal::SIGSTOP);
    talk_until_led_by(&standby, &mut ann, [&bob, &cy]);
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
    wait_for_api(&server);
    for words in ["session release over", "group delete old", "group create new"] {
        server.cli(words).ok();
    }

    // A broken connection is what has a leader write everything back.
    let redis = server.redis.as_ref().unwrap();
    redis.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    frozen.signal(Signal::SIGCONT);
    frozen.finish().fails_with("another controlling instance has taken over");
    assert_eq!(redis.cli(&["HKEYS", "talkburst:{directory}:groups"]).trim(), "new");
    assert_eq!(redis.cli(&["SMEMBERS", "talkburst:sessions"]).trim(), "crew");
    cy.hears(&bob.talk(5));
    cy.expect_nothing();
}

#[test]
fn an_empty_or_old_redis_deposes_nobody_and_brings_no_session_back() {
    let (mut server, standby) = Server::with_standby();
    let [mut ann, bob, cy] = talker_and_queue(&server);
    let names = |server: &Server| server.redis.as_ref().unwrap().cli(&["SMEMBERS", "talkburst:sessions"]);
    server.redis.as_mut().unwrap().stop();
    // Longer than a standby would bear a leader's silence.
    let outage = Instant::now();
    while outage.elapsed() < Duration::from_secs(2) {
        let packets = ann.talk(1);
        [&bob, &cy].iter().for_each(|listener| listener.hears(&packets));
        std::thread::sleep(Duration::from_millis(20));
    }
    server.redis.as_mut().unwrap().restart();
    eventually("it was written back", || names(&server).trim() == "crew");

    server.create("over", "");
    server.redis.as_ref().unwrap().cli(&["SAVE"]);
    server.cli("session release over").ok();
    server.redis.as_mut().unwrap().restart();
    eventually("the ended session was cleared", || {
        let packets = ann.talk(1);
        [&bob, &cy].iter().for_each(|listener| listener.hears(&packets));
        names(&server).trim() == "crew"
    });
    assert_has(&standby.get("/readyz"), "waiting for its turn");

    server.services[CONTROLLING].process.kill();
    talk_until_led_by(&standby, &mut ann, [&bob, &cy]);
    wait_for_api(&server);
    assert_eq!(server.cli("session list").ok().lines().count(), 2);
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
}

#[test]
fn a_takeover_does_not_load_the_directory_file_again() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/directory.toml");
    let (mut server, standby) = Server::with_standby_as(&["--directory", file]);
    server.cli("group create new").ok();
    let before = server.cli("group list").ok();
    server.services[CONTROLLING].process.kill();
    standby.wait_ready();
    wait_for_api(&server);
    assert_eq!(server.cli("group list").ok(), before);
}

#[test]
fn a_leader_that_is_cut_off_from_redis_learns_from_the_relay_that_it_is_replaced() {
    let (mut server, standby) = Server::with_standby();
    let [mut ann, bob, cy] = talker_and_queue(&server);
    let redis = server.redis.as_ref().unwrap();
    // The leader's connection is the one that runs scripts. No other is taken in its place.
    redis.cli(&["CONFIG", "SET", "requirepass", "changed"]);
    let clients = redis.cli(&["-a", "changed", "CLIENT", "LIST"]);
    let leader =
        clients.lines().find(|line| !line.contains("cmd=get ") && !line.contains("cmd=client")).unwrap();
    redis.cli(&["-a", "changed", "CLIENT", "KILL", "ID", &leader.split(' ').next().unwrap()[3..]]);
    talk_until_led_by(&standby, &mut ann, [&bob, &cy]);
    server.services.remove(CONTROLLING).process.finish().fails_with("taken over the relay");
    wait_for_api(&server);
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
}
