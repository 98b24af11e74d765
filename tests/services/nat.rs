//! Clients behind a NAT, clients that move, and one that floods.
//!
//! A peer is behind a NAT if its offer names another loopback address than the one that it sends from.

use std::net::UdpSocket;
use std::time::Duration;

use talkburst_client::{Event, FloorRequest, JoinOptions, Notification, Participant, Payload, StreamId};
use talkburst_srtp::{Receiver, Sender};
use talkburst_wire::mbcp::{self, Dialect, Message, Priority, Request};
use talkburst_wire::sdp::{Description, Suite};

use crate::support::*;

/// Every client behind the NAT has the same private address.
fn private_offer(private: &str, version: u32, profile: &str, lines: &str) -> String {
    format!(
        "v=0\no=- 1 {version} IN IP4 {private}\ns=-\nc=IN IP4 {private}\nt=0 0\nm=audio 4000 RTP/{profile} 97\n\
         a=rtpmap:97 AMR/8000\na=fmtp:97 octet-align=1\n{lines}m=application 4001 udp TBCP\na=fmtp:TBCP {QUEUING}\n"
    )
}

fn join(server: &Server, peer: &mut Peer, offer: String, via: bool) {
    let joined = rpc!(
        server,
        join_session,
        JoinSessionRequest { name: "crew", user: &peer.user, offer: offer, via_participating: via }
    );
    peer.accept(joined.unwrap().answer);
}

/// RTP without a payload, from a source of the peer's.
fn keep_alive(peer: &mut Peer) -> Vec<u8> {
    peer.packets(1)[0][..12].to_vec()
}

/// Gives a peer new ports at this address.
fn move_to(peer: &mut Peer, ip: &str) {
    for socket in [&mut peer.media, &mut peer.floor] {
        let new = UdpSocket::bind((ip, 0)).unwrap();
        new.connect(socket.peer_addr().unwrap()).and(new.set_read_timeout(Some(PATIENCE))).unwrap();
        *socket = new;
    }
}

struct Sealed {
    peer: Peer,
    sender: Sender,
    receiver: Receiver,
}

impl Sealed {
    fn join(server: &Server, user: &str, private: &str, via: bool) -> Self {
        let (mut peer, sender) = (Peer::new(user, QUEUING), Sender::new(Suite::Gcm128));
        join(
            server,
            &mut peer,
            private_offer(private, 1, "SAVP", &format!("a=crypto:1 {}\n", sender.key().reveal())),
            via,
        );
        let key = peer.answer.parse::<Description>().unwrap().streams()[0].stream.security.key().unwrap();
        let mut sealed = Self { peer, sender, receiver: Receiver::new(key) };
        sealed.show_itself();
        sealed
    }

    fn seal(&mut self, packet: &[u8]) -> Vec<u8> {
        let mut sealed = Vec::new();
        self.sender.seal(packet, Duration::ZERO, &mut sealed).unwrap();
        sealed
    }

    fn open(&mut self, sealed: &[u8]) -> Vec<u8> {
        let mut plain = vec![0; sealed.len()];
        let length = self.receiver.open(sealed, &mut plain).unwrap().length;
        plain[..length].to_vec()
    }

    /// Returns once the relay knows both of its ports, with what it sent to the one for RTP.
    fn show_itself(&mut self) -> Vec<u8> {
        let packet = keep_alive(&mut self.peer);
        let sealed = self.seal(&packet);
        self.peer.media.send(&sealed).unwrap();
        self.ask(&Message::StillAlive, |answer| *answer == Message::StillAliveAck);
        sealed
    }

    fn ask(&mut self, message: &Message, is_answer: impl Fn(&Message) -> bool) {
        let sealed = self.seal(&message.encode(self.peer.ssrc, Dialect::Mbcp));
        self.peer.floor.send(&sealed).unwrap();
        while !mbcp::decode(&self.open(&receive(&self.peer.floor)), mbcp::Sender::Server, Dialect::Mbcp)
            .flatten()
            .any(|answer| is_answer(&answer.1))
        {}
    }

    #[track_caller]
    fn is_heard_by(&mut self, listener: &mut Self) {
        for packet in self.peer.packets(3) {
            let sealed = self.seal(&packet);
            self.peer.media.send(&sealed).unwrap();
            assert_eq!(listener.open(&receive(&listener.peer.media)), packet);
        }
    }
}

#[test]
fn with_srtp_two_clients_behind_one_address_are_found_and_followed_and_nobody_else_takes_their_place() {
    for via in [false, true] {
        let (server, private) = (Server::up(), own_ip().to_string());
        server.create("crew", "");
        let [mut ann, mut bob] = ["ann", "bob"].map(|user| Sealed::join(&server, user, &private, via));
        ann.ask(&Message::Request(Request::default()), |answer| matches!(answer, Message::Granted(_)));
        ann.is_heard_by(&mut bob);
        for ip in ["127.0.0.1".to_owned(), own_ip().to_string()] {
            move_to(&mut ann.peer, &ip);
            ann.is_heard_by(&mut bob);
            move_to(&mut bob.peer, &ip);
            let overheard = bob.show_itself();
            ann.is_heard_by(&mut bob);

            let (mut thief, dropped) = (Peer::new("thief", QUEUING), server.dropped("unknown_source"));
            thief.accept(bob.peer.answer.clone());
            thief.ssrc = bob.peer.ssrc;
            let plain = keep_alive(&mut thief);
            thief.transmit(&[overheard, plain]);
            eventually("both were refused", || server.dropped("unknown_source") == dropped + 2);
            ann.is_heard_by(&mut bob);
            thief.heard_nothing_more();
        }
    }
}

#[test]
fn offering_the_address_of_a_client_behind_a_nat_does_not_silence_it() {
    let (server, private) = (Server::up(), own_ip().to_string());
    server.create("crew", "");
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| Sealed::join(&server, user, &private, false));
    ann.ask(&Message::Request(Request::default()), |answer| matches!(answer, Message::Granted(_)));
    let (mut mal, public) = (Peer::new("mal", QUEUING), ann.peer.media.local_addr().unwrap());
    let offer = private_offer(&public.ip().to_string(), 1, "AVP", "");
    join(&server, &mut mal, offer.replace("audio 4000", &format!("audio {}", public.port())), false);
    assert_eq!(mal.media.peer_addr().unwrap(), ann.peer.media.peer_addr().unwrap());
    ann.is_heard_by(&mut bob);
}

#[test]
fn without_srtp_a_client_is_found_only_with_latch_and_moves_only_by_the_api() {
    let (server, private) = (Server::up(), own_ip().to_string());
    server.create("crew", "");
    let mut ann = Peer::new("ann", QUEUING);
    join(&server, &mut ann, private_offer(&private, 1, "AVP", ""), false);
    ann.request(Priority::Normal);
    eventually("it was refused", || server.dropped("unknown_source") == 1);

    for via in [false, true] {
        let server = Server::up_with(&["--latch"]);
        server.create("crew", "");
        let show_itself = |peer: &mut Peer| {
            let packet = keep_alive(peer);
            peer.transmit(&[packet]);
            peer.send(&Message::StillAlive);
            while peer.next() != Message::StillAliveAck {}
        };
        let [mut ann, mut bob] = ["ann", "bob"].map(|user| Peer::new(user, QUEUING));
        for peer in [&mut ann, &mut bob] {
            join(&server, peer, private_offer(&private, 1, "AVP", ""), via);
            show_itself(peer);
        }
        ann.request(Priority::Normal);
        while !matches!(ann.next(), Message::Granted(_)) {}
        bob.hears(&ann.talk(3));

        let mut moved = Peer::new("bob", QUEUING);
        moved.accept(bob.answer.clone());
        let packet = keep_alive(&mut moved);
        moved.transmit(&[packet]);
        eventually("it was refused", || server.dropped("unknown_source") == 1);
        bob.hears(&ann.talk(3));
        let offer = private_offer(&private, 2, "AVP", "");
        moved.accept(
            rpc!(
                server,
                update_participant,
                UpdateParticipantRequest { name: "crew", user: uri("bob"), offer: offer }
            )
            .unwrap()
            .answer,
        );
        show_itself(&mut moved);
        moved.hears(&ann.talk(3));
    }
}

/// Keeps both going until a packet with this content has been heard.
async fn get_through(talker: &mut Participant, listener: &mut Participant, content: u8) {
    let (mut ticks, payload) = (
        tokio::time::interval(Duration::from_millis(20)),
        Payload::new(StreamId::SPEECH, Duration::ZERO, vec![content; 160]),
    );
    loop {
        tokio::select! {
            _ = ticks.tick() => { talker.send(&payload); }
            event = talker.next_event() => assert!(!matches!(event.unwrap(), Event::Floor(_, Notification::Revoked { .. }))),
            event = listener.next_event() => if matches!(event.unwrap(), Event::Media(media) if media.payload == payload.data) {
                return;
            },
        }
    }
}

#[test]
fn our_client_changes_its_port_and_its_address_while_it_talks_and_while_it_listens() {
    let server = Server::up();
    server.create("crew", "--codec pcmu");
    for (srtp, via_participating) in [(false, false), (true, false), (false, true), (true, true)] {
        block_on(async {
            let join = async |user| {
                let mut options = JoinOptions::new(uri(user));
                (options.srtp, options.via_participating) = (Some(srtp), via_participating);
                server.client.join("crew", options).await.unwrap()
            };
            let (mut ann, mut bob) = (join("ann").await, join("bob").await);
            ann.request(StreamId::SPEECH, &FloorRequest::default()).unwrap();
            get_through(&mut ann, &mut bob, 0).await;
            for (step, ip) in [(1, [127, 0, 0, 1].into()), (3, own_ip())] {
                ann.rebind(ip).await.unwrap();
                get_through(&mut ann, &mut bob, step).await;
                bob.rebind(ip).await.unwrap();
                get_through(&mut ann, &mut bob, step + 1).await;
            }
            assert_eq!(
                server.client.show("crew").await.unwrap().floors[0].talker.as_ref().unwrap().user,
                uri("ann")
            );
            ann.leave().await.and(bob.leave().await).unwrap();
        });
    }
}

#[test]
fn answers_name_the_advertised_address() {
    let public = own_ip();
    let server = Server::up_with(&["--advertise-ip", &public.to_string()]);
    server.create("crew", "");
    for via in [false, true] {
        let mut ann = Peer::new("ann", QUEUING);
        let offer = ann.offer();
        join(&server, &mut ann, offer, via);
        assert_eq!(ann.relay().ip(), public);
    }
}

#[test]
fn a_flooding_client_is_cut_down_and_the_others_talk() {
    let server = Server::up_with(&["--leg-messages", "5", "--leg-packets", "10"]);
    server.create("crew", "");
    let [mut ann, bob, mut mal] = server.peers("crew", QUEUING, ["ann", "bob", "mal"]);
    eventually("it was cut down", || {
        (0..50).for_each(|_| mal.send(&Message::StillAlive));
        server.dropped("rate_limit") > 500
    });
    ann.take_floor(&[&bob]);
    let before = server.dropped("rate_limit");
    eventually("its media was too", || {
        mal.talk(50).len() == 50 && server.dropped("rate_limit") > before + 500
    });
    bob.hears(&ann.talk(5));
    assert_eq!(server.dropped("owner_behind"), 0);
}
