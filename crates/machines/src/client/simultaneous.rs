//! Which of a client's Simultaneous PoC Sessions is active (6.2.7, 6.2.8, 7.5.1).
//!
//! The Participating Function selects, so the client follows what arrives. The C states differ only in whether the
//! active session is the primary or the locked one.

use super::{Event, Notification};

/// What to do about an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reception<K> {
    /// Tell the user.
    Keep,
    /// It is media that was under way when the user was granted elsewhere.
    Discard,
    /// Its session is the active one now. Release the floors of the one that was, if any (7.5.1); then tell the user.
    Switch(Option<K>),
}

/// The S states of one client's sessions, which `K` names.
#[derive(Debug)]
pub struct Simultaneous<K> {
    active: Option<K>,
}

impl<K> Default for Simultaneous<K> {
    fn default() -> Self {
        Self { active: None }
    }
}

impl<K: Clone + PartialEq> Simultaneous<K> {
    /// The session in 'S: Active'. The others are dormant.
    pub fn active(&self) -> Option<&K> {
        self.active.as_ref()
    }

    /// Takes an event of `session`. `talks` says whether the user may send in the active session.
    pub fn handle(&mut self, session: &K, event: &Event, talks: bool) -> Reception<K> {
        match event {
            _ if self.active() == Some(session) => Reception::Keep,
            Event::Floor(floor, _) if !floor.is_continuous() => Reception::Keep,
            Event::Media(_) if talks => Reception::Discard,
            Event::Media(_) | Event::Floor(_, Notification::Granted { .. }) => {
                Reception::Switch(self.activate(session))
            }
            _ => Reception::Keep,
        }
    }

    /// The user has locked a session, or talks in it. Returns the one that was active, if that was another.
    pub fn activate(&mut self, session: &K) -> Option<K> {
        self.active.replace(session.clone()).filter(|before| before != session)
    }

    /// A session has ended.
    pub fn remove(&mut self, session: &K) {
        self.active.take_if(|active| active == session);
    }
}
