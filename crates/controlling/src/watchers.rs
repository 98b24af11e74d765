//! Those who watch a session. A slow one is ended, and never holds up the floor.

use std::collections::{HashMap, VecDeque};

use futures_channel::mpsc;
use futures_util::{Stream, TryStreamExt};
use parking_lot::Mutex;
use talkburst_api::to_timestamp;
use talkburst_api::v1::{SessionEvent, session_event::Kind};
use talkburst_machines::Time;
use talkburst_machines::controlling::{ReleaseReason, Session};
use tonic::Status;

use crate::registry::no_such_session;
use crate::view;

/// How many events one watcher may be behind.
const BACKLOG: usize = 4096;
/// The most watchers of a whole session, and of one participant.
const MAX_WATCHERS: [usize; 2] = [256, 4];
/// The key of those who watch the whole session.
const EVERYONE: u32 = 0;

/// How many ended sessions are remembered.
const MAX_ENDINGS: usize = 1024;

/// Bounded by `deliver`. Each client has one, and tokio's channel takes 1 kB while it is empty.
type Watcher = mpsc::UnboundedSender<Result<Box<SessionEvent>, Status>>;

/// By participant, so that an event costs nothing for the clients that it does not concern.
#[derive(Default)]
pub(crate) struct Watchers(HashMap<u32, Vec<Watcher>>);

impl Watchers {
    pub(crate) fn add(
        &mut self,
        session: &Session,
        participant: u32,
    ) -> Result<impl Stream<Item = Result<SessionEvent, Status>> + use<>, Status> {
        if session.is_releasing() {
            return Err(no_such_session(&session.record().name));
        }
        let snapshot = match participant {
            EVERYONE => view::session(session, session.participants().values()),
            id => {
                let found = session.participants().get(&talkburst_machines::ParticipantId(id));
                view::session(
                    session,
                    [found.ok_or_else(|| Status::not_found("there is no such participant"))?],
                )
            }
        };
        let (watchers, max) =
            (self.0.entry(participant).or_default(), MAX_WATCHERS[usize::from(participant != EVERYONE)]);
        watchers.retain(|watcher| !watcher.is_closed());
        if watchers.len() >= max {
            return Err(Status::resource_exhausted(format!("there are {max} watchers already")));
        }
        let (watcher, events) = mpsc::unbounded();
        deliver(&watcher, &Kind::Snapshot(snapshot), Time::now());
        watchers.push(watcher);
        Ok(events.map_ok(|event| *event))
    }

    pub(crate) fn publish(&mut self, event: Option<Kind>, now: Time) {
        let Some(event) = event else { return };
        let concerns = match &event {
            Kind::Joined(participant) | Kind::Updated(participant) => Some(participant.id),
            Kind::Left(left) => Some(left.participant_id),
            Kind::Floor(floor) => Some(floor.participant_id),
            Kind::Invited(_) | Kind::Declined(_) | Kind::Moved(_) | Kind::Renegotiated(_) => Some(EVERYONE),
            Kind::Snapshot(_)
            | Kind::StreamsChanged(_)
            | Kind::Released(_)
            | Kind::Answered(_)
            | Kind::Retrieval(_)
            | Kind::RoleChanged(_) => None,
        };
        let tell = |watchers: &mut Vec<Watcher>| watchers.retain(|watcher| deliver(watcher, &event, now));
        match concerns {
            None => self.0.values_mut().for_each(tell),
            Some(EVERYONE) => self.0.get_mut(&EVERYONE).into_iter().for_each(tell),
            Some(id) => self.0.get_disjoint_mut([&EVERYONE, &id]).into_iter().flatten().for_each(tell),
        }
        match event {
            Kind::Left(left) => drop(self.0.remove(&left.participant_id)),
            Kind::Released(_) => self.0.clear(),
            _ => {}
        }
    }

    /// For one participant's watchers alone.
    pub(crate) fn tell(&mut self, participant: u32, event: &Kind) {
        self.0
            .get_mut(&participant)
            .into_iter()
            .for_each(|watchers| watchers.retain(|watcher| deliver(watcher, event, Time::now())));
    }

    /// Ends every stream with an error.
    pub(crate) fn fail(&mut self, status: &Status) {
        self.0
            .drain()
            .flat_map(|entry| entry.1)
            .for_each(|watcher| drop(watcher.unbounded_send(Err(status.clone()))));
    }
}

/// Returns whether the watcher stays.
fn deliver(watcher: &Watcher, event: &Kind, now: Time) -> bool {
    if watcher.len() >= BACKLOG {
        let status = Status::resource_exhausted(format!("the watcher is {BACKLOG} events behind"));
        drop(watcher.unbounded_send(Err(status)));
        return false;
    }
    watcher
        .unbounded_send(Ok(SessionEvent { time: Some(to_timestamp(now)), kind: Some(event.clone()) }.into()))
        .is_ok()
}

/// Why the latest sessions ended, for a caller whose call was declined before it could start to watch.
#[derive(Default)]
pub(crate) struct Endings(Mutex<VecDeque<(u64, ReleaseReason, Time)>>);

impl Endings {
    pub(crate) fn note(&self, session: u64, reason: ReleaseReason, now: Time) {
        let mut endings = self.0.lock();
        endings.truncate(MAX_ENDINGS - 1);
        endings.push_front((session, reason, now));
    }

    pub(crate) fn find(&self, session: u64) -> Option<SessionEvent> {
        let &(_, reason, time) = self.0.lock().iter().find(|ending| ending.0 == session)?;
        Some(SessionEvent { time: Some(to_timestamp(time)), kind: Some(view::released(reason)) })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;

    use super::*;

    #[tokio::test]
    async fn a_watcher_that_falls_behind_gets_its_backlog_and_then_an_error() {
        let (watcher, events) = mpsc::unbounded();
        let mut watchers = Watchers(HashMap::from([(EVERYONE, vec![watcher])]));
        for _ in 0..2 * BACKLOG {
            watchers.publish(Some(Kind::Answered(Default::default())), Time::now());
        }
        assert!(watchers.0[&EVERYONE].is_empty());
        let mut events: Vec<_> = events.collect().await;
        assert_eq!(events.pop().unwrap().unwrap_err().code(), tonic::Code::ResourceExhausted);
        assert_eq!(events.iter().flatten().count(), BACKLOG);
    }
}
