//! Kinds of session: invitations, implicit requests, buffering, dispatch and release.

use talkburst_client::{Ring, v1};
use talkburst_wire::mbcp::Priority;
use tonic::Code;

use crate::support::*;

pub fn answerer(server: &Server, user: &str, flags: &str) -> Running {
    let process =
        server.spawn(&format!("answer --user sip:{user}@example.com --out {user} --count 1 {flags}"));
    process.wait_for("waiting for calls");
    process
}

pub fn call(server: &Server, words: &str) -> Running {
    Running::start(
        server
            .command(&format!("talk {words} --user sip:ann@example.com --nick Ann --codec pcmu"))
            .arg(clip("cy")),
    )
}

#[track_caller]
pub fn assert_heard_it_all(server: &Server, answerer: Running) {
    let printed = answerer.finish().ok();
    assert_has(&printed, "115 packets, 0 lost");
    assert_same_sound(
        &decode(&server.path(printed.split(' ').next().unwrap())),
        &decode(&clip("cy")),
        "pcmu",
    );
}

#[test]
fn a_one_to_one_call_is_answered_automatically_and_ends_when_one_leaves() {
    let server = Server::separate();
    let bob = answerer(&server, "bob", "");
    call(&server, "hello --invite sip:bob@example.com").finish().ok();
    assert_heard_it_all(&server, bob);
    server.cli("session show hello").fails_with("there is no session");
}

#[test]
fn a_caller_waits_for_a_manual_answer() {
    let server = Server::up();
    let (mut bob, cy) = (answerer(&server, "bob", "--manual"), answerer(&server, "cy", "--manual"));
    let ann = call(
        &server,
        "hello --invite sip:bob@example.com --invite sip:cy@example.com --invite sip:di@example.com",
    );
    ann.wait_for("sip:di@example.com is not connected");
    bob.wait_for("Ann calls you to hello, with sip:cy@example.com, sip:di@example.com\nanswer hello? [y/n]");
    let session = server.show("hello");
    assert!(session.ringing && session.floors[0].talker.is_none());
    assert_eq!(session.settings.unwrap().r#type(), v1::SessionType::Adhoc);
    bob.type_line("y");
    ann.finish().ok();
    assert_heard_it_all(&server, bob);
    cy.wait_for("missed the call to hello");
}

#[test]
fn a_call_that_is_declined_or_unanswered_says_so() {
    let server = Server::up();
    let mut bob = answerer(&server, "bob", "--manual");
    let ann = call(&server, "hello --invite sip:bob@example.com");
    bob.wait_for("[y/n]");
    bob.type_line("n");
    ann.finish().fails_with("the call was declined");

    server.create("again", "--type one-to-one --answer-time 1s");
    call(&server, "again --invite sip:bob@example.com").finish().fails_with("nobody answered");
    bob.wait_for("missed the call to again");
}

#[test]
fn a_prearranged_call_invites_the_members() {
    let server = Server::up();
    server.cli("group create crew --type prearranged").ok();
    server.cli("group add crew sip:ann@example.com sip:bob@example.com sip:cy@example.com").ok();
    let (bob, cy) = (answerer(&server, "bob", ""), answerer(&server, "cy", "--manual"));
    call(&server, "crew --invite sip:di@example.com")
        .finish()
        .fails_with("sip:di@example.com is not a member");
    call(&server, "crew").finish().ok();
    assert_heard_it_all(&server, bob);
    cy.wait_for("Ann calls you to crew");
}

#[test]
fn users_are_invited_in_mid_session() {
    let server = Server::up();
    server.create("crew", "");
    let _ann = server.peers("crew", QUEUING, ["ann"]);
    assert_has(
        &server.cli("session invite crew sip:bob@example.com").ok(),
        "not connected now: sip:bob@example.com",
    );
    answerer(&server, "bob", "").wait_for("an operator calls you to crew\nlistening to crew");
}

/// Bob would answer automatically, but has not yet. Ann calls him with these floor parameters.
fn unconfirmed_call(server: &Server, parameters: &str) -> Peer {
    server.create("call", "--type one-to-one");
    let mut invitations = block_on(server.client.invitations(&uri("bob"), true)).unwrap();
    let mut ann = Peer::new("ann", parameters);
    let (user, offer) = (uri("ann"), ann.offer());
    let joined = rpc!(
        server,
        join_session,
        JoinSessionRequest { name: "call", user: user, offer: offer, invite: [uri("bob")] }
    )
    .unwrap();
    assert!(joined.ringing && joined.unreachable.is_empty());
    assert!(
        matches!(block_on(invitations.next()), Ok(Ring::Invited(invitation)) if invitation.inviter == uri("ann"))
    );
    ann.accept(joined.answer);
    ann
}

#[test]
fn what_is_said_before_the_first_answer_is_buffered_and_heard_before_idle() {
    let server = Server::separate();
    let mut ann = unconfirmed_call(&server, "tb_granted=1;multimedia=1");
    assert_has(&ann.answer, "imp_mb_req=1;tb_granted=1");
    let packets = ann.talk(50);
    ann.release();
    ann.expect_nothing();
    eventually("only the buffer was left", || {
        server.show("call").floors[0].state() == v1::floor::State::PendingIdle
    });

    let mut bob = Peer::new("bob", QUEUING);
    let before = std::time::Instant::now();
    bob.join(&server, "call").unwrap();
    assert_eq!(bob.expect_taken().address, uri("ann"));
    bob.expect_idle();
    // Pacing can only make it later.
    assert!(before.elapsed().as_millis() >= 49 * 20);
    bob.media.set_nonblocking(true).unwrap();
    bob.hears(&packets);
}

#[test]
fn a_preloaded_segment_is_followed_by_granted() {
    let server = Server::up();
    let mut ann = unconfirmed_call(&server, "tb_seg_preload=1000;multimedia=1");
    assert_has(&ann.answer, "MB_seg_Preload=250");
    let mut packets = ann.talk(10);
    ann.expect_nothing();
    let mut bob = Peer::new("bob", QUEUING);
    bob.join(&server, "call").unwrap();
    ann.expect_granted(&[&bob]);
    packets.extend(ann.talk(10));
    bob.hears(&packets);
}

#[test]
fn talk_preloads_and_is_heard_whole_after_a_late_answer() {
    let server = Server::up();
    for (session, flags) in [("preloaded", "--preload 10"), ("buffered", "")] {
        let _promise = block_on(server.client.invitations(&uri("bob"), true)).unwrap();
        let ann = call(&server, &format!("{session} --invite sip:bob@example.com {flags}"));
        ann.wait_for("nobody has answered yet");
        eventually("it was sending", || server.show(session).participants[0].legs[0].sent.is_some());
        std::thread::sleep(std::time::Duration::from_secs(1));
        let bob = answerer(&server, "bob", "");
        ann.finish().ok();
        assert_heard_it_all(&server, bob);
    }
}

#[test]
fn joining_a_prearranged_session_asks_for_the_floor_and_rejoining_does_not() {
    let server = Server::up();
    server.create("crew", "--type prearranged");
    let [mut ann, mut bob, mut cy, mut di] = ["ann", "bob", "cy", "di"].map(|user| Peer::new(user, QUEUING));
    ann.join(&server, "crew").unwrap();
    ann.expect_nothing();
    bob.join(&server, "crew").unwrap();
    ann.expect_granted(&[&bob]);
    cy.join(&server, "crew").unwrap();
    cy.expect_queued(0);
    cy.expect_taken();
    ann.expect_nothing();

    di.parameters += ";imp_mb_req=0";
    bob = Peer::new("bob", QUEUING);
    for peer in [&mut di, &mut bob] {
        peer.join(&server, "crew").unwrap();
        peer.expect_taken();
        peer.expect_nothing();
    }
}

/// `talker` takes the floor and talks, and exactly `hearers` among the `others` hear it.
#[track_caller]
fn heard_by(talker: &mut Peer, others: &[&Peer], hearers: &[&Peer]) {
    talker.take_floor(others);
    let packets = talker.talk(3);
    talker.release();
    hearers.iter().for_each(|hearer| hearer.hears(&packets));
    for peer in others.iter().chain([&&*talker]) {
        peer.expect_idle();
        peer.heard_nothing_more();
    }
}

#[test]
fn in_one_many_one_only_the_first_to_join_hears_the_others() {
    let server = Server::up();
    server.create("fleet", "--type one-many-one");
    let [mut base, mut bob, cy] = server.peers("fleet", "imp_mb_req=0", ["base", "bob", "cy"]);
    heard_by(&mut base, &[&bob, &cy], &[&bob, &cy]);
    heard_by(&mut bob, &[&base, &cy], &[&base]);
    server
        .cli("session transfer fleet --role dispatcher --to sip:bob@example.com")
        .fails_with("only a dispatch session");
    server.cli("session leave fleet --user sip:base@example.com").ok();
    server.cli("session show fleet").fails_with("there is no session");
}

#[test]
fn the_dispatchers_role_is_transferred() {
    let server = Server::up();
    server.cli(&format!("group create fleet --type dispatch {QUIET}")).ok();
    server.cli("group add fleet sip:ann@example.com sip:bob@example.com --role dispatcher").ok();
    server.cli("group add fleet sip:cy@example.com sip:di@example.com").ok();
    let [mut to_bob, _to_di] =
        ["bob", "di"].map(|user| block_on(server.client.invitations(&uri(user), false)).unwrap());
    let [mut cy] = server.peers("fleet", "imp_mb_req=0", ["cy"]);
    assert!(matches!(block_on(to_bob.next()), Ok(Ring::Invited(_))));
    assert!(
        !block_on(server.client.decline("fleet", &uri("di"))).unwrap(),
        "a fleet member calls only the dispatchers"
    );

    let [mut ann, mut bob] = server.peers("fleet", "imp_mb_req=0", ["ann", "bob"]);
    heard_by(&mut cy, &[&ann, &bob], &[&ann]);
    server
        .cli("session transfer fleet --role dispatcher --to sip:cy@example.com")
        .fails_with("may not be the dispatcher");
    server.cli("session transfer fleet --role dispatcher --to sip:bob@example.com").ok();
    assert_eq!(server.show("fleet").dispatcher, uri("bob"));
    heard_by(&mut cy, &[&ann, &bob], &[&bob]);
    heard_by(&mut ann, &[&cy, &bob], &[&bob]);
    heard_by(&mut bob, &[&cy, &ann], &[&cy, &ann]);
}

#[test]
fn release_first_stops_all_traffic_and_then_frees_the_name() {
    let server = Server::separate();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    server.cli("session release crew").ok();
    eventually("the relay dropped its media", || {
        ann.talk(1).len() == 1 && server.dropped("unknown_source") > 0
    });
    bob.floor.set_nonblocking(true).unwrap();
    assert!(bob.floor.recv(&mut [0; 64]).is_err(), "Idle was sent");
    assert_eq!(ann.update(&server, "crew").unwrap_err().code(), Code::NotFound);
    server.create("crew", "--type adhoc");
}

#[test]
fn each_release_policy_ends_a_session_for_its_reason() {
    let server = Server::up();
    let cases = [
        ("--timer t4=2s --release-on-inactivity", None, "nobody talked for T4"),
        ("--release-with-initiator", Some("ann"), "its initiator left"),
        ("--min-participants 3", Some("bob"), "too few participants remained"),
        ("--max-duration 5s", None, "it reached its time limit"),
    ];
    server.create("kept", "--type adhoc --timer t4=100ms --release-on-inactivity=false");
    let _kept = server.peers("kept", "imp_mb_req=0", ["di"]);
    for (policy, leaver, reason) in cases {
        server.create("crew", policy);
        let watcher = server.spawn("session watch crew");
        watcher.wait_for("watching");
        // The session may have ended by itself already.
        ["ann", "bob", "cy"]
            .into_iter()
            .for_each(|user| drop(Peer::new(user, QUEUING).join(&server, "crew")));
        leaver.map(|user| server.cli(&format!("session leave crew --user {}", uri(user))).ok());
        assert_has(&watcher.finish().ok(), reason);
    }
    assert_eq!(server.show("kept").participant_count, 1);
}

#[test]
fn a_refused_rejoin_leaves_the_user_talking() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    let offer = ann.offer().replace("IP4 127.0.0.1", "IP6 ::1");
    rpc!(server, join_session, JoinSessionRequest { name: "crew", user: uri("ann"), offer: offer })
        .unwrap_err();
    bob.hears(&ann.talk(3));
    bob.request(Priority::Normal);
    bob.expect_queued(0);
}

#[test]
fn a_call_is_only_for_its_invitee_and_a_failed_one_leaves_no_session() {
    let server = Server::up();
    call(&server, "hello --invite bob").finish().fails_with("not a URI");
    call(&server, "hello --invite sip:ann@example.com").finish().fails_with("cannot invite itself");
    server.cli("session show hello").fails_with("there is no session");
    let ann = call(&server, "hello --invite sip:bob@example.com");
    ann.wait_for("nobody has answered yet");
    assert_eq!(Peer::new("cy", QUEUING).join(&server, "hello").unwrap_err().code(), Code::PermissionDenied);
}

#[test]
fn the_last_one_in_a_groups_call_calls_the_others_back() {
    let server = Server::up();
    server.cli("group create crew --type prearranged").ok();
    server.cli("group add crew sip:ann@example.com sip:bob@example.com").ok();
    server.peers("crew", "imp_mb_req=0", ["bob", "ann"]);
    server.cli("session leave crew --user sip:bob@example.com").ok();
    let bob = answerer(&server, "bob", "");
    call(&server, "crew").finish().ok();
    assert_heard_it_all(&server, bob);
}
