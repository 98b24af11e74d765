//! The optional features of floor control.

use nix::sys::signal::Signal;
use talkburst_client::v1::floor::State;
use talkburst_wire::mbcp::{Message, Priority, Request};

use crate::support::*;

#[test]
fn in_local_granted_mode_nothing_sent_ahead_is_lost() {
    let server = Server::separate();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", "local_grant=1;multimedia=1", ["ann", "bob"]);
    assert_has(&ann.answer, "local_grant=1");
    let packets = ann.talk(5);
    assert_eq!(bob.expect_taken().ssrc, Some(ann.ssrc));
    bob.hears(&packets);
    ann.expect_nothing();
    ann.take_floor(&[]);

    server.create("other", "");
    let listener = server.listen("other", "cy", 1);
    run(server.command("talk other --user sip:di@example.com --codec pcmu --local-grant").arg(clip("cy")))
        .ok();
    assert_has(&listener.finish().ok(), "115 packets, 0 lost");
}

#[test]
fn a_requested_duration_is_granted_cut_or_denied() {
    let server = Server::up();
    let ask = |seconds| Message::Request(Request { duration: Some(seconds), ..Request::default() });
    server.create("cuts", "--longest-request 60s");
    let [ann, bob] = server.peers("cuts", QUEUING, ["ann", "bob"]);
    for (asked, granted) in [(5, 5), (45, 45), (600, 60)] {
        ann.send(&ask(asked));
        assert_eq!(ann.expect_granted(&[&bob]).stop_talking, granted);
        ann.release_at_once();
        [&ann, &bob].into_iter().for_each(Peer::expect_idle);
    }
    server.create("denies", "--deny-long-requests");
    let [ann, _bob] = server.peers("denies", QUEUING, ["ann", "bob"]);
    ann.send(&ask(31));
    ann.expect_deny(7);
}

#[test]
fn talk_asks_for_the_time_that_it_needs_and_is_alerted_before_the_end() {
    let server = Server::up();
    server.create("crew", "--timer t2=3s --timer t17=1s --longest-request 4s");
    let _listener = server.listen("crew", "bob", 9);
    let talk = run(server.command("talk crew --user sip:ann@example.com").arg(clip("bob")))
        .fails_with("Media Burst too long");
    assert_has(
        &talk.stderr,
        "granted for 4 s, but the file lasts 5.5 s\ntime is nearly up; the floor is yours for ",
    );
}

#[test]
fn still_alive_keeps_the_living_and_removes_the_dead() {
    let server = Server::up();
    server.create("crew", "--timer t22=1s");
    let [_living, dead] = ["ann", "bob"].map(|user| server.listen("crew", user, 1));
    let _without = server.peers("crew", QUEUING, ["cy"]);
    dead.signal(Signal::SIGSTOP);
    eventually("one was removed", || server.show("crew").participant_count < 3);
    let users: Vec<_> =
        server.show("crew").participants.into_iter().map(|participant| participant.user).collect();
    assert_eq!(users, ["ann", "cy"].map(uri));
    dead.signal(Signal::SIGCONT);
    dead.finish().fails_with("lost contact with the relay");
}

#[test]
fn a_client_gives_up_on_a_relay_that_does_not_answer() {
    let mut server = Server::separate();
    server.create("crew", "--timer t22=300ms --timer t23=600s");
    let listener = server.listen("crew", "ann", 1);
    server.services[RELAY].process.kill();
    listener.finish().fails_with("lost contact with the relay");
    assert_eq!(server.show("crew").participant_count, 0);
}

#[test]
fn each_scheme_orders_requests_its_own_way() {
    let server = Server::up();
    // Bob has talked before, and asks first. Then Cy asks at the same priority, and Di at a higher one.
    for (scheme, order) in
        [("priority", ["di", "bob", "cy"]), ("fifo", ["bob", "cy", "di"]), ("fair", ["di", "cy", "bob"])]
    {
        server.create(scheme, &format!("--scheme {scheme}"));
        let [ann, bob, cy, di] =
            server.peers(scheme, &format!("{QUEUING};mbc_scheme=fair"), ["ann", "bob", "cy", "di"]);
        assert_has(&ann.answer, &format!("mbc_scheme={scheme}"));
        bob.take_floor(&[&ann, &cy, &di]);
        bob.release_at_once();
        [&ann, &bob, &cy, &di].into_iter().for_each(Peer::expect_idle);
        ann.take_floor(&[&bob, &cy, &di]);
        for (peer, priority) in [(&bob, Priority::Normal), (&cy, Priority::Normal), (&di, Priority::High)] {
            peer.request(priority);
            next!(peer, Message::QueueStatus(_) => ());
        }
        let queue: Vec<_> =
            server.show(scheme).floors[0].queue.iter().map(|request| request.user.clone()).collect();
        assert_eq!(queue, order.map(uri));
    }

    server.create("none", "--scheme no-queue");
    let [ann, bob] = server.peers("none", QUEUING, ["ann", "bob"]);
    assert_has(&bob.answer, "queuing=0");
    ann.take_floor(&[&bob]);
    bob.request(Priority::High);
    bob.expect_deny(1);
    bob.request(Priority::Preemptive);
    ann.expect_revoke(4);
}

#[test]
fn the_sequence_field_counts_floor_changes_and_not_repeats() {
    let server = Server::up();
    server.create("crew", "--sequence-numbers");
    let [ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[]);
    assert_eq!(bob.expect_taken().sequence, Some(2));
    bob.release_at_once();
    assert_eq!(bob.expect_taken().sequence, Some(2));
    ann.release_at_once();
    assert_eq!(bob.next(), Message::Idle { sequence: Some(3) });
}

#[test]
fn tbcp_and_mbcp_clients_share_a_session() {
    let server = Server::up();
    server.create("crew", "--timer t17=25s");
    let [mut old] = server.peers("crew", "queuing=1", ["old"]);
    let [mut new] = server.peers("crew", QUEUING, ["new"]);
    assert!(!old.answer.contains("multimedia"));
    assert_eq!(old.take_floor(&[&new]).alert_margin, None);
    new.hears(&old.talk(3));
    new.request(Priority::Normal);
    assert_eq!(receive(&new.floor)[12..15], [1, 0, 0]);
    old.release();
    assert_eq!(new.expect_granted(&[&old]).alert_margin, Some(5));
    old.hears(&new.talk(3));
    old.request(Priority::Normal);
    assert_eq!(receive(&old.floor)[12..15], [1, 0, 1]);
}

#[test]
fn congestion_sheds_the_lowest_profile_and_spares_the_highest() {
    let server = Server::up_with(&["--workers", "1", "--worker-rate", "200", "--leg-packets", "1000000"]);
    let profiles = ["basic", "professional", "government-use"];
    let [(mut low, low_listener), (mut middle, middle_listener), (mut high, high_listener)] =
        profiles.map(|profile| {
            server.create(profile, &format!("--qoe {profile} --timer t2=600s"));
            // Behind a Participating Function, one user would hear only the session that spoke first.
            let users = [format!("{profile}-talker"), format!("{profile}-listener")];
            let [talker, listener] = server.peers(profile, QUEUING, users.each_ref().map(String::as_str));
            talker.take_floor(&[&listener]);
            (talker, listener)
        });
    std::thread::scope(|scope| {
        let lower = scope.spawn(|| {
            eventually("both lower profiles were shed", || {
                let is_revoked = |profile| server.show(profile).floors[0].state() == State::PendingRevoke;
                [&mut low, &mut middle].into_iter().for_each(|talker| drop(talker.talk(1)));
                profiles[..2].iter().copied().all(is_revoked)
            });
            for (talker, listener) in [(&low, &low_listener), (&middle, &middle_listener)] {
                talker.expect_revoke(6);
                listener.request(Priority::Normal);
                listener.expect_deny(6);
                talker.release_at_once();
                [talker, listener].into_iter().for_each(Peer::expect_idle);
            }
        });
        // The highest profile alone is over the limit, and loses nothing.
        while !lower.is_finished() {
            high_listener.hears(&high.talk(100));
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    high.expect_nothing();

    eventually("the congestion was over", || {
        low.request(Priority::Normal);
        matches!(low.next(), Message::Granted(_))
    });
}
