//! The Participating Function in the media path: its own relay, foreign servers, trunks and shedding.

use std::net::UdpSocket;

use talkburst_client::v1::{self, AnswerMode};
use talkburst_wire::mbcp::{AckReason, Dialect, Granted, Message, Priority, Request, Sender, Taken, decode};
use talkburst_wire::rtcp::{self, SenderInfo};
use talkburst_wire::sdp::Description;
use talkburst_wire::{NtpTimestamp, Ssrc};
use tonic::Code;

use crate::support::*;

fn sent(relay: &Service) -> u64 {
    relay.metric("talkburst_relay_packets_sent_total", "")
}

#[test]
fn three_participating_relays_get_one_copy_each_for_300_listeners() {
    let server = Server::separate();
    server.create("crew", "");
    let sites = [(); 3].map(|()| server.another_participating(&[]));
    let listeners: Vec<Peer> = (0..300)
        .flat_map(|index| sites[index % 3].peers("crew", QUEUING, [&format!("user{index}")]))
        .collect();
    let [mut ann] = server.peers("crew", QUEUING, ["ann"]);
    ann.take_floor(&listeners.iter().collect::<Vec<_>>());
    // A counter trails what has arrived, so each reading follows a round trip through its relay.
    ann.expect_nothing();
    ann.expect_nothing();
    let before = sent(&server.services[RELAY]);
    let packets = ann.talk(50);
    listeners.iter().for_each(|listener| listener.hears(&packets));
    ann.expect_nothing();
    let copies = sent(&server.services[RELAY]) - before;
    assert!((150..=152).contains(&copies), "{copies} datagrams, two of which may be Still-alive's answers");
    listeners.iter().for_each(Peer::heard_nothing_more);
}

#[test]
fn a_trunk_outlives_its_carrier_and_spares_the_talker_and_those_on_hold() {
    let server = Server::separate();
    server.create("crew", "");
    let site = server.another_participating(&[]);
    let [mut ann, mut bob, mut cy] = site.peers("crew", QUEUING, ["ann", "bob", "cy"]);
    let mut di = Peer::new("di", QUEUING);
    (di.payload_type, di.audio) = (106, di.audio.replace("97", "106"));
    let di = di.join_via(&site, "crew");
    assert_ne!(ann.relay().ip(), server.peers("crew", QUEUING, ["direct"])[0].relay().ip());
    let hear = |packets: Vec<Vec<u8>>, others: &[&Peer]| {
        others.iter().for_each(|other| other.hears(&packets));
        di.hears(&packets.iter().map(|packet| [&[0x80, 106], &packet[2..]].concat()).collect::<Vec<_>>());
    };
    ann.take_floor(&[&bob, &cy, &di]);
    hear(ann.talk(3), &[&bob, &cy]);
    ann.release();
    [&ann, &bob, &cy, &di].into_iter().for_each(Peer::expect_idle);
    ann.heard_nothing_more();

    cy.take_floor(&[&ann, &bob, &di]);
    site.cli("session leave crew --user sip:ann@example.com").ok();
    hear(cy.talk(3), &[&bob]);
    bob.audio += "\na=sendonly";
    bob.update(&site, "crew").unwrap();
    hear(cy.talk(3), &[]);
    [&ann, &bob, &cy].into_iter().for_each(Peer::heard_nothing_more);
    assert_has(&server.cli("session show crew").ok(), "on hold, via participating");
}

#[test]
fn a_one_many_one_session_is_not_optimised() {
    let server = Server::up_with(&["--always-in-path"]);
    server.create("fleet", "--type one-many-one");
    let [boss, mut ann, bob] = server.peers("fleet", "imp_mb_req=0;multimedia=1", ["boss", "ann", "bob"]);
    ann.take_floor(&[&boss, &bob]);
    boss.hears(&ann.talk(3));
    bob.expect_nothing();
    bob.heard_nothing_more();
}

#[test]
fn joins_are_retried_refused_and_ended_cleanly() {
    let server = Server::up_with(&["--max-simultaneous", "2"]);
    ["a", "b", "c"].into_iter().for_each(|name| server.create(name, "--codec amr"));
    let join = |name: &str, offer: String| {
        rpc!(
            server,
            join_session,
            JoinSessionRequest { name: name, user: uri("ann"), offer: offer, via_participating: true }
        )
    };
    let ann = Peer::new("ann", QUEUING).join_via(&server, "a");
    assert_eq!(join("a", ann.offer()).unwrap().answer, ann.answer);
    assert_has(
        join("a", ann.offer().replace("AMR/8000", "PCMU/8000")).unwrap_err().message(),
        "the session uses AMR",
    );
    assert_has(
        join("a", ann.offer().replace("127.0.0.1", "224.0.0.1")).unwrap_err().message(),
        "not a unicast address",
    );
    assert_eq!(join("none", ann.offer()).unwrap_err().code(), Code::NotFound);
    ann.expect_nothing();

    let second = Peer::new("ann", QUEUING).join_via(&server, "b");
    assert_ne!(second.relay(), ann.relay());
    assert_has(
        join("c", ann.offer()).unwrap_err().message(),
        "as many simultaneous sessions as it may be: 2",
    );
    server.cli("session release b").ok();
    eventually("the released session was forgotten", || join("c", second.offer()).is_ok());
    ["a", "c"]
        .into_iter()
        .for_each(|name| drop(server.cli(&format!("session leave {name} --user sip:ann@example.com")).ok()));
    eventually("nothing was left of the user", || {
        server.services[0].metric("talkburst_participating_users", "") == 0
    });
}

#[test]
fn a_restarted_participating_relay_is_rebuilt_on_the_same_ports() {
    let server = Server::separate();
    server.create("crew", "");
    let mut site = server.another_participating(&[]);
    let [mut ann, bob] = site.peers("crew", QUEUING, ["ann", "bob"]);
    site.services[RELAY].restart();
    eventually("the relay had been rebuilt", || {
        site.services[RELAY].get("/readyz").ends_with("\nready\n") && ann.update(&site, "crew").is_ok()
    });
    site.wait_ready();
    ann.take_floor(&[&bob]);
    bob.hears(&ann.talk(3));
}

#[test]
fn our_client_moves_to_the_direct_path_when_its_participating_function_restarts() {
    let mut server = Server::separate();
    server.create("crew", "");
    let bob = server.spawn("listen crew --user sip:bob@example.com --out bob --count 1 --via-participating");
    bob.wait_for("listening to");
    server.services[PARTICIPATING].restart();
    server.wait_ready();
    eventually("the listener had moved", || !server.show("crew").participants[0].via_participating);
    crate::calls::call(&server, "crew --via-participating").finish().ok();
    crate::calls::assert_heard_it_all(&server, bob);
}

#[test]
fn under_congestion_listeners_are_shed_by_their_own_profile() {
    let server = Server::separate();
    server.create("crew", "--timer t2=600s");
    server.cli("user set sip:chief@example.com --qoe government-use").ok();
    let site = server.another_participating(&["--worker-rate", "200"]);
    let [guest, chief] = site.peers("crew", QUEUING, ["guest", "chief"]);
    let [mut ann] = server.peers("crew", QUEUING, ["ann"]);
    ann.take_floor(&[&guest, &chief]);
    eventually("the guest was shed", || {
        chief.hears(&ann.talk(50));
        site.dropped("congestion") > 0
    });
    ann.expect_nothing();
    assert_eq!(server.dropped("congestion"), 0);
}

/// A scripted Controlling Function with one port for media and one for the rest.
struct Foreign {
    media: UdpSocket,
    floor: UdpSocket,
    dialect: Dialect,
}

impl Foreign {
    fn new(offer: &str, dialect: Dialect) -> (Self, String) {
        let (own, offer) = (
            Peer::new("server", if dialect == Dialect::Mbcp { QUEUING } else { "queuing=1" }),
            offer.parse::<Description>().unwrap(),
        );
        own.media.connect(offer.streams()[0].stream.address).unwrap();
        own.floor.connect(offer.streams()[0].floor.unwrap().1.address).unwrap();
        let answer = own.offer();
        (Self { media: own.media, floor: own.floor, dialect }, answer)
    }

    fn send(&self, message: Message) {
        self.floor.send(&message.encode(Ssrc(1), self.dialect)).unwrap();
    }
}

#[test]
fn a_foreign_server_is_attached_by_sdp_and_its_private_talker_is_hidden() {
    let (server, mut bob) = (Server::up(), Peer::new("bob", QUEUING));
    let opened = rpc!(
        server,
        participating.open_bridge,
        OpenBridgeRequest { name: "far", user: &bob.user, offer: bob.offer() }
    );
    let (foreign, answer) = Foreign::new(&opened.unwrap().offer, Dialect::Mbcp);
    let mut talker = Peer::new("secret", "");
    let taken = Taken {
        ssrc: Some(talker.ssrc),
        address: talker.user.clone(),
        nick_name: Some("Secret".into()),
        privacy: true,
        anonymous_identity: Some("anonymous-3@anonymous.invalid".into()),
        ..Taken::default()
    };
    // Both come ahead of the answer.
    let packets = talker.packets(2);
    foreign.send(Message::Taken(taken));
    foreign.media.send(&packets[0]).unwrap();
    let complete = |answer: &str| {
        rpc!(
            server,
            participating.complete_bridge,
            CompleteBridgeRequest { name: "far", user: uri("bob"), answer: answer }
        )
    };
    assert_has(
        complete("v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nt=0 0\nm=audio 0 RTP/AVP 0\n").unwrap_err().message(),
        "accepts none",
    );
    bob.accept(complete(&answer).unwrap().answer);
    foreign.media.send(&packets[1]).unwrap();
    let shown = bob.expect_taken();
    assert_eq!(
        (&*shown.address, shown.nick_name.as_deref()),
        ("sip:anonymous-3@anonymous.invalid", Some("Anonymous-3"))
    );
    bob.hears(&packets);
    let info = SenderInfo { ntp: NtpTimestamp(1), rtp_timestamp: 2, packets: 2, octets: 66 };
    foreign.floor.send(&rtcp::write_report(talker.ssrc, Some(info), &[], &talker.user)).unwrap();
    assert_eq!(receive(&bob.floor), rtcp::write_report(talker.ssrc, Some(info), &[], &shown.address));

    bob.request(Priority::High);
    let request = Message::Request(Request { priority: Some(Priority::High), ..Request::default() });
    assert_eq!(receive(&foreign.floor), request.encode(bob.ssrc, Dialect::Mbcp));
    foreign.send(Message::Granted(Granted::default()));
    bob.expect_granted(&[]);
    assert_eq!(bob.talk(1), [receive(&foreign.media)]);
    let close = || {
        rpc!(server, participating.close_bridge, CloseBridgeRequest { name: "far", user: uri("bob") })
            .unwrap()
            .closed
    };
    assert_eq!([close(), close()], [true, false]);
    bob.talk(1);
    eventually("the client was a stranger", || server.dropped("unknown_source") == 1);
}

#[test]
fn a_pre_established_client_reaches_a_foreign_poc_1_server() {
    let (server, mut bob) = (Server::up(), Peer::new("bob", QUEUING));
    let id = bob.pre_establish(&server, AnswerMode::None);
    let opened = rpc!(
        server,
        participating.open_bridge,
        OpenBridgeRequest { name: "far", user: &bob.user, pre_established_id: id }
    );
    let (foreign, answer) = Foreign::new(&opened.unwrap().offer, Dialect::Tbcp);
    let invitation = v1::Invitation {
        r#type: v1::SessionType::OneToOne.into(),
        inviter: uri("ann"),
        ..Default::default()
    };
    rpc!(
        server,
        participating.complete_bridge,
        CompleteBridgeRequest { name: "far", user: &bob.user, answer: answer, invitation: invitation }
    )
    .unwrap();
    let connect = bob.expect_connect(AckReason::ACCEPTED);
    assert_eq!((connect.restricted, connect.inviter), (Some(true), Some(uri("ann"))));

    bob.send(&Message::Request(Request { duration: Some(9), ..Request::default() }));
    assert_eq!(
        decode(&receive(&foreign.floor), Sender::Client, Dialect::Mbcp).next().unwrap().unwrap().1,
        Message::Request(Request::default())
    );
    let position = talkburst_wire::mbcp::QueuePosition::Behind(0);
    foreign.send(Message::QueueStatus(talkburst_wire::mbcp::QueueStatus {
        priority: Priority::Normal,
        position,
    }));
    bob.expect_queued(0);
    let reason = "Preemption;cause=1";
    rpc!(
        server,
        participating.close_bridge,
        CloseBridgeRequest { name: "far", user: &bob.user, reason: reason }
    )
    .unwrap();
    assert_eq!(bob.expect_disconnect(), reason);
}

#[test]
fn another_talkburst_serves_as_the_foreign_server() {
    let (home, far, mut bob) = (Server::up(), Server::up(), Peer::new("bob", QUEUING));
    far.create("crew", "");
    let [mut ann] = far.peers("crew", QUEUING, ["ann"]);
    std::fs::write(home.path("offer"), bob.offer()).unwrap();
    std::fs::write(
        far.path("offer"),
        home.cli("bridge open far --user sip:bob@example.com --offer offer").ok(),
    )
    .unwrap();
    std::fs::write(
        home.path("answer"),
        far.cli("session join crew --user sip:bob@example.com --offer offer").ok(),
    )
    .unwrap();
    bob.accept(home.cli("bridge complete far --user sip:bob@example.com --answer answer").ok());
    ann.take_floor(&[]);
    // The greeting is gone if the answer took more than two seconds.
    while !matches!(bob.next(), Message::Taken(_)) {}
    bob.hears(&ann.talk(3));
    assert_has(&home.cli("bridge close far --user sip:bob@example.com").ok(), "closed");
}
