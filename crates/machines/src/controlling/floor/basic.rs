//! Basic Media Burst operation (6.4.5): what one client's messages and media mean in its state.

use talkburst_wire::mbcp::{
    Deny, DenyReason, Message, Priority, QueuePosition, QueueStatus, Request, RevokeReason,
};
use talkburst_wire::sdp::Scheme;
use talkburst_wire::{SequenceNumber, Ssrc};

use super::discrete::Transfer;
use super::{
    BurstEnd, Exception, Floor, FloorEvent, FloorView, General, Grant, MAX_REPEATS, Member, QueuedRequest,
    Running,
};
use crate::relay::GateCommand;
use crate::{ParticipantId, Timer};

impl Floor {
    /// 6.4.5.1, or a renegotiation if `id` is already a member. If it `answers`, the call stops ringing.
    pub(in crate::controlling) fn join(&mut self, id: ParticipantId, member: Member, answers: bool) {
        let (parameters, known) = (member.parameters, self.members.contains_key(&id));
        self.set_moderator(if parameters.moderator {
            Some(id)
        } else {
            self.moderator.filter(|&other| other != id)
        });
        self.add_member(id, member);
        let mut told = answers && self.stop_ringing();
        if known && parameters.max_priority == Some(Priority::ReceiveOnly) {
            if self.is_waiting(id) {
                self.withdraw(id);
                self.deny(id, DenyReason::RECEIVE_ONLY);
            }
            if self.is_talker(id) {
                self.revoke(RevokeReason::OTHER);
            }
        } else if known {
            // A waiting request must still be one that the client could make now.
            let outdated = |request: &QueuedRequest| {
                request.priority > parameters.max_priority.unwrap_or(Priority::Normal)
                    || (!parameters.queuing && request.priority != Priority::Preemptive)
            };
            if self.state.queue.find(id).is_some_and(|(_, request)| outdated(request)) {
                self.dequeue(id);
                self.deny(id, DenyReason::ANOTHER_HAS_PERMISSION);
            }
        } else {
            told = told || (parameters.implicit_request == Some(true) && self.implicit_request(id));
            match self.state.general {
                _ if told => {}
                General::StartStop => self.enter_idle(None),
                _ => self.send(id, self.floor_status()),
            }
        }
        self.start_draining();
    }

    /// 6.4.4.6.3 and 6.4.5.8.1.
    pub(in crate::controlling) fn leave(&mut self, id: ParticipantId) {
        self.withdraw(id);
        self.remove_member(id);
        self.state.exceptions.remove(&id);
        self.state.deadlines.stop(&[Running::T8(id), Running::T9(id)]);
        // The queue is cleared first, so that nobody is granted only to be revoked.
        self.set_moderator(self.moderator.filter(|&moderator| moderator != id));
        if self.is_talker(id) {
            self.end_burst(BurstEnd::Left);
        }
    }

    pub(in crate::controlling) fn handle_message(
        &mut self,
        id: ParticipantId,
        ssrc: Ssrc,
        message: Message,
        congested: bool,
    ) {
        if self.alive.watches(id) {
            self.alive.watch(id, self.now + self.settings.timers.get(Timer::T23));
        }
        match message {
            Message::Request(_) if congested && !self.is_talker(id) && !self.is_crisis(id) => {
                self.withdraw(id);
                self.deny(id, DenyReason::NO_RESOURCES);
            }
            Message::Request(request) => self.request(id, Some(ssrc), &request, Grant::Message),
            Message::Release { last } => self.release_from(id, last),
            Message::QueueStatusRequest if self.remind_moderator(id) => {}
            Message::QueueStatusRequest => self.send(id, self.queue_status(id)),
            // Clients send it while they listen too, and leave if it goes unanswered.
            Message::StillAlive => self.send(id, Message::StillAliveAck),
            _ => {}
        }
    }

    /// The relay's gate was last opened for the burst of this number, and still is if there is a `talker`.
    pub(in crate::controlling) fn catch_up(&mut self, number: u64, talker: Option<ParticipantId>) {
        let is_over = |view: FloorView<'_>| {
            view.talker.is_some() && (view.burst < number || (view.burst == number && talker.is_none()))
        };
        // Each ending grants the head of the queue, as it did then.
        for _ in 0..=number.saturating_sub(self.view().burst).min(self.view().queue.len() as u64) {
            if is_over(self.view()) {
                self.end_burst(BurstEnd::Released);
            }
        }
        if let Some(talker) = talker.filter(|_| self.view().burst < number) {
            self.request(talker, None, &Request::default(), Grant::Message);
        }
    }

    /// `grant` says how the client is told if the floor is its own at once.
    pub(super) fn request(
        &mut self,
        id: ParticipantId,
        ssrc: Option<Ssrc>,
        original: &Request,
        grant: Grant,
    ) {
        let Some(parameters) = self.members.get(&id).map(|member| member.parameters) else { return };
        if let Some(burst) = self.burst_mut().filter(|burst| burst.talker == id) {
            match (burst.last, burst.revoked, burst.ending) {
                // Granted waits for the first answer.
                _ if burst.grant == Grant::Preload => return,
                // 6.4.4.3.7: Granted was lost. T2 keeps running.
                (None, None, None) => {
                    burst.ssrc = ssrc;
                    burst.transfer = burst.transfer.min(Transfer::Going);
                    // T2 has not begun, so without a bound a silent client could keep the floor for good.
                    burst.repeats = burst.repeats.saturating_add(1);
                    if burst.repeats <= MAX_REPEATS {
                        self.gate(GateCommand::RestartT1);
                    }
                    return self.send(id, self.granted());
                }
                (None, Some(_), None) => return,
                // The key is pressed anew while a lost last packet is still awaited, or the buffer plays out.
                _ => self.end_burst(BurstEnd::Released),
            }
        }
        if self.state.exceptions.get(&id) == Some(&Exception::Penalised) {
            return self.deny(id, DenyReason::RETRY_AFTER);
        }
        // A client that asks has stopped sending, even if its Release never came.
        self.forgive(id);

        // 6.4.5.3.3 step 1.
        let priority = original
            .priority
            .unwrap_or(Priority::Normal)
            .min(parameters.max_priority.unwrap_or(Priority::Normal));
        let timestamp = original.timestamp.filter(|_| parameters.timestamp);
        let duration = original.duration.filter(|&seconds| seconds > 0);
        let request = QueuedRequest::new(id, ssrc, priority, timestamp, duration);
        let too_long = duration
            .is_some_and(|seconds| u64::from(seconds) > self.settings.longest_request().as_secs())
            && self.kinds.continuous;
        if priority == Priority::ReceiveOnly {
            self.deny(id, DenyReason::RECEIVE_ONLY);
        } else if too_long && self.settings.deny_long_requests && !self.is_crisis(id) {
            self.deny(id, DenyReason::DURATION_TOO_LONG);
        } else if self.is_moderated(id) {
            self.refer(request, original, parameters.queuing);
        } else if self.burst().is_some() {
            self.request_while_taken(request, parameters.queuing);
        } else if self.is_calling(id) {
            self.request_while_ringing(request, grant);
        } else if self.has_audience(id) {
            self.enter_taken(request, grant);
        } else {
            self.deny(id, DenyReason::ONLY_ONE_PARTICIPANT);
        }
    }

    /// 6.4.5.3.3 steps 3 to 7.
    fn request_while_taken(&mut self, request: QueuedRequest, queuing: bool) {
        let QueuedRequest { participant: id, priority, .. } = request;
        let queue = &self.state.queue;
        if queue.find(id).is_some_and(|(_, queued)| queued.priority == priority) {
            if queuing {
                self.send(id, self.queue_status(id));
            }
            return;
        }
        let preempts = priority == Priority::Preemptive
            && self.burst().is_some_and(|burst| burst.priority != Priority::Preemptive)
            && queue.requests().first().is_none_or(|head| head.priority != Priority::Preemptive);
        if preempts {
            self.revoke(RevokeReason::PREEMPTED);
        } else if !queuing {
            self.dequeue(id);
            return self.deny(id, DenyReason::ANOTHER_HAS_PERMISSION);
        } else if queue.is_full() && queue.find(id).is_none() {
            return self.deny(id, DenyReason::NO_RESOURCES);
        }
        self.enqueue(request);
    }

    pub(super) fn enqueue(&mut self, mut request: QueuedRequest) {
        let QueuedRequest { participant: id, priority, .. } = request;
        if self.settings.scheme == Scheme::Fair && self.moderator.is_none() {
            request.recency =
                self.state.talkers.iter().rposition(|&talker| talker == id).map_or(0, |index| {
                    self.state.bursts + 1 + index as u64 - self.state.talkers.len() as u64
                });
        }
        let position = self.state.queue.insert(request);
        self.event(id, FloorEvent::Queued { position, priority });
        self.report_positions();
    }

    /// 6.4.5.2.4, 6.4.5.3.4, 6.4.5.4.2 and 6.4.5.7.3.
    fn release_from(&mut self, id: ParticipantId, last: Option<SequenceNumber>) {
        if self.is_talker(id) {
            // While its buffer plays out, a talker may have asked again.
            self.withdraw(id);
            self.release(last);
        } else if self.state.exceptions.get(&id) != Some(&Exception::Penalised) {
            self.forgive(id);
            self.send(id, self.floor_status());
            self.withdraw(id);
        }
    }

    /// 6.4.5.2.5 and 6.4.5.3.5. The relay has not forwarded the packet.
    pub(super) fn media_without_permission(&mut self, id: ParticipantId, ssrc: Ssrc) {
        // Stored media may be under way when its floor is lost.
        let Some(member) = self.members.get(&id).filter(|member| !member.emcs) else { return };
        if self.is_talker(id) || self.state.exceptions.contains_key(&id) {
            return;
        }
        if member.parameters.local_grant && self.burst().is_none() && !self.is_moderated(id) {
            return self.request(id, Some(ssrc), &Request::default(), Grant::Local);
        }
        if matches!(self.state.general, General::Idle { released, .. } if released == Some(id)) {
            return;
        }
        self.tell_to_stop(id);
    }

    /// Enters 'U: not permitted but sends Media'.
    pub(super) fn tell_to_stop(&mut self, id: ParticipantId) {
        self.state.exceptions.insert(id, Exception::SendsMedia { repeats: 0 });
        self.send(id, self.revoke_message(RevokeReason::NO_PERMISSION));
        self.start(Running::T8(id), Timer::T8);
        self.event(id, FloorEvent::Revoked(RevokeReason::NO_PERMISSION));
    }

    /// 6.4.4.3.9. Those who wait would be revoked in their turn, so they are denied now.
    pub(super) fn congestion_exists(&mut self) {
        let queued = self.state.queue.requests().iter().map(|request| request.participant);
        for id in queued.filter(|&id| !self.is_crisis(id)).collect::<Vec<_>>() {
            self.state.queue.remove(id);
            self.event(id, FloorEvent::Dequeued);
            self.deny(id, DenyReason::NO_RESOURCES);
        }
        self.report_positions();
        self.revoke(RevokeReason::NO_RESOURCES);
    }

    /// 6.4.5.5.2 and 6.4.5.7.2. Each repeat carries the reason of the first Revoke.
    pub(super) fn t8_fired(&mut self, id: ParticipantId) {
        let (repeats, reason) = match (&mut self.state.general, self.state.exceptions.get_mut(&id)) {
            (_, Some(Exception::SendsMedia { repeats })) => (repeats, Some(RevokeReason::NO_PERMISSION)),
            (General::Burst(burst), _) if burst.talker == id => (&mut burst.repeats, burst.revoked),
            _ => return,
        };
        match reason {
            Some(reason) if *repeats < MAX_REPEATS => {
                *repeats += 1;
                self.send(id, self.revoke_message(reason));
                self.start(Running::T8(id), Timer::T8);
            }
            // The gate keeps the client off the air, so it may stay. More media starts another series.
            _ => self.forgive(id),
        }
    }

    /// 6.4.5.6.3.
    pub(super) fn t9_fired(&mut self, id: ParticipantId) {
        self.state.exceptions.remove(&id);
        if self.burst().is_none() {
            self.send(id, self.floor_status());
        }
    }

    /// Leaves 'U: not permitted but sends Media'.
    fn forgive(&mut self, id: ParticipantId) {
        self.state.exceptions.remove(&id);
        self.state.deadlines.stop(&[Running::T8(id)]);
    }

    pub(super) fn is_waiting(&self, id: ParticipantId) -> bool {
        self.referred(id).is_some() || self.state.queue.find(id).is_some()
    }

    /// Takes a request back, wherever it waits.
    fn withdraw(&mut self, id: ParticipantId) {
        self.withdraw_from_moderator(id);
        self.withdraw_held_request(id);
        self.dequeue(id);
    }

    fn dequeue(&mut self, id: ParticipantId) {
        if self.state.queue.remove(id) {
            self.event(id, FloorEvent::Dequeued);
            self.report_positions();
        }
    }

    /// Tells each queuing client whose position has moved.
    pub(super) fn report_positions(&mut self) {
        for (id, status) in self.state.queue.take_moved() {
            if self.members.get(&id).is_some_and(|member| member.parameters.queuing) {
                self.send(id, Message::QueueStatus(status));
            }
        }
    }

    pub(super) fn queue_status(&self, id: ParticipantId) -> Message {
        Message::QueueStatus(match self.state.queue.find(id) {
            Some((position, request)) => {
                QueueStatus { priority: request.priority, position: QueuePosition::Behind(position) }
            }
            None => QueueStatus { priority: Priority::Normal, position: QueuePosition::NotQueued },
        })
    }

    pub(super) fn deny(&mut self, id: ParticipantId, reason: DenyReason) {
        self.refuse(id, Deny { reason, phrase: reason.to_string() });
    }

    pub(super) fn refuse(&mut self, id: ParticipantId, deny: Deny) {
        self.event(id, FloorEvent::Denied(deny.reason));
        self.send(id, Message::Deny(deny));
    }
}
