//! What a floor does for media that comes over TCP, MSRP and RTSP, and for stored media.

use std::time::Duration;

use talkburst_wire::Ssrc;
use talkburst_wire::mbcp::Priority;

use super::{BurstEnd, Floor, Grant, QueuedRequest, Running};
use crate::relay::GateCommand;
use crate::{ParticipantId, Timer};

/// How often a stream of chunks restarts T1 in the relay.
const RESTART_INTERVAL: Duration = Duration::from_millis(200);

/// Whether the talker has a message under way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Transfer {
    #[default]
    None,
    Going,
    /// Its Release has overtaken the last chunk.
    Released,
}

impl Floor {
    /// 6.4.4.3.1, for a floor without RTP.
    pub(super) fn await_connection(&mut self) {
        if !self.kinds.continuous {
            self.start(Running::T19, if self.kinds.control { Timer::T24 } else { Timer::T19 });
            self.state.deadlines.start(Running::T18, self.now + self.t2());
        }
    }

    /// Part of a SEND has come (6.4.4.3.12). Returns whether its sender has permission.
    pub(in crate::controlling) fn handle_chunk(&mut self, id: ParticipantId) -> bool {
        let limit = self.t2().max(self.settings.timers.get(Timer::T18));
        if !self.admits(id) {
            return false;
        }
        let Some(burst) = self.burst_mut() else { return false };
        burst.transfer = burst.transfer.max(Transfer::Going);
        if burst.revoked.is_none() && self.state.deadlines.get(Running::T18).is_none() {
            self.state.deadlines.start(Running::T18, self.now + limit);
        }
        if self.now.since(self.restarted_t1) >= RESTART_INTERVAL {
            self.restarted_t1 = self.now;
            self.gate(GateCommand::RestartT1);
        }
        true
    }

    /// None of this client's messages is under way any more.
    pub(in crate::controlling) fn messages_ended(&mut self, id: ParticipantId) {
        let continuous = self.kinds.continuous;
        let Some(burst) = self.burst_mut().filter(|burst| burst.talker == id) else { return };
        match std::mem::take(&mut burst.transfer) {
            Transfer::Released => self.end_burst(BurstEnd::Released),
            Transfer::Going if burst.revoked.is_some() && !continuous => self.end_burst(BurstEnd::Released),
            _ => {}
        }
    }

    /// Ends a released burst, once its message is whole.
    pub(super) fn end_after_message(&mut self) {
        match self.burst_mut().filter(|burst| burst.transfer != Transfer::None) {
            Some(burst) => burst.transfer = Transfer::Released,
            None => self.end_burst(BurstEnd::Released),
        }
    }

    /// PLAY or PAUSE has come. Returns whether its sender has permission.
    pub(in crate::controlling) fn handle_command(&mut self, id: ParticipantId) -> bool {
        let admitted = self.admits(id);
        if admitted && self.state.deadlines.get(Running::T18).is_some() {
            self.state.deadlines.start(Running::T18, self.now + self.t2());
        }
        admitted
    }

    /// 6.4.4.2.6. The floor is new, and is taken at once so that nobody else gets it.
    pub(in crate::controlling) fn grant_internally(&mut self, id: ParticipantId, ssrc: Ssrc) {
        if self.burst().is_none() {
            self.enter_taken(
                QueuedRequest::new(id, Some(ssrc), Priority::Preemptive, None, None),
                Grant::Internal,
            );
        }
    }

    /// Repeats Taken or Idle to one member.
    pub(in crate::controlling) fn remind(&mut self, id: ParticipantId) {
        if self.members.contains_key(&id) && !self.is_talker(id) {
            self.send(id, self.floor_status());
        }
    }

    /// A client that sends has heard Granted. One without permission is told to stop (6.4.5.2.6, 6.4.5.3.6).
    fn admits(&mut self, id: ParticipantId) -> bool {
        let admitted = self.burst().is_some_and(|burst| burst.talker == id && burst.ending.is_none());
        if admitted {
            self.state.deadlines.stop(&[Running::T19, Running::T20]);
        } else if self.members.contains_key(&id)
            && !self.is_talker(id)
            && !self.state.exceptions.contains_key(&id)
        {
            self.tell_to_stop(id);
        }
        admitted
    }

    /// Something goes on in the session that no floor sees.
    pub(in crate::controlling) fn restart_t4(&mut self) {
        if self.state.deadlines.get(Running::T4).is_some() {
            self.start(Running::T4, Timer::T4);
        }
    }
}
