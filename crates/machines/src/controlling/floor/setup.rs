//! The start of a call (6.4.2): implicit requests, and the wait for the first answer.

use serde::{Deserialize, Serialize};
use talkburst_wire::mbcp::{Priority, Request};

use super::{Floor, General, Grant, QueuedRequest, Running};
use crate::relay::GateCommand;
use crate::{ParticipantId, Timer};

/// A caller that nobody has answered yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Ringing {
    pub(super) caller: ParticipantId,
    /// Someone answers automatically, so the caller may talk into the buffer at once: an Unconfirmed Indication.
    unconfirmed: bool,
    /// Its request, which otherwise waits for the answer.
    held: Option<QueuedRequest>,
}

impl Floor {
    /// Makes the next to join a caller.
    pub(in crate::controlling) fn ring(&mut self, caller: ParticipantId, unconfirmed: bool) {
        self.state.ringing = Some(Ringing { caller, unconfirmed, held: None });
    }

    /// 6.4.5.1.1 steps 1 and 3. Returns whether the request was granted or held, so that no greeting is due.
    pub(super) fn implicit_request(&mut self, id: ParticipantId) -> bool {
        let Some(parameters) = self.members.get(&id).map(|member| member.parameters) else { return false };
        // It never pre-empts, and without queuing it gets Taken and no Deny.
        let priority = parameters.max_priority.map(|priority| priority.min(Priority::High));
        if self.burst().is_none() || parameters.queuing {
            let grant = match (parameters.preload, parameters.granted) {
                (Some(_), _) if self.is_calling(id) && self.kinds.continuous => Grant::Preload,
                (_, true) => Grant::InAnswer,
                _ => Grant::Message,
            };
            self.request(id, None, &Request { priority, ..Request::default() }, grant);
        }
        self.is_talker(id)
            || self
                .state
                .ringing
                .as_ref()
                .is_some_and(|ringing| ringing.held.is_some() && ringing.caller == id)
    }

    pub(super) fn is_calling(&self, id: ParticipantId) -> bool {
        self.state.ringing.as_ref().is_some_and(|ringing| ringing.caller == id)
    }

    /// The caller asks for the floor before anyone has answered.
    pub(super) fn request_while_ringing(&mut self, request: QueuedRequest, grant: Grant) {
        match &mut self.state.ringing {
            // Only RTP is buffered.
            Some(Ringing { unconfirmed, held, .. }) if !(*unconfirmed && self.kinds.continuous) => {
                *held = Some(request)
            }
            _ => self.enter_taken(request, grant),
        }
    }

    pub(super) fn withdraw_held_request(&mut self, id: ParticipantId) {
        if let Some(ringing) = self.state.ringing.as_mut().filter(|ringing| ringing.caller == id) {
            ringing.held = None;
        }
    }

    /// The call has been answered, if not on this floor, or the caller has gone.
    pub(in crate::controlling) fn end_ringing(&mut self) {
        self.stop_ringing();
        self.start_draining();
        // A stored floor may not know of one who has joined.
        if self.state.general == General::StartStop && !self.members.is_empty() {
            self.enter_idle(None);
        }
        self.resume_t4();
    }

    /// T4 may have expired while something else kept the session alive.
    pub(in crate::controlling) fn resume_t4(&mut self) {
        if self.is_inactive()
            && self.settings.releases_on_inactivity()
            && self.state.general != General::StartStop
        {
            self.start(Running::T4, Timer::T4);
        }
    }

    /// Ends the wait. Returns whether that has started a burst, of which everyone has then been told.
    pub(super) fn stop_ringing(&mut self) -> bool {
        let held =
            self.state.ringing.take().and_then(|ringing| ringing.held).filter(|_| self.burst().is_none());
        let Some(QueuedRequest { participant, ssrc, priority, duration, .. }) = held else { return false };
        // Made anew, since the caller's rights may have changed, or the answer come from a moderator.
        self.request(
            participant,
            ssrc,
            &Request { priority: Some(priority), duration, ..Request::default() },
            Grant::Message,
        );
        self.burst().is_some()
    }

    /// Plays out what the caller said while it waited (7.8.3), and ends the preload phase (6.4.4.3.10).
    pub(super) fn start_draining(&mut self) {
        if self.state.ringing.is_some() {
            return;
        }
        let Some(burst) = self.burst_mut().filter(|burst| burst.buffered && !burst.draining) else { return };
        burst.draining = true;
        if burst.grant == Grant::Preload {
            (burst.grant, burst.media_started) = (Grant::Message, false);
            let talker = burst.talker;
            self.send(talker, self.granted());
            self.gate(GateCommand::RestartT1);
            self.first_media();
        }
        self.gate(GateCommand::Drain);
    }

    /// 6.4.4.8.3.
    pub(super) fn drained(&mut self) {
        let Some(burst) = self.burst_mut() else { return };
        burst.buffered = false;
        if let Some(cause) = burst.ending {
            self.end_burst(cause);
        }
    }
}
