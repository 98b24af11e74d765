//! Pre-established Sessions and fast set-up.

use talkburst_client::v1::{self, AnswerMode};
use talkburst_client::{Callee, Clip, Departure, Error, FloorRequest, Incoming, JoinOptions};
use talkburst_machines::participating::address::Identity;
use talkburst_wire::mbcp::{AckReason, Connect, Indications, Message, SessionType, Setup};

use crate::calls::{answerer, assert_heard_it_all};
use crate::support::*;

const FAST: &str = "queuing=1;multimedia=1;fast_setup=1";

fn waiting(server: &Server, user: &str, parameters: &str) -> Peer {
    let mut peer = Peer::new(user, parameters);
    peer.pre_establish(server, AnswerMode::Automatic);
    peer
}

fn call(server: &Server, words: &str) -> Running {
    Running::start(
        server
            .command(&format!("call {words} --user sip:ann@example.com --nick Ann --codec pcmu"))
            .arg(clip("cy")),
    )
}

fn setup(session_type: SessionType, uri: &str, bit_map: Option<&[u8]>) -> Setup {
    Setup { session_type, uri: Some(uri.to_owned()), bit_map: bit_map.map(Vec::from), ..Setup::default() }
}

#[test]
fn call_reaches_a_user_and_both_ends_are_pre_established() {
    let server = Server::separate();
    let bob = answerer(&server, "bob", "--pre-established");
    assert_has(&call(&server, "sip:bob@example.com").finish().ok(), " as PCMU/8000");
    bob.wait_for("Ann calls you to call-");
    assert_heard_it_all(&server, bob);
    eventually("nothing was left", || {
        server.services[PARTICIPATING].metric("talkburst_participating_users", "") == 0
    });
}

#[test]
fn call_reaches_a_group_in_its_codec_and_saves_the_reply() {
    let server = Server::up();
    server.cli("group create crew --type prearranged --codec pcma").ok();
    server.cli("group add crew sip:ann@example.com sip:bob@example.com sip:cy@example.com").ok();
    let _bob = answerer(&server, "bob", "--pre-established");
    let ann = Running::start(
        server.command("call crew --user sip:ann@example.com --out ann --count 1").arg(clip("cy")),
    );
    ann.wait_for("as PCMA/8000");
    run(server.command("call crew --user sip:cy@example.com --nick Cy").arg(clip("cy"))).ok();
    assert_has(&ann.finish().ok(), "Cy, 2.3 s, 115 packets, 0 lost");
}

#[test]
fn a_manual_answer_is_awaited_declined_or_overridden() {
    let server = Server::up();
    let mut bob = answerer(&server, "bob", "--pre-established --manual");
    let ann = call(&server, "sip:bob@example.com");
    bob.wait_for("[y/n]");
    bob.type_line("n");
    ann.finish().fails_with("the call was declined");
    drop(bob);

    let mut bob = answerer(&server, "cy", "--pre-established --manual");
    let ann = call(&server, "sip:cy@example.com");
    ann.wait_for("calling; nobody has answered yet");
    bob.wait_for("[y/n]");
    bob.type_line("y");
    ann.finish().ok();
    assert_heard_it_all(&server, bob);

    let di = answerer(&server, "di", "--pre-established --manual");
    call(&server, "sip:di@example.com --override-manual").finish().ok();
    assert_heard_it_all(&server, di);
    server.cli("user set sip:ann@example.com --max-priority normal").ok();
    call(&server, "sip:di@example.com --override-manual").finish().fails_with("needs high priority");
    call(&server, "nowhere").finish().fails_with("the call was refused: there is no session 'nowhere'");
    eventually("no call was left", || server.cli("session list").ok().lines().count() == 1);
}

#[test]
fn connect_carries_every_item_and_indication() {
    let server = Server::up();
    server.cli("group create fleet --type dispatch").ok();
    server.cli("group add fleet sip:ann@example.com --role dispatcher --role moderator --max-priority high --nick Ann").ok();
    server.cli("group add fleet sip:bob@example.com sip:cy@example.com").ok();
    let mut bob = Peer::new("bob", QUEUING);
    bob.audio +=
        &format!("\nm=video {} RTP/AVP 96\na=rtpmap:96 H264/90000", bob.media.local_addr().unwrap().port());
    bob.pre_establish(&server, AnswerMode::Manual);
    let mut ann = Peer::new("ann", &format!("{QUEUING};moderator=1"));
    let id = ann.pre_establish(&server, AnswerMode::None);
    let details = v1::InvitationDetails {
        subject: "Gate 4".into(),
        alert_info: "https://example.com/ring.wav".into(),
        call_info: "https://example.com/map.png".into(),
        discrete_media: true,
        override_manual: true,
        hide_invited: false,
    };
    let invited = [uri("bob"), uri("cy")];
    let joined = rpc!(
        server,
        join_session,
        JoinSessionRequest {
            name: "fleet",
            user: &ann.user,
            pre_established_id: id,
            invite: invited.clone(),
            details: details
        }
    );
    let identity = format!("sip:fleet@session.invalid;id={:x};pt=97", joined.unwrap().session_id);

    let expected = Connect {
        session_type: SessionType::PREARRANGED,
        // a, b, d, e and f.
        indications: Indications(0b1101_1100),
        inviter: Some(uri("ann")),
        inviter_nick_name: Some("Ann".into()),
        session_identity: Some(identity.clone()),
        group_name: Some("fleet".into()),
        group_identity: Some("sip:fleet@group.invalid".into()),
        invited: invited.into(),
        alert_info: Some("https://example.com/ring.wav".into()),
        call_info: Some("https://example.com/map.png".into()),
        subject: Some("Gate 4".into()),
        participants: Some(1),
        restricted: None,
        media_streams: Some(vec![true, false, true]),
    };
    assert_eq!(bob.expect_connect(AckReason::ACCEPTED), expected);
    let own = ann.expect_connect(AckReason::ACCEPTED);
    // b, c, d, f and g.
    assert_eq!((own.indications, own.session_identity), (Indications(0b0111_0110), Some(identity)));
    ann.expect_granted(&[&bob]);
    bob.hears(&ann.talk(3));

    rpc!(server, participating.hang_up, HangUpRequest { user: &ann.user, id: id }).unwrap();
    assert_eq!(
        bob.expect_disconnect(),
        "PoC;cause=255;text=\"the session was released: its dispatcher left\""
    );
}

#[test]
fn wireshark_reads_connect_and_disconnect() {
    let server = Server::up();
    server.cli("group create crew --type prearranged").ok();
    server.cli("group add crew sip:ann@example.com --nick Ann --max-priority high").ok();
    server.cli("group add crew sip:bob@example.com sip:cy@example.com").ok();
    let peers = [waiting(&server, "bob", "queuing=1"), waiting(&server, "cy", QUEUING)];
    let details = v1::InvitationDetails { override_manual: true, ..Default::default() };
    let joined = rpc!(
        server,
        join_session,
        JoinSessionRequest {
            name: "crew",
            user: uri("ann"),
            offer: Peer::new("ann", "").offer(),
            details: details
        }
    );
    let identity =
        format!("Session identity: sip:crew@session.invalid;id={:x};pt=97", joined.unwrap().session_id);
    let connects = peers.each_ref().map(|peer| receive(&peer.floor));
    server.cli("session release crew").ok();
    let disconnects = peers.each_ref().map(|peer| {
        std::iter::repeat_with(|| receive(&peer.floor)).find(|datagram| !connects.contains(datagram)).unwrap()
    });

    let frames = dissect(&[connects, disconnects].concat());
    let fields = [
        "TBCP Connect",
        "Session type: Pre-arranged (3)",
        "Manual answer override: True",
        "Identity of inviting client: sip:ann@example.com",
        "Nick name of inviting client: Ann",
        &identity,
        "Group Name: crew",
        "Group identity: sip:crew@group.invalid",
    ];
    frames[..2].iter().for_each(|frame| fields.iter().for_each(|field| assert_has(frame, field)));
    frames[2..].iter().for_each(|frame| assert_has(frame, "TBCP Disconnect"));
    // Wireshark knows only PoC 1.0's fields, and so the whole of only what bob got.
    for frame in [&frames[0], &frames[2]] {
        assert!(!frame.contains("Malformed") && frame.contains("length check: OK"), "{frame}");
    }
}

#[test]
fn a_busy_refusing_or_silent_client_ends_the_call_with_that_reason() {
    let server = Server::up();
    let cases = [
        ("bob", Some(AckReason::BUSY), "is busy"),
        ("cy", Some(AckReason::NOT_ACCEPTED), "was declined"),
        ("di", None, "is busy"),
    ];
    for (user, reply, why) in cases {
        let mut peer = Peer::new(user, QUEUING);
        (peer.payload_type, peer.audio) = (0, "a=rtpmap:0 PCMU/8000".into());
        peer.pre_establish(&server, AnswerMode::Automatic);
        let ann = crate::calls::call(&server, &format!("{user} --invite {}", peer.user));
        match reply {
            Some(reply) => {
                peer.expect_connect(reply);
                assert_eq!(peer.expect_disconnect(), "");
            }
            // T15.
            None => (0..10).for_each(|_| next!(peer, Message::Connect(_) => ())),
        }
        ann.finish().fails_with(why);
    }
}

#[test]
fn a_pre_established_session_takes_one_call_after_another_and_is_busy_in_each() {
    let server = Server::up();
    let (mut ann, bob) = (waiting(&server, "ann", FAST), waiting(&server, "bob", QUEUING));
    for _ in 0..2 {
        let setup = Message::Setup(setup(SessionType::ONE_TO_ONE, &bob.user, None));
        // A repeat makes no second call.
        (0..2).for_each(|_| ann.send(&setup));
        let connect = ann.expect_connect(AckReason::ACCEPTED);
        ann.expect_granted(&[]);
        let packets = ann.talk(3);
        assert_eq!(bob.expect_connect(AckReason::ACCEPTED).session_identity, connect.session_identity);
        bob.expect_taken();
        bob.hears(&packets);

        let cy = waiting(&server, "cy", FAST);
        cy.send(&setup);
        cy.expect_connect(AckReason::ACCEPTED);
        let ended = std::iter::repeat_with(|| cy.next())
            .find(|message| matches!(message, Message::Disconnect { .. }))
            .unwrap();
        assert_has(&format!("{ended:?}"), "is busy");

        server
            .cli(&format!("session release {}", Identity::parse(&connect.session_identity.unwrap()).name))
            .ok();
        [&ann, &bob]
            .into_iter()
            .for_each(|peer| assert_has(&peer.expect_disconnect(), "the session was released"));
    }
}

#[test]
fn after_a_keep_alive_the_call_is_answered_without_waiting_for_the_client() {
    let server = Server::up();
    let (ann, bob) = (waiting(&server, "ann", FAST), waiting(&server, "bob", FAST));
    bob.media.send(&[0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]).unwrap();
    ann.send(&Message::Setup(setup(SessionType::ONE_TO_ONE, &bob.user, None)));
    let connect = next!(bob, Message::Connect(connect) => connect);
    assert_eq!(connect.participants, Some(2));
    assert!(
        std::iter::repeat_with(|| bob.next()).take(10).any(|message| matches!(message, Message::Taken(_)))
    );
}

#[test]
fn a_bit_map_calls_those_members_and_an_unknown_bit_is_refused() {
    let server = Server::up();
    server.cli("group create fleet --type dispatch").ok();
    for (user, flags) in
        [("ann", "--code 0 --role dispatcher"), ("bob", "--code 1"), ("cy", "--code 9"), ("di", "--code 2")]
    {
        server.cli(&format!("group add fleet sip:{user}@example.com {flags}")).ok();
    }
    let [ann, bob, cy, _di, outsider] =
        ["ann", "bob", "cy", "di", "outsider"].map(|user| waiting(&server, user, FAST));
    let fleet = |session_type, bit_map: &[u8]| {
        Message::Setup(setup(session_type, "sip:fleet@group.invalid", Some(bit_map)))
    };
    ann.send(&fleet(SessionType::PREARRANGED, &[0x50]));
    assert_eq!(ann.expect_disconnect(), "PoC;cause=1;text=\"no member of 'fleet' has the code 3\"");
    outsider.send(&fleet(SessionType::ADHOC, &[0x40]));
    assert_has(&outsider.expect_disconnect(), "cause=255;text=\"sip:outsider@example.com is not a member");

    ann.send(&fleet(SessionType::PREARRANGED, &[0x40, 0x40]));
    assert!(ann.expect_connect(AckReason::ACCEPTED).indications.contains(Indications::DISPATCHER_ROLE));
    for member in [&bob, &cy] {
        let connect = member.expect_connect(AckReason::ACCEPTED);
        assert_eq!((connect.invited, connect.indications), (vec![uri("bob"), uri("cy")], Indications(0x50)));
        member.expect_taken();
    }
    assert_eq!(server.show("fleet").participant_count, 3);
}

#[test]
fn call_addresses_members_by_code_or_address_in_an_ad_hoc_call() {
    let server = Server::up();
    server.cli("group create crew --type prearranged").ok();
    for (code, user) in ["ann", "bob", "cy"].iter().enumerate() {
        server.cli(&format!("group add crew sip:{user}@example.com --code {code}")).ok();
    }
    let bob = answerer(&server, "bob", "--pre-established");
    call(&server, "crew --adhoc --member sip:bob@example.com --member 2").finish().ok();
    bob.wait_for("calls you to call-");
    bob.wait_for(", with sip:cy@example.com\n");
    assert_heard_it_all(&server, bob);
    call(&server, "crew --member sip:di@example.com").finish().fails_with("sip:di@example.com has no code");
    call(&server, "crew --member 7").finish().fails_with("has the code 7");
}

#[test]
fn a_client_rejoins_by_the_session_identity_within_its_limit() {
    let server = Server::up_with(&["--max-simultaneous", "1"]);
    server.create("crew", "");
    let mut ann = Peer::new("ann", FAST);
    let id = ann.pre_establish(&server, AnswerMode::None);
    ann.send(&Message::Setup(setup(SessionType::CHAT, "sip:crew@group.invalid", None)));
    let identity = ann.expect_connect(AckReason::ACCEPTED).session_identity.unwrap();
    ann.expect_idle();
    rpc!(server, participating.hang_up, HangUpRequest { user: &ann.user, id: id }).unwrap();
    assert_eq!(server.show("crew").participant_count, 0);

    server.create("other", "");
    let _elsewhere = Peer::new("ann", QUEUING).join_via(&server, "other");
    let rejoin = Message::Setup(setup(SessionType::NONE, &identity, None));
    ann.send(&rejoin);
    assert_has(&ann.expect_disconnect(), "as many simultaneous sessions");
    server.cli("session leave other --user sip:ann@example.com").ok();
    ann.send(&rejoin);
    assert_eq!(ann.expect_connect(AckReason::ACCEPTED).session_identity, Some(identity));
    ann.expect_idle();
    server.cli("session leave crew --user sip:ann@example.com").ok();
    assert_has(&ann.expect_disconnect(), "was removed");
}

#[test]
fn the_client_library_calls_again_and_outlives_a_restart_of_the_server() {
    let mut server = Server::separate();
    let sound = Clip::open(&clip("cy")).unwrap();
    let mut talker = JoinOptions::new(uri("ann"));
    talker.codecs = sound.codecs();
    let ann = block_on(server.client.pre_establish(talker, AnswerMode::None)).unwrap();
    let mut bob =
        block_on(server.client.pre_establish(JoinOptions::new(uri("bob")), AnswerMode::Automatic)).unwrap();
    let callee = Callee::user(&uri("bob"));
    for restart in [true, false] {
        block_on(async {
            let mut caller = ann.call(&callee, |_| {}).await.unwrap();
            let Incoming::Connected(mut called, connect) = bob.next().await.unwrap() else {
                panic!("no call")
            };
            assert_eq!((connect.inviter, called.session()), (Some(uri("ann")), caller.session()));
            assert!(matches!(ann.call(&callee, |_| {}).await, Err(Error::InCall)));
            caller.talk(&sound, &FloorRequest::default(), |_| {}).await.unwrap();
            caller.leave().await.unwrap();
            let mut packets = 0;
            let ended = loop {
                match called.next_event().await {
                    Ok(event) => packets += usize::from(matches!(event, talkburst_client::Event::Media(_))),
                    Err(error) => break error,
                }
            };
            assert!(
                matches!(ended, Error::Departed(Departure::Released(_))) && packets >= 115,
                "{ended} after {packets}"
            );
        });
        if restart {
            server.services[PARTICIPATING].restart();
            server.wait_ready();
            let calls = |method: &str| {
                server.services[PARTICIPATING].get("/metrics").lines().any(|line| {
                    line.contains("_count{")
                        && line.contains(method)
                        && line.contains("\"Ok\"")
                        && line.ends_with(" 2")
                })
            };
            eventually("both were made anew, and are watched", || calls("watch_pre_established"));
        }
    }
}

#[test]
fn a_client_is_back_in_its_group_after_the_participating_function_restarts() {
    let mut server = Server::separate();
    server.cli("group create fleet --type prearranged --timer t4=60s").ok();
    server.cli("group add fleet sip:ann@example.com sip:bob@example.com sip:cy@example.com").ok();
    let bob = server.spawn("answer --user sip:bob@example.com --out bob --pre-established --count 2");
    let cy = server.spawn("answer --user sip:cy@example.com --out cy");
    [&bob, &cy].iter().for_each(|client| client.wait_for("waiting for"));
    call(&server, "fleet").finish().ok();
    bob.wait_for("packets");
    let stay = |server: &Server| {
        server.show("fleet").participants.iter().find(|present| present.user == uri("bob")).map(|bob| bob.id)
    };
    let before = stay(&server);
    server.services[PARTICIPATING].restart();
    server.wait_ready();
    eventually("Bob had joined again", || stay(&server) > before);
    call(&server, "fleet").finish().ok();
    assert_eq!(bob.finish().ok().lines().count(), 2);
}

#[test]
fn a_call_to_a_client_that_has_died_fails() {
    let server = Server::up();
    let mut bob = server.spawn("answer --user sip:bob@example.com --out bob --pre-established");
    eventually("it was watching", || server.services[0].get("/metrics").contains("watch_pre_established"));
    bob.kill();
    call(&server, "sip:bob@example.com").finish().fails_with("busy");
}
