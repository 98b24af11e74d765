//! Invitations that stand, and the clients that wait for them. Like a ringing phone, they are not stored.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use talkburst_api::v1::{Invitation, InvitationEvent, invitation_event};
use talkburst_machines::Time;
use talkburst_machines::controlling::Invited;
use tokio::sync::mpsc;
use tonic::Status;

/// The most invitations that stand for one user. A later one displaces the oldest.
const MAX_STANDING: usize = 64;
const MAX_WATCHERS: usize = 4;
/// The most users who watch or are invited, beyond which a new one is not invited, and beyond which it cannot watch.
/// So invitations leave room for those who watch.
const MAX_INBOXES: (usize, usize) = (1_000_000, 2_000_000);
/// How many events a watcher may be behind before its stream ends.
const BACKLOG: usize = 4 * MAX_STANDING;
/// The same for the PoC Box, which is told of every recorded session when it starts.
const BOX_BACKLOG: usize = 1 << 17;

#[derive(Default)]
pub(crate) struct Invitations(Mutex<State>);

#[derive(Default)]
struct State {
    inboxes: HashMap<String, Inbox>,
    /// Who was invited to each session. Their inboxes say whether that still stands.
    invited: HashMap<u64, HashSet<String>>,
    /// The NW PoC Box's streams, oldest first.
    boxes: Vec<mpsc::Sender<InvitationEvent>>,
}

#[derive(Default)]
struct Inbox {
    /// Each with whether it answers automatically.
    watchers: Vec<(mpsc::Sender<InvitationEvent>, bool)>,
    /// Oldest first, each with when it expires.
    standing: Vec<(Arc<Invitation>, Time)>,
}

impl Inbox {
    fn tell(&mut self, kind: &invitation_event::Kind) {
        self.watchers
            .retain(|watcher| watcher.0.try_send(InvitationEvent { kind: Some(kind.clone()) }).is_ok());
    }

    /// Returns whether there were any.
    fn cancel(&mut self, mut which: impl FnMut(&Invitation, Time) -> bool) -> bool {
        let cancelled: Vec<_> =
            self.standing.extract_if(.., |(invitation, until)| which(invitation, *until)).collect();
        cancelled.iter().for_each(|(invitation, _)| {
            self.tell(&invitation_event::Kind::Cancelled(Invitation::clone(invitation)))
        });
        !cancelled.is_empty()
    }

    fn holds(&self, session: u64) -> bool {
        self.standing.iter().any(|standing| standing.0.session_id == session)
    }
}

impl State {
    fn inbox(&mut self, user: &str, max: usize) -> Option<&mut Inbox> {
        (self.inboxes.len() < max || self.inboxes.contains_key(user))
            .then(|| self.inboxes.entry(user.to_owned()).or_default())
    }
}

impl Invitations {
    pub(crate) fn watch(
        &self,
        user: &str,
        automatic: bool,
    ) -> Result<mpsc::Receiver<InvitationEvent>, Status> {
        let mut state = self.0.lock();
        let inbox = state.inbox(user, MAX_INBOXES.1).ok_or_else(|| {
            Status::resource_exhausted(format!("{} users are watching or invited", MAX_INBOXES.1))
        })?;
        inbox.watchers.retain(|watcher| !watcher.0.is_closed());
        if inbox.watchers.len() >= MAX_WATCHERS {
            return Err(Status::resource_exhausted(format!(
                "{user} has {MAX_WATCHERS} clients waiting already"
            )));
        }
        let (watcher, events) = mpsc::channel(BACKLOG);
        let standing = inbox
            .standing
            .iter()
            .map(|standing| invitation_event::Kind::Invitation(Invitation::clone(&standing.0)));
        for kind in [invitation_event::Kind::Ready(invitation_event::Ready {})].into_iter().chain(standing) {
            drop(watcher.try_send(InvitationEvent { kind: Some(kind) }));
        }
        inbox.watchers.push((watcher, automatic));
        Ok(events)
    }

    pub(crate) fn watch_as_poc_box(&self) -> Result<mpsc::Receiver<InvitationEvent>, Status> {
        let boxes = &mut self.0.lock().boxes;
        boxes.retain(|watcher| !watcher.is_closed());
        if boxes.len() >= MAX_WATCHERS {
            return Err(Status::resource_exhausted(format!("there are {MAX_WATCHERS} PoC Boxes already")));
        }
        let (watcher, events) = mpsc::channel(BOX_BACKLOG);
        drop(watcher.try_send(InvitationEvent {
            kind: Some(invitation_event::Kind::Ready(invitation_event::Ready {})),
        }));
        boxes.push(watcher);
        Ok(events)
    }

    /// Whether the PoC Box that was recording has gone, and another is there.
    pub(crate) fn has_poc_box_changed(&self) -> bool {
        let boxes = &mut self.0.lock().boxes;
        let has_gone = boxes.first().is_some_and(mpsc::Sender::is_closed);
        boxes.retain(|watcher| !watcher.is_closed());
        has_gone && !boxes.is_empty()
    }

    pub(crate) fn is_poc_box_there(&self) -> bool {
        self.0.lock().boxes.iter().any(|watcher| !watcher.is_closed())
    }

    /// Returns whether a PoC Box has got it.
    pub(crate) fn tell_poc_box(&self, invitation: Invitation) -> bool {
        let event = InvitationEvent { kind: Some(invitation_event::Kind::Invitation(invitation)) };
        self.0.lock().boxes.iter().any(|watcher| watcher.try_send(event.clone()).is_ok())
    }

    /// How many of a user's clients are watching.
    pub(crate) fn clients(&self, user: &str) -> usize {
        let state = self.0.lock();
        state
            .inboxes
            .get(user)
            .map_or(0, |inbox| inbox.watchers.iter().filter(|watcher| !watcher.0.is_closed()).count())
    }

    /// How these users would answer, and which of them are not watching.
    pub(crate) fn reach(&self, users: &[String], override_manual: bool) -> (Invited, Vec<String>) {
        let state = self.0.lock();
        let watchers = |user: &String| {
            state
                .inboxes
                .get(user)
                .into_iter()
                .flat_map(|inbox| &inbox.watchers)
                .filter(|watcher| !watcher.0.is_closed())
        };
        let invited = match users.iter().flat_map(watchers).any(|watcher| watcher.1 || override_manual) {
            true => Invited::Automatic,
            false if users.is_empty() => Invited::Nobody,
            false => Invited::Manual,
        };
        (invited, users.iter().filter(|user| watchers(user).next().is_none()).cloned().collect())
    }

    /// An invitation that stands already is not repeated.
    pub(crate) fn invite(&self, invitation: Invitation, users: &[String], until: Time) {
        let (session, event) =
            (invitation.session_id, invitation_event::Kind::Invitation(invitation.clone()));
        let (invitation, mut state) = (Arc::new(invitation), self.0.lock());
        for user in users {
            let Some(inbox) = state.inbox(user, MAX_INBOXES.0).filter(|inbox| !inbox.holds(session)) else {
                continue;
            };
            let mut full = inbox.standing.len() >= MAX_STANDING;
            inbox.cancel(|_, _| std::mem::take(&mut full));
            inbox.standing.push((invitation.clone(), until));
            inbox.tell(&event);
            state.invited.entry(session).or_default().insert(user.clone());
        }
    }

    pub(crate) fn stands(&self, session: u64, user: &str) -> bool {
        self.0.lock().inboxes.get(user).is_some_and(|inbox| inbox.holds(session))
    }

    /// Those whose invitation to a session stands.
    pub(crate) fn unanswered(&self, session: u64) -> Vec<String> {
        let state = self.0.lock();
        let invited = state.invited.get(&session).into_iter().flatten();
        invited
            .filter(|user| state.inboxes.get(*user).is_some_and(|inbox| inbox.holds(session)))
            .cloned()
            .collect()
    }

    pub(crate) fn any_stands(&self, session: u64) -> bool {
        let state = self.0.lock();
        let invited = state.invited.get(&session).into_iter().flatten();
        invited.filter_map(|user| state.inboxes.get(user)).any(|inbox| inbox.holds(session))
    }

    /// A user has accepted or declined. Returns whether it was invited.
    pub(crate) fn settle(&self, session: u64, user: &str) -> bool {
        let mut state = self.0.lock();
        state.invited.get_mut(&session).map(|invited| invited.remove(user));
        state
            .inboxes
            .get_mut(user)
            .is_some_and(|inbox| inbox.cancel(|invitation, _| invitation.session_id == session))
    }

    pub(crate) fn end_session(&self, session: u64) {
        let mut state = self.0.lock();
        for user in state.invited.remove(&session).unwrap_or_default() {
            state
                .inboxes
                .get_mut(&user)
                .map(|inbox| inbox.cancel(|invitation, _| invitation.session_id == session));
        }
    }

    /// Forgets what has expired, and who has gone.
    pub(crate) fn sweep(&self, now: Time) {
        let State { inboxes, invited, .. } = &mut *self.0.lock();
        inboxes.retain(|_, inbox| {
            inbox.cancel(|_, until| until <= now);
            inbox.watchers.retain(|watcher| !watcher.0.is_closed());
            !(inbox.watchers.is_empty() && inbox.standing.is_empty())
        });
        invited.retain(|&session, users| {
            users.retain(|user| inboxes.get(user).is_some_and(|inbox| inbox.holds(session)));
            !users.is_empty()
        });
    }
}
