//! Basic Media Burst operation (6.4.5): what one client's messages and media mean in its state.

use talkburst_wire::mbcp::{
    Deny, DenyReason, Message, Priority, QueuePosition, QueueStatus, Request, RevokeReason,
};
use talkburst_wire::{SequenceNumber, Ssrc};

use super::{BurstEnd, Exception, Floor, FloorEvent, General, MAX_REPEATS, Member, QueuedRequest, Running};
use crate::relay::GateCommand;
use crate::{ParticipantId, Timer};

impl Floor {
    /// 6.4.5.1, or a renegotiation if `id` is already a member.
    pub(in crate::controlling) fn join(&mut self, id: ParticipantId, member: Member) {
        let max_priority = member.parameters.max_priority.unwrap_or(Priority::Normal);
        let queuing = member.parameters.queuing;
        if self.members.insert(id, member).is_some() {
            // A waiting request must still be one that the client could make now.
            let outdated = |request: &QueuedRequest| {
                request.priority > max_priority || (!queuing && request.priority != Priority::Preemptive)
            };
            if self.state.queue.find(id).is_some_and(|(_, request)| outdated(request)) {
                self.dequeue(id);
                self.deny(id, DenyReason::ANOTHER_HAS_PERMISSION);
            }
        } else if self.state.general == General::StartStop {
            self.enter_idle(None);
        } else {
            self.send(id, self.floor_status());
        }
    }

    /// 6.4.4.6.3 and 6.4.5.8.1.
    pub(in crate::controlling) fn leave(&mut self, id: ParticipantId) {
        self.members.remove(&id);
        self.state.exceptions.remove(&id);
        self.state.deadlines.stop(&[Running::T8(id), Running::T9(id)]);
        self.dequeue(id);
        if self.is_talker(id) {
            self.end_burst(BurstEnd::Left);
        }
    }

    pub(in crate::controlling) fn handle_message(&mut self, id: ParticipantId, ssrc: Ssrc, message: Message) {
        match message {
            Message::Request(request) => self.request(id, Some(ssrc), &request),
            Message::Release { last } => self.release_from(id, last),
            Message::QueueStatusRequest => self.send(id, self.queue_status(id)),
            // Clients send it while they listen too, and leave if it goes unanswered.
            Message::StillAlive => self.send(id, Message::StillAliveAck),
            _ => {}
        }
    }

    fn request(&mut self, id: ParticipantId, ssrc: Option<Ssrc>, request: &Request) {
        let Some(parameters) = self.members.get(&id).map(|member| member.parameters) else { return };
        if let Some(burst) = self.burst_mut().filter(|burst| burst.talker == id) {
            match (burst.last, burst.revoked) {
                // 6.4.4.3.7: Granted was lost. T2 keeps running.
                (None, None) => {
                    burst.ssrc = ssrc;
                    self.gate(GateCommand::RestartT1);
                    return self.send(id, self.granted());
                }
                (None, Some(_)) => return,
                // The key is pressed anew while a lost last packet is still awaited.
                (Some(_), _) => self.end_burst(BurstEnd::Released),
            }
        }
        if self.state.exceptions.get(&id) == Some(&Exception::Penalised) {
            return self.deny(id, DenyReason::RETRY_AFTER);
        }
        // A client that asks has stopped sending, even if its Release never came.
        self.forgive(id);

        // 6.4.5.3.3 step 1.
        let priority = request
            .priority
            .unwrap_or(Priority::Normal)
            .min(parameters.max_priority.unwrap_or(Priority::Normal));
        let timestamp = request.timestamp.filter(|_| parameters.timestamp);
        let request = QueuedRequest::new(id, ssrc, priority, timestamp);
        if priority == Priority::ReceiveOnly {
            self.deny(id, DenyReason::RECEIVE_ONLY);
        } else if self.burst().is_some() {
            self.request_while_taken(request, parameters.queuing);
        } else if self.members.len() < 2 {
            self.deny(id, DenyReason::ONLY_ONE_PARTICIPANT);
        } else {
            self.enter_taken(request);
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
        let position = self.state.queue.insert(request);
        self.event(id, FloorEvent::Queued { position, priority });
        self.report_positions();
    }

    /// 6.4.5.2.4, 6.4.5.3.4, 6.4.5.4.2 and 6.4.5.7.3.
    fn release_from(&mut self, id: ParticipantId, last: Option<SequenceNumber>) {
        if self.is_talker(id) {
            self.release(last);
        } else if self.state.exceptions.get(&id) != Some(&Exception::Penalised) {
            self.forgive(id);
            self.send(id, self.floor_status());
            self.dequeue(id);
        }
    }

    /// 6.4.5.2.5 and 6.4.5.3.5. The relay has dropped the packet.
    pub(super) fn media_without_permission(&mut self, id: ParticipantId) {
        let released = matches!(self.state.general, General::Idle { released, .. } if released == Some(id));
        if released
            || self.is_talker(id)
            || self.state.exceptions.contains_key(&id)
            || !self.members.contains_key(&id)
        {
            return;
        }
        self.state.exceptions.insert(id, Exception::SendsMedia { repeats: 0 });
        self.send(id, self.revoke_message(RevokeReason::NO_PERMISSION));
        self.start(Running::T8(id), Timer::T8);
        self.event(id, FloorEvent::Revoked(RevokeReason::NO_PERMISSION));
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

    fn queue_status(&self, id: ParticipantId) -> Message {
        Message::QueueStatus(match self.state.queue.find(id) {
            Some((position, request)) => {
                QueueStatus { priority: request.priority, position: QueuePosition::Behind(position) }
            }
            None => QueueStatus { priority: Priority::Normal, position: QueuePosition::NotQueued },
        })
    }

    fn deny(&mut self, id: ParticipantId, reason: DenyReason) {
        self.send(id, Message::Deny(Deny { reason, phrase: reason.to_string() }));
        self.event(id, FloorEvent::Denied(reason));
    }
}
