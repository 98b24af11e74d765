//! An On-demand Session: a stay that is joined, renegotiated and left through the API.

use crate::socket::Socket;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use talkburst_api::v1;
use talkburst_machines::Time;
use talkburst_machines::client::Endpoint;
use talkburst_machines::controlling::Settings;
use talkburst_wire::sdp::{Connection, Description, Media, Origin};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::participant::Signalling;
use crate::watch::News;
use crate::{Binding, Client, Error, JoinOptions, Participant, StreamId};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(crate) struct OnDemand {
    client: Client,
    stay: v1::LeaveSessionRequest,
    pub(crate) options: JoinOptions,
    socket: Arc<Socket>,
    address: SocketAddr,
    msrp_id: String,
    /// The latest offer.
    offer: (Description, Origin),
    news: watch::Receiver<News>,
    _watching: AbortOnDropHandle<()>,
    /// Fetches the answer after the session has changed.
    renegotiation: Option<AbortOnDropHandle<Result<Description, Error>>>,
    /// When to try again, if that has failed.
    retry: Option<Instant>,
}

/// What the API has to say in mid-session.
pub(crate) enum Change {
    Answer(Option<Description>),
    News(News),
}

impl Client {
    /// Joins a session that exists, or a group.
    pub async fn join(&self, session: &str, mut options: JoinOptions) -> Result<Participant, Error> {
        let (socket, address) = self.bind(&mut options).await?;
        let socket = Arc::new(socket);
        let msrp_id = format!("{:032x}", rand::random::<u128>());
        let mut offer = options.offer(address, &[], Some(&msrp_id));
        socket.secure(&mut offer);
        let origin = Origin { session: rand::random(), version: 1, address: address.ip() };
        let request = v1::JoinSessionRequest {
            name: session.to_owned(),
            user: options.user.clone(),
            nick_name: options.nick_name.clone().unwrap_or_default(),
            privacy: options.privacy,
            offer: offer.write(origin),
            follow: options.follows(),
            follow_audio: options.follow_audio,
            invite: options.invite.clone(),
            dispatcher: options.dispatcher,
            crisis: options.crisis,
            session_id: options.session_id,
            via_participating: options.via_participating,
            details: Some(options.details.clone()),
            poc_box: options.poc_box,
            ..Default::default()
        };
        let joined = self.call(request, |api, m| async move { api.sessions().join_session(m).await }).await?;

        // Settings of a later release may not parse, and the default timers serve.
        let settings = joined.settings.as_ref().and_then(|settings| Settings::try_from(settings).ok());
        let (settings, answer) = (settings.unwrap_or_default(), parse_answer(&joined.answer)?);
        let endpoint =
            Endpoint::new(&answer, settings.timers.clone(), joined.ringing, rand::random(), Time::now());
        let (name, participant_id, session_id) =
            (session.to_owned(), joined.participant_id, joined.session_id);
        let (sender, news) = watch::channel(News::new(joined.streams));
        let watched = v1::WatchSessionRequest { name: name.clone(), participant_id, session_id };
        options.locked &= is_locked(&answer);
        let signalling = OnDemand {
            client: self.clone(),
            stay: v1::LeaveSessionRequest {
                name,
                user: options.user.clone(),
                participant_id,
                session_id,
                trunk: 0,
            },
            options,
            socket: socket.clone(),
            address,
            msrp_id,
            offer: (offer, origin),
            news,
            _watching: AbortOnDropHandle::new(tokio::spawn(crate::watch::follow(
                self.clone(),
                watched,
                sender,
            ))),
            renegotiation: None,
            retry: None,
        };
        let mut participant =
            Participant::new(session, socket.clone(), endpoint, Signalling::OnDemand(signalling.into()));
        (participant.settings, participant.unreachable) = (settings, joined.unreachable);
        participant.ringing = joined.ringing.then(Time::now);
        if let Err(error) = socket.follow(&answer) {
            drop(participant.leave().await);
            return Err(error);
        }
        participant.connect(&answer);
        Ok(participant)
    }
}

pub(crate) fn parse_answer(answer: &str) -> Result<Description, Error> {
    answer.parse().map_err(|error| Error::Negotiation(format!("the server's answer is {error}")))
}

fn is_locked(answer: &Description) -> bool {
    answer.0.iter().any(|media| matches!(media, Media::Floor(floor) if floor.parameters.locked == Some(true)))
}

impl OnDemand {
    pub(crate) async fn watch(&self) -> Result<tonic::Streaming<v1::SessionEvent>, Error> {
        let v1::LeaveSessionRequest { name, participant_id, session_id, .. } = self.stay.clone();
        let request = v1::WatchSessionRequest { name, participant_id, session_id };
        self.client.call(request, |api, m| async move { api.sessions().watch_session(m).await }).await
    }

    /// Whether the session has this stream. Messages count only if they have a floor.
    pub(crate) fn has(&self, stream: StreamId) -> bool {
        self.news.borrow().streams().contains(&stream)
    }

    /// What its latest offer says of a stream over TCP.
    pub(crate) fn offered(&self, stream: StreamId) -> Option<Connection> {
        let streams = self.offer.0.streams();
        streams.iter().find(|bound| bound.id == stream)?.stream.connection.as_deref().cloned()
    }

    pub(crate) fn is_renegotiated(&self) -> bool {
        self.renegotiation.as_ref().is_some_and(AbortOnDropHandle::is_finished)
    }

    /// The next change. It is safe to cancel.
    pub(crate) async fn changed(&mut self) -> Change {
        if let Some(renegotiation) = &mut self.renegotiation {
            let answer = renegotiation.await;
            self.renegotiation = None;
            let answer = answer.ok().and_then(Result::ok);
            self.retry = answer.is_none().then(|| Instant::now() + RETRY_INTERVAL);
            return Change::Answer(answer);
        }
        match self.retry {
            Some(retry) => drop(tokio::time::timeout_at(retry, self.news.changed()).await),
            None => drop(self.news.changed().await),
        }
        let news = self.news.borrow_and_update().clone();
        if news.departed.is_none() {
            self.renegotiation = Some(AbortOnDropHandle::new(tokio::spawn(self.renegotiate())));
        }
        Change::News(news)
    }

    pub(crate) async fn update(
        &mut self,
        change: impl FnOnce(&mut JoinOptions),
    ) -> Result<Description, Error> {
        if let Some(earlier) = self.renegotiation.take() {
            drop(earlier.await);
        }
        let before = (self.options.clone(), self.offer.clone());
        change(&mut self.options);
        let answer = self.renegotiate().await.inspect_err(|_| (self.options, self.offer) = before)?;
        // The server takes an unchanged offer for a retry, so a refused lock is withdrawn before it is asked for again.
        if self.options.locked && !is_locked(&answer) {
            self.options.locked = false;
            return self.renegotiate().await;
        }
        Ok(answer)
    }

    /// Takes a new socket, and offers its address.
    pub(crate) async fn move_to(&mut self, ip: IpAddr) -> Result<Description, Error> {
        self.address = self.socket.rebind(ip)?;
        self.retry = Some(Instant::now() + RETRY_INTERVAL);
        self.update(|_| {}).await
    }

    pub(crate) async fn leave(self) -> Result<(), Error> {
        self.client
            .call(self.stay, |api, m| async move { api.sessions().leave_session(m).await })
            .await
            .map(drop)
    }

    /// Offers what the options and the session's streams now call for. An unchanged offer only fetches the answer.
    fn renegotiate(&mut self) -> impl Future<Output = Result<Description, Error>> + use<> {
        let (streams, mut options) = (self.news.borrow().streams(), self.options.clone());
        if streams.contains(&StreamId::MESSAGE)
            && (options.messages == Some(Binding::NoFloor)
                || options.messages.is_none() && options.messages_only)
        {
            // Someone has bound messages to a floor, which a sender needs a line for.
            options.messages = Some(Binding::OwnFloor);
        }
        let mut offer = options.offer(self.address, &streams, Some(&self.msrp_id));
        self.socket.secure(&mut offer);
        if offer != self.offer.0 {
            self.offer = (offer, Origin { version: self.offer.1.version + 1, ..self.offer.1 });
        }
        let (client, v1::LeaveSessionRequest { name, user, participant_id, session_id, trunk }) =
            (self.client.clone(), self.stay.clone());
        let request = v1::UpdateParticipantRequest {
            name,
            user,
            offer: self.offer.0.write(self.offer.1),
            participant_id,
            session_id,
            trunk,
        };
        async move {
            let update = |api: Client, m| async move { api.sessions().update_participant(m).await };
            parse_answer(&client.call(request, update).await?.answer)
        }
    }
}
