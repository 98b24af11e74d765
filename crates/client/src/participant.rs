//! A PoC Client in one session: a socket and a clock around the [`Endpoint`] machine.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use talkburst_machines::Time;
use talkburst_machines::client::Endpoint;
use talkburst_machines::controlling::Settings;
use talkburst_wire::sdp::Description;
use tokio::sync::mpsc;

use crate::control::Controller;
use crate::messages::{Ends, Mailbox};
use crate::on_demand::{Change, OnDemand};
use crate::socket::Socket;
use crate::standby::{Call, Passed};
use crate::{
    Codec, Decision, Departure, Error, Event, FloorRequest, JoinOptions, Notification, Payload, Received,
    StreamId, Waiting,
};

/// How many saved messages may wait to be told of. Beyond that, the connection is not read.
const MAX_UNREAD: usize = 256;
/// How many datagrams are kept for the next answer, and for how long.
const STRAYS: (usize, Duration) = (256, Duration::from_secs(2));

/// A user in a session.
///
/// It works only while [`next_event`](Self::next_event) or [`talk`](Self::talk) is awaited, so keep one of them
/// going. Dropping it does not leave the session: call [`leave`](Self::leave).
///
/// A floor is named by its first stream, so the usual one is [`StreamId::SPEECH`].
#[derive(Debug)]
pub struct Participant {
    session: String,
    socket: Arc<Socket>,
    signalling: Signalling,
    pub(crate) endpoint: Endpoint,
    pub(crate) settings: Settings,
    pub(crate) unreachable: Vec<String>,
    /// Since when the call has rung, while it does.
    pub(crate) ringing: Option<Time>,
    /// How long it rang, and so how far behind its first burst may be heard.
    pub(crate) rang_for: Duration,
    /// It was connected before anyone had answered, and is not told when someone does.
    pub(crate) unconfirmed: bool,
    departed: Option<Departure>,
    pub(crate) mailbox: Option<Mailbox>,
    /// What its mailboxes have saved.
    received: (mpsc::Sender<Received>, mpsc::Receiver<Received>),
    pub(crate) controller: Option<Controller>,
    /// Datagrams from ports that the answer does not name. The next answer may.
    strays: VecDeque<(SocketAddr, Vec<u8>, Time)>,
}

/// How a stay began, and so how it changes and ends.
#[derive(Debug)]
pub(crate) enum Signalling {
    OnDemand(Box<OnDemand>),
    PreEstablished(Call),
}

impl Participant {
    pub(crate) fn new(
        session: &str,
        socket: Arc<Socket>,
        endpoint: Endpoint,
        signalling: Signalling,
    ) -> Self {
        let (settings, unreachable, ringing, rang_for, departed) = Default::default();
        Self {
            session: session.to_owned(),
            socket,
            signalling,
            endpoint,
            settings,
            unreachable,
            ringing,
            rang_for,
            unconfirmed: false,
            departed,
            mailbox: None,
            received: mpsc::channel(MAX_UNREAD),
            controller: None,
            strays: VecDeque::new(),
        }
    }

    /// Keeps the MSRP connection in line with an answer.
    pub(crate) fn connect(&mut self, answer: &Description) {
        let Signalling::OnDemand(stay) = &self.signalling else { return };
        let accepted = answer.streams().into_iter().find(|bound| bound.id == StreamId::MESSAGE);
        let ends = accepted
            .zip(stay.offered(StreamId::MESSAGE))
            .and_then(|(bound, own)| Ends::new(bound.stream, own.uri, stay.options.inbox.clone()));
        if self.mailbox.as_ref().map(Mailbox::ends) != ends.as_ref() {
            self.mailbox = ends.map(|ends| Mailbox::open(ends, self.received.0.clone()));
        }
    }

    fn take_answer(&mut self, answer: &Description) -> Result<(), Error> {
        // A Pre-established Session's socket follows its own answer.
        if matches!(self.signalling, Signalling::OnDemand(_)) {
            self.socket.follow(answer)?;
        }
        self.connect(answer);
        let strays = std::mem::take(&mut self.strays);
        self.drive(|endpoint, now| {
            endpoint.renegotiate(answer, now);
            for (from, datagram, _) in strays.iter().filter(|stray| now.since(stray.2) < STRAYS.1) {
                endpoint.handle_datagram(*from, datagram, now);
            }
        });
        Ok(())
    }

    /// Waits until the answer has the floor that the session has for this stream, if it has one.
    pub(crate) async fn floor_for(&mut self, stream: StreamId) -> Result<Option<StreamId>, Error> {
        // The news of a retrieval may not have come yet.
        let is_due = matches!(&self.signalling, Signalling::OnDemand(stay) if stream == StreamId::CONTROL || stay.has(stream));
        if is_due && self.endpoint.floor_of(stream).is_none() {
            self.update(|_| {}).await?;
        }
        Ok(self.endpoint.floor_of(stream))
    }

    /// The name of its session.
    pub fn session(&self) -> &str {
        &self.session
    }

    pub(crate) fn options(&self) -> Option<&JoinOptions> {
        if let Signalling::OnDemand(stay) = &self.signalling { Some(&stay.options) } else { None }
    }

    /// The codec that it sends on a stream, if the server accepted that stream.
    pub fn codec(&self, stream: StreamId) -> Option<&Codec> {
        Some(&self.endpoint.stream(stream)?.codecs().next()?.codec)
    }

    /// Whether it still waits for someone to answer its call.
    pub fn is_ringing(&self) -> bool {
        self.ringing.is_some()
    }

    /// Those whom its join invited, and who were not waiting for invitations.
    pub fn unreachable(&self) -> &[String] {
        &self.unreachable
    }

    /// Asks for a floor. The outcome arrives as an event.
    pub fn request(&mut self, floor: StreamId, request: &FloorRequest) -> Result<(), Error> {
        Ok(self.drive(|endpoint, now| endpoint.request(floor, request, now))?)
    }

    /// Gives every floor back, and withdraws every request. [`Notification::Released`] follows for each.
    pub fn release_all(&mut self) {
        StreamId::all().for_each(|floor| self.release(floor));
    }

    /// Gives a floor back, or withdraws a request. [`Notification::Released`] follows.
    pub fn release(&mut self, floor: StreamId) {
        self.drive(|endpoint, now| endpoint.release(floor, now));
    }

    /// Sends one packet now. Returns false, and sends nothing, without the stream or its floor.
    pub fn send(&mut self, payload: &Payload) -> bool {
        self.drive(|endpoint, now| endpoint.send(payload, now))
    }

    /// The requests that wait for this moderator, first in line first.
    pub fn waiting(&self, floor: StreamId) -> &[Waiting] {
        self.endpoint.waiting(floor)
    }

    /// Decides as the moderator. The server's confirmation arrives as an event.
    pub fn moderate(&mut self, floor: StreamId, decision: Decision) -> Result<(), Error> {
        Ok(self.drive(|endpoint, now| endpoint.moderate(floor, decision, now))?)
    }

    /// Whether none of its decisions as the moderator awaits confirmation.
    pub fn is_settled(&self) -> bool {
        self.endpoint.is_settled()
    }

    /// Renegotiates with changed options: hold, streams, packet time or floor parameters. The options that only a
    /// join uses have no effect. If it fails, the old ones stay in force.
    pub async fn update(&mut self, change: impl FnOnce(&mut JoinOptions)) -> Result<(), Error> {
        let Signalling::OnDemand(stay) = &mut self.signalling else {
            return Err(Error::Negotiation(
                "a call over a Pre-established Session keeps that session's options".to_owned(),
            ));
        };
        let answer = stay.update(change).await?;
        self.take_answer(&answer)
    }

    /// Goes on from a new port at `ip`, as after a change of network. It keeps the floor or its place in the queue.
    /// Without SRTP that takes a call to the API, which a Pre-established Session does not have.
    pub async fn rebind(&mut self, ip: IpAddr) -> Result<(), Error> {
        match &mut self.signalling {
            _ if self.socket.is_secure() => self.socket.rebind(ip).map(drop),
            Signalling::OnDemand(stay) => {
                let answer = stay.move_to(ip).await?;
                self.take_answer(&answer)
            }
            Signalling::PreEstablished(_) => {
                Err(Error::Negotiation("a Pre-established Session can move only with SRTP".to_owned()))
            }
        }
    }

    /// A snapshot of its session, and then the events that concern it. Unlike [`Client::watch`](crate::Client::watch),
    /// a user's token allows this.
    pub async fn watch(&self) -> Result<tonic::Streaming<crate::v1::SessionEvent>, Error> {
        match &self.signalling {
            Signalling::OnDemand(stay) => stay.watch().await,
            Signalling::PreEstablished(_) => {
                Err(Error::Negotiation("a call over a Pre-established Session has no such stream".to_owned()))
            }
        }
    }

    /// The next thing that happens. It is safe to cancel. Once the participant is out of the session, and all that
    /// arrived before has been returned, it fails with [`Error::Departed`].
    pub async fn next_event(&mut self) -> Result<Event, Error> {
        loop {
            match (self.endpoint.poll_event(), self.departed) {
                (Some(Event::Floor(_, Notification::ServerLost)), _) => {
                    self.departed = Some(Departure::Unreachable)
                }
                (Some(event), _) => return Ok(event),
                (None, Some(departure)) => {
                    let unread = self.received.1.try_recv().map(|message| Event::Message(message.into()));
                    return unread.map_err(|_| Error::Departed(departure));
                }
                (None, None) => {
                    if let Some(message) = self.turn().await? {
                        return Ok(Event::Message(message.into()));
                    }
                }
            }
        }
    }

    /// Leaves the session. If it holds a floor, the next in the queue is granted.
    pub async fn leave(self) -> Result<(), Error> {
        if let Some(mailbox) = self.mailbox.filter(|_| self.departed.is_none()) {
            mailbox.close().await;
        }
        match self.signalling {
            _ if !matches!(self.departed, None | Some(Departure::Unreachable)) => Ok(()),
            // Its Standby has let the call go, and may be in the session anew.
            Signalling::PreEstablished(_) if self.departed.is_some() => Ok(()),
            Signalling::OnDemand(stay) => stay.leave().await,
            Signalling::PreEstablished(call) => call.leave().await,
        }
    }

    /// Waits for one input, and handles it unless it is a message.
    async fn turn(&mut self) -> Result<Option<Received>, Error> {
        let wait = self.endpoint.deadline().map_or(Duration::MAX, |deadline| deadline.since(Time::now()));
        let (mut received, mut change) = (None, None);
        match &mut self.signalling {
            Signalling::OnDemand(stay) => {
                // A new answer must not wait behind the media that it describes. The end must.
                let is_urgent = stay.is_renegotiated();
                tokio::select! {
                    biased;
                    message = self.received.1.recv() => return Ok(message),
                    datagram = self.socket.receive(), if !is_urgent => received = Some(datagram?),
                    changed = stay.changed() => change = Some(changed),
                    () = tokio::time::sleep(wait) => {}
                }
            }
            Signalling::PreEstablished(call) => {
                match tokio::time::timeout(wait, call.deliveries.recv()).await {
                    Ok(Some(Passed::Datagram(from, datagram))) => received = Some((from, datagram)),
                    Ok(Some(Passed::Answer(answer))) => change = Some(Change::Answer(Some(answer))),
                    Ok(Some(Passed::End(departure))) => self.departed = Some(departure),
                    Ok(None) => self.departed = Some(Departure::Removed),
                    Err(_) => {}
                }
            }
        }
        let now = Time::now();
        match received {
            Some((from, datagram)) if self.endpoint.knows(from) => {
                self.endpoint.handle_datagram(from, &datagram, now)
            }
            Some((from, datagram)) => {
                self.strays.drain(..self.strays.len().saturating_sub(STRAYS.0));
                self.strays.push_back((from, datagram, now));
            }
            None => {}
        }
        match change {
            Some(Change::Answer(answer)) => answer.iter().try_for_each(|answer| self.take_answer(answer))?,
            Some(Change::News(news)) => {
                if let Some(since) = self.ringing.take_if(|_| news.answered) {
                    self.rang_for = now.since(since);
                    self.endpoint.answered(now);
                }
                self.departed = news.departed;
            }
            None => {}
        }
        self.drive(Endpoint::handle_timeout);
        Ok(None)
    }

    fn drive<T>(&mut self, action: impl FnOnce(&mut Endpoint, Time) -> T) -> T {
        let result = action(&mut self.endpoint, Time::now());
        std::iter::from_fn(|| self.endpoint.poll_transmit()).for_each(|datagram| self.socket.send(datagram));
        result
    }
}
