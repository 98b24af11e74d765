//! The real floor machine, with a user who speaks whenever it may.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_machines::client::{FloorClient, FloorOutput, Notification};
use talkburst_machines::{ParticipantId, Time, Timers};
use talkburst_wire::mbcp::{self, Dialect, Message, Sender};
use talkburst_wire::sdp::Description;
use talkburst_wire::{PayloadType, SequenceNumber, Ssrc, rtp};

use super::Datagram;

pub struct Client {
    pub name: String,
    pub id: ParticipantId,
    pub address: SocketAddr,
    pub ssrc: Ssrc,
    pub floor: FloorClient,
    pub dialect: Dialect,
    /// The relay's RTP port, and its port for floor messages.
    relay: (SocketAddr, SocketAddr),
    pub sequence: SequenceNumber,
    /// The time between its packets. Without one it stays silent.
    pub ptime: Option<Duration>,
    next_packet: Option<Time>,
    pub notifications: Vec<Notification>,
    pub sent: Vec<Datagram>,
}

impl Client {
    pub fn new(name: &str, id: ParticipantId, address: SocketAddr, answer: &str, timers: Timers) -> Self {
        let answer: Description = answer.parse().unwrap();
        let speech = answer.streams()[0];
        let line = speech.floor.unwrap().1;
        Self {
            name: name.to_owned(),
            id,
            address,
            ssrc: Ssrc(1000 + id.0),
            floor: FloorClient::new(line.parameters, timers),
            dialect: line.parameters.dialect(),
            relay: (speech.stream.address, line.address),
            sequence: SequenceNumber(65_500),
            ptime: None,
            next_packet: None,
            notifications: Vec::new(),
            sent: Vec::new(),
        }
    }

    /// Sends a message whatever its state.
    pub fn send(&mut self, message: &Message) {
        self.send_bytes(message.encode(self.ssrc, self.dialect));
    }

    pub fn send_bytes(&mut self, bytes: Vec<u8>) {
        self.sent.push(Datagram { from: self.address, to: self.relay.1, bytes });
    }

    /// Sends a packet whatever its state.
    pub fn send_media(&mut self, now: Time) {
        self.sequence = self.sequence.next();
        let timestamp = (now.since_epoch().as_millis() * 8) as u32;
        let header = rtp::Header {
            marker: false,
            payload_type: PayloadType(0),
            sequence: self.sequence,
            timestamp,
            ssrc: self.ssrc,
        };
        self.floor.sent(self.sequence);
        let bytes = rtp::Packet { header, payload: &[0xff; 8] }.encode();
        self.sent.push(Datagram { from: self.address, to: self.relay.0, bytes });
    }

    pub fn receive(&mut self, datagram: &Datagram, now: Time) {
        if datagram.from == self.relay.0 {
            self.floor.handle_media(now);
        }
        for (_, message) in mbcp::decode(&datagram.bytes, Sender::Server, self.dialect).flatten() {
            self.floor.handle_message(message, now);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        [self.floor.deadline(), self.next_packet].into_iter().flatten().min()
    }

    /// Does what is due, and what the machine has asked for.
    pub fn step(&mut self, now: Time) {
        self.floor.handle_timeout(now);
        while let Some(output) = self.floor.poll_output() {
            match output {
                FloorOutput::Send(message) => self.send(&message),
                FloorOutput::Notify(notification) => self.notifications.push(notification),
            }
        }
        match self.ptime.filter(|_| self.floor.may_send()) {
            Some(ptime) if self.next_packet.is_none_or(|due| due <= now) => {
                self.send_media(now);
                self.next_packet = Some(now + ptime);
            }
            Some(_) => {}
            None => self.next_packet = None,
        }
    }
}
