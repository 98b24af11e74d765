//! General Media Burst operation (6.4.4): who holds the floor.

use std::time::Duration;

use talkburst_wire::SequenceNumber;
use talkburst_wire::mbcp::{Granted, Message, Revoke, RevokeReason, Taken};
use talkburst_wire::sdp::Scheme;

use super::discrete::Transfer;
use super::{
    Burst, BurstEnd, Exception, Floor, FloorEvent, General, Grant, Kinds, MAX_REPEATS, Output, QueuedRequest,
    Running,
};
use crate::relay::{GateCommand, Recipients};
use crate::timers::seconds;
use crate::{ParticipantId, Timer};

/// How many bursts back the fair scheme looks.
const FAIR_MEMORY: usize = 64;

fn is_for_length(reason: RevokeReason) -> bool {
    matches!(reason, RevokeReason::TOO_LONG | RevokeReason::OCCUPIED_TOO_LONG)
}

impl Floor {
    /// 6.4.4.2.1, with an empty queue.
    pub(super) fn enter_idle(&mut self, released: Option<ParticipantId>) {
        self.state.general = General::Idle { repeats: 0, released };
        self.next_sequence();
        self.send_idle(0);
        self.start(Running::T4, Timer::T4);
    }

    /// Taken or Idle, and everyone who is to be told.
    pub(in crate::controlling) fn announcement(&self) -> (Recipients, Message) {
        let penalised =
            self.state.exceptions.iter().filter(|(_, exception)| **exception == Exception::Penalised);
        // Idle is not for the penalised (6.4.5.6.1), and would end the wait of those who are queued with the
        // moderator (6.2.9.6.7).
        let referred = self.state.referred.iter().map(|referred| referred.request.participant);
        let left_out = match self.burst() {
            Some(burst) => vec![burst.talker],
            None => penalised.map(|(&id, _)| id).chain(referred).collect(),
        };
        (Recipients::AllExcept(left_out), self.floor_status())
    }

    pub(in crate::controlling) fn announce(&mut self) {
        let (recipients, message) = self.announcement();
        self.outputs.push(Output::Send(recipients, message));
    }

    /// Sends Idle, and starts T7 if repeats are left.
    fn send_idle(&mut self, repeats: u8) {
        self.announce();
        if repeats < self.settings.idle_repeats {
            self.state.deadlines.start(Running::T7, self.now + self.settings.timers.t7(repeats));
        }
    }

    /// 6.4.4.2.3.
    pub(super) fn t7_fired(&mut self) {
        if let General::Idle { repeats, .. } = &mut self.state.general {
            *repeats = repeats.saturating_add(1);
            let repeats = *repeats;
            self.send_idle(repeats);
        }
    }

    /// 6.4.4.2.4. The session applies its release policy; T7 stops either way (9.1).
    pub(super) fn t4_fired(&mut self) {
        self.state.deadlines.stop(&[Running::T7]);
        self.outputs.push(Output::Inactive);
    }

    /// 6.4.4.3.1. The gate opens before Granted leaves, so the first syllable is never clipped.
    pub(super) fn enter_taken(&mut self, request: QueuedRequest, grant: Grant) {
        let QueuedRequest { participant: talker, ssrc, priority, duration, .. } = request;
        self.state.deadlines.stop(&[Running::T4, Running::T7, Running::T8(talker)]);
        self.state.exceptions.remove(&talker);
        self.state.bursts += 1;
        self.next_sequence();
        if self.settings.scheme == Scheme::Fair {
            self.state.talkers.push_back(talker);
            self.state.talkers.drain(..self.state.talkers.len().saturating_sub(FAIR_MEMORY));
        }
        let burst = Burst {
            talker,
            ssrc,
            priority,
            since: self.now,
            last: None,
            revoked: None,
            repeats: 0,
            media_started: false,
            grant,
            duration,
            buffered: self.is_calling(talker) && self.kinds.continuous,
            draining: false,
            ending: None,
            wanted: false,
            transfer: Transfer::default(),
        };
        self.gate(self.open_gate(&burst));
        self.state.general = General::Burst(burst);
        self.await_connection();
        if grant == Grant::Message {
            self.send(talker, self.granted());
        }
        self.announce();
        self.event(talker, FloorEvent::Granted { burst: self.state.bursts, priority });
    }

    /// Starts T20, for a client that was waiting and so no longer repeats its Request.
    pub(super) fn repeat_granted(&mut self) {
        self.start(Running::T20, Timer::T20);
    }

    pub(super) fn open_gate(&self, burst: &Burst) -> GateCommand {
        GateCommand::Open {
            talker: burst.talker,
            burst: self.state.bursts,
            t1: self.settings.timers.get(Timer::T1),
            hold: burst.buffered,
            vital: self.is_crisis(burst.talker),
        }
    }

    /// 6.5.1.2.13: 0 is not used.
    fn next_sequence(&mut self) {
        if self.settings.sequence_numbers {
            self.state.sequence = self.state.sequence.wrapping_add(1).max(1);
        }
    }

    fn sequence(&self) -> Option<u16> {
        Some(self.state.sequence).filter(|&sequence| sequence > 0)
    }

    /// The burst's T2 (6.4.4.2.2 step 4.c), or its T18 or T25. An alert gets all the time that it asks for.
    pub(super) fn t2(&self) -> Duration {
        let usual = self.settings.timers.get(match self.kinds {
            Kinds { continuous: true, .. } => Timer::T2,
            Kinds { control: true, .. } => Timer::T25,
            _ => Timer::T18,
        });
        let asked =
            self.burst().and_then(|burst| Some((Duration::from_secs(burst.duration?.into()), burst.talker)));
        match asked {
            Some((asked, talker)) if self.is_crisis(talker) => asked,
            Some((asked, _)) if self.kinds.continuous => asked.min(self.settings.longest_request()),
            Some((asked, _)) => asked.min(self.settings.longest_request().max(usual)),
            None => usual,
        }
    }

    /// 6.4.4.3.4.
    pub(super) fn first_media(&mut self) {
        self.state.deadlines.stop(&[Running::T20]);
        if let Some(burst) = self.burst_mut()
            && !std::mem::replace(&mut burst.media_started, true)
            && (burst.revoked, burst.ending) == (None, None)
        {
            self.state.deadlines.start(Running::T2, self.now + self.t2());
        }
    }

    /// 6.4.4.3.14 and 6.4.4.3.15.
    pub(super) fn t20_fired(&mut self) {
        if let Some(burst) = self.burst_mut().filter(|burst| burst.repeats < MAX_REPEATS) {
            burst.repeats += 1;
            let talker = burst.talker;
            self.send(talker, self.granted());
            self.start(Running::T20, Timer::T20);
        }
    }

    /// 6.4.4.3.3, 6.4.4.3.13 and 6.4.4.3.18. After Release the floor goes idle without Revoke (6.4.4.4.5).
    pub(super) fn t2_fired(&mut self) {
        if self.burst().is_some_and(|burst| burst.last.is_some() || burst.transfer == Transfer::Released) {
            self.end_burst(BurstEnd::Released);
        } else if self.kinds.continuous {
            self.revoke(RevokeReason::TOO_LONG);
        } else {
            self.revoke(RevokeReason::OCCUPIED_TOO_LONG);
        }
    }

    /// 6.4.4.3.5 and 6.4.4.5.3. Only the relay knows whether the last packet has passed, so it is asked.
    pub(super) fn release(&mut self, last: Option<SequenceNumber>) {
        let last = last.filter(|_| self.kinds.continuous);
        let Some(burst) = self.burst_mut().filter(|burst| burst.ending.is_none()) else { return };
        // A caller that gives up before it is granted has said nothing (6.2.5.9.7).
        burst.buffered &= burst.grant != Grant::Preload;
        let Some(last) = last.filter(|_| burst.grant != Grant::Preload) else {
            return self.end_after_message();
        };
        burst.last = Some(last);
        let talker = burst.talker;
        self.state.deadlines.stop(&[Running::T8(talker), Running::T20]);
        self.gate(GateCommand::AwaitLast(last));
    }

    /// 6.4.4.5.1 and 6.4.5.5.1. Returns false if nobody talks, or the talker is already revoked.
    pub(in crate::controlling) fn revoke(&mut self, reason: RevokeReason) -> bool {
        let Some(burst) = self.burst_mut() else { return false };
        burst.wanted |= !is_for_length(reason);
        if burst.revoked.is_some() {
            return false;
        }
        burst.revoked = Some(reason);
        burst.repeats = 0;
        if burst.grant == Grant::Preload {
            burst.grant = Grant::Message;
        }
        let (talker, released) = (burst.talker, burst.last.is_some() || burst.ending.is_some());
        self.state.deadlines.stop(&[Running::T2, Running::T18, Running::T19, Running::T20]);
        self.start(Running::T3, Timer::T3);
        if !released {
            self.gate(GateCommand::SuspendT1);
            self.start(Running::T8(talker), Timer::T8);
        }
        self.send(talker, self.revoke_message(reason));
        self.event(talker, FloorEvent::Revoked(reason));
        true
    }

    /// Leaves any of the burst's states for the next in the queue (6.4.4.2.5), or for idle.
    pub(super) fn end_burst(&mut self, cause: BurstEnd) {
        let Some(&Burst { talker, revoked, last, buffered, .. }) = self.burst() else { return };
        self.state.deadlines.stop(&[
            Running::T2,
            Running::T8(talker),
            Running::T18,
            Running::T19,
            Running::T20,
        ]);
        // 6.4.4.8. A talker that stopped in time is heard out. If the floor is wanted, the buffer has only until T3.
        if let Some(burst) =
            self.burst_mut().filter(|_| buffered && matches!(cause, BurstEnd::Released | BurstEnd::Silence))
        {
            burst.ending.get_or_insert(cause);
            if !burst.wanted {
                burst.revoked = None;
                self.state.deadlines.stop(&[Running::T3]);
            }
            return self.gate(GateCommand::Shut);
        }
        self.state.deadlines.stop(&[Running::T3]);
        self.event(talker, FloorEvent::Ended { burst: self.state.bursts, cause });

        // Only a talker who talked too long and then ignored Revoke pays with T9 (6.4.5.5.3).
        if cause == BurstEnd::GraceExpired && last.is_none() && revoked.is_some_and(is_for_length) {
            self.state.exceptions.insert(talker, Exception::Penalised);
            self.start(Running::T9(talker), Timer::T9);
        }

        if let Some(next) = self.state.queue.pop() {
            self.enter_taken(next, Grant::Message);
            self.repeat_granted();
            self.report_positions();
        } else {
            self.gate(GateCommand::Close);
            self.enter_idle((cause == BurstEnd::Released).then_some(talker));
            self.outputs.push(Output::Idle);
        }
    }

    pub(super) fn granted(&self) -> Message {
        Message::Granted(Granted {
            participants: Some(self.p_count()),
            ..self.settings.timers.granted(self.t2())
        })
    }

    fn idle(&self) -> Message {
        Message::Idle { sequence: self.sequence() }
    }

    /// Taken or Idle, whichever is true. Every Taken is built here, so none can leak a private address.
    pub(super) fn floor_status(&self) -> Message {
        let Some((burst, talker)) =
            self.burst().and_then(|burst| Some((burst, self.members.get(&burst.talker)?)))
        else {
            return self.idle();
        };
        Message::Taken(Taken {
            expects_ack: false,
            ssrc: burst.ssrc,
            address: talker.address.clone(),
            nick_name: talker.nick_name.clone(),
            participants: Some(self.p_count()),
            privacy: talker.privacy,
            anonymous_identity: talker.privacy.then(|| talker.address.clone()),
            sequence: self.sequence(),
        })
    }

    pub(super) fn revoke_message(&self, reason: RevokeReason) -> Message {
        let retry_after =
            if reason == RevokeReason::TOO_LONG { seconds(self.settings.timers.get(Timer::T12)) } else { 0 };
        Message::Revoke(Revoke { reason, retry_after })
    }

    fn p_count(&self) -> u16 {
        self.members.len().try_into().unwrap_or(u16::MAX)
    }
}
