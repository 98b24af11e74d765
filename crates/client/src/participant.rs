//! A PoC Client in one session: a socket and a clock around the [`Endpoint`] machine.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use socket2::SockRef;
use talkburst_api::v1;
use talkburst_machines::Time;
use talkburst_machines::client::Endpoint;
use talkburst_machines::controlling::Settings;
use talkburst_machines::relay::MAX_DATAGRAM;
use talkburst_wire::sdp::{Description, Origin};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::watch::News;
use crate::{
    Client, Codec, Decision, Departure, Error, Event, FloorRequest, JoinOptions, Notification, Payload,
    StreamId, Waiting,
};

/// Room for a video key frame, which arrives all at once.
const RECEIVE_BUFFER: usize = 1 << 20;

/// A user in a session.
///
/// It works only while [`next_event`](Self::next_event) or [`talk`](Self::talk) is awaited, so keep one of them
/// going. Dropping it does not leave the session: call [`leave`](Self::leave).
///
/// A floor is named by its first stream, so the usual one is [`StreamId::SPEECH`].
#[derive(Debug)]
pub struct Participant {
    client: Client,
    stay: v1::LeaveSessionRequest,
    options: JoinOptions,
    socket: UdpSocket,
    /// The latest offer.
    offer: (Description, Origin),
    pub(crate) endpoint: Endpoint,
    pub(crate) settings: Settings,
    unreachable: Vec<String>,
    /// Since when the call has rung, while it does.
    ringing: Option<Time>,
    /// How long it rang, and so how far behind its first burst may be heard.
    pub(crate) rang_for: Duration,
    news: watch::Receiver<News>,
    _watching: AbortOnDropHandle<()>,
    /// Fetches the answer after the session has changed.
    renegotiation: Option<AbortOnDropHandle<Result<Description, Error>>>,
    departed: Option<Departure>,
}

impl Client {
    /// Joins a session that exists, or a group.
    pub async fn join(&self, session: &str, options: JoinOptions) -> Result<Participant, Error> {
        let ip = match options.local_ip {
            Some(ip) => ip,
            None => self.ip_toward_relay().await?,
        };
        let socket = UdpSocket::bind((ip, 0)).await.map_err(Error::Socket)?;
        drop(SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER));
        let offer = options.offer(socket.local_addr().map_err(Error::Socket)?, &[]);
        let origin = Origin { session: rand::random(), version: 1, address: ip };
        let request = v1::JoinSessionRequest {
            name: session.to_owned(),
            user: options.user.clone(),
            nick_name: options.nick_name.clone().unwrap_or_default(),
            privacy: options.privacy,
            offer: offer.write(origin),
            follow: options.follows(),
            invite: options.invite.clone(),
            dispatcher: options.dispatcher,
            crisis: options.crisis,
            session_id: options.session_id,
        };
        let joined = self.call(request, |api, m| async move { api.sessions().join_session(m).await }).await?;

        // Settings of a later release may not parse, and the default timers serve.
        let settings = joined
            .settings
            .as_ref()
            .and_then(|settings| Settings::try_from(settings).ok())
            .unwrap_or_default();
        let (name, participant_id, session_id) =
            (session.to_owned(), joined.participant_id, joined.session_id);
        let (sender, news) = watch::channel(News::default());
        let watched = v1::WatchSessionRequest { name: name.clone(), participant_id, session_id };
        Ok(Participant {
            endpoint: Endpoint::new(
                &answer(&joined)?,
                settings.timers.clone(),
                joined.ringing,
                rand::random(),
                Time::now(),
            ),
            _watching: AbortOnDropHandle::new(tokio::spawn(crate::watch::follow(
                self.clone(),
                watched,
                sender,
            ))),
            client: self.clone(),
            stay: v1::LeaveSessionRequest { name, user: options.user.clone(), participant_id, session_id },
            options,
            socket,
            offer: (offer, origin),
            settings,
            unreachable: joined.unreachable,
            ringing: joined.ringing.then(Time::now),
            rang_for: Duration::ZERO,
            news,
            renegotiation: None,
            departed: None,
        })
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

fn answer(negotiation: &v1::Negotiation) -> Result<Description, Error> {
    negotiation.answer.parse().map_err(|error| Error::Negotiation(format!("the server's answer is {error}")))
}

impl Participant {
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
        if let Some(earlier) = self.renegotiation.take() {
            drop(earlier.await);
        }
        let before = (self.options.clone(), self.offer.clone());
        change(&mut self.options);
        let answer = self.renegotiate()?.await.inspect_err(|_| (self.options, self.offer) = before)?;
        self.drive(|endpoint, now| endpoint.renegotiate(&answer, now));
        Ok(())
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
                (None, Some(departure)) => return Err(Error::Departed(departure)),
                (None, None) => self.turn().await?,
            }
        }
    }

    /// Leaves the session. If it holds a floor, the next in the queue is granted.
    pub async fn leave(self) -> Result<(), Error> {
        if matches!(self.departed, None | Some(Departure::Unreachable)) {
            self.client
                .call(self.stay, |api, m| async move { api.sessions().leave_session(m).await })
                .await?;
        }
        Ok(())
    }

    /// Waits for one input, and handles it.
    async fn turn(&mut self) -> Result<(), Error> {
        let wait = self.endpoint.deadline().map_or(Duration::MAX, |deadline| deadline.since(Time::now()));
        let is_renegotiating = self.renegotiation.is_some();
        let renegotiated = async { self.renegotiation.as_mut()?.await.ok()?.ok() };
        tokio::select! {
            biased;
            answer = renegotiated, if is_renegotiating => {
                self.renegotiation = None;
                // If it has failed, the stream of events has too, and its next snapshot starts another.
                answer.into_iter().for_each(|answer| self.endpoint.renegotiate(&answer, Time::now()));
            }
            ready = self.socket.readable() => ready.and_then(|()| self.receive()).map_err(Error::Socket)?,
            _ = self.news.changed(), if !is_renegotiating => self.handle_news()?,
            () = tokio::time::sleep(wait) => {}
        }
        self.drive(Endpoint::handle_timeout);
        Ok(())
    }

    fn receive(&mut self) -> std::io::Result<()> {
        let mut buffer = [0; MAX_DATAGRAM];
        match self.socket.try_recv_from(&mut buffer) {
            Ok((length, from)) => self.endpoint.handle_datagram(from, &buffer[..length], Time::now()),
            // Some systems report an earlier send's ICMP error here.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionReset) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn handle_news(&mut self) -> Result<(), Error> {
        let News { departed, answered, .. } = *self.news.borrow_and_update();
        if let Some(since) = self.ringing.take_if(|_| answered) {
            self.rang_for = Time::now().since(since);
            self.endpoint.answered(Time::now());
        }
        self.departed = departed;
        if departed.is_none() {
            self.renegotiation = Some(AbortOnDropHandle::new(tokio::spawn(self.renegotiate()?)));
        }
        Ok(())
    }

    /// Offers what the options and the session's streams now call for. An unchanged offer only fetches the answer.
    fn renegotiate(&mut self) -> Result<impl Future<Output = Result<Description, Error>> + use<>, Error> {
        let offer =
            self.options.offer(self.socket.local_addr().map_err(Error::Socket)?, &self.news.borrow().streams);
        if offer != self.offer.0 {
            self.offer = (offer, Origin { version: self.offer.1.version + 1, ..self.offer.1 });
        }
        let (client, v1::LeaveSessionRequest { name, user, participant_id, session_id }) =
            (self.client.clone(), self.stay.clone());
        let request = v1::UpdateParticipantRequest {
            name,
            user,
            offer: self.offer.0.write(self.offer.1),
            participant_id,
            session_id,
        };
        Ok(async move {
            answer(
                &client
                    .call(request, |api, m| async move { api.sessions().update_participant(m).await })
                    .await?,
            )
        })
    }

    fn drive<T>(&mut self, action: impl FnOnce(&mut Endpoint, Time) -> T) -> T {
        let result = action(&mut self.endpoint, Time::now());
        while let Some((to, datagram)) = self.endpoint.poll_transmit() {
            // A datagram that cannot be sent now is as good as lost, which the protocol allows for.
            drop(SockRef::from(&self.socket).send_to(&datagram, &to.into()));
        }
        result
    }
}
