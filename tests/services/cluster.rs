//! Two of each service: how sessions spread, and what our clients notice when one goes.

use nix::sys::signal::Signal;
use talkburst_client::v1::{self, AnswerMode};
use talkburst_client::{Callee, Client, Incoming, JoinOptions, Ring};
use talkburst_wire::mbcp::{AckReason, Message, Priority};

use crate::support::*;

/// Four groups, which is one of each kind, whose clients prefer different participating instances.
fn crowd(server: &Server, srtp: bool) -> Crowd {
    let reversed = server.api.rsplit(',').collect::<Vec<_>>().join(",");
    let clients = block_on(async { [&server.api, &reversed].map(|api| Client::new(api).unwrap()) });
    Crowd::gather(server, &clients, 4, srtp)
}

fn sessions(server: &Server) -> Vec<v1::Session> {
    rpc!(server, list_sessions, ListSessionsRequest {}).unwrap().sessions
}

#[test]
fn sessions_spread_and_every_instance_serves_them_all() {
    let server = Server::cluster();
    let (one, other) = (server.through(0), server.through(1));
    (0..12).for_each(|number| one.create(&format!("crew{number:02}"), ""));
    for (kind, gauge) in [(CONTROLLING, "talkburst_sessions"), (RELAY, "talkburst_relay_sessions")] {
        eventually("each had its share", || {
            [kind, kind + SECOND].iter().all(|&index| server.services[index].metric(gauge, "") >= 3)
        });
    }
    let (mut names, mut token) = (Vec::new(), String::new());
    for _ in 0..3 {
        let page =
            rpc!(other, list_sessions, ListSessionsRequest { page_size: 5u32, page_token: token }).unwrap();
        names.extend(page.sessions.into_iter().map(|session| session.name));
        token = page.next_page_token;
    }
    assert_eq!(
        (names.clone(), token),
        ((0..12).map(|number| format!("crew{number:02}")).collect(), String::new())
    );

    let mut invitations = block_on(other.client.invitations(&uri("cy"), false)).unwrap();
    for name in &names {
        assert!(
            !rpc!(
                other,
                create_session,
                CreateSessionRequest { name: name, settings: one.show(name).settings }
            )
            .unwrap()
            .created
        );
        let ([mut ann], [bob]) = (one.peers(name, QUEUING, ["ann"]), other.peers(name, QUEUING, ["bob"]));
        ann.take_floor(&[&bob]);
        bob.hears(&ann.talk(2));
        rpc!(one, invite_users, InviteUsersRequest { name: name, users: [uri("cy")] }).unwrap();
        assert!(
            matches!(block_on(invitations.next()).unwrap(), Ring::Invited(invitation) if invitation.name == *name)
        );
    }
    let listed = server.cli("node list").ok();
    assert!(
        ["participating ", "controlling ", "relay "].iter().all(|kind| listed.matches(kind).count() == 2),
        "{listed}"
    );
}

#[test]
fn the_emcs_and_the_recorder_are_listed_while_they_answer() {
    let server = Server::separate();
    let lists = |expected: [bool; 2]| {
        eventually(&format!("they were listed as {expected:?}"), || {
            let listed = server.cli("node list").ok();
            assert_has(&listed, "controlling ");
            let is_ready = |kind| listed.lines().any(|row| row.starts_with(kind) && row.contains("  ready"));
            ["emcs", "recorder"].map(is_ready) == expected
        })
    };
    lists([false, false]);
    let (emcs, mut recorder) = (server.emcs(&[]), server.recorder(binary("talkburst-recorder"), &[]));
    lists([true, true]);
    emcs.process.signal(Signal::SIGSTOP);
    lists([false, true]);
    emcs.process.signal(Signal::SIGCONT);
    recorder.process.kill();
    lists([true, false]);
}

#[test]
fn an_edit_of_the_directory_is_in_force_everywhere_once_it_returns() {
    let server = Server::cluster();
    let (one, other) = (server.through(0), server.through(1));
    for name in ["a", "b", "c", "d"] {
        one.cli(&format!("group create {name} {QUIET}")).ok();
        one.cli(&format!("group add {name} sip:ann@example.com sip:bob@example.com")).ok();
        other.peers(name, QUEUING, ["ann", "bob"]);
        one.cli(&format!("group remove {name} sip:bob@example.com")).ok();
        assert_eq!(other.show(name).participant_count, 1);
    }
}

#[test]
fn nothing_is_lost_when_a_controlling_or_a_participating_instance_is_killed_or_stopped() {
    let mut server = Server::cluster();
    let crowd = crowd(&server, true);
    for (signal, second) in [(Signal::SIGKILL, 0), (Signal::SIGTERM, SECOND)] {
        for index in [CONTROLLING + second, PARTICIPATING + second] {
            server.services[index].process.signal(signal);
            eventually("it had ended", || server.services[index].process.has_exited());
        }
        crowd.damage().assert_none();
        [CONTROLLING, PARTICIPATING].iter().for_each(|kind| server.services[kind + second].restart());
        server.wait_for_nodes();
    }
    crowd.damage().assert_none();
    assert!(sessions(&server).iter().all(|session| session.participant_count == 5));
}

#[test]
fn our_clients_follow_a_relay_that_restarts_is_drained_or_is_gone() {
    follow_relays(false);
}

#[test]
fn they_do_so_with_srtp_too() {
    follow_relays(true);
}

fn follow_relays(srtp: bool) {
    let mut server = Server::cluster();
    let crowd = crowd(&server, srtp);
    let relays = rpc!(server, cluster.list_nodes, ListNodesRequest {}).unwrap().nodes.split_off(4);
    let first = relays
        .iter()
        .position(|relay| relay.name.starts_with(server.api.split_inclusive(':').next().unwrap()))
        .unwrap();
    let is_all_on = |server: &Server, relay: usize| {
        sessions(server).iter().all(|session| session.relay == relays[relay].name)
    };

    server.cli(&format!("node drain {} --wait 25s", relays[first].name)).ok();
    assert!(is_all_on(&server, 1 - first) && crowd.damage().overlaps == 0);
    server.services[RELAY + SECOND].restart();
    assert!(crowd.damage().overlaps == 0 && is_all_on(&server, 1 - first));
    server.cli(&format!("node drain {} --undo", relays[first].name)).ok();
    server.services[RELAY + SECOND].process.kill();
    assert!(crowd.damage().overlaps == 0 && is_all_on(&server, first));
    crowd.damage().assert_none();
}

#[test]
fn a_session_can_move_back_to_a_relay_that_was_frozen_with_it() {
    let mut server = Server::cluster();
    let crowd = Crowd::gather(&server, std::slice::from_ref(&server.client), 1, true);
    let (first, second) = server.holder(RELAY, "talkburst_relay_sessions");
    server.services[first].process.signal(Signal::SIGSTOP);
    assert_eq!(crowd.damage().overlaps, 0);
    server.services[first].process.signal(Signal::SIGCONT);
    server.wait_for_nodes();
    server.services[second].process.kill();
    assert_eq!(crowd.damage().overlaps, 0);
}

#[test]
fn a_moved_participant_is_sent_its_new_answer_and_keeps_its_place() {
    let mut server = Server::cluster();
    let mut peers = crate::recovery::talker_and_queue(&server);
    let watch = |id: u32| {
        rpc!(server, watch_session, WatchSessionRequest { name: "crew", participant_id: id }).unwrap()
    };
    let (streams, before) = ([1, 2, 3].map(watch), peers[0].relay());
    let (relay, _) = server.holder(RELAY, "talkburst_relay_sessions");
    server.services[relay].process.kill();
    for (peer, mut events) in peers.iter_mut().zip(streams) {
        peer.accept(loop {
            if let Some(v1::session_event::Kind::Renegotiated(new)) =
                block_on(events.message()).unwrap().unwrap().kind
            {
                break new.answer;
            }
        });
    }
    let [mut ann, bob, cy] = peers;
    assert_ne!(ann.relay().ip(), before.ip());
    cy.hears(&ann.talk(5));
    ann.release();
    while !matches!(bob.next(), Message::Granted(_)) {}
}

#[test]
fn a_pre_established_session_outlives_its_instance_and_an_empty_redis_with_no_help_from_its_client() {
    let mut server = Server::cluster();
    let mut bob = Peer::new("bob", QUEUING);
    let id = bob.pre_establish(&server.through(0), AnswerMode::Automatic);
    assert_eq!(
        bob.pre_establish(&server.through(1), AnswerMode::Automatic),
        id,
        "a retry finds it at the other instance"
    );
    server.redis.as_mut().unwrap().restart();
    let homes = || server.redis.as_ref().unwrap().cli(&["KEYS", "talkburst:participating*homes*"]);
    eventually("it was written back", || !homes().trim().is_empty());
    server.wait_for_nodes();

    server.services[PARTICIPATING].process.kill();
    let (other, users) = (server.through(1), || {
        server.services[PARTICIPATING + SECOND].metric("talkburst_participating_users", "")
    });
    eventually("it was taken over", || users() == 1);
    other.create("crew", "");
    let [mut ann] = other.peers("crew", QUEUING, ["ann"]);
    other.cli("session invite crew sip:bob@example.com").ok();
    bob.expect_connect(AckReason::ACCEPTED);
    bob.expect_idle();
    ann.request(Priority::Normal);
    ann.expect_granted(&[&bob]);
    bob.hears(&ann.talk(5));

    rpc!(other, participating.hang_up, HangUpRequest { user: uri("bob"), id: id, release: true }).unwrap();
    let keys = || server.redis.as_ref().unwrap().cli(&["KEYS", "talkburst:participating*"]);
    eventually("nothing of it was left", || {
        users() == 0 && keys().lines().all(|key| key.contains("instances}:"))
    });
}

#[test]
fn a_user_s_sessions_count_together_whichever_instance_it_calls() {
    let server = Server::cluster();
    let (one, other) = (server.through(0), server.through(1));
    ["crew", "gate"].iter().for_each(|name| server.create(name, ""));
    let (in_crew, at_gate) = (
        Peer::new("bob", QUEUING).join_via(&one, "crew"),
        Peer::new("bob", QUEUING).join_via(&other, "gate"),
    );
    let ([mut ann], [mut cy]) = (one.peers("crew", QUEUING, ["ann"]), other.peers("gate", QUEUING, ["cy"]));
    ann.take_floor(&[&in_crew]);
    in_crew.hears(&ann.talk(2));
    cy.take_floor(&[&at_gate]);
    cy.talk(2);
    let dropped = |index: usize| {
        server.services[index].metric("talkburst_relay_packets_dropped_total", "other_session")
    };
    eventually("the second session was kept from it", || dropped(RELAY) + dropped(RELAY + SECOND) == 2);
    assert!(rpc!(other, leave_session, LeaveSessionRequest { name: "crew", user: uri("bob") }).unwrap().left);
}

#[test]
fn a_frozen_participating_instance_is_replaced_and_ends_when_it_wakes_up() {
    let mut server = Server::cluster();
    let standby = |user| {
        block_on(server.client.pre_establish(JoinOptions::new(uri(user)), AnswerMode::Automatic)).unwrap()
    };
    let (ann, mut bob) = (standby("ann"), standby("bob"));
    let (first, second) = server.holder(PARTICIPATING, "talkburst_participating_users");
    server.services[first].process.signal(Signal::SIGSTOP);
    eventually("they were taken over", || {
        server.services[second].metric("talkburst_participating_users", "") == 2
    });
    let frozen = server.services.remove(first).process;
    frozen.signal(Signal::SIGCONT);
    frozen.finish().fails_with("another instance has taken over");
    let _call = block_on(ann.call(&Callee::user(&uri("bob")), |_| {})).unwrap();
    assert!(matches!(block_on(bob.next()).unwrap(), Incoming::Connected(..)));
}
