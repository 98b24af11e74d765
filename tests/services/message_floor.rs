//! Messages that are bound to a floor, alone or beside speech.

use talkburst_wire::mbcp::Priority;

use crate::support::*;

/// Nothing ends because a loaded machine paused the test.
const SLOW: &str = "--timer t19=6s";

#[test]
fn a_floor_for_messages_is_granted_denied_and_released() {
    let server = Server::up();
    server.create("crew", SLOW);
    let [mut ann] = server.texters("crew", Bound::Alone, ["ann"]);
    ann.peer.request(Priority::Normal);
    ann.peer.expect_deny(3);

    let [mut bob] = server.texters("crew", Bound::Alone, ["bob"]);
    assert_eq!(ann.peer.take_floor(&[&bob.peer]).stop_talking, 60);
    // Granted was lost, as far as the server knows.
    ann.peer.request(Priority::Normal);
    ann.peer.expect_granted(&[]);
    let mut cy = Texter::join(&server, "crew", Peer::new("cy", "multimedia=1"), Bound::Alone, "").bind();
    assert_eq!(cy.peer.expect_taken().address, uri("ann"));
    for _ in ["Deny", "after its loss"] {
        cy.peer.request(Priority::Normal);
        cy.peer.expect_deny(1);
    }
    ann.send("", &cpim("", "mine"), "200");
    assert_eq!([&mut bob, &mut cy].map(|other| content_of(&other.receive()) == b"mine"), [true; 2]);
    // There is no RTP whose last packet could be awaited.
    ann.peer.release();
    [&ann, &bob, &cy].iter().for_each(|texter| texter.peer.expect_idle());
}

#[test]
fn a_message_without_permission_gets_413_and_revoke_and_reaches_nobody() {
    let server = Server::up();
    server.create("crew", SLOW);
    let [mut ann, mut bob] = server.texters("crew", Bound::Alone, ["ann", "bob"]);
    assert_has(&bob.send("", &cpim("", "while idle"), "413").head, "no permission");
    bob.peer.expect_revoke(3);
    bob.peer.release_at_once();
    bob.peer.expect_idle();
    ann.peer.take_floor(&[&bob.peer]);
    bob.send("", &cpim("", "while taken"), "413");
    bob.peer.expect_revoke(3);
    let reference =
        b"\r\nContent-Type: text/uri-list\r\nContent-Disposition: relay\r\n\r\nhttp://site.invalid/";
    assert_has(&ann.send("", reference, "403").head, "bound to no floor");
    ann.expect_nothing();
}

#[test]
fn a_release_that_overtakes_the_last_chunk_waits_for_it() {
    let server = Server::up();
    server.create("crew", SLOW);
    let ([mut ann, mut bob], message) =
        (server.texters("crew", Bound::Alone, ["ann", "bob"]), cpim("", "0123456789"));
    ann.peer.take_floor(&[&bob.peer]);
    bob.peer.request(Priority::Normal);
    bob.peer.expect_queued(0);
    ann.chunk("late", "", &message, 0..message.len() - 5);
    ann.expect("200");
    ann.peer.release_at_once();
    ann.peer.expect_nothing();
    assert_has(&server.cli("session show crew").ok(), "pending release");
    ann.chunk("late", "", &message, message.len() - 5..message.len());
    ann.expect("200");
    assert_eq!(content_of(&bob.receive()), b"0123456789");
    bob.peer.expect_granted(&[&ann.peer]);
}

#[test]
fn t19_frees_an_unused_floor_and_t18_revokes_one_held_too_long() {
    let server = Server::up();
    server
        .cli(
            "session create crew --idle-repeats 0 --timer t19=2s --timer t18=3s --timer t8=60s --timer t3=1s",
        )
        .ok();
    let ([mut ann, mut bob], message) =
        (server.texters("crew", Bound::Alone, ["ann", "bob"]), cpim("", "0123456789"));
    ann.peer.take_floor(&[&bob.peer]);
    [&ann, &bob].iter().for_each(|texter| texter.peer.expect_idle());

    assert_eq!(ann.peer.take_floor(&[&bob.peer]).stop_talking, 3);
    ann.chunk("slow", "", &message, 0..message.len() - 5);
    ann.expect("200");
    ann.peer.expect_revoke(5);
    bob.peer.expect_idle();
    ann.chunk("slow", "", &message, message.len() - 5..message.len());
    ann.expect("413");
    assert_eq!([bob.expect("SEND").flag, bob.expect("SEND").flag], ['+', '#']);
}

#[test]
fn one_floor_carries_speech_and_messages_and_chunks_keep_t1_from_expiring() {
    let server = Server::up();
    server.cli("session create crew --idle-repeats 0 --timer t1=2s --timer t8=60s").ok();
    let ([mut ann, mut bob], message) =
        (server.texters("crew", Bound::WithSpeech, ["ann", "bob"]), cpim("", "x".repeat(12)));
    assert_eq!(server.show("crew").floors.len(), 1);
    bob.send("", &message, "413");
    bob.peer.expect_revoke(3);
    ann.peer.take_floor(&[&bob.peer]);
    let start = message.len() - 12;
    for part in std::iter::once(0..start).chain((start..message.len()).map(|at| at..at + 1)) {
        ann.chunk("slow", "", &message, part);
        ann.expect("200");
        std::thread::sleep(std::time::Duration::from_millis(250));
    }
    assert_eq!(content_of(&bob.receive()), "x".repeat(12).as_bytes());
    bob.peer.hears(&ann.peer.talk(3));
    ann.peer.release();
    [&ann, &bob].iter().for_each(|texter| texter.peer.expect_idle());
}

#[test]
fn send_waits_for_the_floor_of_messages_and_says_why_it_is_denied() {
    let server = Server::up();
    server.create("crew", SLOW);
    let cy = server.listen("crew", "cy", 3);
    for floor in ["own", "speech"] {
        server.cli(&format!("send crew --user sip:ann@example.com --floor {floor} --text {floor}")).ok();
    }
    let [mut bob] = server.texters("crew", Bound::Alone, ["bob"]);
    bob.peer.take_floor(&[]);
    bob.send("", &cpim("", "first"), "200");
    cy.wait_for(": first");
    let heard = cy.finish().ok();
    assert!(heard.contains(": own") && heard.contains(": speech"), "{heard}");

    // It finds by itself that messages have a floor here.
    server
        .cli("send crew --user sip:ann@example.com --no-queue --text now")
        .fails_with("Another PoC User has permission");
    let ann = server.spawn("send crew --user sip:ann@example.com --text later");
    ann.wait_for("waiting at place 1");
    bob.peer.release_at_once();
    assert_eq!(bob.peer.expect_taken().address, uri("ann"));
    assert_eq!(content_of(&bob.receive()), b"later");
    bob.peer.expect_idle();
    ann.finish().ok();
}
