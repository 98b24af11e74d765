//! `talkburst moderate` and `talkburst alert`.

use talkburst_wire::mbcp::{Message, Priority, Request};

use crate::support::*;

fn moderator(server: &Server, user: &str) -> Running {
    let process = server.spawn(&format!("moderate crew --user {}", uri(user)));
    process.wait_for("joined crew");
    process
}

#[test]
fn the_moderator_grants_rejects_and_revokes() {
    let server = Server::separate();
    server.create("crew", "");
    let mut mo = moderator(&server, "mo");
    let [mut ann, bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    let [plain] = server.peers("crew", "multimedia=1", ["plain"]);
    plain.request(Priority::Normal);
    plain.expect_deny(8);

    ann.send(&Message::Request(Request {
        duration: Some(9),
        text: Some("about\u{1b} the crane".into()),
        ..Request::default()
    }));
    ann.expect_queued(0);
    bob.request(Priority::Normal);
    bob.expect_queued(1);
    cy.request(Priority::Preemptive);
    cy.expect_queued(0);
    ann.expect_queued(1);
    bob.expect_queued(2);
    assert_eq!(server.show("crew").floors[0].referred.len(), 3);
    mo.type_line("list");
    mo.wait_for("2. sip:ann@example.com asks for the floor (normal priority, 9 s): about\u{fffd} the crane");

    mo.type_line("reject 1 not now");
    assert_eq!(next!(cy, Message::Deny(deny) => deny.phrase), "not now");
    ann.expect_queued(0);
    bob.expect_queued(1);
    mo.type_line("grant sip:ann@example.com");
    assert_eq!(ann.expect_granted(&[&cy]).stop_talking, 9);
    cy.hears(&ann.talk(3));
    mo.type_line("grant");
    mo.wait_for("sip:bob@example.com is granted");
    mo.type_line("revoke");
    ann.expect_revoke(255);
    ann.release();
    assert_eq!(cy.expect_taken().address, uri("bob"));

    cy.request(Priority::Normal);
    cy.expect_queued(0);
    cy.release_at_once();
    mo.wait_for("sip:cy@example.com no longer asks");
    mo.type_line("grant cy");
    mo.wait_for("nobody is waiting");
    mo.type_line("quit");
    mo.finish().ok();
    assert_eq!(server.show("crew").moderator, "");
}

#[test]
fn talk_waits_for_the_moderator_whose_role_can_be_transferred() {
    let server = Server::up();
    server.cli("group create crew").ok();
    server.cli("group add crew sip:mo@example.com sip:jo@example.com --role moderator").ok();
    server.cli("group add crew sip:ann@example.com sip:bob@example.com").ok();
    server.cli("moderate crew --user sip:bob@example.com").fails_with("may not be the moderator");
    let (first, listener) = (moderator(&server, "mo"), server.listen("crew", "bob", 1));
    let mut second = moderator(&server, "jo");
    let talk = || {
        Running::start(
            server.command("talk crew --user sip:ann@example.com --nick Ann --text urgent").arg(clip("cy")),
        )
    };
    let ann = talk();
    first.wait_for("Ann asks for the floor (normal priority): urgent");

    server
        .cli("session transfer crew --role moderator --to sip:bob@example.com")
        .fails_with("did not offer to moderate");
    server.cli("session transfer crew --role moderator --to sip:jo@example.com").ok();
    first.wait_for("you are no longer the moderator");
    second.wait_for("Ann asks for the floor");
    second.type_line("reject ann wait a bit");
    ann.finish().fails_with("denied: wait a bit");

    let ann = talk();
    ann.wait_for("waiting at place 1");
    second.type_line("grant Ann");
    ann.finish().ok();
    assert_has(&listener.finish().ok(), "0 lost");
}

#[test]
fn an_alert_takes_the_floor_of_many_groups_whatever_their_rules() {
    let server = Server::up();
    convert(&clip("cy"), "-c:a libopencore_amrnb -b:a 12200", &server.path("alert.amr"));
    // A closed group of another codec, with a talker, and a scheme that allows no priority.
    server.cli(&format!("group create busy --scheme fifo {QUIET}")).ok();
    server.cli("group add busy sip:ann@example.com sip:bob@example.com").ok();
    let [ann, bob] = server.peers("busy", QUEUING, ["ann", "bob"]);
    server.create("crew", "");
    let (_moderator, in_moderated) = (moderator(&server, "mo"), server.listen("crew", "cy", 1));
    // A group with no call going on, whose member answers by hand.
    server.cli("group create fleet --type dispatch").ok();
    server.cli("group add fleet sip:di@example.com").ok();
    let in_fleet = server.spawn("answer --user sip:di@example.com --out di --count 1 --manual");
    in_fleet.wait_for("waiting for calls");

    ann.take_floor(&[&bob]);
    let alert =
        Running::start(server.command("alert --or alert.amr busy crew fleet nowhere").arg(clip("cy")));
    ann.expect_revoke(4);
    ann.release_at_once();
    assert_eq!(bob.expect_taken().nick_name.unwrap(), "Alert");
    bob.expect_idle();
    let printed = alert.finish().fails_with("not played in 1 of 4 sessions").stdout;
    ["busy: played", "crew: played", "fleet: played", "nowhere: not played: there is no session"]
        .into_iter()
        .for_each(|line| assert_has(&printed, line));
    for listener in [in_moderated, in_fleet] {
        let printed = listener.finish().ok();
        assert_has(&printed, "0001-Alert.opus");
        assert_same_sound(
            &decode(&server.path(printed.split(' ').next().unwrap())),
            &decode(&clip("cy")),
            "opus",
        );
    }
    let frames = (std::fs::metadata(server.path("alert.amr")).unwrap().len() - 6) / 32;
    (0..frames).for_each(|_| drop(receive(&bob.media)));
}

#[test]
fn alerts_reach_absent_members_and_outlast_the_dispatcher_that_they_displace() {
    let server = Server::up();
    server.cli("group create fleet --type dispatch --codec pcmu").ok();
    server.cli("group add fleet sip:ann@example.com --role dispatcher").ok();
    server
        .cli("group add fleet sip:ann@example.com sip:bob@example.com sip:cy@example.com --max-priority high")
        .ok();
    let bob = server.listen("fleet", "bob", 9);
    convert(&clip("bob"), "-af apad=whole_dur=25", &server.path("long.wav"));
    let ann = server.spawn("talk fleet --user sip:ann@example.com --invite sip:bob@example.com long.wav");
    ann.wait_for("granted");
    let cy = server.spawn("answer --user sip:cy@example.com --out cy --manual");
    cy.wait_for("waiting for calls");

    let alerts = [(); 2].map(|()| Running::start(server.command("alert fleet").arg(clip("cy"))));
    ann.finish().fails_with("pre-empted");
    alerts.into_iter().for_each(|alert| assert_eq!(alert.finish().ok(), "fleet: played\n"));
    cy.wait_for("Alert is talking");
    let heard = bob.finish();
    assert_has(&heard.stderr, "its dispatcher left");
    assert_eq!(heard.ok().matches("Alert, 2.3 s, 115 packets, 0 lost").count(), 2);
}
