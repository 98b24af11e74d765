//! A PoC Client in one session: its socket, its streams and its floor.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use socket2::SockRef;
use talkburst_api::v1;
use talkburst_machines::Time;
use talkburst_machines::client::{FloorClient, FloorOutput};
use talkburst_machines::controlling::Settings;
use talkburst_wire::mbcp::{self, Dialect, Sender};
use talkburst_wire::sdp::{Description, Format, Origin};
use talkburst_wire::{SequenceNumber, Ssrc, rtp};
use tokio::net::UdpSocket;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Client, Codec, Departure, Error, FloorRequest, JoinOptions, Notification, Payload, StreamId, departure,
};

/// The largest datagram that a relay forwards.
const MAX_DATAGRAM: usize = 4096;

/// What a participant hears or is told.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// News of the floor.
    Floor(Notification),
    /// A packet from another talker, as it arrived.
    Media(Media),
}

/// One RTP packet.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Media {
    /// The stream that it belongs to.
    pub stream: StreamId,
    /// What its payload type stands for.
    pub codec: Codec,
    /// Its source, sequence number and timestamp.
    pub header: rtp::Header,
    /// The encoded media.
    pub payload: Vec<u8>,
}

/// A user in a session.
///
/// It works only while [`next_event`](Self::next_event) or [`talk`](Self::talk) is awaited, so keep one of them
/// going. Dropping it does not leave the session: call [`leave`](Self::leave).
#[derive(Debug)]
pub struct Participant {
    client: Client,
    stay: v1::LeaveSessionRequest,
    socket: UdpSocket,
    ssrc: Ssrc,
    streams: Vec<StreamEnd>,
    floor: FloorEnd,
    joined: Time,
    /// When the floor was last granted, counted from `joined`.
    burst_start: Duration,
    events: VecDeque<Event>,
    watch: AbortOnDropHandle<Departure>,
    departed: Option<Departure>,
}

#[derive(Debug)]
struct StreamEnd {
    id: StreamId,
    address: SocketAddr,
    formats: Vec<Format>,
    next_sequence: SequenceNumber,
    first_timestamp: u32,
}

#[derive(Debug)]
struct FloorEnd {
    address: SocketAddr,
    dialect: Dialect,
    machine: FloorClient,
}

impl Client {
    /// Joins a session that exists.
    pub async fn join(&self, session: &str, options: JoinOptions) -> Result<Participant, Error> {
        let ip = match options.local_ip {
            Some(ip) => ip,
            None => self.ip_toward_relay().await?,
        };
        let socket = UdpSocket::bind((ip, 0)).await.map_err(Error::Socket)?;
        let address = socket.local_addr().map_err(Error::Socket)?;
        let request = v1::JoinSessionRequest {
            name: session.to_owned(),
            user: options.user.clone(),
            nick_name: options.nick_name.clone().unwrap_or_default(),
            privacy: options.privacy,
            offer: options.offer(address).write(Origin { session: rand::random(), version: 1, address: ip }),
            follow: options.follows(),
        };
        let joined = self.call(request, |api, m| async move { api.sessions().join_session(m).await }).await?;
        let stay = v1::LeaveSessionRequest {
            name: session.to_owned(),
            user: options.user,
            participant_id: joined.participant_id,
            session_id: joined.session_id,
        };
        Participant::new(self.clone(), stay, socket, &joined)
    }

    async fn ip_toward_relay(&self) -> Result<IpAddr, Error> {
        let describe = |api: Self, m| async move { api.sessions().describe_server(m).await };
        let relay = self.call(v1::DescribeServerRequest {}, describe).await?.media_ip;
        let relay: IpAddr =
            relay.parse().map_err(|_| Error::Negotiation(format!("{relay:?} is not an IP address")))?;
        let any: IpAddr =
            if relay.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        // Connecting a UDP socket only looks up the route.
        let probe = std::net::UdpSocket::bind((any, 0)).map_err(Error::Socket)?;
        probe.connect((relay, 9)).and_then(|()| Ok(probe.local_addr()?.ip())).map_err(Error::Socket)
    }
}

impl Participant {
    fn new(
        client: Client,
        stay: v1::LeaveSessionRequest,
        socket: UdpSocket,
        joined: &v1::Negotiation,
    ) -> Result<Self, Error> {
        let answer: Description =
            joined.answer.parse().map_err(|error| Error::Negotiation(format!("{error}")))?;
        let bound = answer.streams();
        let (_, floor) = (bound.first().and_then(|speech| speech.floor))
            .ok_or_else(|| Error::Negotiation("the server's answer has no floor".to_owned()))?;
        // Settings of a later release may not parse, and the default timers serve.
        let settings = joined.settings.as_ref().and_then(|settings| Settings::try_from(settings).ok());
        let streams = bound.iter().map(|bound| StreamEnd {
            id: bound.id,
            address: bound.stream.address,
            formats: bound.stream.formats.clone(),
            next_sequence: SequenceNumber(rand::random()),
            first_timestamp: rand::random(),
        });
        let watched =
            v1::WatchSessionRequest { name: stay.name.clone(), participant_id: stay.participant_id };
        Ok(Self {
            watch: AbortOnDropHandle::new(tokio::spawn(departure::wait(
                client.clone(),
                watched,
                stay.session_id,
            ))),
            client,
            stay,
            socket,
            ssrc: Ssrc::from_random(rand::random()),
            streams: streams.collect(),
            floor: FloorEnd {
                address: floor.address,
                dialect: floor.parameters.dialect(),
                machine: FloorClient::new(floor.parameters, settings.unwrap_or_default().timers),
            },
            joined: Time::now(),
            burst_start: Duration::ZERO,
            events: VecDeque::new(),
            departed: None,
        })
    }

    /// The codec that it sends on a stream.
    pub fn codec(&self, stream: StreamId) -> Option<&Codec> {
        Some(&self.streams.iter().find(|end| end.id == stream)?.formats.first()?.codec)
    }

    /// Asks for the floor. The outcome arrives as an event.
    pub fn request(&mut self, request: &FloorRequest) -> Result<(), Error> {
        self.floor.machine.request(request, Time::now())?;
        self.flush();
        Ok(())
    }

    /// Gives the floor back, or withdraws a request. [`Notification::Released`] follows.
    pub fn release(&mut self) {
        self.floor.machine.release(Time::now());
        self.flush();
    }

    /// Sends one packet now. Returns false, and sends nothing, without the floor or without that stream.
    pub fn send(&mut self, payload: &Payload) -> bool {
        let end = self.streams.iter_mut().find(|end| end.id == payload.stream);
        let Some(end) = end.filter(|_| self.floor.machine.may_send()) else { return false };
        let Some(format) = end.formats.first() else { return false };
        let ticks =
            |time: Duration| (time.as_micros() * u128::from(format.codec.clock_rate()) / 1_000_000) as u32;
        let header = rtp::Header {
            marker: payload.marker,
            payload_type: format.payload_type,
            sequence: end.next_sequence,
            timestamp: end
                .first_timestamp
                .wrapping_add(ticks(self.burst_start))
                .wrapping_add(ticks(payload.offset)),
            ssrc: self.ssrc,
        };
        end.next_sequence = end.next_sequence.next();
        if end.id == StreamId::SPEECH {
            self.floor.machine.sent(header.sequence);
        }
        transmit(&self.socket, &rtp::Packet { header, payload: &payload.data }.encode(), end.address);
        true
    }

    /// The next thing that happens. It is safe to cancel. Once the participant is out of the session, and all that
    /// arrived before has been returned, it fails with [`Error::Departed`].
    pub async fn next_event(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Ok(event);
            }
            if let Some(departure) = self.departed {
                return Err(Error::Departed(departure));
            }
            let wait =
                self.floor.machine.deadline().map_or(Duration::MAX, |deadline| deadline.since(Time::now()));
            tokio::select! {
                biased;
                ready = self.socket.readable() => ready.and_then(|()| self.receive()).map_err(Error::Socket)?,
                departure = &mut self.watch => self.departed = Some(departure.unwrap_or(Departure::Removed)),
                () = tokio::time::sleep(wait) => {}
            }
            self.floor.machine.handle_timeout(Time::now());
            self.flush();
        }
    }

    /// Leaves the session. If it holds the floor, the next in the queue is granted.
    pub async fn leave(self) -> Result<(), Error> {
        drop(self.watch);
        if self.departed.is_none() {
            self.client
                .call(self.stay, |api, m| async move { api.sessions().leave_session(m).await })
                .await?;
        }
        Ok(())
    }

    fn receive(&mut self) -> std::io::Result<()> {
        let mut buffer = [0; MAX_DATAGRAM];
        match self.socket.try_recv_from(&mut buffer) {
            Ok((length, from)) => self.handle_datagram(&buffer[..length], from, Time::now()),
            // Some systems report an earlier send's ICMP error here.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionReset) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn handle_datagram(&mut self, datagram: &[u8], from: SocketAddr, now: Time) {
        if from == self.floor.address {
            for (_, message) in mbcp::decode(datagram, Sender::Server, self.floor.dialect).flatten() {
                self.floor.machine.handle_message(message, now);
            }
        } else if let Some(end) = self.streams.iter().find(|end| end.address == from)
            && let Ok(rtp::Packet { header, payload }) = rtp::Packet::parse(datagram)
            && let Some(format) = end.formats.iter().find(|format| format.payload_type == header.payload_type)
            && !payload.is_empty()
            && self.floor.machine.handle_media(now)
        {
            let media =
                Media { stream: end.id, codec: format.codec.clone(), header, payload: payload.to_vec() };
            self.flush();
            self.events.push_back(Event::Media(media));
        }
    }

    /// Does what the floor machine asks for.
    fn flush(&mut self) {
        while let Some(output) = self.floor.machine.poll_output() {
            match output {
                FloorOutput::Send(message) => {
                    transmit(
                        &self.socket,
                        &message.encode(self.ssrc, self.floor.dialect),
                        self.floor.address,
                    );
                }
                FloorOutput::Notify(notification) => {
                    if matches!(notification, Notification::Granted { .. }) {
                        self.burst_start = Time::now().since(self.joined);
                    }
                    self.events.push_back(Event::Floor(notification));
                }
            }
        }
    }
}

/// A datagram that cannot be sent now is as good as lost, which the protocol allows for.
fn transmit(socket: &UdpSocket, datagram: &[u8], to: SocketAddr) {
    drop(SockRef::from(socket).send_to(datagram, &to.into()));
}
