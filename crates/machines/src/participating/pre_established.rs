//! The server's end of a Pre-established Session (6.3.6), with fast set-up (6.3.3B).

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use talkburst_wire::Ssrc;
use talkburst_wire::mbcp::{self, AckReason, Connect, Dialect, Message, Sender, Setup};

use crate::{Time, Timer, Timers};

/// How recent a keep-alive shows that the client is awake (6.3.3B.3).
const AWAKE: Duration = Duration::from_secs(20);
/// How long after a client has confirmed a call a copy of its Setup may still arrive.
const STRAGGLING: Duration = Duration::from_secs(6);

/// What the driver must do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send this to the client.
    Send(Message),
    /// Make this call, and then [`connect`](PreEstablished::connect) or [`disconnect`](PreEstablished::disconnect).
    SetUp(Setup),
    /// The client has accepted the Connect.
    Accepted,
    /// Leave the PoC Session, or refuse its invitation. The client gave this answer, or none.
    Release(Option<AckReason>),
}

#[derive(Debug)]
enum State {
    NotInUse,
    /// In use, and the Controlling Function has not answered yet.
    Reserved,
    /// In use, with T15 running.
    Connecting(Repeat),
    /// In use since then.
    Connected(Time),
    /// T16 is running.
    Releasing(Repeat),
}

#[derive(Debug)]
struct Repeat {
    message: Message,
    interval: Duration,
    left: u8,
    due: Time,
}

/// What must be stored for a [`PreEstablished`] to carry on in another process. This is a format: rename nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Saved {
    /// It is free.
    NotInUse,
    /// Its call has not been answered.
    Reserved,
    /// This Connect or Disconnect, in MBCP, has not been acknowledged. Its repeats start afresh.
    Repeating(Vec<u8>, Timers),
    /// It has been in a call since then.
    Connected(Time, Timers),
}

/// One Pre-established Session. After each call that takes `&mut self`, drain [`poll_output`](Self::poll_output),
/// and call [`handle_timeout`](Self::handle_timeout) at [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct PreEstablished {
    state: State,
    fast_setup: bool,
    /// Those of the latest PoC Session.
    timers: Timers,
    /// The Setup that the client may still be repeating.
    setup: Option<Setup>,
    last_heard: Option<Time>,
    outputs: VecDeque<Output>,
}

impl PreEstablished {
    /// 6.3.6.1.1.
    pub fn new(fast_setup: bool) -> Self {
        Self {
            state: State::NotInUse,
            fast_setup,
            timers: Timers::default(),
            setup: None,
            last_heard: None,
            outputs: VecDeque::new(),
        }
    }

    /// What to store.
    pub fn save(&self) -> Saved {
        match &self.state {
            State::NotInUse => Saved::NotInUse,
            State::Reserved => Saved::Reserved,
            State::Connecting(sent) | State::Releasing(sent) => {
                Saved::Repeating(sent.message.encode(Ssrc(0), Dialect::Mbcp), self.timers.clone())
            }
            State::Connected(since) => Saved::Connected(*since, self.timers.clone()),
        }
    }

    /// Carries on from what was stored.
    pub fn restore(&mut self, saved: Saved, now: Time) {
        match saved {
            Saved::NotInUse => self.left(),
            Saved::Reserved => self.reserve(),
            Saved::Connected(since, timers) => (self.state, self.timers) = (State::Connected(since), timers),
            Saved::Repeating(datagram, timers) => {
                match mbcp::decode(&datagram, Sender::Server, Dialect::Mbcp).next() {
                    Some(Ok((_, Message::Connect(connect)))) => self.connect(*connect, timers, now),
                    Some(Ok((_, Message::Disconnect { reason }))) => {
                        self.timers = timers;
                        self.disconnect(reason, now);
                    }
                    _ => self.left(),
                }
            }
        }
    }

    /// Whether it is in 'G: Pre-established Session_Not_in_use'.
    pub fn is_free(&self) -> bool {
        matches!(self.state, State::NotInUse)
    }

    /// Whether it is in 'G: Pre-established Session_In_use'.
    pub fn is_in_use(&self) -> bool {
        !matches!(self.state, State::NotInUse | State::Releasing(_))
    }

    /// Whether a call may be accepted without waiting for the client's acknowledgement (6.3.3B.3).
    pub fn is_awake(&self, now: Time) -> bool {
        self.fast_setup && self.last_heard.is_some_and(|heard| now.since(heard) < AWAKE)
    }

    /// When anything last came from the client.
    pub fn last_heard(&self) -> Option<Time> {
        self.last_heard
    }

    /// A call is being made through the API (6.3.6.2.1).
    pub fn reserve(&mut self) {
        (self.state, self.setup) = (State::Reserved, None);
    }

    /// Tells the client of a PoC Session, which has these timers (6.3.6.2.2, 6.3.6.2.4, 6.3.6.3.9).
    pub fn connect(&mut self, connect: Connect, timers: Timers, now: Time) {
        self.timers = timers;
        self.state = State::Connecting(self.start(Message::Connect(connect.into()), Timer::T15, now));
    }

    /// The PoC Session has ended, or could not begin (6.3.6.3.4, 6.3.6.3.10).
    pub fn disconnect(&mut self, reason: Option<String>, now: Time) {
        self.state = State::Releasing(self.start(Message::Disconnect { reason }, Timer::T16, now));
    }

    /// The client has left the PoC Session (6.3.6.3.3).
    pub fn left(&mut self) {
        (self.state, self.setup) = (State::NotInUse, None);
    }

    /// Notes a datagram from the client (6.3.6.2.6).
    pub fn handle_keep_alive(&mut self, now: Time) {
        self.last_heard = Some(now);
    }

    /// Takes a Setup or an Acknowledgement.
    pub fn handle_message(&mut self, message: Message, now: Time) {
        self.handle_keep_alive(now);
        match (message, &self.state) {
            (Message::Setup(setup), _) if self.fast_setup => self.handle_setup(setup, now),
            (Message::Acknowledgement(ack), State::Connecting(sent))
                if ack.subtype == sent.message.subtype() =>
            {
                if ack.reason == AckReason::ACCEPTED {
                    (self.state, self.setup) = (State::Connected(now), None);
                    self.outputs.push_back(Output::Accepted);
                } else {
                    self.outputs.push_back(Output::Release(Some(ack.reason)));
                    self.disconnect(None, now);
                }
            }
            (Message::Acknowledgement(ack), State::Releasing(sent))
                if ack.subtype == sent.message.subtype() =>
            {
                self.left()
            }
            _ => {}
        }
    }

    /// 6.3.6.2.5. A client that sets up a new call is done with the old one, whatever was lost on the way.
    fn handle_setup(&mut self, setup: Setup, now: Time) {
        match self.state {
            State::Reserved | State::Connecting(_) => return,
            State::Connected(since) if now.since(since) < STRAGGLING => return,
            State::Releasing(_) if self.setup.as_ref() == Some(&setup) => return,
            State::Connected(_) => self.outputs.push_back(Output::Release(None)),
            State::Releasing(_) | State::NotInUse => {}
        }
        (self.state, self.setup) = (State::Reserved, Some(setup.clone()));
        self.outputs.push_back(Output::SetUp(setup));
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        if let State::Connecting(sent) | State::Releasing(sent) = &self.state { Some(sent.due) } else { None }
    }

    /// Fires T15 or T16 (6.3.6.3.7, 6.3.6.3.8, 6.3.6.4.2, 6.3.6.4.3).
    pub fn handle_timeout(&mut self, now: Time) {
        match &mut self.state {
            State::Connecting(sent) | State::Releasing(sent) if sent.due <= now && sent.left > 0 => {
                (sent.left, sent.due) = (sent.left - 1, now + sent.interval);
                self.outputs.push_back(Output::Send(sent.message.clone()));
            }
            State::Connecting(sent) if sent.due <= now => {
                self.outputs.push_back(Output::Release(None));
                self.left();
            }
            State::Releasing(sent) if sent.due <= now => self.left(),
            _ => {}
        }
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn start(&mut self, message: Message, timer: Timer, now: Time) -> Repeat {
        self.outputs.push_back(Output::Send(message.clone()));
        let interval = self.timers.get(timer);
        Repeat { message, interval, left: self.timers.attempts(timer) - 1, due: now + interval }
    }
}
