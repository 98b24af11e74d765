//! One user with the Participating Function in its media path: its lines, and the session that each is in.

mod connect;
mod fast_setup;
mod foreign;
mod invitations;
mod line;
mod pre_established;
mod record;
mod recovery;
mod sessions;
mod watch;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use talkburst_api::v1;
use talkburst_machines::participating::address::{OTHER_REASON, reason};
use talkburst_machines::relay::{BridgeCommand, Uplink};
use talkburst_machines::{ParticipantId, Time};
use tokio::sync::mpsc;
use tonic::{Code, Status};

use crate::hub::Exchange;
use line::{Line, Server};
pub(crate) use record::Record;

const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How many departures may wait for the Controlling Function. Beyond that the oldest is given up.
const MAX_PARTINGS: usize = 64;

/// What happens to a subscriber besides API calls.
pub(crate) enum Event {
    /// From the client of this line, at that time. Empty for a keep-alive.
    Datagram(ParticipantId, Vec<u8>, Time),
    /// About the stay that has this uplink.
    Session(ParticipantId, Box<v1::session_event::Kind>),
    Invitation(Box<v1::invitation_event::Kind>),
    /// The relay has a new key for this line.
    Rekeyed(ParticipantId),
}

pub(crate) struct Subscriber {
    exchange: Arc<Exchange>,
    /// Its key among the exchange's users in the store.
    place: u32,
    /// The relay that its ports are of.
    relay: String,
    pub(crate) user: String,
    /// Where the API call that is being carried out came from.
    pub(crate) origin: Option<IpAddr>,
    /// Set for good by a call with a user's token, since a Setup carries no token of its own.
    pub(crate) is_confined: bool,
    events: mpsc::Sender<Event>,
    lines: BTreeMap<ParticipantId, Line>,
    inbox: invitations::Inbox,
    /// Stays that the Controlling Function may still have. Until it has let go of one, its uplink may be carrying
    /// the media of a whole bundle.
    partings: Vec<(v1::LeaveSessionRequest, Option<Uplink>)>,
    /// When to try again what the Controlling Function has not answered.
    next_attempt: Time,
}

fn gone() -> Status {
    Status::not_found("there is no such Pre-established Session or bridge")
}

/// Whether a call that failed so may have taken effect.
fn is_in_doubt(status: &Status) -> bool {
    matches!(status.code(), Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled | Code::Unknown)
}

impl Subscriber {
    pub(crate) fn new(exchange: Arc<Exchange>, place: u32, user: &str, events: mpsc::Sender<Event>) -> Self {
        let (lines, inbox, partings) = Default::default();
        Self {
            relay: exchange.relay(),
            exchange,
            place,
            origin: None,
            user: user.to_owned(),
            is_confined: false,
            events,
            lines,
            inbox,
            partings,
            next_attempt: Time::default(),
        }
    }

    /// A request to the Controlling Function with this user's rights.
    fn request<M>(&self, message: M) -> tonic::Request<M> {
        talkburst_service::grpc::confined(message, self.is_confined.then_some(&self.user))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lines.is_empty() && self.partings.is_empty()
    }

    /// When to call [`settle`](Self::settle), if nothing happens first.
    pub(crate) fn deadline(&self) -> Option<Time> {
        let attempt =
            (!self.partings.is_empty() || self.outdated().next().is_some()).then_some(self.next_attempt);
        self.lines.values().filter_map(Line::deadline).chain(attempt).min()
    }

    pub(crate) async fn handle(&mut self, event: Event) {
        match event {
            Event::Datagram(line, datagram, arrived) => self.handle_datagram(line, &datagram, arrived),
            Event::Session(uplink, event) => self.handle_session_event(uplink, *event).await,
            Event::Invitation(event) => self.handle_invitation_event(*event),
            Event::Rekeyed(line) => self.rebuild_line(line).await,
        }
    }

    /// Does all that is due.
    pub(crate) async fn settle(&mut self) {
        for id in self.lines.keys().copied().collect::<Vec<_>>() {
            self.expire_bridge(id);
            self.drive(id).await;
        }
        self.answer_invitations().await;
        if self.next_attempt <= Time::now() {
            self.finish_partings().await;
            self.relink_outdated().await;
        }
    }

    fn line(&mut self, id: ParticipantId) -> Result<&mut Line, Status> {
        self.lines.get_mut(&id).ok_or_else(gone)
    }

    /// The line that is in this session, of ours or else a foreign one.
    fn find(&self, name: &str, foreign: bool) -> Option<ParticipantId> {
        let is_it =
            |stay: &line::Stay| stay.name == name && matches!(stay.server, Server::Foreign { .. }) == foreign;
        self.lines.values().find(|line| line.stay.as_ref().is_some_and(is_it)).map(|line| line.id)
    }

    /// 6.3.3B.2 and 7.5. A stay that is being replaced does not count.
    fn check_limit(&self, name: &str) -> Result<(), Status> {
        let others =
            self.lines.values().filter_map(|line| line.stay.as_ref()).filter(|stay| stay.name != name);
        let max = self.exchange.hub.options.max_simultaneous;
        if others.count() >= max.get().into() {
            return Err(Status::resource_exhausted(format!(
                "{} is in as many simultaneous sessions as it may be: {max}",
                self.user
            )));
        }
        Ok(())
    }

    /// Ends a line's stay in the relay at once (6.3.3), and at the Controlling Function when that can be reached.
    fn part(&mut self, id: ParticipantId) {
        let Some(stay) = self.lines.get_mut(&id).and_then(|line| line.stay.take()) else { return };
        let Server::Own { leave, .. } = stay.server else {
            return self.exchange.tell([BridgeCommand::Remove(stay.id)]);
        };
        let uplink = stay.uplink.map(|uplink| Uplink { line: None, ..uplink });
        self.exchange.tell([uplink.clone().map_or(BridgeCommand::Remove(stay.id), BridgeCommand::SetUplink)]);
        self.queue_parting(leave, uplink);
    }

    fn queue_parting(&mut self, leave: v1::LeaveSessionRequest, uplink: Option<Uplink>) {
        if self.partings.len() >= MAX_PARTINGS {
            self.exchange.tell(self.partings.remove(0).1.map(|uplink| BridgeCommand::Remove(uplink.id)));
        }
        self.partings.push((leave, uplink));
    }

    async fn finish_partings(&mut self) {
        while let Some((leave, uplink)) = self.partings.first() {
            let left = self.exchange.hub.controlling.ask(leave.clone()).await;
            if left.is_err_and(|status| is_in_doubt(&status)) {
                return self.next_attempt = Time::now() + RETRY_INTERVAL;
            }
            uplink.iter().for_each(|uplink| self.exchange.tell([BridgeCommand::Remove(uplink.id)]));
            self.partings.remove(0);
        }
    }

    /// A line's session is over. A Pre-established Session stays, and its client is told `why` (6.3.6.3.4).
    fn end_stay(&mut self, id: ParticipantId, why: &str) {
        self.part(id);
        match self.lines.get_mut(&id).and_then(|line| line.standing.as_mut()) {
            Some(standing) => standing.disconnect(Some(reason(OTHER_REASON, why))),
            None => self.remove_line(id),
        }
    }

    /// Like [`end_stay`](Self::end_stay), where the Controlling Function has let go already.
    fn stay_has_ended(&mut self, id: ParticipantId, why: &str) {
        if let Some(stay) = self.lines.get_mut(&id).and_then(|line| line.stay.take()) {
            self.exchange.tell([BridgeCommand::Remove(stay.id)]);
            self.end_stay(id, why);
        }
    }

    fn remove_line(&mut self, id: ParticipantId) {
        self.part(id);
        self.lines.remove(&id);
        self.exchange.lines.lock().remove(&id);
        self.exchange.tell([BridgeCommand::Remove(id)]);
    }
}
