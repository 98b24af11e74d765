//! Joining, renegotiating and leaving our own Controlling Function's sessions, on a user's behalf (6.3.2, 7.3.2).

use talkburst_api::{check, read, v1};
use talkburst_machines::controlling::Settings;
use talkburst_machines::relay::BridgeCommand;
use talkburst_machines::{ParticipantId, Timer};
use talkburst_wire::sdp::{Description, StreamId};
use tonic::{Code, Status};

use super::line::{Server, Stay, Terms, layout};
use super::{Subscriber, gone, is_in_doubt};

/// How many of our ports are tried, if the Controlling Function has none left to face one.
const PORT_ATTEMPTS: usize = 16;

pub(super) fn settings(negotiation: &v1::Negotiation) -> Settings {
    negotiation.settings.as_ref().and_then(|settings| settings.try_into().ok()).unwrap_or_default()
}

pub(super) fn answer(negotiation: &v1::Negotiation) -> Result<Description, Status> {
    negotiation
        .answer
        .parse()
        .map_err(|error| Status::internal(format!("the Controlling Function's answer is {error}")))
}

impl Subscriber {
    pub(crate) async fn join(&mut self, request: v1::JoinSessionRequest) -> Result<v1::Negotiation, Status> {
        check::name(&request.name)?;
        if request.pre_established_id != 0 {
            return self.refer(request).await;
        }
        let streams = layout(&request.offer)?.stream_ids();
        let present = self.find(&request.name, false);
        if let Some(id) = present.filter(|&id| self.was_joined_by(id, &request)) {
            let joined = self.enter(id, &streams).await?;
            return self.link_own(id, joined).await.inspect_err(|_| self.remove_line(id));
        }
        self.check_limit(&request.name)?;
        let id = self.add_line(&request.offer, None).await?;
        let joined = async {
            self.begin_stay(id, request)?;
            let joined = self.enter(id, &streams).await?;
            self.link_own(id, joined).await
        };
        let joined = joined.await.inspect_err(|_| self.remove_line(id));
        self.finish_partings().await;
        joined
    }

    pub(super) fn was_joined_by(&self, id: ParticipantId, retry: &v1::JoinSessionRequest) -> bool {
        let server = self.lines.get(&id).and_then(|line| Some(&line.stay.as_ref()?.server));
        matches!(server, Some(Server::Own { request, .. }) if **request == *retry)
    }

    pub(super) fn begin_stay(
        &mut self,
        id: ParticipantId,
        request: v1::JoinSessionRequest,
    ) -> Result<&mut Stay, Status> {
        let (name, user, uplink) = (request.name.clone(), self.user.clone(), self.exchange.next_id());
        let leave = v1::LeaveSessionRequest {
            name: name.clone(),
            user,
            trunk: self.exchange.trunk(),
            ..Default::default()
        };
        let server = Server::Own { request: request.into(), leave, watch: None };
        Ok(self.line(id)?.stay.insert(Stay::new(uplink, &name, server)))
    }

    /// Joins a line's stay at the Controlling Function, with these streams. If a first attempt fails, the line is
    /// left without the stay.
    pub(super) async fn enter(
        &mut self,
        id: ParticipantId,
        streams: &[StreamId],
    ) -> Result<v1::Negotiation, Status> {
        let mut attempts = 0;
        let joined = loop {
            let joined = self.try_to_enter(id, streams).await;
            let stay = self.line(id)?.stay.as_mut().ok_or_else(gone)?;
            attempts += 1;
            match joined {
                Err(status)
                    if status.message().contains("--media-ports")
                        && stay.agreed.is_none()
                        && attempts < PORT_ATTEMPTS =>
                {
                    stay.ports.clear()
                }
                joined => break joined,
            }
        };
        let (exchange, events) = (self.exchange.clone(), self.events.clone());
        let line = self.line(id)?;
        let Some(Stay { id: uplink, server: Server::Own { leave, watch, .. }, .. }) = &mut line.stay else {
            return Err(gone());
        };
        let (name, uplink, is_first) = (leave.name.clone(), *uplink, leave.participant_id == 0);
        match &joined {
            Ok(joined) => {
                if (leave.session_id, leave.participant_id) != (joined.session_id, joined.participant_id) {
                    (leave.session_id, leave.participant_id) = (joined.session_id, joined.participant_id);
                    *watch =
                        Some(super::watch::follow(exchange.hub.controlling.clone(), leave, uplink, events));
                }
                // The Controlling Function has replaced any other stay of the user's in this session.
                let stay = line.stay.take();
                self.find(&name, false)
                    .into_iter()
                    .for_each(|other| self.stay_has_ended(other, "the user has joined again"));
                self.line(id)?.stay = stay;
                self.partings.retain(|(leave, _)| leave.name != name || leave.participant_id != 0);
            }
            Err(status) if is_first => {
                let leave = leave.clone();
                line.stay = None;
                exchange.tell([BridgeCommand::Remove(uplink)]);
                // If it has replaced an earlier stay, that stay's watch will say so.
                if is_in_doubt(status) && self.find(&name, false).is_none() {
                    self.queue_parting(leave, None);
                }
            }
            Err(_) => {}
        }
        joined
    }

    async fn try_to_enter(
        &mut self,
        id: ParticipantId,
        streams: &[StreamId],
    ) -> Result<v1::Negotiation, Status> {
        let (offer, trunk) = (self.offer(id, streams).await?, self.exchange.trunk());
        let Some(Stay { server: Server::Own { request, .. }, .. }) = &self.line(id)?.stay else {
            return Err(gone());
        };
        let request = v1::JoinSessionRequest { offer, trunk, ..(**request).clone() };
        self.exchange.hub.controlling.ask_as(self.request(request)).await
    }

    /// Lets the media flow by the Controlling Function's answer, and returns the client's.
    pub(super) async fn link_own(
        &mut self,
        id: ParticipantId,
        mut negotiation: v1::Negotiation,
    ) -> Result<v1::Negotiation, Status> {
        let trunk = negotiation.trunk.take().unwrap_or_default();
        let terms = Terms {
            relay: trunk.session.map(|session| session.relay).unwrap_or_default(),
            bundle: trunk.optimised.then_some(negotiation.session_id),
            t14: settings(&negotiation).timers.get(Timer::T14),
            qoe: read::<v1::QoeProfile, _>(trunk.qoe)?.unwrap_or_default(),
        };
        negotiation.answer = self.link(id, &answer(&negotiation)?, terms).await?;
        Ok(negotiation)
    }

    /// The line of the stay that a request names, by its session and the ids that are not 0.
    fn named(&self, name: &str, session_id: u64, participant_id: u32) -> Option<ParticipantId> {
        self.find(name, false).filter(|id| match self.lines.get(id).and_then(|line| line.stay.as_ref()) {
            Some(Stay { server: Server::Own { leave, .. }, .. }) => {
                [0, leave.session_id].contains(&session_id)
                    && [0, leave.participant_id].contains(&participant_id)
            }
            _ => false,
        })
    }

    pub(crate) async fn update(
        &mut self,
        mut request: v1::UpdateParticipantRequest,
    ) -> Result<v1::Negotiation, Status> {
        let (exchange, user) = (self.exchange.clone(), self.is_confined.then(|| self.user.clone()));
        let pass = |request, origin| {
            let mut request = talkburst_service::grpc::confined(request, user.as_deref());
            talkburst_service::grpc::set_origin(&mut request, origin);
            exchange.hub.controlling.ask_as(request)
        };
        let Some(id) = self.named(&request.name, request.session_id, request.participant_id) else {
            return pass(request, self.origin).await;
        };
        let (layout, line) = (layout(&request.offer)?, self.line(id)?);
        let stay = line.stay.as_ref().ok_or_else(gone)?;
        let Server::Own { leave, .. } = &stay.server else { return Err(gone()) };
        (request.session_id, request.participant_id, request.trunk) =
            (leave.session_id, leave.participant_id, exchange.trunk());
        let before = (line.layout.clone(), line.ports.clone(), line.source, stay.ports.clone(), stay.offers);
        let streams =
            if layout == line.layout { stay.ports.keys().copied().collect() } else { layout.stream_ids() };

        self.set_layout(id, &request.offer).await?;
        let updated = async {
            request.offer = self.offer(id, &streams).await?;
            pass(request, None).await
        };
        let status = match updated.await {
            Ok(updated) => return self.link_own(id, updated).await,
            Err(status) => status,
        };
        let line = self.line(id)?;
        if let Some(stay) = &mut line.stay {
            (line.layout, line.ports, line.source, stay.ports, stay.offers) = before;
            line.is_new_offer = false;
        }
        self.rebuild_line(id).await;
        if status.code() == Code::NotFound {
            self.stay_has_ended(id, status.message());
        }
        Err(status)
    }

    pub(crate) async fn leave(
        &mut self,
        request: v1::LeaveSessionRequest,
    ) -> Result<v1::LeaveSessionResponse, Status> {
        let line = self.named(&request.name, request.session_id, request.participant_id);
        let reply = self.exchange.hub.controlling.ask(request).await?;
        line.filter(|_| reply.left).into_iter().for_each(|id| self.stay_has_ended(id, super::watch::REMOVED));
        Ok(reply)
    }
}
