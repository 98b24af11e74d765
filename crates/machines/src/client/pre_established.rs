//! The client's end of a Pre-established Session (6.2.6), with fast set-up (6.2.4B).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use talkburst_wire::mbcp::{
    self, AckReason, Acknowledgement, Connect, Indications, Message, Sender, SessionType, Setup,
};
use talkburst_wire::sdp::{self, Description, Media, StreamId};
use talkburst_wire::{PayloadType, SequenceNumber, Ssrc, rtp};

use super::RequestError;
use crate::participating::address::Identity;
use crate::{Time, Timer, Timers};

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);
/// How long Connect is awaited, in case every copy is lost: for an accepted call, and for one that may ring.
const AWAIT_TIME: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(610)];

/// What happens to a Pre-established Session.
#[derive(Clone, Debug, PartialEq)]
pub enum CallNews {
    /// It is in a PoC Session. Make an [`Endpoint`](super::Endpoint) of this answer, and give it the datagrams.
    Connected(Box<Connect>, Description),
    /// That session has ended, or the call has failed, for this reason if the server gave one.
    Disconnected(Option<String>),
    /// The server has not answered Setup, or no Connect has come.
    TimedOut,
}

#[derive(Debug, PartialEq)]
enum State {
    NotInUse,
    /// Setup is repeated. It has been sent this often, and is next due then.
    SettingUp(Setup, u8, Time),
    /// A call that the server knows of is to be connected: the user's own, or else one that it has accepted.
    Awaiting {
        originates: bool,
        /// Set by the next timeout.
        until: Option<Time>,
    },
    /// With the PoC Session Identity.
    InUse(Option<String>),
}

/// One Pre-established Session. It is driven as an [`Endpoint`](super::Endpoint) is.
#[derive(Debug)]
pub struct PreEstablished {
    user: String,
    answer: Description,
    ssrc: Ssrc,
    state: State,
    /// What a call that the user did not ask for is told, while it is free.
    reply: AckReason,
    /// A call was turned away, so a Disconnect that gives no reason is that call's.
    turned_away: bool,
    /// The Connect of the present call, and whether the user has made that.
    call: Option<(Box<Connect>, bool)>,
    next_keep_alive: Time,
    transmits: VecDeque<(SocketAddr, Vec<u8>)>,
    news: VecDeque<CallNews>,
}

impl PreEstablished {
    /// Starts from the server's SDP answer (6.2.6.1.1).
    pub fn new(user: &str, answer: Description, ssrc: Ssrc, now: Time) -> Self {
        Self {
            user: user.to_owned(),
            answer,
            ssrc,
            state: State::NotInUse,
            reply: AckReason::ACCEPTED,
            turned_away: false,
            call: None,
            next_keep_alive: now,
            transmits: VecDeque::new(),
            news: VecDeque::new(),
        }
    }

    /// Whether it is in 'U: Pre-established Session_Not_in_use'.
    pub fn is_free(&self) -> bool {
        self.state == State::NotInUse
    }

    /// Takes a later answer. Returns what that means for the call, if there is one.
    pub fn renegotiate(&mut self, answer: Description) -> Option<Description> {
        self.answer = answer;
        let (connect, originates) = self.call.as_ref().filter(|_| matches!(self.state, State::InUse(_)))?;
        Some(self.session_answer(connect, *originates))
    }

    /// Sets what incoming calls are told.
    pub fn set_reply(&mut self, reply: AckReason) {
        self.reply = reply;
    }

    /// Makes a call by fast set-up (6.2.6.2.8).
    pub fn set_up(&mut self, setup: Setup, now: Time) -> Result<(), RequestError> {
        if !self.floor().is_some_and(|floor| floor.parameters.fast_setup) {
            return Err(RequestError::NoFloor);
        }
        self.expect(true)?;
        self.state = State::SettingUp(setup, 0, now);
        self.handle_timeout(now);
        Ok(())
    }

    /// The user makes or accepts a call through the API (6.2.6.2.3, 6.2.6.2.7).
    pub fn expect(&mut self, originates: bool) -> Result<(), RequestError> {
        if !self.is_free() {
            return Err(RequestError::Busy);
        }
        (self.state, self.turned_away) = (State::Awaiting { originates, until: None }, false);
        Ok(())
    }

    /// The call rings, so the server has the Setup and its silence is no loss.
    pub fn ringing(&mut self) {
        if matches!(self.state, State::SettingUp(..)) {
            self.state = State::Awaiting { originates: true, until: None };
        }
    }

    /// The user has left through the API, or has given the call up (6.2.6.3.4).
    pub fn left(&mut self) {
        self.state = State::NotInUse;
    }

    /// Takes a datagram. Returns whether a PoC Session is there to take it too.
    pub fn handle_datagram(&mut self, from: SocketAddr, datagram: &[u8]) -> bool {
        if let Some(dialect) =
            self.floor().filter(|floor| floor.address == from).map(|floor| floor.parameters.dialect())
        {
            for (_, message) in mbcp::decode(datagram, Sender::Server, dialect).flatten() {
                let subtype = message.subtype();
                let reason = match message {
                    Message::Connect(connect) => self.handle_connect(connect),
                    Message::Disconnect { reason } => self.handle_disconnect(reason),
                    _ => continue,
                };
                self.send(&Message::Acknowledgement(Acknowledgement { subtype, reason }));
            }
        }
        matches!(self.state, State::InUse(_))
    }

    /// 6.2.6.2.1 and 6.2.6.3.1.
    fn handle_connect(&mut self, connect: Box<Connect>) -> AckReason {
        let is_own = connect.inviter.as_ref().is_none_or(|inviter| *inviter == self.user);
        match &self.state {
            State::InUse(identity) if *identity == connect.session_identity => return AckReason::ACCEPTED,
            // The server has moved on, and each Disconnect was lost.
            State::InUse(_) => _ = self.handle_disconnect(None),
            _ => {}
        }
        let (reply, originates) = match self.state {
            State::Awaiting { originates: false, .. } => (AckReason::ACCEPTED, false),
            // It answers a call that the user has given up.
            State::NotInUse if connect.inviter.as_ref() == Some(&self.user) => {
                (AckReason::NOT_ACCEPTED, false)
            }
            State::NotInUse => (self.reply, false),
            // A call that crosses the user's own must not be taken for it.
            _ => (if is_own { AckReason::ACCEPTED } else { AckReason::BUSY }, true),
        };
        self.turned_away = reply != AckReason::ACCEPTED;
        if !self.turned_away {
            self.state = State::InUse(connect.session_identity.clone());
            let answer = self.session_answer(&connect, originates);
            self.call = Some((connect.clone(), originates));
            self.news.push_back(CallNews::Connected(connect, answer));
        }
        reply
    }

    /// 6.2.6.2.6 and 6.2.6.3.7.
    fn handle_disconnect(&mut self, reason: Option<String>) -> AckReason {
        if !(self.is_free() || (self.turned_away && reason.is_none())) {
            self.state = State::NotInUse;
            self.news.push_back(CallNews::Disconnected(reason));
        }
        AckReason::ACCEPTED
    }

    /// The standing answer, narrowed to what this call uses.
    fn session_answer(&self, connect: &Connect, originates: bool) -> Description {
        let speech = self
            .answer
            .streams()
            .iter()
            .find(|bound| bound.id == StreamId::SPEECH)
            .map(|bound| (bound.line, bound.floor.map(|floor| floor.0)));
        let codec = connect.session_identity.as_deref().and_then(|uri| Identity::parse(uri).payload_type);
        let is_used =
            |line: usize| connect.media_streams.as_ref().is_none_or(|used| used.get(line) == Some(&true));
        let mut lines: Vec<_> =
            self.answer.0.iter().cloned().enumerate().filter(|line| is_used(line.0)).collect();
        for (line, media) in &mut lines {
            match media {
                Media::Stream(stream) if speech.is_some_and(|speech| speech.0 == *line) => {
                    stream.formats.sort_by_key(|format| Some(format.payload_type) != codec)
                }
                Media::Floor(sdp::Floor { parameters, .. }) => {
                    // 6.2.1.
                    let asks = parameters
                        .implicit_request
                        .unwrap_or(speech.is_some_and(|speech| speech.1 == Some(*line)));
                    parameters.implicit_request =
                        Some(asks && originates && connect.session_type != SessionType::CHAT);
                    parameters.moderator = connect.indications.contains(Indications::MODERATOR_ROLE);
                }
                _ => {}
            }
        }
        self.answer.answer(lines)
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Time {
        if let State::SettingUp(.., due) | State::Awaiting { until: Some(due), .. } = self.state {
            due.min(self.next_keep_alive)
        } else {
            self.next_keep_alive
        }
    }

    /// Repeats Setup (6.2.6.3.10, 6.2.6.3.11), and sends a keep-alive (6.2.4B).
    pub fn handle_timeout(&mut self, now: Time) {
        // The Setup timer shares its name with the server's T23, and its row in 9.3 with T11.
        let timers = Timers::default();
        match &mut self.state {
            State::SettingUp(_, sent, due) if *due <= now && *sent >= timers.attempts(Timer::T11) => {
                self.state = State::NotInUse;
                self.news.push_back(CallNews::TimedOut);
            }
            State::Awaiting { originates, until: until @ None } => {
                *until = Some(now + AWAIT_TIME[usize::from(*originates)])
            }
            State::Awaiting { until: Some(until), .. } if *until <= now => {
                self.state = State::NotInUse;
                self.news.push_back(CallNews::TimedOut);
            }
            State::SettingUp(setup, sent, due) if *due <= now => {
                (*sent, *due) = (*sent + 1, now + timers.get(Timer::T11));
                let setup = Message::Setup(setup.clone());
                self.send(&setup);
            }
            _ => {}
        }
        if self.next_keep_alive <= now {
            self.next_keep_alive = now + KEEP_ALIVE_INTERVAL;
            let header = rtp::Header {
                marker: false,
                payload_type: PayloadType(0),
                sequence: SequenceNumber(0),
                timestamp: 0,
                ssrc: self.ssrc,
            };
            let to = self.answer.streams().first().map(|bound| bound.stream.address);
            self.transmits.extend(to.map(|to| (to, rtp::Packet { header, payload: &[] }.encode())));
        }
    }

    /// The next datagram to send, and where to.
    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.transmits.pop_front()
    }

    /// The next thing that has happened.
    pub fn poll_news(&mut self) -> Option<CallNews> {
        self.news.pop_front()
    }

    fn floor(&self) -> Option<&sdp::Floor> {
        self.answer.streams().iter().find_map(|bound| Some(bound.floor?.1))
    }

    fn send(&mut self, message: &Message) {
        let datagram =
            self.floor().map(|floor| (floor.address, message.encode(self.ssrc, floor.parameters.dialect())));
        self.transmits.extend(datagram);
    }
}
