//! The real client machine, with a user who speaks whenever it may.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_machines::client::{Endpoint, Event, FloorClient, ModeratorNews, Notification, Payload};
use talkburst_machines::controlling::Session;
use talkburst_machines::{ParticipantId, Time};
use talkburst_wire::mbcp::{Dialect, Message};
use talkburst_wire::sdp::{Description, StreamId};
use talkburst_wire::{PayloadType, SequenceNumber, rtp};

use super::{Datagram, SPEECH, addresses, uri};

pub struct Client {
    pub name: String,
    pub id: ParticipantId,
    pub address: SocketAddr,
    /// As offered.
    pub parameters: String,
    pub dialect: Dialect,
    pub endpoint: Endpoint,
    /// The time between its packets. Without one it stays silent.
    pub ptime: Option<Duration>,
    next_packet: Option<Time>,
    pub notifications: Vec<Notification>,
    pub moderation: Vec<ModeratorNews>,
    /// When each packet that it rendered arrived, and from whom.
    pub heard: Vec<(Time, ParticipantId)>,
    pub sent: Vec<Datagram>,
}

fn answer(session: &Session, name: &str) -> Description {
    session.answer(session.find(&uri(name)).unwrap(), &addresses()).parse().unwrap()
}

/// Each payload names its sender.
pub fn sender(payload: &[u8]) -> ParticipantId {
    ParticipantId(u32::from_be_bytes(payload.try_into().unwrap()))
}

impl Client {
    pub fn new(name: &str, address: SocketAddr, parameters: &str, session: &Session, now: Time) -> Self {
        let (id, record) = (session.find(&uri(name)).unwrap().id, session.record());
        // Its sequence numbers soon wrap.
        let random = (1000 + id.0, u64::from(id.0) << 50 | 65_500);
        Self {
            name: name.to_owned(),
            id,
            address,
            parameters: parameters.to_owned(),
            dialect: if parameters.contains("multimedia=1") { Dialect::Mbcp } else { Dialect::Tbcp },
            endpoint: Endpoint::new(
                &answer(session, name),
                record.settings.timers.clone(),
                record.is_ringing(),
                random,
                now,
            ),
            ptime: None,
            next_packet: None,
            notifications: Vec::new(),
            moderation: Vec::new(),
            heard: Vec::new(),
            sent: Vec::new(),
        }
    }

    pub fn catch_up(&mut self, session: &Session, now: Time) {
        if self.parameters.contains("moderator") && !session.is_releasing() {
            self.endpoint.renegotiate(&answer(session, &self.name), now);
        }
        if !session.record().is_ringing() {
            self.endpoint.answered(now);
        }
        self.step(now);
    }

    pub fn floor(&self) -> &FloorClient {
        self.endpoint.floor(SPEECH).unwrap()
    }

    /// The stream whose ports a datagram uses.
    pub fn floor_at(&self, datagram: &Datagram) -> Option<StreamId> {
        let uses = |address| [datagram.from, datagram.to].contains(&address);
        StreamId::all().find(|&id| {
            self.endpoint.stream(id).is_some_and(|stream| uses(stream.address) || uses(stream.rtcp))
        })
    }

    /// Sends a message whatever its state.
    pub fn send(&mut self, message: &Message) {
        let (to, bytes) =
            (self.endpoint.stream(SPEECH).unwrap().rtcp, message.encode(self.endpoint.ssrc(), self.dialect));
        self.sent.push(Datagram { from: self.address, to, bytes });
    }

    /// Sends a packet of speech whatever its state.
    pub fn send_media(&mut self, now: Time) {
        let payload = self.payload(SPEECH, now);
        if !self.endpoint.send(&payload, now) {
            let (sequence, ssrc) = (SequenceNumber(30_000), self.endpoint.ssrc());
            let header =
                rtp::Header { marker: false, payload_type: PayloadType(0), sequence, timestamp: 0, ssrc };
            let (to, bytes) = (
                self.endpoint.stream(SPEECH).unwrap().address,
                rtp::Packet { header, payload: &payload.data }.encode(),
            );
            self.sent.push(Datagram { from: self.address, to, bytes });
        }
    }

    pub fn payload(&self, stream: StreamId, now: Time) -> Payload {
        Payload::new(stream, now.since_epoch(), self.id.0.to_be_bytes().into())
    }

    pub fn receive(&mut self, datagram: &Datagram, now: Time) {
        self.endpoint.handle_datagram(datagram.from, &datagram.bytes, now);
    }

    pub fn deadline(&self) -> Option<Time> {
        [self.endpoint.deadline(), self.next_packet].into_iter().flatten().min()
    }

    /// Does what is due, and what the machine has asked for.
    pub fn step(&mut self, now: Time) {
        self.endpoint.handle_timeout(now);
        match self.ptime.filter(|_| StreamId::all().any(|stream| self.endpoint.may_send(stream))) {
            Some(ptime) if self.next_packet.is_none_or(|due| due <= now) => {
                for stream in [SPEECH, StreamId::VIDEO] {
                    self.endpoint.send(&self.payload(stream, now), now);
                }
                self.next_packet = Some(now + ptime);
            }
            Some(_) => {}
            None => self.next_packet = None,
        }
        while let Some((to, bytes)) = self.endpoint.poll_transmit() {
            self.sent.push(Datagram { from: self.address, to, bytes });
        }
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Floor(_, news) => self.notifications.push(news),
                Event::Moderation(_, news) => self.moderation.push(news),
                Event::Media(media) => self.heard.push((now, sender(&media.payload))),
                _ => {}
            }
        }
    }
}
