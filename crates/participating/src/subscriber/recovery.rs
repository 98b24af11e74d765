//! Carrying on after a relay has restarted, after either side has moved to another relay, and after a takeover.

use talkburst_api::internal;
use talkburst_api::v1::{self, pre_established_event, session_event::Kind};
use talkburst_machines::relay::BridgeCommand;
use talkburst_machines::{ParticipantId, Time};
use tonic::{Code, Status};

use super::line::{Server, Stay};
use super::{RETRY_INTERVAL, Subscriber, gone};

impl Subscriber {
    /// Catches up, if the exchange has moved and its rebuild has not come to this user yet.
    pub(crate) async fn follow_exchange(&mut self) {
        if self.relay != self.exchange.relay() {
            self.rebuild().await;
        }
    }

    /// Puts all that it has into its exchange.
    pub(crate) async fn rebuild(&mut self) {
        let (ids, relay): (Vec<_>, _) = (self.lines.keys().copied().collect(), self.exchange.relay());
        if std::mem::replace(&mut self.relay, relay) != self.relay {
            self.partings.iter_mut().for_each(|parting| parting.1 = None);
            ids.iter().for_each(|&id| self.give_up_ports(id));
        }
        self.exchange
            .tell(self.partings.iter().filter_map(|parting| parting.1.clone()).map(BridgeCommand::SetUplink));
        for id in ids {
            self.rebuild_line(id).await;
        }
    }

    fn give_up_ports(&mut self, id: ParticipantId) {
        let Ok(line) = self.line(id) else { return };
        line.ports.clear();
        match &mut line.stay {
            Some(stay @ Stay { server: Server::Own { .. }, .. }) => {
                // The streams stay, each without a port.
                stay.ports.values_mut().for_each(|port| *port = 0);
                (stay.uplink, stay.is_outdated) = (None, true);
            }
            // Only the bridge's caller can carry an offer to a foreign function.
            Some(_) => self.end_stay(id, "its relay is gone"),
            None => {}
        }
    }

    /// Sets a line again, and tells its client what has changed. One that cannot have its ports is given up.
    pub(super) async fn rebuild_line(&mut self, id: ParticipantId) {
        let Some(line) = self.lines.get_mut(&id) else { return };
        let ports: Vec<u16> = line.ports.values().copied().collect();
        match self.exchange.ask(line.rebuild(&self.user)).await {
            Ok(reply) if ports.is_empty() || reply.ports == ports => {
                line.ports = line.layout.stream_ids().into_iter().zip(reply.ports).collect();
                line.keys = Some(reply.keys);
                self.announce(id);
            }
            Err(status) if status.code() == Code::Unavailable => {}
            _ => {
                tracing::warn!("removing {}: the relay no longer has its port", self.user);
                self.remove_line(id);
            }
        }
    }

    pub(super) fn answer_of(&mut self, id: ParticipantId) -> Result<String, Status> {
        self.lines.get_mut(&id).ok_or_else(gone)?.answer(&self.exchange)
    }

    /// Sends a line's client its answer. A client that misses this has lost its stream, and fetches it then.
    pub(super) fn announce(&mut self, id: ParticipantId) {
        let Some(line) = self.lines.get_mut(&id) else { return };
        let before = line.answers.version;
        let Ok(answer) = line.answer(&self.exchange) else { return };
        // A client behind a NAT must make itself known again, even if nothing has changed.
        if line.standing.is_some() || line.answers.version != before || line.source.0.is_some() {
            self.send_answer(id, answer);
        }
    }

    fn send_answer(&self, id: ParticipantId, answer: String) {
        let Some(line) = self.lines.get(&id) else { return };
        if let Some(standing) = &line.standing {
            standing.notify(pre_established_event::Kind::Renegotiated(v1::PreEstablished {
                id: standing.id,
                answer,
            }));
        } else if let Some(Stay { server: Server::Own { leave, .. }, .. }) = &line.stay {
            let v1::LeaveSessionRequest { name, session_id, participant_id, .. } = leave.clone();
            let (controlling, news) = (
                self.exchange.hub.controlling.clone(),
                internal::AnnounceRequest { name, session_id, participant_id, answer },
            );
            // The rebuild must not wait for a Controlling Function that is away.
            tokio::spawn(async move { controlling.ask(news).await });
        }
    }

    /// Notes what an event of the stay with this uplink says of its answer.
    pub(super) fn note_outdated(&mut self, uplink: ParticipantId, event: &Kind) {
        let Some(stay) =
            self.lines.values_mut().filter_map(|line| line.stay.as_mut()).find(|stay| stay.id == uplink)
        else {
            return;
        };
        stay.is_outdated |= match event {
            Kind::Renegotiated(new) => new.for_trunk,
            Kind::Snapshot(session) => {
                std::mem::replace(&mut stay.is_watched, true)
                    || stay.agreed.as_ref().is_some_and(|agreed| agreed.1.relay != session.relay)
            }
            _ => false,
        };
    }

    pub(super) fn outdated(&self) -> impl Iterator<Item = ParticipantId> {
        self.lines
            .values()
            .filter(|line| line.stay.as_ref().is_some_and(|stay| stay.is_outdated))
            .map(|line| line.id)
    }

    pub(super) async fn relink_outdated(&mut self) {
        for id in self.outdated().collect::<Vec<_>>() {
            match self.relink(id).await {
                Ok(()) => {}
                Err(status) if status.code() == Code::NotFound => self.stay_has_ended(id, status.message()),
                Err(status) if matches!(status.code(), Code::InvalidArgument | Code::FailedPrecondition) => {
                    self.end_stay(id, status.message())
                }
                Err(_) => self.next_attempt = Time::now() + RETRY_INTERVAL,
            }
        }
    }

    /// Offers a stay's present ports, and follows the answer.
    async fn relink(&mut self, id: ParticipantId) -> Result<(), Status> {
        let line = self.line(id)?;
        let (before, stay) = (line.answers.version, line.stay.as_mut().ok_or_else(gone)?);
        let Server::Own { leave, .. } = &stay.server else { return Err(gone()) };
        let v1::LeaveSessionRequest { name, user, participant_id, session_id, trunk } = leave.clone();
        let streams: Vec<_> = stay.ports.keys().copied().collect();
        let offer = self.offer(id, &streams).await?;
        let request = v1::UpdateParticipantRequest { name, user, offer, participant_id, session_id, trunk };
        let (updated, line) = (self.exchange.hub.controlling.ask(request).await, self.line(id)?);
        let stay = line.stay.as_mut().ok_or_else(gone)?;
        if updated.as_ref().is_err_and(|status| status.code() == Code::ResourceExhausted)
            && stay.uplink.is_none()
        {
            stay.ports.values_mut().for_each(|port| *port = 0);
        }
        match line.standing.as_mut().and_then(|standing| standing.ringing.as_mut()) {
            Some((joined, _)) => joined.answer = updated?.answer,
            None => {
                let answer = self.link_own(id, updated?).await?.answer;
                if self.line(id)?.answers.version != before {
                    self.send_answer(id, answer);
                }
            }
        }
        self.line(id)?.stay.iter_mut().for_each(|stay| stay.is_outdated = false);
        Ok(())
    }
}
