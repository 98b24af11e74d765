//! One client's whole User Plane in one session: its streams, floors and reports.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use talkburst_wire::mbcp::{self, Message, Sender, moderation};
use talkburst_wire::msrp::Envelope;
use talkburst_wire::sdp::{self, Description, Stream, StreamId};
use talkburst_wire::{Codec, SequenceNumber, Ssrc, rtcp, rtp};

use super::floor::FloorOutput;
use super::moderator::{self, Moderator};
use super::reports::Reporter;
use super::{
    Decision, FloorClient, FloorRequest, ModeratorNews, Notification, RequestError, Talker, Waiting,
};
use crate::{Time, Timers};

/// What a participant hears or is told. A floor is named by the stream whose ports it shares, usually speech.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// News of a floor.
    Floor(StreamId, Notification),
    /// News for the moderator of a floor.
    Moderation(StreamId, ModeratorNews),
    /// A packet from another talker, as it arrived.
    Media(Media),
    /// A message has arrived whole, and is in a file.
    Message(Box<Received>),
}

/// One message from another participant.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Received {
    /// Who sent it, as the server says.
    pub sender: Option<Talker>,
    /// Its media type.
    pub content_type: String,
    /// The name that the sender gave it, which may hold anything.
    pub file_name: Option<String>,
    /// Where its content is.
    pub path: PathBuf,
    /// The content's size in octets.
    pub size: u64,
    /// The content, if it is a short text and no file.
    pub text: Option<String>,
}

impl Received {
    /// What an envelope says of a file.
    pub fn new(envelope: &Envelope, path: PathBuf, size: u64) -> Self {
        let sender = envelope.from.clone().map(|from| Talker {
            address: from.address,
            nick_name: from.nick_name,
            ssrc: None,
        });
        Self {
            sender,
            content_type: envelope.content_type().to_owned(),
            file_name: envelope.file_name(),
            path,
            size,
            text: None,
        }
    }
}

/// One RTP packet.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Media {
    /// The stream that it belongs to.
    pub stream: StreamId,
    /// That stream's floor, if it has one.
    pub floor: Option<StreamId>,
    /// What its payload type stands for.
    pub codec: Codec,
    /// Its source, sequence number and timestamp.
    pub header: rtp::Header,
    /// The encoded media.
    pub payload: Vec<u8>,
}

/// What one RTP packet is to carry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// The stream to send it on.
    pub stream: StreamId,
    /// When its media begins, counted from the start of the burst.
    pub offset: Duration,
    /// RTP's marker bit: for audio the first packet after silence, and for video the last of a picture.
    pub marker: bool,
    /// The encoded media.
    pub data: Vec<u8>,
}

impl Payload {
    /// An unmarked payload.
    pub fn new(stream: StreamId, offset: Duration, data: Vec<u8>) -> Self {
        Self { stream, offset, marker: false, data }
    }
}

/// A PoC Client in one session.
///
/// After each call that takes `&mut self`, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_event`](Self::poll_event), and call [`handle_timeout`](Self::handle_timeout) at
/// [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct Endpoint {
    ssrc: Ssrc,
    /// Gives each stream its first sequence number and timestamp.
    random: u64,
    timers: Timers,
    started: Time,
    streams: Vec<StreamEnd>,
    floors: Vec<FloorEnd>,
    transmits: VecDeque<(SocketAddr, Vec<u8>)>,
    events: VecDeque<Event>,
}

#[derive(Debug)]
struct StreamEnd {
    id: StreamId,
    answer: Stream,
    floor: Option<StreamId>,
    next_sequence: SequenceNumber,
    /// When the burst being sent began, counted from `started`, and its latest offset.
    burst: Option<(Duration, Duration)>,
    reporter: Reporter,
}

#[derive(Debug)]
struct FloorEnd {
    id: StreamId,
    line: sdp::Floor,
    machine: FloorClient,
    moderator: Moderator,
}

impl Endpoint {
    /// Starts from the server's SDP answer. If the call is `ringing`, nothing is repeated or given up until
    /// [`answered`](Self::answered).
    pub fn new(answer: &Description, timers: Timers, ringing: bool, random: (u32, u64), now: Time) -> Self {
        let mut endpoint = Self {
            ssrc: Ssrc::from_random(random.0),
            random: random.1,
            timers,
            started: now,
            streams: Vec::new(),
            floors: Vec::new(),
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        };
        endpoint.renegotiate(answer, now);
        endpoint.floors.iter_mut().for_each(|floor| floor.machine.set_ringing(ringing, now));
        endpoint
    }

    /// Takes a later answer. Streams and floors that remain keep their state (6.2.5.1.3).
    pub fn renegotiate(&mut self, answer: &Description, now: Time) {
        let bound = answer.streams();
        let name = |line: &sdp::Floor| {
            let sharing =
                bound.iter().find(|bound| bound.id.is_continuous() && bound.stream.rtcp == line.address);
            sharing
                .or(bound.iter().find(|bound| bound.floor.is_some_and(|floor| floor.1 == line)))
                .map(|bound| bound.id)
        };
        let (mut streams, mut floors) = (std::mem::take(&mut self.streams), std::mem::take(&mut self.floors));
        for media in &answer.0 {
            let sdp::Media::Floor(line) = media else { continue };
            let Some(id) = name(line) else { continue };
            let mut floor =
                floors.extract_if(.., |floor| floor.id == id).last().unwrap_or_else(|| FloorEnd {
                    id,
                    line: line.clone(),
                    machine: FloorClient::new(line.parameters, self.timers.clone(), now),
                    moderator: Moderator::new(self.timers.clone()),
                });
            floor.line = line.clone();
            floor.machine.has_rtp = id.is_continuous();
            floor.machine.renegotiate(line.parameters);
            floor.moderator.set_role(line.parameters.moderator);
            self.floors.push(floor);
        }
        for bound in &bound {
            let kept = streams.extract_if(.., |stream| stream.id == bound.id).last();
            let (next_sequence, burst, reporter) = match kept {
                Some(kept) => (kept.next_sequence, kept.burst, kept.reporter),
                None => (SequenceNumber(self.random as u16), None, Reporter::default()),
            };
            let floor = bound.floor.and_then(|(_, line)| name(line));
            self.streams.push(StreamEnd {
                id: bound.id,
                answer: bound.stream.clone(),
                floor,
                next_sequence,
                burst,
                reporter,
            });
        }
        self.flush(now);
    }

    /// Someone has answered the call.
    pub fn answered(&mut self, now: Time) {
        self.floors.iter_mut().for_each(|floor| floor.machine.set_ringing(false, now));
    }

    /// The source of all that it sends.
    pub fn ssrc(&self) -> Ssrc {
        self.ssrc
    }

    /// What the answer says of a stream.
    pub fn stream(&self, stream: StreamId) -> Option<&Stream> {
        self.streams.iter().find(|end| end.id == stream).map(|end| &end.answer)
    }

    /// The floor that controls a stream.
    pub fn floor_of(&self, stream: StreamId) -> Option<StreamId> {
        self.streams.iter().find(|end| end.id == stream)?.floor
    }

    /// A floor's machine.
    pub fn floor(&self, floor: StreamId) -> Option<&FloorClient> {
        self.floors.iter().find(|end| end.id == floor).map(|end| &end.machine)
    }

    /// The requests that wait for this moderator, first in line first.
    pub fn waiting(&self, floor: StreamId) -> &[Waiting] {
        self.floors.iter().find(|end| end.id == floor).map_or(&[], |end| end.moderator.queue())
    }

    /// Whether the server has confirmed each of this moderator's decisions, or has been given up on.
    pub fn is_settled(&self) -> bool {
        self.floors.iter().all(|end| end.moderator.is_settled())
    }

    /// The user presses the key.
    pub fn request(
        &mut self,
        floor: StreamId,
        request: &FloorRequest,
        now: Time,
    ) -> Result<(), RequestError> {
        self.floor_end(floor)?.machine.request(request, now)?;
        self.streams.iter_mut().filter(|end| end.floor == Some(floor)).for_each(|end| end.burst = None);
        self.flush(now);
        Ok(())
    }

    /// The user lets go of the key.
    pub fn release(&mut self, floor: StreamId, now: Time) {
        self.floor_end(floor).into_iter().for_each(|end| end.machine.release(now));
        self.flush(now);
    }

    /// The moderator decides.
    pub fn moderate(&mut self, floor: StreamId, decision: Decision, now: Time) -> Result<(), RequestError> {
        self.floor_end(floor)?.moderator.decide(decision, now)?;
        self.flush(now);
        Ok(())
    }

    /// Whether media may be sent on this stream now.
    pub fn may_send(&self, stream: StreamId) -> bool {
        let end = self.streams.iter().find(|end| end.id == stream);
        end.is_some_and(|end| {
            end.floor.is_none_or(|floor| self.floor(floor).is_some_and(FloorClient::may_send))
        })
    }

    /// Sends one packet. Returns false, and sends nothing, unless it [`may_send`](Self::may_send).
    pub fn send(&mut self, payload: &Payload, now: Time) -> bool {
        let (allowed, floor) = (self.may_send(payload.stream), self.floor_of(payload.stream));
        let synchronised =
            floor.is_none() || self.streams.iter().filter(|end| end.floor == floor).count() > 1;
        let Some(end) = self.streams.iter_mut().find(|end| end.id == payload.stream && allowed) else {
            return false;
        };
        let start = end.burst.filter(|burst| burst.1 <= payload.offset).map(|burst| burst.0);
        let start = start.unwrap_or(now.since(self.started).saturating_sub(payload.offset));
        end.burst = Some((start, payload.offset));
        let Some(format) = end.answer.codecs().next() else { return false };
        let header = rtp::Header {
            marker: payload.marker,
            payload_type: format.payload_type,
            sequence: end.next_sequence,
            timestamp: end.timestamp(self.random, start).wrapping_add(end.timestamp(0, payload.offset)),
            ssrc: self.ssrc,
        };
        end.next_sequence = end.next_sequence.next();
        end.reporter.note_sent(payload.data.len(), synchronised, now);
        self.transmits
            .push_back((end.answer.address, rtp::Packet { header, payload: &payload.data }.encode()));
        if let Some(end) = floor.and_then(|floor| self.floor_end(floor).ok()) {
            end.machine.sent((end.id == payload.stream).then_some(header.sequence));
        }
        true
    }

    /// Whether the answer names this address.
    pub fn knows(&self, address: SocketAddr) -> bool {
        let mut rtp = self.streams.iter().filter(|end| end.id.is_continuous());
        rtp.any(|end| [end.answer.address, end.answer.rtcp].contains(&address))
            || self.floors.iter().any(|floor| floor.line.address == address)
    }

    /// Takes a datagram. One from any address that the answer did not name is ignored.
    pub fn handle_datagram(&mut self, from: SocketAddr, datagram: &[u8], now: Time) {
        if let Some(floor) = self.floors.iter_mut().find(|floor| floor.line.address == from) {
            for (_, message) in
                mbcp::decode(datagram, Sender::Server, floor.line.parameters.dialect()).flatten()
            {
                floor.machine.handle_message(message, now);
            }
            moderation::decode(datagram, Sender::Server)
                .flatten()
                .for_each(|message| floor.moderator.handle_message(message, now));
        }
        if let Some(index) =
            self.streams.iter().position(|end| end.id.is_continuous() && end.answer.address == from)
        {
            self.handle_rtp(index, datagram, now);
        } else if let Some(end) =
            self.streams.iter_mut().find(|end| end.id.is_continuous() && end.answer.rtcp == from)
            && let Some(Ok(rtcp::Packet::Report(rtcp::Report { ssrc, sender: Some(info), .. }))) =
                rtcp::packets(datagram).next()
        {
            // A thousand listeners answer over a second.
            let listeners = self.floors.iter().map(|floor| floor.machine.participants()).max().unwrap_or(0);
            let delay = Duration::from_millis((self.ssrc.0 % (u32::from(listeners) / 10 + 1) * 10).into());
            end.reporter.handle_sender_report(ssrc, info.ntp, delay, now);
        }
        self.flush(now);
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        let floors =
            self.floors.iter().flat_map(|floor| [floor.machine.deadline(), floor.moderator.deadline()]);
        floors.chain(self.streams.iter().map(|end| end.reporter.deadline())).flatten().min()
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        for floor in &mut self.floors {
            floor.machine.handle_timeout(now);
            floor.moderator.handle_timeout(now);
        }
        self.flush(now);
    }

    /// The next datagram to send, and where to.
    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.transmits.pop_front()
    }

    /// The next thing to tell the user.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn floor_end(&mut self, floor: StreamId) -> Result<&mut FloorEnd, RequestError> {
        self.floors.iter_mut().find(|end| end.id == floor).ok_or(RequestError::NoFloor)
    }

    fn handle_rtp(&mut self, index: usize, datagram: &[u8], now: Time) -> Option<()> {
        let rtp::Packet { header, payload } =
            rtp::Packet::parse(datagram).ok().filter(|packet| !packet.payload.is_empty())?;
        let end = &self.streams[index];
        let codec = end
            .answer
            .formats
            .iter()
            .find(|format| format.payload_type == header.payload_type)?
            .codec
            .clone();
        let (stream, floor) = (end.id, end.floor);
        floor
            .and_then(|floor| self.floor_end(floor).ok())
            .is_none_or(|end| end.machine.handle_media(now))
            .then_some(())?;
        self.flush(now);
        self.streams[index].reporter.note_heard(&header, codec.clock_rate(), now);
        self.events.push_back(Event::Media(Media {
            stream,
            floor,
            codec,
            header,
            payload: payload.to_vec(),
        }));
        Some(())
    }

    /// Passes on what the machines ask for.
    fn flush(&mut self, now: Time) {
        for floor in &mut self.floors {
            while let Some(output) = floor.machine.poll_output() {
                let reporters = self
                    .streams
                    .iter_mut()
                    .filter(|end| end.floor == Some(floor.id))
                    .map(|end| &mut end.reporter);
                match output {
                    FloorOutput::Send(message) => {
                        if matches!(message, Message::Release { .. }) {
                            reporters.for_each(|reporter| reporter.note_released(now));
                        }
                        self.transmits.push_back((
                            floor.line.address,
                            message.encode(self.ssrc, floor.line.parameters.dialect()),
                        ));
                    }
                    FloorOutput::Notify(news) => {
                        if matches!(
                            news,
                            Notification::Idle | Notification::Taken(_) | Notification::Granted { .. }
                        ) {
                            reporters.for_each(|reporter| reporter.note_silence(now));
                            floor.moderator.floor_changed();
                        } else if !floor.machine.may_send() && !matches!(news, Notification::RevocationAlert)
                        {
                            reporters.for_each(|reporter| reporter.note_released(now));
                        }
                        self.events.push_back(Event::Floor(floor.id, news));
                    }
                }
            }
            for output in floor.moderator.outputs.drain(..) {
                match output {
                    moderator::Output::Send(message) => {
                        self.transmits.push_back((floor.line.address, message.encode(self.ssrc)))
                    }
                    moderator::Output::Notify(news) => {
                        self.events.push_back(Event::Moderation(floor.id, news))
                    }
                }
            }
        }
        for end in &mut self.streams {
            let timestamp = end.timestamp(self.random, now.since(self.started));
            let reports = std::iter::from_fn(|| end.reporter.poll(self.ssrc, timestamp, now));
            self.transmits.extend(reports.map(|report| (end.answer.rtcp, report)));
        }
    }
}

impl StreamEnd {
    fn timestamp(&self, random: u64, time: Duration) -> u32 {
        let rate = self.answer.codecs().next().map_or(0, |format| format.codec.clock_rate());
        ((random >> 32) as u32).wrapping_add((time.as_micros() * u128::from(rate) / 1_000_000) as u32)
    }
}
