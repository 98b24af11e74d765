//! Moving a session to another relay. Like a change of membership, it is planned, reserved, stored and committed.
//! And moving it to another owner.

use super::{Negotiated, ParticipantRecord, RetrievalEnd, Session, SessionRecord};
use crate::Time;
use crate::relay::{Command, LatestBurst};

/// A session as it will be in another relay.
#[derive(Clone, Debug)]
pub struct Move {
    /// It names that relay.
    pub record: SessionRecord,
    /// In order of joining.
    pub participants: Vec<ParticipantRecord>,
}

impl Move {
    /// Asks the new relay for ports.
    pub fn reserve(&self) -> Vec<Command> {
        let parties =
            self.participants.iter().map(|participant| Negotiated::new(&self.record, participant).party());
        let reservations = parties.map(|mut party| {
            party.legs.iter_mut().for_each(|leg| leg.port = 0);
            Command::Reserve(party)
        });
        [Command::Open { ssrc: self.record.ssrc, qoe: self.record.settings.qoe }]
            .into_iter()
            .chain(reservations)
            .collect()
    }

    /// Takes the relay's reply: a port for each leg, in order.
    pub fn assign(&mut self, ports: &[u16]) {
        let mut ports = ports.iter();
        for participant in &mut self.participants {
            let legs = Negotiated::new(&self.record, participant).party().legs;
            participant.ports.extend(legs.iter().zip(&mut ports).map(|(leg, &port)| (leg.stream, port)));
            participant.version = participant.version.saturating_add(1);
        }
    }
}

impl Session {
    /// Plans a move to the relay of this name.
    pub fn plan_move(&self, relay: String) -> Move {
        Move {
            record: SessionRecord { relay: Some(relay), ..self.record.clone() },
            participants: self.participants.values().cloned().collect(),
        }
    }

    /// Takes the new ports. Talker, queue and timers stay. The new relay needs a [`rebuild`](Self::rebuild) next, and
    /// each participant its [`answer`](Self::answer).
    pub fn commit_move(&mut self, Move { record, participants }: Move) {
        self.record = record;
        self.participants =
            participants.into_iter().map(|participant| (participant.id, participant)).collect();
        self.end_retrieval(RetrievalEnd::Failed("the session has moved to another relay".to_owned()));
    }
}

impl Session {
    /// A grant does not wait for the store, so a former owner may have gone a step further than it has stored. This
    /// takes that step again, by what the relay has seen. Call it before [`rebuild`](Self::rebuild).
    pub fn catch_up(&mut self, bursts: &[LatestBurst], now: Time) {
        for &latest in bursts {
            self.with_floor(latest.floor, now, |floor| floor.catch_up(latest.burst, latest.talker));
        }
        // The relay and the clients have had these.
        self.take_commands();
    }
}
