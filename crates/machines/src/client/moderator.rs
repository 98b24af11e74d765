//! The moderator's machine (10.3). The queue is kept here, by priority and then by arrival.

use std::collections::VecDeque;

use talkburst_wire::mbcp::moderation::{MAX_PLACES, Message, Place, User};
use talkburst_wire::mbcp::{Deny, DenyReason, Priority, Request, Revoke, RevokeReason};

use super::RequestError;
use crate::{Time, Timer, Timers};

/// The most octets of addresses and names in one Status, so that it is never fragmented.
const MAX_STATUS: usize = 700;

/// A request that waits for the moderator.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Waiting {
    /// Who asked.
    pub user: User,
    /// Its priority, duration and text.
    pub request: Request,
}

/// What a moderator decides. A user is named by the address in its request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// Gives this user the floor, now or after those granted before.
    Grant(String),
    /// Refuses this user, with these words.
    Reject(String, String),
    /// Stops the talker.
    Revoke,
}

/// What the moderator is told.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ModeratorNews {
    /// This client has the role now, or no longer.
    Role(bool),
    /// Someone asks for the floor.
    Requested(Waiting),
    /// Someone no longer asks.
    Withdrawn(User),
    /// The server has taken a grant.
    GrantConfirmed(User),
    /// The server has refused a grant.
    GrantRejected(User, Deny),
    /// The talker has been told to stop.
    RevokeConfirmed,
    /// The server never confirmed the message that this timer, O1 to O3, watched.
    TimedOut(Timer),
}

#[derive(Debug)]
pub(super) enum Output {
    Send(Message),
    Notify(ModeratorNews),
}

/// A message that is repeated until it is confirmed.
#[derive(Debug)]
struct Unconfirmed {
    timer: Timer,
    /// The address that its confirmation names.
    about: String,
    message: Message,
    sent: u8,
    due: Time,
}

#[derive(Debug)]
pub(super) struct Moderator {
    timers: Timers,
    active: bool,
    queue: Vec<Waiting>,
    unconfirmed: Vec<Unconfirmed>,
    pub(super) outputs: VecDeque<Output>,
}

impl Moderator {
    /// Starts in 'O: Not the Moderator'.
    pub(super) fn new(timers: Timers) -> Self {
        Self { timers, active: false, queue: Vec::new(), unconfirmed: Vec::new(), outputs: VecDeque::new() }
    }

    /// 10.3.4.1 and 10.3.6.2.
    pub(super) fn set_role(&mut self, active: bool) {
        if std::mem::replace(&mut self.active, active) != active {
            self.queue.clear();
            self.unconfirmed.clear();
            self.notify(ModeratorNews::Role(active));
        }
    }

    pub(super) fn queue(&self) -> &[Waiting] {
        &self.queue
    }

    pub(super) fn is_settled(&self) -> bool {
        self.unconfirmed.is_empty()
    }

    pub(super) fn decide(&mut self, decision: Decision, now: Time) -> Result<(), RequestError> {
        if !self.active {
            return Err(RequestError::NotModerator);
        }
        match decision {
            Decision::Grant(address) => {
                let waiting = self.take(&address, now).ok_or(RequestError::NotWaiting)?;
                self.supervise(Timer::O1, address, Message::Granted(waiting.place(0)), now);
            }
            Decision::Reject(address, phrase) => {
                let waiting = self.take(&address, now).ok_or(RequestError::NotWaiting)?;
                self.outputs.push_back(Output::Send(Message::RequestReject(
                    waiting.user,
                    Deny { reason: DenyReason::OTHER, phrase },
                )));
            }
            Decision::Revoke => {
                let revoke = Revoke { reason: RevokeReason::OTHER, retry_after: 0 };
                self.supervise(Timer::O3, String::new(), Message::Revoke(revoke), now);
            }
        }
        Ok(())
    }

    /// The talker has changed. Revoke names nobody, so a repeat would now stop the wrong one.
    pub(super) fn floor_changed(&mut self) {
        if self.confirm(Timer::O3, "") {
            self.notify(ModeratorNews::RevokeConfirmed);
        }
    }

    pub(super) fn handle_message(&mut self, message: Message, now: Time) {
        match message {
            Message::Request(_, user, request) if self.active => self.request(Waiting { user, request }, now),
            Message::Release(user) => {
                self.confirm(Timer::O1, &user.address);
                if self.take(&user.address, now).is_some() {
                    self.notify(ModeratorNews::Withdrawn(user));
                }
            }
            Message::GrantedConfirm(place) if self.confirm(Timer::O1, &place.user.address) => {
                self.notify(ModeratorNews::GrantConfirmed(place.user));
            }
            Message::GrantedReject(user, deny) if self.confirm(Timer::O1, &user.address) => {
                self.notify(ModeratorNews::GrantRejected(user, deny));
            }
            Message::StatusConfirm(user) => drop(self.confirm(Timer::O2, &user.address)),
            Message::RevokeConfirm => self.floor_changed(),
            _ => {}
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.unconfirmed.iter().map(|unconfirmed| unconfirmed.due).min()
    }

    /// 10.3.9, 10.3.10, 10.3.16, 10.3.17, 10.3.20 and 10.3.21.
    pub(super) fn handle_timeout(&mut self, now: Time) {
        self.unconfirmed.retain_mut(|unconfirmed| {
            if unconfirmed.due > now {
                return true;
            }
            let again = unconfirmed.sent < self.timers.attempts(unconfirmed.timer);
            (unconfirmed.sent, unconfirmed.due) =
                (unconfirmed.sent + 1, now + self.timers.get(unconfirmed.timer));
            self.outputs.push_back(match again {
                true => Output::Send(unconfirmed.message.clone()),
                false => Output::Notify(ModeratorNews::TimedOut(unconfirmed.timer)),
            });
            again
        });
    }

    /// 10.3.7. A request that crosses its own grant is not queued again.
    fn request(&mut self, waiting: Waiting, now: Time) {
        let address = &waiting.user.address;
        let granted = self.unconfirmed.iter().any(|sent| sent.timer == Timer::O1 && sent.about == *address);
        let known = self.queue.iter().position(|other| other.user.address == *address);
        let same = known.filter(|&index| self.queue[index].request.priority == waiting.request.priority);
        if granted || same.is_some() {
            return self
                .outputs
                .push_back(Output::Send(Message::RequestConfirm(waiting.place(same.unwrap_or(0)))));
        }
        known.map(|index| self.queue.remove(index));
        if self.queue.len() < MAX_PLACES {
            let index = self
                .queue
                .iter()
                .position(|other| other.priority() < waiting.priority())
                .unwrap_or(self.queue.len());
            self.outputs.push_back(Output::Send(Message::RequestConfirm(waiting.place(index))));
            self.queue.insert(index, waiting.clone());
            self.notify(ModeratorNews::Requested(waiting));
            if known.is_some() || index + 1 < self.queue.len() {
                self.send_status(now);
            }
        }
    }

    fn take(&mut self, address: &str, now: Time) -> Option<Waiting> {
        let index = self.queue.iter().position(|waiting| waiting.user.address == address)?;
        let waiting = self.queue.remove(index);
        if index < self.queue.len() {
            self.send_status(now);
        }
        Some(waiting)
    }

    /// 10.3.14. It replaces any Status that is still being repeated.
    fn send_status(&mut self, now: Time) {
        self.unconfirmed.retain(|unconfirmed| unconfirmed.timer != Timer::O2);
        let mut places = self
            .queue
            .iter()
            .enumerate()
            .map(|(index, waiting)| waiting.place(index))
            .collect::<VecDeque<_>>();
        while let Some(first) = places.front().map(|place| place.user.address.clone()) {
            let mut size = 0;
            let fits = places.iter().take_while(|Place { user, .. }| {
                size += 12 + user.address.len() + user.nick_name.as_ref().map_or(0, String::len);
                size <= MAX_STATUS
            });
            let count = fits.count().max(1);
            self.supervise(Timer::O2, first, Message::Status(places.drain(..count).collect()), now);
        }
    }

    fn supervise(&mut self, timer: Timer, about: String, message: Message, now: Time) {
        self.confirm(timer, &about);
        self.outputs.push_back(Output::Send(message.clone()));
        self.unconfirmed.push(Unconfirmed {
            timer,
            about,
            message,
            sent: 1,
            due: now + self.timers.get(timer),
        });
    }

    /// Stops a timer. Returns whether it was running.
    fn confirm(&mut self, timer: Timer, about: &str) -> bool {
        self.unconfirmed
            .extract_if(.., |unconfirmed| unconfirmed.timer == timer && unconfirmed.about == about)
            .count()
            > 0
    }

    fn notify(&mut self, news: ModeratorNews) {
        self.outputs.push_back(Output::Notify(news));
    }
}

impl Waiting {
    /// The request's priority.
    pub fn priority(&self) -> Priority {
        self.request.priority.unwrap_or(Priority::Normal)
    }

    fn place(&self, ahead: usize) -> Place {
        Place { user: self.user.clone(), priority: self.priority(), ahead: Some(ahead as u16) }
    }
}
