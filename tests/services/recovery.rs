//! A service or Redis goes away and comes back.

use talkburst_wire::mbcp::Priority;
use tonic::Code;

use crate::support::*;

pub fn talker_and_queue(server: &Server) -> [Peer; 3] {
    server.create("crew", "");
    let [ann, bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    ann.take_floor(&[&bob, &cy]);
    bob.request(Priority::Normal);
    bob.expect_queued(0);
    let stored = || server.redis.as_ref().unwrap().cli(&["HGET", "talkburst:{crew}:session", "floors"]);
    eventually("the queue was in Redis", || stored().contains(r#""queue":[{"participant":2"#));
    [ann, bob, cy]
}

#[test]
fn a_restarted_controlling_service_has_the_same_talker_and_queue() {
    let mut server = Server::separate();
    let [mut ann, bob, cy] = talker_and_queue(&server);
    let before = server.show("crew");
    server.services[CONTROLLING].process.kill();
    cy.hears(&ann.talk(5));
    let status = rpc!(server, get_session, GetSessionRequest { name: "crew" }).unwrap_err();
    assert_eq!(status.code(), Code::Unavailable);
    assert_has(status.message(), "cannot reach the Controlling Function");

    server.services[CONTROLLING].restart();
    eventually("it was back", || {
        ann.talk(1).len() == 1 && server.services[CONTROLLING].get("/readyz").contains("200")
    });
    [&bob, &cy].into_iter().for_each(|peer| drop(peer.expect_taken()));
    let after = server.show("crew");
    assert_eq!((after.id, after.floors, after.participant_count), (before.id, before.floors, 3));
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
}

#[test]
fn a_restarted_relay_is_rebuilt_on_the_same_ports() {
    let mut server = Server::separate();
    let [mut ann, bob, cy] = talker_and_queue(&server);
    server.services[RELAY].process.kill();
    let refusal = Peer::new("di", QUEUING).join(&server, "crew").unwrap_err();
    assert_eq!(refusal.code(), Code::Unavailable);
    assert_has(refusal.message(), "cannot reach the relay");

    server.services[RELAY].restart();
    server.wait_ready();
    [&bob, &cy].into_iter().for_each(|peer| drop(peer.expect_taken()));
    cy.hears(&ann.talk(5));
    ann.release();
    bob.expect_granted(&[&ann, &cy]);
}

#[test]
fn floor_control_goes_on_without_redis_and_the_session_is_written_back() {
    let mut server = Server::separate();
    let [ann, mut bob, cy] = talker_and_queue(&server);
    server.redis.as_mut().unwrap().stop();
    cy.request(Priority::Normal);
    cy.expect_queued(1);
    ann.release_at_once();
    bob.expect_granted(&[&ann, &cy]);
    cy.hears(&bob.talk(5));
    let mut di = Peer::new("di", QUEUING);
    let refusal = di.join(&server, "crew").unwrap_err();
    assert_eq!(refusal.code(), Code::Unavailable);
    assert_has(refusal.message(), "cannot use Redis at");
    server.cli("session release crew").fails_with("cannot use Redis at");
    assert_eq!(server.show("crew").participant_count, 3);

    server.redis.as_mut().unwrap().restart();
    eventually("a join succeeded", || di.join(&server, "crew").is_ok());
    server.services[CONTROLLING].restart();
    server.wait_ready();
    assert_eq!(server.show("crew").participant_count, 4);
}

#[test]
fn an_ended_session_leaves_nothing_behind() {
    let server = Server::separate();
    server.create("call", "--type adhoc --timer t4=1s");
    server.create("crew", "");
    let _peers =
        ["call", "crew"].map(|session| Peer::new("ann", "imp_mb_req=0").join(&server, session).unwrap());
    server.cli("session release crew").ok();
    eventually("Redis was empty", || {
        server.redis.as_ref().unwrap().cli(&["KEYS", "*"]).lines().all(|key| key.contains("instances}:"))
    });
    eventually("the relay was empty", || server.services[RELAY].metric("talkburst_relay_sessions", "") == 0);
    eventually("its owner forgot it", || server.services[CONTROLLING].metric("talkburst_sessions", "") == 0);
    assert!(
        server.services[PARTICIPATING].metric("talkburst_api_call_duration_seconds_count", "join_session")
            == 2
    );
}

#[test]
fn redis_coming_back_from_an_old_snapshot_changes_nothing() {
    let mut server = Server::separate();
    let [ann, bob, cy] = talker_and_queue(&server);
    server.redis.as_ref().unwrap().cli(&["SAVE"]);
    server.services[CONTROLLING].restart();
    server.wait_ready();
    [&bob, &cy].into_iter().for_each(|peer| drop(peer.expect_taken()));
    server.cli("session leave crew --user sip:cy@example.com").ok();
    Peer::new("di", QUEUING).join(&server, "crew").unwrap();

    server.redis.as_mut().unwrap().restart();
    ann.release_at_once();
    bob.expect_granted(&[&ann]);
    let stored = || server.redis.as_ref().unwrap().cli(&["HVALS", "talkburst:{crew}:participants"]);
    eventually("it was written back", || stored().contains("sip:di@") && !stored().contains("sip:cy@"));
}

#[test]
fn a_session_moves_when_its_server_comes_back_with_other_ports() {
    let redis = Redis::start();
    let server = Server::up_with(&["--redis", &redis.url]);
    server.create("crew", "");
    server.peers("crew", QUEUING, ["ann"]);
    drop(server);
    let server = Server::up_with(&["--redis", &redis.url, "--media-ports", "20100-20107"]);
    eventually("it had moved", || server.show("crew").participants[0].legs[0].relay_port >= 20_100);
}
