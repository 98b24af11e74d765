//! What a PoC Box adds to a client's machines (6.6.4, 6.7.4).
//!
//! The N states are the U states of 6.2.5, so an [`Endpoint`](super::Endpoint) sends and repeats the messages. This
//! decides when the box asks for the floor, and what it stores. A box with no greeting due is the B machine.

use std::time::Duration;

use super::{Event, Notification};
use crate::Time;

/// How long the box waits after a request that came to nothing, if the floor stays idle.
const PAUSE: Duration = Duration::from_secs(1);
/// After this many requests it records without having greeted, so that a message is not lost for good.
const MAX_ATTEMPTS: u8 = 5;

/// One stay of a PoC Box in a session.
#[derive(Debug)]
pub struct PocBox {
    /// How many more requests it may make for its greeting.
    attempts: u8,
    is_idle: bool,
    /// T12, or the pause.
    not_before: Time,
}

impl PocBox {
    /// `greets` if it is a NW PoC Box in a 1-1 session with a PoC 1.0 caller, whose client cannot show that a box
    /// has answered (6.7.1).
    pub fn new(greets: bool) -> Self {
        Self { attempts: if greets { MAX_ATTEMPTS } else { 0 }, is_idle: false, not_before: Time::default() }
    }

    /// Whether media is stored. Until the greeting is over, it is discarded (6.7.4.2.3).
    pub fn stores(&self) -> bool {
        self.attempts == 0
    }

    /// Takes each of the endpoint's events.
    pub fn handle(&mut self, event: &Event, now: Time) {
        match event {
            Event::Floor(_, Notification::Idle) => self.is_idle = true,
            Event::Floor(_, Notification::Taken(_)) | Event::Media(_) => self.is_idle = false,
            Event::Floor(_, Notification::Revoked { retry_after: Some(t12), .. }) => {
                self.not_before = now + *t12
            }
            _ => {}
        }
    }

    /// When to ask for the floor and play the greeting (6.7.4.2.1, 6.7.4.2.5, 6.7.4.2.7).
    pub fn greeting_due(&self) -> Option<Time> {
        (self.attempts > 0 && self.is_idle).then_some(self.not_before)
    }

    /// The greeting was played whole, or else was denied, revoked or unanswered.
    pub fn greeted(&mut self, whole: bool, now: Time) {
        self.attempts = if whole { 0 } else { self.attempts.saturating_sub(1) };
        self.not_before = self.not_before.max(now + PAUSE);
    }
}
