//! Moderated PoC Session Media Burst Control at the server (10.1).
//!
//! A request waits with the moderator, and enters the floor's own queue only once the moderator has granted it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::moderation::{MAX_PLACES, Message as Mod, Place, User};
use talkburst_wire::mbcp::{
    Deny, DenyReason, Message, Priority, QueuePosition, QueueStatus, Request, RevokeReason,
};

use super::{Floor, FloorEvent, Grant, Output, QueuedRequest, Running};
use crate::{ParticipantId, Time};

/// How often the moderator is told again of each waiting request. Nothing confirms a rejection, and a queued client
/// repeats nothing, so after a loss the request would otherwise wait for good.
const REMINDER: Duration = Duration::from_secs(10);

/// How long a client may repeat a request that the moderator does not confirm, before it is told so.
const PATIENCE: Duration = Duration::from_secs(3);

/// A request that the moderator has yet to decide.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Referred {
    pub(super) request: QueuedRequest,
    /// As the client sent it.
    original: Request,
    since: Time,
    /// Its place with the moderator, once confirmed: `Some(None)` is undisclosed.
    #[serde(skip)]
    ahead: Option<Option<u16>>,
}

impl Floor {
    /// 10.1.2.1.1 and 10.1.3.1.1: when a moderator comes or goes, the floor starts afresh. An alert goes on,
    /// and so does a buffered burst, which a moderator who answers the call has yet to hear.
    pub(super) fn set_moderator(&mut self, moderator: Option<ParticipantId>) {
        if std::mem::replace(&mut self.moderator, moderator) == moderator {
            return;
        }
        let referred =
            std::mem::take(&mut self.state.referred).into_iter().map(|referred| referred.request.participant);
        let queued = self.state.queue.requests().iter().map(|request| request.participant);
        let waiting: Vec<ParticipantId> = referred.chain(queued).filter(|&id| !self.is_crisis(id)).collect();
        for id in waiting {
            self.state.queue.remove(id);
            self.event(id, FloorEvent::Dequeued);
            self.send(id, self.queue_status(id));
        }
        self.report_positions();
        if self.burst().is_some_and(|burst| {
            !self.is_crisis(burst.talker) && !burst.buffered && burst.grant != Grant::Internal
        }) {
            self.revoke(RevokeReason::OTHER);
        }
    }

    /// Whether this client needs the moderator's word.
    pub(super) fn is_moderated(&self, id: ParticipantId) -> bool {
        self.moderator.is_some_and(|moderator| moderator != id) && !self.is_crisis(id)
    }

    /// 10.1.3.4.
    pub(super) fn refer(&mut self, request: QueuedRequest, original: &Request, queuing: bool) {
        let QueuedRequest { participant: id, priority, .. } = request;
        let known = self.state.referred.iter().position(|referred| referred.request.participant == id);
        if !queuing {
            return self.deny(id, DenyReason::QUEUING_REQUIRED);
        } else if self.state.queue.find(id).is_some() {
            return self.send(id, self.queue_status(id));
        } else if known.is_none() && self.state.referred.len() >= MAX_PLACES {
            return self.deny(id, DenyReason::NO_RESOURCES);
        }
        let original = Request { priority: original.priority.map(|_| priority), ..original.clone() };
        let unconfirmed =
            self.referred(id).filter(|earlier| earlier.ahead.is_none() && earlier.original == original);
        let since = unconfirmed.map_or(self.now, |earlier| earlier.since);
        if self.now.since(since) >= PATIENCE {
            self.withdraw_from_moderator(id);
            return self.refuse(
                id,
                Deny { reason: DenyReason::OTHER, phrase: "The moderator does not answer".to_owned() },
            );
        }
        let referred = Referred { request, original, since, ahead: None };
        match known {
            Some(index) => self.state.referred[index] = referred,
            None => {
                self.state.referred.push(referred);
                self.event(id, FloorEvent::Referred);
            }
        }
        self.remind_moderator(id);
        if self.state.deadlines.get(Running::Reminder).is_none() {
            self.state.deadlines.start(Running::Reminder, self.now + REMINDER);
        }
    }

    pub(super) fn reminder_fired(&mut self) {
        for index in 0..self.state.referred.len() {
            self.remind_moderator(self.state.referred[index].request.participant);
            self.state.deadlines.start(Running::Reminder, self.now + REMINDER);
        }
    }

    /// Sends MOD Request, if the client has one waiting. The moderator's confirmation tells the client its place.
    pub(super) fn remind_moderator(&mut self, id: ParticipantId) -> bool {
        let Some(referred) = self.referred(id) else { return false };
        self.tell_moderator(Mod::Request(referred.request.ssrc, self.user(id), referred.original.clone()));
        true
    }

    /// 10.1.3.8.
    pub(super) fn withdraw_from_moderator(&mut self, id: ParticipantId) {
        if self.is_moderated(id) && self.is_waiting(id) {
            self.tell_moderator(Mod::Release(self.user(id)));
        }
        if self.take_referred(id).is_some() {
            self.event(id, FloorEvent::Dequeued);
        }
    }

    pub(in crate::controlling) fn handle_moderation(&mut self, from: ParticipantId, message: Mod) {
        if self.moderator != Some(from) {
            return;
        }
        match message {
            Mod::RequestConfirm(place) => self.tell_place(&place, true),
            Mod::Status(places) => {
                places.iter().for_each(|place| self.tell_place(place, false));
                self.tell_moderator(Mod::StatusConfirm(
                    places.into_iter().next().map(|place| place.user).unwrap_or_default(),
                ));
            }
            Mod::RequestReject(user, deny) => {
                if let Some(request) = self.named(&user).and_then(|id| self.take_referred(id)) {
                    self.refuse(request.participant, deny);
                }
            }
            Mod::Granted(place) => self.moderator_grants(place),
            Mod::Revoke(revoke) => {
                self.tell_moderator(Mod::RevokeConfirm);
                if self.burst().is_some_and(|burst| !self.is_crisis(burst.talker)) {
                    self.revoke(revoke.reason);
                }
            }
            _ => {}
        }
    }

    /// 10.1.3.7. A repeat is confirmed, and has no other effect.
    fn moderator_grants(&mut self, place: Place) {
        let Some(id) = self.named(&place.user) else {
            let deny = Deny { reason: DenyReason(1), phrase: "Inconsistent state".to_owned() };
            return self.tell_moderator(Mod::GrantedReject(place.user, deny));
        };
        self.tell_moderator(Mod::GrantedConfirm(place));
        let Some(request) = self.take_referred(id) else { return };
        if self.burst().is_none() {
            self.enter_taken(request, Grant::Message);
            self.repeat_granted();
        } else {
            // The moderator has chosen the order, so neither priority nor time stamp changes it.
            self.enqueue(QueuedRequest::new(id, request.ssrc, Priority::Normal, None, request.duration));
        }
    }

    /// 10.1.3.5 and 10.3.15.
    fn tell_place(&mut self, place: &Place, even_unchanged: bool) {
        let Some(id) = self.named(&place.user) else { return };
        let Some(referred) =
            self.state.referred.iter_mut().find(|referred| referred.request.participant == id)
        else {
            return;
        };
        if referred.ahead.replace(place.ahead) != Some(place.ahead) || even_unchanged {
            let position = place.ahead.map_or(QueuePosition::Undisclosed, QueuePosition::Behind);
            let status = QueueStatus { priority: referred.request.priority, position };
            self.send(id, Message::QueueStatus(status));
        }
    }

    /// Who is meant, among those who wait or talk.
    fn named(&self, user: &User) -> Option<ParticipantId> {
        let waiting =
            self.state.referred.iter().map(|referred| &referred.request).chain(self.state.queue.requests());
        let mut candidates =
            waiting.map(|request| request.participant).chain(self.burst().map(|burst| burst.talker));
        candidates.find(|id| self.members.get(id).is_some_and(|member| member.address == user.address))
    }

    pub(super) fn referred(&self, id: ParticipantId) -> Option<&Referred> {
        self.state.referred.iter().find(|referred| referred.request.participant == id)
    }

    fn take_referred(&mut self, id: ParticipantId) -> Option<QueuedRequest> {
        self.state
            .referred
            .extract_if(.., |referred| referred.request.participant == id)
            .last()
            .map(|referred| referred.request)
    }

    /// The moderator sees a private user as everyone does (10.4.2).
    fn user(&self, id: ParticipantId) -> User {
        let member = self.members.get(&id);
        member
            .map(|member| User { address: member.address.clone(), nick_name: member.nick_name.clone() })
            .unwrap_or_default()
    }

    fn tell_moderator(&mut self, message: Mod) {
        self.outputs.extend(self.moderator.map(|moderator| Output::Moderation(moderator, message)));
    }
}
