//! Ways in which other voice servers have failed their users.

use talkburst_wire::mbcp::Priority;
use tonic::Code;

use crate::support::*;

#[test]
fn packets_sent_the_instant_of_granted_are_all_heard() {
    let server = Server::separate();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    for _ in 0..100 {
        let packets = ann.packets(10);
        ann.take_floor(&[]);
        ann.transmit(&packets);
        ann.release();
        bob.expect_taken();
        bob.hears(&packets);
        bob.expect_idle();
        ann.expect_idle();
    }
}

#[test]
fn packets_that_release_overtook_are_heard_before_idle() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    bob.hears(&ann.talk(5));
    let last_word = ann.packets(3);
    ann.release();
    ann.expect_nothing();
    bob.expect_nothing();

    ann.transmit(&last_word);
    bob.expect_idle();
    bob.media.set_nonblocking(true).unwrap();
    bob.hears(&last_word);
}

#[test]
fn a_straggler_is_never_heard_in_the_next_burst() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    bob.hears(&ann.talk(5));
    let last_word = ann.packets(3);
    ann.release();
    ann.request(Priority::Normal);
    ann.expect_idle();
    bob.expect_idle();
    ann.expect_granted(&[&bob]);

    ann.transmit(&last_word);
    bob.hears(&ann.talk(5));
    assert_eq!(server.dropped("late"), 3);
}

#[test]
fn audio_survives_a_sequence_wrap_and_a_change_of_talker() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann, mut bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    ann.sequence = 65_530;
    ann.take_floor(&[&bob, &cy]);
    bob.request(Priority::Normal);
    bob.expect_queued(0);
    cy.hears(&ann.talk(4));
    let after_the_wrap = ann.packets(6);
    assert_eq!(ann.sequence, 4);
    ann.release();
    ann.expect_nothing();
    bob.expect_nothing();

    ann.transmit(&after_the_wrap);
    cy.hears(&after_the_wrap);
    bob.expect_granted(&[&ann, &cy]);
    let reply = bob.talk(10);
    cy.hears(&reply);
    ann.hears(&reply);
}

#[test]
fn a_talker_who_vanishes_does_not_keep_the_floor() {
    let server = Server::up();
    server.create("crew", "");
    let [ann, mut bob, cy] = server.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    ann.take_floor(&[&bob, &cy]);
    for (ahead, peer) in [(0, &bob), (1, &cy)] {
        peer.request(Priority::Normal);
        peer.expect_queued(ahead);
    }
    server.cli("session leave crew --user sip:ann@example.com").ok();
    bob.expect_granted(&[&cy]);
    cy.expect_queued(0);

    cy.hears(&bob.talk(1));
    cy.expect_granted(&[&bob]);
}

#[test]
fn payload_types_are_mapped_and_the_other_amr_framing_is_refused_by_name() {
    let server = Server::up();
    server.create("crew", "");
    let [mut ann] = server.peers("crew", QUEUING, ["ann"]);
    let mut bob = Peer::new("bob", QUEUING);
    bob.payload_type = 106;
    bob.audio = "a=rtpmap:106 AMR/8000".to_owned();
    let refusal = bob.join(&server, "crew").unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition);
    assert_has(refusal.message(), "uses AMR/8000;octet-align=1 (octet-aligned)");
    assert_has(refusal.message(), "only AMR/8000;octet-align=0 (bandwidth-efficient)");

    bob.audio = "a=rtpmap:106 amr/8000/1\na=fmtp:106 octet-align=1; mode-set=0,1,2".to_owned();
    bob.join(&server, "crew").unwrap();
    assert_has(&bob.answer, "a=fmtp:106 octet-align=1; mode-set=0,1,2");
    bob.expect_idle();
    ann.take_floor(&[&bob]);
    let mut packets = ann.talk(3);
    packets.iter_mut().for_each(|packet| packet[1] = 106);
    bob.hears(&packets);
}
