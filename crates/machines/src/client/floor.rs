//! A client's floor control: the basic machine (6.2.5) and, if queuing was negotiated, its extension (6.2.9).

use std::time::Duration;

use talkburst_wire::mbcp::{
    AckReason, Acknowledgement, Granted, Message, Priority, QueuePosition, Request, Revoke, RevokeReason,
    Taken,
};
use talkburst_wire::sdp::FloorParameters;
use talkburst_wire::{NtpTimestamp, SequenceNumber};

use super::{FloorRequest, Notification, RequestError, Talker};
use crate::time::Deadlines;
use crate::timers::seconds;
use crate::{Time, Timer, Timers};

/// How often a queued client asks where it stands. 6.2.9.6 has no timer, so a client that missed its turn would
/// otherwise wait for good.
const QUEUE_POLL: Duration = Duration::from_secs(5);

/// The N of "T22 fired N times".
const MAX_UNANSWERED: u8 = 3;
/// How far behind, and how much later, a Taken or Idle can be and count as overtaken. A server that has restarted
/// may count from lower.
const OVERTAKEN: (i16, Duration) = (16, Duration::from_secs(2));

/// The U states of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// 6.2.5.2.
    NoPermission,
    /// 6.2.5.3.
    PendingRequest,
    /// 6.2.9.6.
    Queued,
    /// 6.2.5.9: the first packets of a call may be sent, before Granted.
    LimitedSegment,
    /// 6.2.5.10: the request is under way, and media may be sent already.
    LocalGrant,
    /// 6.2.5.4.
    HasPermission,
    /// 6.2.5.6: send what is buffered, then release.
    PendingRevoke,
    /// 6.2.5.5.
    PendingRelease,
}

/// What the driver must do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum FloorOutput {
    /// Send this to the server.
    Send(Message),
    /// Tell the user.
    Notify(Notification),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Running {
    /// T10, T11 or T21, as the state has it.
    Repeat,
    T12,
    T13,
    T17,
    T22,
    QueuePoll,
}

/// One floor, as one client sees it.
#[derive(Debug)]
pub struct FloorClient {
    parameters: FloorParameters,
    timers: Timers,
    state: State,
    /// The message being repeated, and how often it has been sent.
    pending: Option<(Message, u8)>,
    last_sent: Option<SequenceNumber>,
    /// What the user was last told of others: `Some(None)` is idle.
    announced: Option<Option<Talker>>,
    queued_ahead: Option<u16>,
    /// How many packets of the limited segment are left.
    preload: u16,
    /// The pending Release takes back a queued request, so hearing a talker does not show that it has arrived.
    withdraws: bool,
    ringing: bool,
    /// Only RTP shows that a talker is still there, so T13 runs only on a floor that has some.
    pub(super) has_rtp: bool,
    unanswered: u8,
    participants: u16,
    /// The latest MBCP-sequence, and when it came.
    sequence: Option<(SequenceNumber, Time)>,
    deadlines: Deadlines<Running>,
    outputs: std::collections::VecDeque<FloorOutput>,
}

impl FloorClient {
    /// Starts as the SDP answer says (6.2.5.1.1).
    pub(super) fn new(parameters: FloorParameters, timers: Timers, now: Time) -> Self {
        let mut client = Self {
            parameters,
            timers,
            state: State::NoPermission,
            pending: None,
            last_sent: None,
            announced: None,
            queued_ahead: None,
            preload: parameters.preload.unwrap_or(0),
            withdraws: false,
            ringing: false,
            has_rtp: true,
            unanswered: 0,
            participants: 0,
            sequence: None,
            deadlines: Deadlines::default(),
            outputs: std::collections::VecDeque::new(),
        };
        if parameters.granted {
            client.granted(client.timers.granted(client.timers.get(Timer::T2)), now);
        } else if parameters.implicit_request == Some(true) {
            client.enter(if client.preload > 0 { State::LimitedSegment } else { State::PendingRequest }, now);
            // The join was the first send, at the priority that the server gave it (6.4.5.1.1).
            let priority = parameters.max_priority.map(|priority| priority.min(Priority::High));
            client.pending = Some((Message::Request(Request { priority, ..Request::default() }), 1));
            client.restart_repeat(now);
        } else {
            client.enter(State::NoPermission, now);
        }
        client
    }

    pub(super) fn renegotiate(&mut self, parameters: FloorParameters) {
        self.parameters = parameters;
    }

    /// While a call rings the server holds its requests, so its silence is no loss.
    pub(super) fn set_ringing(&mut self, ringing: bool, now: Time) {
        if std::mem::replace(&mut self.ringing, ringing) && !ringing {
            self.restart_repeat(now);
        }
    }

    /// P-count, as last told.
    pub(super) fn participants(&self) -> u16 {
        self.participants
    }

    /// The present state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Who else holds the floor, as far as this client knows.
    pub fn talker(&self) -> Option<&Talker> {
        self.announced.as_ref()?.as_ref()
    }

    /// Whether media may be sent now.
    pub fn may_send(&self) -> bool {
        matches!(self.state, State::HasPermission | State::PendingRevoke | State::LocalGrant)
            || (self.state == State::LimitedSegment && self.preload > 0)
    }

    /// The next thing to do.
    pub(super) fn poll_output(&mut self) -> Option<FloorOutput> {
        self.outputs.pop_front()
    }

    /// The user presses the key (6.2.5.2.4, 6.2.9.1.2), or changes the priority of a queued request.
    pub(super) fn request(&mut self, request: &FloorRequest, now: Time) -> Result<(), RequestError> {
        if self.parameters.max_priority == Some(Priority::ReceiveOnly) {
            return Err(RequestError::ReceiveOnly);
        }
        if let Some(until) = self.deadlines.get(Running::T12).filter(|&until| until > now) {
            return Err(RequestError::RetryAfter(until.since(now)));
        }
        if !matches!(self.state, State::NoPermission | State::Queued) {
            return Err(RequestError::Busy);
        }
        let request = Request {
            priority: request.priority.filter(|_| self.parameters.max_priority.is_some()),
            // Each repeat keeps the time of the first (6.5.2).
            timestamp: self.parameters.timestamp.then(|| NtpTimestamp::from_unix(now.since_epoch())),
            duration: request.duration.map(seconds),
            text: request.text.clone(),
        };
        self.last_sent = None;
        // Media sent over a known talker would only be revoked.
        let assumes =
            self.parameters.local_grant && self.state == State::NoPermission && self.talker().is_none();
        self.enter(if assumes { State::LocalGrant } else { State::PendingRequest }, now);
        self.repeat(Message::Request(request), 0, now);
        Ok(())
    }

    /// Notes a packet that the driver sent, so that Release can name the last. Other streams give no number.
    pub(super) fn sent(&mut self, sequence: Option<SequenceNumber>) {
        self.last_sent = sequence.or(self.last_sent);
        self.preload = self.preload.saturating_sub(1);
    }

    /// The user lets go of the key, or withdraws a request (6.2.5.3.7, 6.2.5.4.2, 6.2.5.6.5, 6.2.9.6.5).
    pub(super) fn release(&mut self, now: Time) {
        if !matches!(self.state, State::NoPermission | State::PendingRelease) {
            self.withdraws = self.parameters.queuing && !self.may_send();
            let last = self.last_sent.filter(|_| self.state != State::LimitedSegment);
            self.enter(State::PendingRelease, now);
            self.repeat(Message::Release { last }, 0, now);
        }
    }

    /// Takes a message from the server.
    pub(super) fn handle_message(&mut self, message: Message, now: Time) {
        use State::{HasPermission, LimitedSegment, LocalGrant, PendingRelease, PendingRequest, Queued};
        if let Message::Taken(Taken { expects_ack: true, .. }) = message {
            // In every state (6.1), though several clauses leave it out.
            let ack = Acknowledgement { subtype: message.subtype(), reason: AckReason::ACCEPTED };
            self.outputs.push_back(FloorOutput::Send(Message::Acknowledgement(ack)));
        }
        if self.is_overtaken(&message, now) {
            return;
        }
        let asks = matches!(self.state, PendingRequest | Queued | LocalGrant | LimitedSegment);
        match (message, self.state) {
            (Message::StillAliveAck, _) => self.unanswered = 0,
            (Message::Granted(granted), _) if asks => self.granted(granted, now),
            (Message::Deny(deny), _) if asks => {
                self.finish(Notification::Denied { reason: deny.reason, phrase: deny.phrase }, now);
            }
            (Message::QueueStatus(status), _) if asks => self.queue_status(status.position, now),
            (Message::Revoke(revoke), HasPermission | LimitedSegment) => self.revoked(revoke, now),
            (Message::Revoke(revoke), PendingRelease) => self.start_t12(revoke, now),
            // With the floor in hand, these can only be older than its Granted.
            (Message::Taken(_) | Message::Idle { .. }, HasPermission) => {}
            (Message::Taken(taken), _) => {
                self.deadlines.stop(&[Running::T12]);
                self.participants = taken.participants.unwrap_or(0);
                self.another_talks(now);
                self.announce(Some(Talker {
                    address: taken.address,
                    nick_name: taken.nick_name,
                    ssrc: taken.ssrc,
                }));
            }
            (Message::Idle { .. }, state) => {
                self.deadlines.stop(&[Running::T12, Running::T13]);
                match state {
                    Queued => self.finish(Notification::Passed, now),
                    PendingRelease | State::PendingRevoke => self.finish(Notification::Released, now),
                    _ => {}
                }
                self.announce(None);
            }
            _ => {}
        }
    }

    /// Notes a packet from another talker. Returns whether to render it.
    pub(super) fn handle_media(&mut self, now: Time) -> bool {
        let render = self.state != State::HasPermission;
        if self.state == State::PendingRelease && self.withdraws {
            self.deadlines.start(Running::T13, now + self.timers.get(Timer::T13));
        } else if render {
            self.another_talks(now);
        }
        render
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub(super) fn deadline(&self) -> Option<Time> {
        self.deadlines.earliest()
    }

    /// Fires the timers that are due.
    pub(super) fn handle_timeout(&mut self, now: Time) {
        while let Some(timer) = self.deadlines.expire(now) {
            match timer {
                Running::Repeat if self.ringing => {}
                Running::T22 => self.t22_fired(now),
                Running::Repeat => {
                    if let Some((message, sent)) = self.pending.take() {
                        self.repeat(message, sent, now);
                    }
                }
                Running::T12 => {}
                Running::T13 if !self.has_rtp => {}
                Running::T13 => self.announce(None),
                Running::T17 => self.notify(Notification::RevocationAlert),
                Running::QueuePoll => {
                    self.outputs.push_back(FloorOutput::Send(Message::QueueStatusRequest));
                    self.deadlines.start(Running::QueuePoll, now + QUEUE_POLL);
                }
            }
        }
    }

    /// Sends Request or Release once more, or gives up (6.2.5.3.5, 6.2.5.5.2, 6.2.5.9.6).
    fn repeat(&mut self, message: Message, sent: u8, now: Time) {
        if sent >= self.timers.attempts(self.repeat_timer()) {
            let releases = self.state == State::PendingRelease;
            return self.finish(if releases { Notification::Released } else { Notification::TimedOut }, now);
        }
        self.outputs.push_back(FloorOutput::Send(message.clone()));
        self.pending = Some((message, sent + 1));
        self.restart_repeat(now);
    }

    fn repeat_timer(&self) -> Timer {
        match self.state {
            State::PendingRelease => Timer::T10,
            State::LimitedSegment => Timer::T21,
            _ => Timer::T11,
        }
    }

    fn restart_repeat(&mut self, now: Time) {
        if self.pending.is_some() {
            self.deadlines.start(Running::Repeat, now + self.timers.get(self.repeat_timer()));
        }
    }

    /// 6.2.5.2.8 and 6.2.5.2.9.
    fn t22_fired(&mut self, now: Time) {
        self.deadlines.start(Running::T22, now + self.timers.get(Timer::T22));
        self.unanswered = self.unanswered.saturating_add(1);
        if self.unanswered > MAX_UNANSWERED {
            self.notify(Notification::ServerLost);
        } else {
            self.outputs.push_back(FloorOutput::Send(Message::StillAlive));
        }
    }

    /// Whether a later Taken or Idle has come already (6.5.1.2.13).
    fn is_overtaken(&mut self, message: &Message, now: Time) -> bool {
        let (Message::Taken(Taken { sequence: Some(sequence), .. })
        | Message::Idle { sequence: Some(sequence) }) = *message
        else {
            return false;
        };
        let overtaken = self.sequence.is_some_and(|(latest, came)| {
            (1..=OVERTAKEN.0).contains(&latest.since(SequenceNumber(sequence)))
                && now.since(came) < OVERTAKEN.1
        });
        if !overtaken {
            self.sequence = Some((SequenceNumber(sequence), now));
        }
        overtaken
    }

    /// 6.2.5.3.1 and 6.2.9.6.3.
    fn granted(&mut self, granted: Granted, now: Time) {
        self.enter(State::HasPermission, now);
        self.deadlines.stop(&[Running::T13]);
        self.announced = None;
        let known = |seconds: &u16| *seconds != u16::MAX;
        let limit = Some(granted.stop_talking).filter(|seconds| *seconds > 0 && known(seconds));
        if let Some((limit, margin)) = limit.zip(granted.alert_margin.filter(known)) {
            self.deadlines
                .start(Running::T17, now + Duration::from_secs(limit.saturating_sub(margin).into()));
        }
        self.notify(Notification::Granted {
            limit: limit.map(|seconds| Duration::from_secs(seconds.into())),
        });
    }

    /// 6.2.9.2.7 and 6.2.9.6.6.
    fn queue_status(&mut self, position: QueuePosition, now: Time) {
        let ahead = match position {
            QueuePosition::NotQueued if self.state == State::Queued => {
                // The request may have been granted unheard, so the floor is given back.
                self.notify(Notification::Passed);
                return self.release(now);
            }
            QueuePosition::NotQueued => return,
            QueuePosition::Undisclosed => None,
            QueuePosition::Behind(ahead) => Some(ahead),
        };
        if self.state != State::Queued || self.queued_ahead != ahead {
            self.notify(Notification::Queued { ahead });
        }
        self.enter(State::Queued, now);
        self.queued_ahead = ahead;
        self.deadlines.start(Running::QueuePoll, now + QUEUE_POLL);
    }

    /// 6.2.5.4.3.
    fn revoked(&mut self, revoke: Revoke, now: Time) {
        let retry_after = (revoke.retry_after > 0).then(|| Duration::from_secs(revoke.retry_after.into()));
        self.notify(Notification::Revoked { reason: revoke.reason, retry_after });
        self.start_t12(revoke, now);
        match revoke.reason {
            RevokeReason::ONLY_ONE_USER | RevokeReason::NO_RESOURCES | RevokeReason::NO_PERMISSION => {
                self.release(now)
            }
            _ => self.enter(State::PendingRevoke, now),
        }
    }

    fn start_t12(&mut self, revoke: Revoke, now: Time) {
        if revoke.retry_after > 0 {
            self.deadlines.start(Running::T12, now + Duration::from_secs(revoke.retry_after.into()));
        }
    }

    /// What Taken and another's media have in common.
    fn another_talks(&mut self, now: Time) {
        self.deadlines.start(Running::T13, now + self.timers.get(Timer::T13));
        // A pre-emptor is bound to hear the talker that it displaces, queuing or not.
        let preempts = matches!(&self.pending, Some((Message::Request(r), _)) if r.priority == Some(Priority::Preemptive));
        match self.state {
            State::LocalGrant if self.parameters.queuing || preempts => self.state = State::PendingRequest,
            State::PendingRequest | State::LocalGrant if !self.parameters.queuing && !preempts => {
                self.finish(Notification::Passed, now)
            }
            State::PendingRelease | State::PendingRevoke => self.finish(Notification::Released, now),
            _ => {}
        }
    }

    fn announce(&mut self, talker: Option<Talker>) {
        if self.announced.as_ref() != Some(&talker) {
            self.notify(talker.clone().map_or(Notification::Idle, Notification::Taken));
            self.announced = Some(talker);
        }
    }

    /// Returns to 'U: has no permission'.
    fn finish(&mut self, why: Notification, now: Time) {
        self.enter(State::NoPermission, now);
        self.notify(why);
    }

    /// Changes state, and stops the timers that belong to one state.
    fn enter(&mut self, state: State, now: Time) {
        self.state = state;
        self.pending = None;
        self.deadlines.stop(&[Running::Repeat, Running::T17, Running::T22, Running::QueuePoll]);
        if state == State::NoPermission && self.parameters.still_alive {
            self.deadlines.start(Running::T22, now + self.timers.get(Timer::T22));
        }
    }

    fn notify(&mut self, notification: Notification) {
        self.outputs.push_back(FloorOutput::Notify(notification));
    }
}
