//! A session and its relay: answers that name it, and the move to another when it is drained or gone.

use std::sync::Arc;
use std::time::Duration;

use talkburst_api::v1::session_event::{self, Kind};
use talkburst_machines::controlling::{Addresses, ParticipantRecord, Session};
use talkburst_machines::relay::{Command, Keys};
use talkburst_machines::{ParticipantId, Time};
use talkburst_service::relay::{Eviction, Link};
use talkburst_store::Snapshot;
use tonic::Status;

use crate::owned::{Owned, STORE_RETRY, Shared, store_status};
use crate::watchers::Watchers;

/// How long a draining relay keeps a session for a pause in its talk, and how often that is looked for.
const LULL: (Duration, Duration) = (Duration::from_secs(5), Duration::from_millis(50));

impl Shared {
    pub(crate) fn answer(
        &self,
        session: &Session,
        participant: &ParticipantRecord,
        link: &Link,
        keys: Keys,
    ) -> String {
        let media_ip = if participant.is_internal() { link.media_ip } else { link.advertised_ip };
        let mut listener = self.acceptor.listener(media_ip);
        listener.address =
            self.options.advertise_tcp.filter(|_| !participant.is_internal()).unwrap_or(listener.address);
        session.answer(
            participant,
            &Addresses { media_ip, keys, listener, max_size: self.options.max_message_size },
        )
    }

    /// Tells a participant of its new answer.
    pub(crate) fn renegotiate(
        &self,
        session: &Session,
        watchers: &mut Watchers,
        id: ParticipantId,
        keys: Keys,
    ) {
        let link = self.relays.find(session.record().relay.as_deref());
        if let Some((participant, link)) = session.participants().get(&id).zip(link) {
            let answer = self.answer(session, participant, &link, keys);
            let event = session_event::Renegotiated {
                user: participant.user.clone(),
                answer,
                for_trunk: participant.trunk.is_some(),
            };
            watchers.tell(id.0, &Kind::Renegotiated(event));
        }
    }
}

impl Owned {
    pub(crate) fn link(&self) -> Result<Arc<Link>, Status> {
        self.read(|session| self.shared.relays.get(session.record().relay.as_deref()))
    }

    pub(crate) fn is_on(&self, relay: &str) -> bool {
        self.read(|session| session.record().relay.as_deref() == Some(relay))
    }

    /// Keeps the session in a relay that works.
    pub(crate) async fn follow_relay(&self) {
        loop {
            let relay = self.read(|session| session.record().relay.clone());
            if self.shared.relays.eviction(relay.as_deref()).await == Eviction::Draining {
                let is_talking = |session: &Session| session.floors().any(|floor| floor.1.talker.is_some());
                let lull = async {
                    while self.read(is_talking) && self.link().is_ok() {
                        tokio::time::sleep(LULL.1).await;
                    }
                };
                drop(tokio::time::timeout(LULL.0, lull).await);
            }
            let changing = self.changing.lock().await;
            let is_still_due = self.read(|session| session.record().relay == relay)
                && !self.link().is_ok_and(|link| !link.pulse().draining);
            if is_still_due && let Err(status) = Box::pin(self.move_on()).await {
                drop(changing);
                tracing::debug!(
                    session = self.lease.name,
                    "cannot move to another relay: {}",
                    status.message()
                );
                tokio::time::sleep(STORE_RETRY).await;
            }
        }
    }

    /// Moves to the relay with the least load, with `changing` held. A failure changes nothing.
    pub(crate) async fn move_on(&self) -> Result<(), Status> {
        self.still_open()?;
        let (store, to) = (&self.shared.store, (self.lease.id, self.lease.epoch));
        let new = self.shared.relays.choose(self.read(|session| session.participants().len()))?;
        if self.is_on(&new.name) {
            return Err(Status::unavailable("there is none"));
        }
        // An owner that has been replaced must not open the session in a relay that has never heard of its successor.
        if !store.is_certain() {
            store.settled().await.map_err(store_status)?;
        }
        let mut planned = self.read(|session| session.plan_move(new.name.clone()));
        // A relay that was cut off may still have it from an earlier time, with keys that its clients have forgotten.
        new.send(to, vec![Command::Close]);
        let stored = async {
            planned.assign(&new.call(to, planned.reserve()).await?.ports);
            let snapshot = Snapshot {
                record: planned.record.clone(),
                participants: planned.participants.clone(),
                floors: self.read(Session::floor_states),
            };
            self.write(|| store.restore(&self.lease, &snapshot)).await.map_err(store_status)?;
            self.still_open()
        };
        stored.await.inspect_err(|_| new.send(to, vec![Command::Close]))?;
        let old = self.link();
        self.drive(|session, _| {
            session.commit_move(planned);
            old.iter().for_each(|old| old.send(to, vec![Command::Close]));
            new.send(to, session.rebuild());
        });
        // The floors may have changed, and been stored, between the snapshot and its write.
        self.store_floors_again();
        // The relay reports those whose legs need keys, or must be found again.
        drop(new.call(to, Vec::new()).await);
        self.watch(|watchers, session| {
            watchers
                .publish(Some(Kind::Moved(session_event::Moved { relay: new.name.clone() })), Time::now());
            for participant in session
                .participants()
                .values()
                .filter(|present| session.party(present).protections.is_empty())
            {
                self.shared.renegotiate(session, watchers, participant.id, Keys::new());
            }
        });
        Ok(())
    }
}
