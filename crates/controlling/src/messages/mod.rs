//! Discrete Media: the MSRP connections and the spools around a session's [`Distributor`].

mod connection;
mod incoming;
mod reference;
mod spool;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use talkburst_machines::controlling::Session;
use talkburst_machines::controlling::distribution::Distributor;
use talkburst_machines::{ParticipantId, Time};
use talkburst_wire::sdp::StreamId;
use tokio::sync::Notify;
use tokio_util::sync::{CancellationToken, DropGuard};

pub(crate) use connection::serve;
pub(crate) use spool::Spools;

use spool::Spool;

/// One session's messages.
pub(crate) struct Mail {
    pub(crate) distributor: Distributor<Arc<Spool>>,
    /// Dropping one ends its participant's use of the connection.
    links: HashMap<ParticipantId, (Arc<Link>, DropGuard)>,
}

/// One participant on one connection.
#[derive(Default)]
struct Link {
    wake: Notify,
    ended: CancellationToken,
}

impl Mail {
    pub(crate) fn new(session: &Session, timeout: Duration) -> Self {
        Self {
            distributor: Distributor::new(session, timeout, rand::random(), Time::now()),
            links: HashMap::new(),
        }
    }

    pub(crate) fn follow(&mut self, session: &Session, id: ParticipantId, now: Time) {
        self.distributor.follow(session, id, now);
        if !self.distributor.serves(id) {
            self.links.remove(&id);
        }
    }

    /// The message stream may have been taken from those who do not follow.
    pub(crate) fn follow_all(&mut self, session: &Session, now: Time) {
        let is_gone = !session.record().streams.contains_key(&StreamId::MESSAGE);
        for participant in session.participants().values().filter(|participant| !participant.follows) {
            if is_gone == self.distributor.serves(participant.id) {
                self.follow(session, participant.id, now);
            }
        }
    }

    pub(crate) fn wake(&mut self) {
        let woken = self.distributor.take_woken();
        woken.iter().filter_map(|id| self.links.get(id)).for_each(|link| link.0.wake.notify_one());
    }

    pub(crate) fn close(&mut self) {
        self.links.clear();
    }
}
