//! Attaching a client to someone else's Controlling Function. The caller carries the SDP there and back.

use std::time::Duration;

use talkburst_api::{check, read, v1};
use talkburst_machines::{ParticipantId, Time, Timer, Timers};
use talkburst_wire::sdp::Description;
use tonic::Status;

use super::line::{Server, Stay, Terms};
use super::{Subscriber, connect, gone};

/// How long a bridge waits for its first answer: the longest that a call of ours rings.
const ANSWER_TIME: Duration = Duration::from_secs(600);

impl Subscriber {
    pub(crate) async fn open_bridge(
        &mut self,
        request: v1::OpenBridgeRequest,
    ) -> Result<v1::OpenBridgeResponse, Status> {
        check::name(&request.name)?;
        self.check_limit(&request.name)?;
        let present = self.find(&request.name, true);
        let id = match (present, request.pre_established_id) {
            (Some(id), 0) => self.set_layout(id, &request.offer).await.map(|()| id)?,
            (None, 0) => self.add_line(&request.offer, None).await?,
            (_, standing) => {
                let id = self.line_of(standing)?;
                let machine = &mut self.standing(id)?.machine;
                match present {
                    None if !machine.is_in_use() => machine.reserve(),
                    Some(present) if present == id => {}
                    _ => {
                        return Err(Status::failed_precondition(
                            "the Pre-established Session, or that name, is in use",
                        ));
                    }
                }
                id
            }
        };
        let (uplink, line) = (self.exchange.next_id(), self.line(id)?);
        line.stay.get_or_insert_with(|| {
            Stay::new(uplink, &request.name, Server::Foreign { expires: Some(Time::now() + ANSWER_TIME) })
        });
        let streams = line.layout.stream_ids();
        let offer = self.offer(id, &streams).await;
        if let Some(status) = offer.as_ref().err().filter(|_| present.is_none()) {
            self.end_stay(id, status.message());
        }
        Ok(v1::OpenBridgeResponse { offer: offer? })
    }

    pub(crate) async fn complete_bridge(
        &mut self,
        request: v1::CompleteBridgeRequest,
    ) -> Result<v1::CompleteBridgeResponse, Status> {
        let unopened =
            || Status::not_found(format!("{} has no bridge {:?}; open it first", self.user, request.name));
        let id = self.find(&request.name, true).ok_or_else(unopened)?;
        let answer: Description =
            request.answer.parse().map_err(|error| Status::invalid_argument(format!("{error}")))?;
        let lookup = v1::GetUserRequest { user: self.user.clone() };
        let qoe = self.exchange.hub.controlling.ask(lookup).await.unwrap_or_default().qoe;
        let terms = Terms {
            relay: String::new(),
            bundle: None,
            t14: Timers::default().get(Timer::T14),
            qoe: read::<v1::QoeProfile, _>(qoe)?.unwrap_or_default(),
        };

        let line = self.line(id)?;
        let stay = line.stay.as_ref().ok_or_else(gone)?;
        let connects = answer.streams().iter().any(|bound| !bound.id.is_continuous());
        if !connects && !line.layout.server_paths(&answer, &stay.ports).iter().any(|path| path.receives) {
            return Err(Status::invalid_argument("the answer accepts none of the offer's streams"));
        }
        let is_first = stay.agreed.is_none();
        if let Some(standing) = line.standing.as_mut().filter(|_| is_first) {
            let call = v1::Invitation {
                name: request.name,
                session_id: stay.id.0.into(),
                ..request.invitation.unwrap_or_default()
            };
            let message = connect::message(&call, &line.layout, &line.layout.stream_ids(), Some(&answer));
            standing.machine.connect(message, Timers::default(), Time::now());
        }
        let has_connected = is_first && line.standing.is_some();
        let answer = self.link(id, &answer, terms).await.inspect_err(|status| {
            if has_connected {
                self.end_stay(id, status.message());
            }
        })?;
        self.line(id)?.stay.iter_mut().for_each(|stay| stay.server = Server::Foreign { expires: None });
        Ok(v1::CompleteBridgeResponse { answer })
    }

    pub(crate) async fn close_bridge(
        &mut self,
        request: v1::CloseBridgeRequest,
    ) -> Result<v1::CloseBridgeResponse, Status> {
        let Some(id) = self.find(&request.name, true) else {
            return Ok(v1::CloseBridgeResponse { closed: false });
        };
        self.part(id);
        match self.standing(id) {
            Ok(standing) => standing.disconnect(Some(request.reason).filter(|reason| !reason.is_empty())),
            Err(_) => self.remove_line(id),
        }
        // The relay has stopped forwarding by the time that this returns.
        drop(self.exchange.ask(Vec::new()).await);
        Ok(v1::CloseBridgeResponse { closed: true })
    }

    pub(super) fn expire_bridge(&mut self, id: ParticipantId) {
        let server = self.lines.get(&id).and_then(|line| Some(&line.stay.as_ref()?.server));
        if matches!(server, Some(Server::Foreign { expires: Some(expires) }) if *expires <= Time::now()) {
            self.end_stay(id, "nobody answered");
        }
    }
}
