//! A scripted client: it sends what a test says, whatever the rules.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Mutex;

use talkburst_client::v1::AnswerMode;
use talkburst_wire::mbcp::{
    self, AckReason, Acknowledgement, Connect, Dialect, Granted, Message, Priority, QueuePosition, Request,
    Sender, Taken,
};
use talkburst_wire::sdp::Description;
use talkburst_wire::{PayloadType, SequenceNumber, Ssrc, rtp};
use tonic::Status;

use super::{PATIENCE, Server, rpc, uri};

pub const QUEUING: &str = "queuing=1;tb_priority=3;multimedia=1";

pub struct Peer {
    pub user: String,
    pub media: UdpSocket,
    pub floor: UdpSocket,
    pub ssrc: Ssrc,
    /// Of the next packet.
    pub sequence: u16,
    pub payload_type: u8,
    pub answer: String,
    /// The attributes of its audio line.
    pub audio: String,
    /// Its `a=fmtp:TBCP` value.
    pub parameters: String,
    acknowledged: Mutex<Option<Message>>,
}

pub fn socket() -> UdpSocket {
    socket_at(super::client_ip())
}

fn socket_at(ip: Ipv4Addr) -> UdpSocket {
    let socket = UdpSocket::bind((ip, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[track_caller]
pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 4096];
    let length = socket.recv(&mut buffer).expect("nothing arrived");
    buffer[..length].to_vec()
}

impl Server {
    /// Joins peers to an idle floor, and takes the Idle that greets each.
    #[track_caller]
    pub fn peers<const N: usize>(&self, session: &str, parameters: &str, users: [&str; N]) -> [Peer; N] {
        users.map(|user| {
            let mut peer = Peer::new(user, parameters);
            peer.join(self, session).unwrap();
            peer.expect_idle();
            peer
        })
    }
}

impl Peer {
    pub fn new(user: &str, parameters: &str) -> Self {
        Self::at(user, parameters, super::client_ip())
    }

    pub fn at(user: &str, parameters: &str, ip: Ipv4Addr) -> Self {
        Self {
            user: uri(user),
            media: socket_at(ip),
            floor: socket_at(ip),
            ssrc: Ssrc::from_random(rand::random()),
            sequence: 1000,
            payload_type: 97,
            answer: String::new(),
            audio: "a=rtpmap:97 AMR/8000\na=fmtp:97 octet-align=1".to_owned(),
            parameters: parameters.to_owned(),
            acknowledged: Mutex::default(),
        }
    }

    pub fn offer(&self) -> String {
        let [media, floor] = [&self.media, &self.floor].map(|socket| socket.local_addr().unwrap().port());
        let ip = self.media.local_addr().unwrap().ip();
        let Self { payload_type, audio, parameters, .. } = self;
        format!(
            "v=0\no=- 1 1 IN IP4 {ip}\ns=-\nc=IN IP4 {ip}\nt=0 0\nm=audio {media} RTP/AVP {payload_type}\n\
             a=rtcp:{floor}\n{audio}\nm=application {floor} udp TBCP\na=fmtp:TBCP {parameters}\n"
        )
    }

    pub fn join(&mut self, server: &Server, session: &str) -> Result<(), Status> {
        let joined = rpc!(
            server,
            join_session,
            JoinSessionRequest { name: session, user: &self.user, offer: self.offer() }
        );
        joined.map(|joined| self.accept(joined.answer))
    }

    /// Joins an idle floor with the Participating Function in the path.
    #[track_caller]
    pub fn join_via(mut self, server: &Server, session: &str) -> Self {
        let (user, offer) = (&self.user, self.offer());
        let joined = rpc!(
            server,
            join_session,
            JoinSessionRequest { name: session, user: user, offer: offer, via_participating: true }
        );
        self.accept(joined.unwrap().answer);
        self.expect_idle();
        self
    }

    /// Returns the id of its Pre-established Session.
    #[track_caller]
    pub fn pre_establish(&mut self, server: &Server, mode: AnswerMode) -> u64 {
        let (user, offer) = (&self.user, self.offer());
        let made = rpc!(
            server,
            participating.create_pre_established,
            CreatePreEstablishedRequest { user: user, offer: offer, answer_mode: mode }
        );
        let made = made.unwrap();
        self.accept(made.answer);
        made.id
    }

    /// The next message must be Connect, and gets this answer. Its repeats are passed over from then on.
    #[track_caller]
    pub fn expect_connect(&self, reason: AckReason) -> Connect {
        let connect = next!(self, Message::Connect(connect) => connect);
        self.acknowledge(Message::Connect(connect.clone()), reason);
        *connect
    }

    /// The same for Disconnect. Returns its reason.
    #[track_caller]
    pub fn expect_disconnect(&self) -> String {
        let reason = next!(self, Message::Disconnect { reason } => reason);
        self.acknowledge(Message::Disconnect { reason: reason.clone() }, AckReason::ACCEPTED);
        reason.unwrap_or_default()
    }

    pub fn acknowledge(&self, message: Message, reason: AckReason) {
        self.send(&Message::Acknowledgement(Acknowledgement { subtype: message.subtype(), reason }));
        *self.acknowledged.lock().unwrap() = Some(message);
    }

    pub fn update(&mut self, server: &Server, session: &str) -> Result<(), Status> {
        let (user, offer) = (&self.user, self.offer());
        let updated = rpc!(
            server,
            update_participant,
            UpdateParticipantRequest { name: session, user: user, offer: offer }
        );
        updated.map(|updated| self.accept(updated.answer))
    }

    /// Connects the sockets, so that anything from a port that the answer did not name is lost.
    pub fn accept(&mut self, answer: String) {
        let description: Description = answer.parse().unwrap();
        let speech = description.streams()[0];
        self.media.connect(speech.stream.address).unwrap();
        self.floor.connect(speech.floor.unwrap().1.address).unwrap();
        self.answer = answer;
    }

    pub fn relay(&self) -> SocketAddr {
        self.media.peer_addr().unwrap()
    }

    fn dialect(&self) -> Dialect {
        if self.parameters.contains("multimedia=1") { Dialect::Mbcp } else { Dialect::Tbcp }
    }

    pub fn send(&self, message: &Message) {
        self.floor.send(&message.encode(self.ssrc, self.dialect())).unwrap();
    }

    pub fn request(&self, priority: Priority) {
        self.send(&Message::Request(Request { priority: Some(priority), ..Request::default() }));
    }

    /// Names the last packet made.
    pub fn release(&self) {
        self.send(&Message::Release { last: Some(SequenceNumber(self.sequence.wrapping_sub(1))) });
    }

    pub fn release_at_once(&self) {
        self.send(&Message::Release { last: None });
    }

    /// The next packets of 20 ms, not yet sent.
    pub fn packets(&mut self, count: usize) -> Vec<Vec<u8>> {
        let packet = |_| {
            let header = rtp::Header {
                marker: false,
                payload_type: PayloadType(self.payload_type),
                sequence: SequenceNumber(self.sequence),
                timestamp: u32::from(self.sequence) * 160,
                ssrc: self.ssrc,
            };
            self.sequence = self.sequence.wrapping_add(1);
            let frame = [&[0xf0, 0x3c][..], &[header.sequence.0 as u8; 30], &[0]].concat();
            rtp::Packet { header, payload: &frame }.encode()
        };
        (0..count).map(packet).collect()
    }

    pub fn transmit(&self, packets: &[Vec<u8>]) {
        for packet in packets {
            self.media.send(packet).unwrap();
        }
    }

    pub fn talk(&mut self, count: usize) -> Vec<Vec<u8>> {
        let packets = self.packets(count);
        self.transmit(&packets);
        packets
    }

    /// The next packets to arrive must be these.
    #[track_caller]
    pub fn hears(&self, packets: &[Vec<u8>]) {
        for packet in packets {
            assert_eq!(&receive(&self.media), packet, "{}", self.user);
        }
    }

    /// No media waits. Call it after something that the relay sent later has arrived.
    #[track_caller]
    pub fn heard_nothing_more(&self) {
        self.media.set_nonblocking(true).unwrap();
        assert!(self.media.recv(&mut [0; 64]).is_err(), "{} heard something", self.user);
        self.media.set_nonblocking(false).unwrap();
    }

    #[track_caller]
    pub fn next(&self) -> Message {
        loop {
            if let Some(message) = mbcp::decode(&receive(&self.floor), Sender::Server, self.dialect()).next()
            {
                let message = message.unwrap().1;
                if self.acknowledged.lock().unwrap().as_ref() != Some(&message) {
                    return message;
                }
            }
        }
    }

    /// The server has handled all that this peer sent on its floor port, and has sent it nothing else.
    #[track_caller]
    pub fn expect_nothing(&self) {
        self.send(&Message::StillAlive);
        assert_eq!(self.next(), Message::StillAliveAck, "{}", self.user);
    }

    #[track_caller]
    pub fn take_floor(&self, others: &[&Self]) -> Granted {
        self.request(Priority::Normal);
        self.expect_granted(others)
    }

    #[track_caller]
    pub fn expect_granted(&self, others: &[&Self]) -> Granted {
        let granted = next!(self, Message::Granted(granted) => granted);
        for other in others {
            assert_eq!(other.expect_taken().address, self.user);
        }
        granted
    }

    #[track_caller]
    pub fn expect_taken(&self) -> Taken {
        next!(self, Message::Taken(taken) => taken)
    }

    #[track_caller]
    pub fn expect_idle(&self) {
        next!(self, Message::Idle { .. } => ());
    }

    #[track_caller]
    pub fn expect_queued(&self, ahead: u16) {
        assert_eq!(
            next!(self, Message::QueueStatus(status) => status.position),
            QueuePosition::Behind(ahead)
        );
    }

    #[track_caller]
    pub fn expect_deny(&self, code: u8) {
        assert_eq!(next!(self, Message::Deny(deny) => deny.reason.0), code);
    }

    #[track_caller]
    pub fn expect_revoke(&self, code: u16) {
        assert_eq!(next!(self, Message::Revoke(revoke) => revoke.reason.0), code);
    }
}

/// A peer's next message must match the pattern.
macro_rules! next {
    ($peer:expr, $pattern:pat => $value:expr) => {
        match $peer.next() {
            $pattern => $value,
            other => panic!("{} expected {}, and got {other:?}", $peer.user, stringify!($pattern)),
        }
    };
}
pub(crate) use next;
