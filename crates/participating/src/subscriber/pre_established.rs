//! A user's Pre-established Sessions: their lifetime, and their machines (6.3.6).

use std::collections::VecDeque;
use std::time::Duration;
use talkburst_service::grpc::Replies;
use talkburst_wire::sdp::FloorParameters;
use tokio_stream::wrappers::ReceiverStream;

use talkburst_api::{check, v1};
use talkburst_machines::participating::address::{OTHER_REASON, reason};
use talkburst_machines::participating::{Output, PreEstablished};
use talkburst_machines::relay::BridgeCommand;
use talkburst_machines::{ParticipantId, Time};
use talkburst_wire::Ssrc;
use talkburst_wire::mbcp::{self, AckReason, Dialect, Sender};
use tokio::sync::mpsc;
use tonic::Status;

use super::line::{Line, Server, Stay, layout};
use super::{Subscriber, gone};

/// How long one that nobody watches outlives its client's last datagram.
const LIFETIME: Duration = Duration::from_secs(300);
/// Room for each invitation that can stand, and its cancellation.
const BACKLOG: usize = 256;

type Events<T> = Result<T, Status>;

/// What makes a line a Pre-established Session.
pub(super) struct Standing {
    pub(super) id: u64,
    pub(super) request: v1::CreatePreEstablishedRequest,
    pub(super) machine: PreEstablished,
    /// The invitation that Connect has told the client of, until the client accepts.
    pub(super) offered: Option<v1::Invitation>,
    /// The client's own call, while it rings: the Controlling Function's answer, and what Connect is to say.
    pub(super) ringing: Option<(v1::Negotiation, v1::Invitation)>,
    pub(super) ssrc: Ssrc,
    dialect: Dialect,
    /// Outputs that were passed over on the way to a message.
    waiting: VecDeque<Output>,
    watcher: Option<mpsc::Sender<Events<v1::PreEstablishedEvent>>>,
    expires: Time,
    /// A Setup that came before then is of a call that the user has given up.
    hung_up: Time,
}

impl Standing {
    pub(super) fn new(
        id: u64,
        request: v1::CreatePreEstablishedRequest,
        ssrc: Ssrc,
        parameters: FloorParameters,
    ) -> Self {
        Self {
            id,
            request,
            machine: PreEstablished::new(parameters.fast_setup),
            offered: None,
            ringing: None,
            ssrc,
            dialect: parameters.dialect(),
            waiting: VecDeque::new(),
            watcher: None,
            expires: Time::now() + LIFETIME,
            hung_up: Time::default(),
        }
    }

    pub(super) fn deadline(&self) -> Time {
        self.machine.deadline().map_or(self.expires, |deadline| deadline.min(self.expires))
    }

    /// A client that has stopped watching has probably stopped altogether.
    pub(super) fn is_abandoned(&self) -> bool {
        self.watcher.as_ref().is_some_and(mpsc::Sender::is_closed)
    }

    pub(super) fn is_awake(&self) -> bool {
        self.machine.is_awake(Time::now()) && !self.is_abandoned()
    }

    pub(super) fn notify(&self, kind: v1::pre_established_event::Kind) {
        self.watcher.iter().for_each(|watcher| {
            drop(watcher.try_send(Ok(v1::PreEstablishedEvent { kind: Some(kind.clone()) })))
        });
    }

    pub(super) fn notify_ringing(&self) {
        if let Some((joined, _)) = &self.ringing {
            let ringing = v1::pre_established_event::Ringing { unreachable: joined.unreachable.clone() };
            self.notify(v1::pre_established_event::Kind::Ringing(ringing));
        }
    }

    pub(super) fn disconnect(&mut self, reason: Option<String>) {
        (self.offered, self.ringing) = (None, None);
        self.machine.disconnect(reason, Time::now());
    }

    /// The messages that the machine has for the client.
    pub(super) fn take_sends(&mut self, line: ParticipantId) -> Vec<BridgeCommand> {
        let mut sends = Vec::new();
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Send(message) => {
                    sends.push(BridgeCommand::Send(line, message.encode(self.ssrc, self.dialect)))
                }
                other => self.waiting.push_back(other),
            }
        }
        sends
    }
}

impl Subscriber {
    pub(super) fn standings(&self) -> impl Iterator<Item = (&Line, &Standing)> {
        self.lines.values().filter_map(|line| Some((line, line.standing.as_ref()?)))
    }

    pub(super) fn standing(&mut self, line: ParticipantId) -> Result<&mut Standing, Status> {
        self.line(line)?.standing.as_mut().ok_or_else(gone)
    }

    /// The line of the Pre-established Session that has this id in the API.
    pub(super) fn line_of(&self, id: u64) -> Result<ParticipantId, Status> {
        self.standings().find(|(_, standing)| standing.id == id).map(|(line, _)| line.id).ok_or_else(gone)
    }

    pub(crate) async fn create_pre_established(
        &mut self,
        request: v1::CreatePreEstablishedRequest,
    ) -> Result<v1::PreEstablished, Status> {
        check::nick_name(&request.nick_name)?;
        v1::AnswerMode::try_from(request.answer_mode)
            .map_err(|_| Status::invalid_argument("there is no such answer mode"))?;
        let retried =
            self.standings().find(|(_, standing)| standing.request == request).map(|(line, _)| line.id);
        let id = match retried {
            Some(id) => id,
            None => self.add_standing(request).await?,
        };
        if let Err(status) = self.watch_invitations().await {
            if retried.is_none() {
                self.remove_line(id);
            }
            return Err(status);
        }
        let answer = self.answer_of(id)?;
        let standing = self.standing(id)?;
        standing.expires = Time::now() + LIFETIME;
        Ok(v1::PreEstablished { id: standing.id, answer })
    }

    async fn add_standing(
        &mut self,
        request: v1::CreatePreEstablishedRequest,
    ) -> Result<ParticipantId, Status> {
        let layout = layout(&request.offer)?;
        let parameters = layout
            .parameters()
            .ok_or_else(|| Status::invalid_argument("the offer has no floor line for Connect to go to"))?;
        let max = self.exchange.hub.options.max_simultaneous;
        if self.standings().count() >= max.get().into() {
            let idle = self.standings().filter(|(_, standing)| !standing.machine.is_in_use());
            let quietest = idle.min_by_key(|(_, standing)| standing.expires).map(|(line, _)| line.id);
            let full = || {
                Status::resource_exhausted(format!("{} has {max} Pre-established Sessions in use", self.user))
            };
            self.remove_line(quietest.ok_or_else(full)?);
        }
        let (offer, ssrc) = (request.offer.clone(), Ssrc::from_random(rand::random()));
        self.add_line(&offer, Some(Standing::new(rand::random::<u64>().max(1), request, ssrc, parameters)))
            .await
    }

    pub(crate) async fn watch(
        &mut self,
        request: v1::WatchPreEstablishedRequest,
    ) -> Result<Replies<v1::PreEstablishedEvent>, Status> {
        let ((watcher, events), line) = (mpsc::channel(BACKLOG), self.line_of(request.id)?);
        self.standing(line)?.watcher = Some(watcher);
        self.announce(line);
        self.standing(line)?.notify_ringing();
        self.inbox.ring_again();
        Ok(Box::pin(ReceiverStream::new(events)))
    }

    pub(crate) async fn hang_up(&mut self, request: v1::HangUpRequest) -> Result<v1::HangUpResponse, Status> {
        let Ok(id) = self.line_of(request.id) else { return Ok(v1::HangUpResponse {}) };
        let line = self.line(id)?;
        let session = match &line.stay {
            Some(Stay { server: Server::Own { leave, .. }, .. }) => Some(leave.session_id),
            Some(Stay { id, server: Server::Foreign { .. }, .. }) => Some(id.0.into()),
            _ => line.standing.as_ref().and_then(|standing| Some(standing.offered.as_ref()?.session_id)),
        };
        if request.release || request.session_id == 0 || session == Some(request.session_id) {
            self.release_call(id, Some(AckReason::NOT_ACCEPTED)).await;
            let standing = self.standing(id)?;
            standing.machine.left();
            standing.hung_up = Time::now();
        }
        if request.release {
            self.remove_line(id);
        }
        self.finish_partings().await;
        Ok(v1::HangUpResponse {})
    }

    pub(super) fn handle_datagram(&mut self, line: ParticipantId, datagram: &[u8], arrived: Time) {
        let (Ok(standing), now) = (self.standing(line), Time::now()) else { return };
        standing.expires = now + LIFETIME;
        standing.machine.handle_keep_alive(now);
        for (_, message) in mbcp::decode(datagram, Sender::Client, standing.dialect).flatten() {
            if arrived >= standing.hung_up {
                standing.machine.handle_message(message, now);
            }
        }
    }

    /// Fires a Pre-established Session's timers, and does what its machine asks for.
    pub(super) async fn drive(&mut self, id: ParticipantId) {
        let (exchange, now) = (self.exchange.clone(), Time::now());
        let Ok(standing) = self.standing(id) else { return };
        if standing.expires <= now {
            if standing.watcher.as_ref().is_none_or(mpsc::Sender::is_closed) {
                return self.remove_line(id);
            }
            standing.expires = now + LIFETIME;
        }
        standing.machine.handle_timeout(now);
        while let Ok(standing) = self.standing(id) {
            exchange.tell(standing.take_sends(id));
            match standing.waiting.pop_front() {
                None => return,
                Some(Output::SetUp(setup)) => self.set_up(id, setup).await,
                Some(Output::Accepted) => self.accept_offered(id).await,
                Some(Output::Release(reply)) => self.release_call(id, reply).await,
                Some(Output::Send(_)) => {}
            }
        }
    }

    /// Leaves a line's session, or turns down the one that it was offered.
    async fn release_call(&mut self, id: ParticipantId, reply: Option<AckReason>) {
        self.part(id);
        let Ok(standing) = self.standing(id) else { return };
        standing.ringing = None;
        if let Some(invitation) = standing.offered.take() {
            self.decline(&invitation, reply != Some(AckReason::NOT_ACCEPTED)).await;
        }
    }

    /// A call over a Pre-established Session has failed (6.3.6.3.10).
    pub(super) fn refuse(&mut self, id: ParticipantId, status: &Status) {
        self.part(id);
        self.standing(id)
            .into_iter()
            .for_each(|standing| standing.disconnect(Some(reason(OTHER_REASON, status.message()))));
    }
}
