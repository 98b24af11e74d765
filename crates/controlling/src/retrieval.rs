//! A session's retrieval of stored media (6.4.7): the call to the EMCS service around that machine.

use std::sync::Arc;
use std::time::Duration;

use talkburst_api::internal::{self, emcs_client::EmcsClient, news, order};
use talkburst_api::{check, from_duration, to_duration, v1};
use talkburst_machines::controlling::{
    EMCS, Playback, RETRIEVAL_PAYLOAD_TYPE, Retrieval, RetrievalEnd, Session,
};
use talkburst_machines::{ParticipantId, Time};
use talkburst_service::{Process, grpc};
use talkburst_wire::Ssrc;
use talkburst_wire::rtsp::{self, Url};
use talkburst_wire::sdp::StreamId;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use crate::membership::refused;
use crate::owned::{Owned, Shared};
use crate::view;

/// How many commands may wait for the EMCS.
const COMMAND_QUEUE: usize = 8;
/// How long a source may take until it can be played, with the fetching of a whole file.
const OPENING_TIME: Duration = Duration::from_secs(100);

/// The way to the EMCS service.
pub(crate) struct Emcs {
    pub(crate) address: String,
    channel: Channel,
}

#[derive(Clone, Copy)]
pub(crate) enum Command {
    /// From this position, or from where it is.
    Play(Option<Duration>),
    Pause,
}

/// The outcome of a command: the position, or why the source would not.
type Outcome = Result<Duration, String>;

/// A retrieval, as those who control it need it.
pub(crate) struct Player {
    pub(crate) id: ParticipantId,
    url: Url,
    /// The source's `fmtp` for each stream.
    pub(crate) parameters: Vec<(StreamId, String)>,
    commands: mpsc::Sender<(Command, oneshot::Sender<Outcome>)>,
}

/// One call of `Retrieve`.
struct Call {
    orders: mpsc::Sender<internal::Order>,
    news: Streaming<internal::News>,
}

impl Emcs {
    pub(crate) fn new(address: &str, process: &Process) -> anyhow::Result<Self> {
        Ok(Self { address: address.to_owned(), channel: process.channel("--emcs", address)? })
    }

    pub(crate) fn client(&self) -> EmcsClient<Channel> {
        EmcsClient::new(self.channel.clone())
    }

    /// A status with a source was made on this side, by a broken connection.
    pub(crate) fn explain(&self, status: Status) -> Status {
        match std::error::Error::source(&status) {
            Some(_) => Status::unavailable(format!(
                "cannot reach the EMCS service at {}: {}",
                self.address,
                grpc::cause(&status)
            )),
            None => Status::new(status.code(), status.message()),
        }
    }
}

impl Shared {
    pub(crate) fn emcs(&self) -> Result<&Emcs, Status> {
        let missing = || {
            Status::failed_precondition("there is no EMCS service; start talkburst-controlling with --emcs")
        };
        self.emcs.as_ref().ok_or_else(missing)
    }
}

impl Player {
    pub(crate) async fn command(&self, command: Command) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        drop(self.commands.send((command, reply)).await);
        outcome.await.unwrap_or_else(|_| Err("the retrieval has ended".to_owned()))
    }
}

impl Call {
    async fn order(&self, kind: order::Kind) {
        // If the call has ended, its news says why.
        drop(self.orders.send(internal::Order { kind: Some(kind) }).await);
    }

    async fn next(&mut self, emcs: &Emcs) -> Result<news::Kind, Status> {
        let news = self.news.message().await.map_err(|status| emcs.explain(status))?;
        news.and_then(|news| news.kind)
            .ok_or_else(|| Status::unavailable("the EMCS service has ended the retrieval"))
    }
}

/// The retrieval with this id, unless it has ended.
pub(crate) fn going(session: &Session, id: ParticipantId) -> Option<&Retrieval> {
    let is_it = |retrieval: &&Retrieval| {
        retrieval.participant == id && !matches!(retrieval.playback, Playback::Ended(_))
    };
    session.retrieval().filter(is_it).filter(|_| !session.is_releasing())
}

impl Owned {
    /// Completes once `holds`, which is tried after each change of the retrieval and each departure.
    pub(crate) async fn until(&self, mut holds: impl FnMut(&Session) -> bool) {
        let mut upheavals = self.upheavals.subscribe();
        while !self.read(|session| session.is_releasing() || holds(session))
            && upheavals.changed().await.is_ok()
        {}
    }

    pub(crate) fn check_retriever(&self, user: &str) -> Result<(), Status> {
        match self
            .read(|session| Some(session.may_retrieve(session.find(user)?)))
            .ok_or_else(|| self.not_here(user))?
        {
            true => Ok(()),
            false => {
                Err(Status::permission_denied(format!("{user} may not send to everyone in this session")))
            }
        }
    }

    pub(crate) async fn start_retrieval(
        self: Arc<Self>,
        request: v1::StartRetrievalRequest,
    ) -> Result<v1::Retrieval, Status> {
        let url = check::url(&request.url)?;
        if !request.user.is_empty() {
            self.check_retriever(&request.user)?;
        }
        let requester = self.read(|session| Some(session.find(&request.user)?.id));
        let mut slot = self.player.lock().await;
        let shown = |player: &Player| {
            self.read(|session| Some(view::retrieval(going(session, player.id)?, Time::now())))
        };
        match slot.as_ref().and_then(|player| Some((player.url == url, shown(player)?))) {
            Some((true, same)) => return Ok(same),
            Some((false, other)) => {
                return Err(Status::already_exists(format!(
                    "{} is being played there; stop it first",
                    other.url
                )));
            }
            None => self.until(|session| session.find(EMCS).is_none()).await,
        }
        let (player, ending) = self.open(url, requester).await?;
        *slot = Some(player.clone());
        self.until(|session| {
            going(session, player.id).is_none_or(|it| !matches!(it.playback, Playback::Negotiating(_)))
        })
        .await;
        if request.play
            && let Err(refusal) = player.command(Command::Play(None)).await
        {
            self.end_retrieval(player.id, RetrievalEnd::Failed(refusal));
        }
        if let Some(shown) = shown(&player) {
            return Ok(shown);
        }
        self.still_open()?;
        let ended = ending.await.unwrap_or_default();
        self.until(|session| session.retrieval().is_none()).await;
        if ended.problem.is_empty() { Ok(ended) } else { Err(Status::failed_precondition(ended.problem)) }
    }

    /// Returns whether there was one. Its streams are gone by then.
    pub(crate) async fn stop_retrieval(&self, id: u32) -> bool {
        let found = self
            .read(|session| Some(session.retrieval()?.participant))
            .filter(|found| [0, found.0].contains(&id));
        let Some(found) = found else { return false };
        let stopped = self.end_retrieval(found, RetrievalEnd::Stopped);
        self.until(|session| !session.participants().contains_key(&found)).await;
        stopped
    }

    fn end_retrieval(&self, id: ParticipantId, end: RetrievalEnd) -> bool {
        self.drive(|session, _| going(session, id).is_some() && session.end_retrieval(end))
    }

    /// 6.4.7.2.1. The receiver gets the retrieval as it ends.
    async fn open(
        self: &Arc<Self>,
        url: Url,
        requester: Option<ParticipantId>,
    ) -> Result<(Arc<Player>, oneshot::Receiver<v1::Retrieval>), Status> {
        let (emcs, (orders, queued)) = (self.shared.emcs()?, mpsc::channel(2));
        let news = emcs
            .client()
            .retrieve(ReceiverStream::new(queued))
            .await
            .map_err(|status| emcs.explain(status))?;
        let mut call = Call { orders, news: news.into_inner() };
        let codec = self.read(|session| view::streams(session).swap_remove(0).codec);
        call.order(order::Kind::Open(order::Open {
            url: url.to_string(),
            relay_ip: self.link()?.media_ip.to_string(),
            codec,
        }))
        .await;
        let garbled = || Status::internal("the EMCS service has not described the media");
        let has_left =
            |session: &Session| requester.is_some_and(|id| !session.participants().contains_key(&id));
        let abandoned = || Status::aborted("whoever asked for it has left");
        let news = tokio::select! {
            news = call.next(emcs) => news?,
            () = self.until(has_left) => return Err(abandoned()),
            () = tokio::time::sleep(OPENING_TIME) => {
                return Err(Status::failed_precondition(format!("it has not been fetched within {} s", OPENING_TIME.as_secs())));
            }
        };
        let news::Kind::Described(described) = news else { return Err(garbled()) };
        let tracks =
            described.tracks.iter().map(|track| Some((track.kind.as_str(), track.codec.parse().ok()?)));
        let (tracks, address) =
            tracks.collect::<Option<Vec<_>>>().zip(described.address.parse().ok()).ok_or_else(garbled)?;

        let _changing = self.changing.lock().await;
        if self.read(has_left) {
            return Err(abandoned());
        }
        let planned = self.read(|session| {
            session.plan_retrieval(&rtsp::without_secrets(&url), &tracks, address, Time::now())
        });
        let (mut plan, streams) = planned.map_err(refused)?;
        self.prepare(&mut plan).await?;
        let (id, ssrc) = (plan.participant.id, Ssrc::from_random(rand::random()));
        let ports = streams.iter().filter_map(|&stream| plan.port(stream)).map(u32::from).collect();
        call.order(order::Kind::Feed(order::Feed {
            ssrc: ssrc.0,
            ports,
            payload_type: RETRIEVAL_PAYLOAD_TYPE.0.into(),
        }))
        .await;
        self.drive(|session, now| {
            session.commit_retrieval(plan, requester, (ssrc, described.duration.map(from_duration)), now)
        });

        let ((commands, queue), (ended, ending), owned) =
            (mpsc::channel(COMMAND_QUEUE), oneshot::channel(), self.clone());
        tokio::spawn(async move {
            tokio::select! {
                end = owned.obey(id, call, queue) => {
                    owned.end_retrieval(id, end.unwrap_or_else(|status| RetrievalEnd::Failed(status.message().to_owned())));
                }
                () = owned.until(|session| going(session, id).is_none()) => {}
            }
            drop(
                ended.send(
                    owned
                        .read(|session| session.latest_retrieval().map(|it| view::retrieval(it, Time::now())))
                        .unwrap_or_default(),
                ),
            );
        });
        let parameters =
            streams.into_iter().zip(described.tracks.iter().map(|track| track.fmtp.clone())).collect();
        Ok((Arc::new(Player { id, url, parameters, commands }), ending))
    }

    /// Passes commands to the EMCS (6.4.7.3.1), until the media ends or fails.
    async fn obey(
        &self,
        id: ParticipantId,
        mut call: Call,
        mut commands: mpsc::Receiver<(Command, oneshot::Sender<Outcome>)>,
    ) -> Result<RetrievalEnd, Status> {
        let (emcs, mut pending) = (self.shared.emcs()?, None::<(Command, oneshot::Sender<Outcome>)>);
        loop {
            let news = tokio::select! {
                news = call.next(emcs) => news?,
                Some((command, reply)) = commands.recv(), if pending.is_none() => {
                    let order = match command {
                        Command::Pause => order::Kind::Pause(order::Pause {}),
                        Command::Play(position) => {
                            self.drive(Session::announce_retrieval);
                            self.let_relay_catch_up().await;
                            order::Kind::Play(order::Play { position: position.map(to_duration) })
                        }
                    };
                    call.order(order).await;
                    pending = Some((command, reply));
                    continue;
                }
            };
            let (news::Kind::Done(done), Some((command, reply))) = (news, pending.take()) else {
                return Ok(RetrievalEnd::Completed);
            };
            let outcome = self.drive(|session, now| {
                let reckoned = going(session, id).ok_or("the retrieval has ended")?.position(now);
                let position = done.position.map_or(reckoned, from_duration);
                match done.refusal.is_empty() {
                    true => session.set_playback(matches!(command, Command::Play(_)), position, now),
                    false => return Err(done.refusal),
                }
                Ok(position)
            });
            drop(reply.send(outcome));
        }
    }
}
