//! Calling the NW PoC Box (6.7): to answer for a user, or to record a whole session.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use talkburst_api::{to_duration, v1};
use talkburst_machines::controlling::{Join, RECORDER, Rights, Session};
use talkburst_wire::mbcp::{Dialect, Priority};
use tokio::sync::Notify;
use tokio::time::Instant;
use tonic::Status;

use crate::calls::invitation;
use crate::owned::Owned;
use crate::registry::Registry;

/// How long a join waits for the recorder, so that the first word is recorded.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long a recorder that has not come is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// A session's latest call to the recorder.
#[derive(Default)]
pub(crate) struct Summons {
    sent: Mutex<Option<Instant>>,
    arrived: Notify,
}

impl Summons {
    pub(crate) fn answered(&self) {
        *self.sent.lock() = None;
        self.arrived.notify_waiters();
    }
}

impl Registry {
    /// Calls the recorder to the recorded sessions that lack it. A recorder that was killed is still listed, so its
    /// `successor` is called to them all.
    pub(crate) fn call_recorder(&self, successor: bool) {
        for owned in self.all().iter().filter(|owned| owned.is_recorded()) {
            owned.read(|session| {
                (successor || session.find(RECORDER).is_none())
                    && owned.call_poc_box(session, RECORDER, Duration::ZERO)
            });
        }
    }

    /// Keeps sessions recorded when a recorder stops or is removed.
    pub(crate) async fn watch_recorders(self: Arc<Self>) {
        let mut called = Instant::now();
        loop {
            tokio::time::sleep(PATIENCE).await;
            let has_changed = self.shared.invitations.has_poc_box_changed();
            if has_changed || called.elapsed() >= RETRY_AFTER {
                self.call_recorder(has_changed);
                called = Instant::now();
            }
        }
    }
}

impl Owned {
    /// A group's choice applies at once, also to a session that is running.
    pub(crate) fn is_recorded(&self) -> bool {
        let group = self.shared.directory.group(&self.lease.name);
        group.map_or_else(
            || self.read(|session| session.record().settings.record),
            |group| group.settings.record,
        )
    }

    /// What a user, or the recorder, may do here.
    pub(crate) fn rights(&self, user: &str, confined: bool) -> Result<Rights, Status> {
        match user {
            RECORDER if self.is_recorded() => {
                Ok(Rights { max_priority: Some(Priority::ReceiveOnly), roles: Some(Vec::new()) })
            }
            RECORDER => {
                Err(Status::failed_precondition(format!("{:?} is not to be recorded", self.lease.name)))
            }
            user => self.shared.directory.rights(&self.lease.name, user).map(|rights| Rights {
                max_priority: rights.max_priority.or(confined.then_some(Priority::Normal)),
                ..rights
            }),
        }
    }

    /// Calls the recorder if it is missing, and gives it a moment to join.
    pub(crate) async fn summon_recorder(&self) {
        let arrived = self.summons.arrived.notified();
        if !self.is_recorded()
            || self.read(|session| session.is_releasing() || session.find(RECORDER).is_some())
        {
            return;
        }
        let sent = {
            let mut sent = self.summons.sent.lock();
            if sent.is_none_or(|sent| sent.elapsed() >= RETRY_AFTER) {
                *sent = self
                    .read(|session| self.call_poc_box(session, RECORDER, Duration::ZERO))
                    .then(Instant::now);
            }
            *sent
        };
        match sent {
            Some(sent) => drop(tokio::time::timeout_at(sent + PATIENCE, arrived).await),
            None => tracing::warn!(
                session = self.lease.name,
                "the session is to be recorded, and no recorder is connected"
            ),
        }
    }

    pub(crate) fn has_poc_box(&self, user: &str) -> bool {
        self.shared.directory.user(user).is_some_and(|user| user.poc_box)
            && self.shared.invitations.is_poc_box_there()
    }

    /// Returns whether a PoC Box is there to be called.
    pub(crate) fn call_poc_box(&self, session: &Session, user: &str, delay: Duration) -> bool {
        let caller = session.record().initiator.as_ref().and_then(|caller| session.find(caller));
        let legs = caller.into_iter().flat_map(|caller| session.party(caller).legs);
        let poc1_caller = legs.filter_map(|leg| leg.control).any(|control| control.dialect == Dialect::Tbcp);
        let poc_box =
            v1::invitation::PocBox { user: user.to_owned(), delay: Some(to_duration(delay)), poc1_caller };
        self.shared.invitations.tell_poc_box(v1::Invitation { poc_box: Some(poc_box), ..invitation(session) })
    }

    /// A box answers only a call that still stands, so it never displaces its user.
    pub(crate) fn check_poc_box(&self, join: &Join) -> Result<(), Status> {
        let is_retry =
            self.read(|session| session.find(&join.user).is_some_and(|present| join.repeats(present)));
        if join.user == RECORDER || is_retry || self.shared.invitations.stands(self.lease.id.0, &join.user) {
            return Ok(());
        }
        Err(Status::failed_precondition(format!("no call waits for {}", join.user)))
    }
}
