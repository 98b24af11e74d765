//! Following a stay at the Controlling Function, for what SIP would say: an answer, a new offer, or BYE.

use futures_util::TryStreamExt;
use std::net::SocketAddr;

use talkburst_api::v1::{self, session_event, session_event::Kind};
use talkburst_machines::ParticipantId;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use super::line::{Server, Stay};
use super::{Event, RETRY_INTERVAL, Subscriber};
use crate::upstream::Controlling;

pub(super) const REMOVED: &str = "this participant was removed from the session";

/// Passes a stay's events to its subscriber, until dropped. A lost connection is remade.
pub(super) fn follow(
    controlling: Controlling,
    stay: &v1::LeaveSessionRequest,
    uplink: ParticipantId,
    events: mpsc::Sender<Event>,
) -> AbortOnDropHandle<()> {
    let request = v1::WatchSessionRequest {
        name: stay.name.clone(),
        participant_id: stay.participant_id,
        session_id: stay.session_id,
    };
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            let watched: Result<(), Status> = async {
                let mut stream = controlling.ask(request.clone()).await?;
                while let Some(event) = stream.try_next().await? {
                    if let Some(kind) = event.kind.filter(|kind| !matches!(kind, Kind::Floor(_))) {
                        drop(events.send(Event::Session(uplink, kind.into())).await);
                    }
                }
                Ok(())
            }
            .await;
            if watched.is_err_and(|status| status.code() == Code::NotFound) {
                return drop(
                    events.send(Event::Session(uplink, Kind::Left(Default::default()).into())).await,
                );
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }))
}

impl Subscriber {
    pub(super) async fn handle_session_event(&mut self, uplink: ParticipantId, event: Kind) {
        self.note_outdated(uplink, &event);
        let mut stays = self.lines.values().filter_map(|line| Some((line.id, line.stay.as_ref()?)));
        let Some((id, Stay { server: Server::Own { leave, .. }, ports, is_outdated, .. })) =
            stays.find(|(_, stay)| stay.id == uplink)
        else {
            return;
        };
        // An update through another instance takes the participant out of our path.
        let ip = self.exchange.link().ok().map(|link| link.media_ip);
        let is_ours = |address: SocketAddr| {
            ip.is_none_or(|ip| ip == address.ip())
                && ports.values().any(|&port| port / 2 == address.port() / 2)
        };
        let has_moved = |participant: &v1::Participant| {
            let mut addresses = participant.legs.iter().filter_map(|leg| leg.address.parse().ok()).peekable();
            !participant.via_participating
                || (matches!(event, Kind::Snapshot(_))
                    && !is_outdated
                    && addresses.peek().is_some()
                    && !addresses.any(is_ours))
        };
        match &event {
            Kind::Released(released) => self.stay_has_ended(id, released.reason().text()),
            Kind::Left(left) if left.reason() == session_event::left::Reason::Requested => {
                self.stay_has_ended(id, REMOVED)
            }
            Kind::Left(_) => {
                // It may have been replaced by a join of ours whose answer was lost.
                let unknown = v1::LeaveSessionRequest { participant_id: 0, ..leave.clone() };
                self.stay_has_ended(id, REMOVED);
                self.queue_parting(unknown, None);
            }
            Kind::Updated(participant) if has_moved(participant) => self.stay_has_ended(id, REMOVED),
            Kind::Snapshot(session) if session.participants.iter().any(has_moved) => {
                self.stay_has_ended(id, REMOVED)
            }
            Kind::Snapshot(v1::Session { ringing: false, .. }) | Kind::Answered(_) => self.answered(id).await,
            _ => {}
        }
    }
}
