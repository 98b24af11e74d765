//! A client's floor control: the basic machine (6.2.5) and, if queuing was negotiated, its extension (6.2.9).

use std::time::Duration;

use talkburst_wire::mbcp::{
    AckReason, Acknowledgement, DenyReason, Granted, Message, Priority, QueuePosition, Request, Revoke,
    RevokeReason, Taken,
};
use talkburst_wire::sdp::FloorParameters;
use talkburst_wire::{NtpTimestamp, SequenceNumber, Ssrc};

use crate::time::Deadlines;
use crate::{Time, Timer, Timers};

/// How often a queued client asks where it stands. 6.2.9.6 has no timer, so a client that missed its turn would
/// otherwise wait for good.
const QUEUE_POLL: Duration = Duration::from_secs(5);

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
    /// 6.2.5.4.
    HasPermission,
    /// 6.2.5.6: send what is buffered, then release.
    PendingRevoke,
    /// 6.2.5.5.
    PendingRelease,
}

/// Who holds the floor (8.2).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Talker {
    /// The PoC Address, or an anonymous one.
    pub address: String,
    /// The Nick Name.
    pub nick_name: Option<String>,
    /// The source of its packets, if the server knew it.
    pub ssrc: Option<Ssrc>,
}

/// What the user is told.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notification {
    /// The user may talk.
    Granted {
        /// For how long, if the server said.
        limit: Option<Duration>,
    },
    /// The request waits.
    Queued {
        /// How many are ahead, if the server said.
        ahead: Option<u16>,
    },
    /// The request is over without Granted or Deny: another talker was first, or the queue no longer holds it.
    Passed,
    /// The request was refused.
    Denied {
        /// Why.
        reason: DenyReason,
        /// The server's words; may be empty.
        phrase: String,
    },
    /// The server did not answer the request.
    TimedOut,
    /// Time is nearly up (T17).
    RevocationAlert,
    /// The user must stop.
    Revoked {
        /// Why.
        reason: RevokeReason,
        /// How long to wait before asking again.
        retry_after: Option<Duration>,
    },
    /// The user's release is complete.
    Released,
    /// Someone else has the floor.
    Taken(Talker),
    /// Nobody has the floor, or the talker has been silent for T13.
    Idle,
}

/// What the driver must do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FloorOutput {
    /// Send this to the server.
    Send(Message),
    /// Tell the user.
    Notify(Notification),
}

/// What a user asks of the floor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorRequest {
    /// Normal if absent. The server lowers it to the negotiated maximum.
    pub priority: Option<Priority>,
}

/// Why the floor cannot be asked for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// The negotiated priority is "receive only".
    #[error("this participant may only listen")]
    ReceiveOnly,
    /// T12 is running.
    #[error("the last burst was too long; try again in {:.1} s", .0.as_secs_f64())]
    RetryAfter(Duration),
    /// A request, burst or release is under way.
    #[error("the floor is already requested, held or being released")]
    Busy,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Running {
    T10,
    T11,
    T12,
    T13,
    T17,
    QueuePoll,
}

/// One floor, as one client sees it.
///
/// After each call that takes `&mut self`, drain [`poll_output`](Self::poll_output), and call
/// [`handle_timeout`](Self::handle_timeout) at [`deadline`](Self::deadline).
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
    deadlines: Deadlines<Running>,
    outputs: std::collections::VecDeque<FloorOutput>,
}

impl FloorClient {
    /// Starts in 'U: has no permission', with the parameters of the SDP answer.
    pub fn new(parameters: FloorParameters, timers: Timers) -> Self {
        Self {
            parameters,
            timers,
            state: State::NoPermission,
            pending: None,
            last_sent: None,
            announced: None,
            queued_ahead: None,
            deadlines: Deadlines::default(),
            outputs: std::collections::VecDeque::new(),
        }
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
        matches!(self.state, State::HasPermission | State::PendingRevoke)
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<FloorOutput> {
        self.outputs.pop_front()
    }

    /// The user presses the key (6.2.5.2.4, 6.2.9.1.2), or changes the priority of a queued request.
    pub fn request(&mut self, request: &FloorRequest, now: Time) -> Result<(), RequestError> {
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
            ..Request::default()
        };
        self.last_sent = None;
        self.enter(State::PendingRequest);
        self.repeat(Message::Request(request), 0, now);
        Ok(())
    }

    /// Notes a packet that the driver sent, so that Release can name the last.
    pub fn sent(&mut self, sequence: SequenceNumber) {
        self.last_sent = Some(sequence);
    }

    /// The user lets go of the key, or withdraws a request (6.2.5.3.7, 6.2.5.4.2, 6.2.5.6.5, 6.2.9.6.5).
    pub fn release(&mut self, now: Time) {
        if !matches!(self.state, State::NoPermission | State::PendingRelease) {
            self.enter(State::PendingRelease);
            self.repeat(Message::Release { last: self.last_sent }, 0, now);
        }
    }

    /// Takes a message from the server.
    pub fn handle_message(&mut self, message: Message, now: Time) {
        use State::{HasPermission, PendingRelease, PendingRequest, Queued};
        if let Message::Taken(Taken { expects_ack: true, .. }) = message {
            // In every state (6.1), though several clauses leave it out.
            let ack = Acknowledgement { subtype: message.subtype(), reason: AckReason::ACCEPTED };
            self.outputs.push_back(FloorOutput::Send(Message::Acknowledgement(ack)));
        }
        match (message, self.state) {
            (Message::Granted(granted), PendingRequest | Queued) => self.granted(granted, now),
            (Message::Deny(deny), PendingRequest | Queued) => {
                self.finish(Notification::Denied { reason: deny.reason, phrase: deny.phrase });
            }
            (Message::QueueStatus(status), PendingRequest | Queued) => {
                self.queue_status(status.position, now)
            }
            (Message::Revoke(revoke), HasPermission) => self.revoked(revoke, now),
            (Message::Revoke(revoke), PendingRelease) => self.start_t12(revoke, now),
            // With the floor in hand, these can only be older than its Granted.
            (Message::Taken(_) | Message::Idle { .. }, HasPermission) => {}
            (Message::Taken(taken), _) => {
                self.deadlines.stop(&[Running::T12]);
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
                    Queued => self.finish(Notification::Passed),
                    PendingRelease | State::PendingRevoke => self.finish(Notification::Released),
                    _ => {}
                }
                self.announce(None);
            }
            _ => {}
        }
    }

    /// Notes a packet from another talker. Returns whether to render it.
    pub fn handle_media(&mut self, now: Time) -> bool {
        let render = self.state != State::HasPermission;
        if render {
            self.another_talks(now);
        }
        render
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.earliest()
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(timer) = self.deadlines.expire(now) {
            match timer {
                Running::T10 | Running::T11 => {
                    if let Some((message, sent)) = self.pending.take() {
                        self.repeat(message, sent, now);
                    }
                }
                Running::T12 => {}
                Running::T13 => self.announce(None),
                Running::T17 => self.notify(Notification::RevocationAlert),
                Running::QueuePoll => {
                    self.outputs.push_back(FloorOutput::Send(Message::QueueStatusRequest));
                    self.deadlines.start(Running::QueuePoll, now + QUEUE_POLL);
                }
            }
        }
    }

    /// Sends Request or Release once more, or gives up (6.2.5.3.5, 6.2.5.5.2).
    fn repeat(&mut self, message: Message, sent: u8, now: Time) {
        let (running, timer, given_up) = match message {
            Message::Release { .. } => (Running::T10, Timer::T10, Notification::Released),
            _ => (Running::T11, Timer::T11, Notification::TimedOut),
        };
        if sent >= self.timers.attempts(timer) {
            return self.finish(given_up);
        }
        self.outputs.push_back(FloorOutput::Send(message.clone()));
        self.pending = Some((message, sent + 1));
        self.deadlines.start(running, now + self.timers.get(timer));
    }

    /// 6.2.5.3.1 and 6.2.9.6.3.
    fn granted(&mut self, granted: Granted, now: Time) {
        self.enter(State::HasPermission);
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
        self.enter(State::Queued);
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
            _ => self.enter(State::PendingRevoke),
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
            State::PendingRequest if !self.parameters.queuing && !preempts => {
                self.finish(Notification::Passed)
            }
            State::PendingRelease | State::PendingRevoke => self.finish(Notification::Released),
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
    fn finish(&mut self, why: Notification) {
        self.enter(State::NoPermission);
        self.notify(why);
    }

    /// Changes state, and stops the timers that belong to one state.
    fn enter(&mut self, state: State) {
        self.state = state;
        self.pending = None;
        self.deadlines.stop(&[Running::T10, Running::T11, Running::T17, Running::QueuePoll]);
    }

    fn notify(&mut self, notification: Notification) {
        self.outputs.push_back(FloorOutput::Notify(notification));
    }
}
