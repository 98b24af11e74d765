//! Carrying out joins, renegotiations and departures (6.4.2, 6.4.3, 6.4.3A).

use super::{Event, Negotiated, Plan, Session, SessionRecord};
use crate::controlling::floor::Floor;
use crate::controlling::{FloorState, Role};
use crate::relay::Command;
use crate::{ParticipantId, Time};

impl Session {
    /// Frees the ports reserved for a plan that will not be committed.
    pub fn abandon(&mut self, plan: &Plan) {
        let id = plan.participant.id;
        let present = self.participants.get(&id).map(|participant| self.party(participant));
        self.outbox.push(present.map_or(Command::Remove(id), Command::Set));
    }

    /// Carries out a plan.
    pub fn commit(&mut self, plan: Plan, now: Time) {
        let Plan { record, participant, leaves, ends } = plan;
        let (id, user) = (participant.id, participant.user.clone());
        let ringing_ends = self.record.ringing.is_some() && record.ringing.is_none();
        if let Some(reason) = leaves {
            self.outbox.push(Command::Remove(id));
            // Nobody is granted a floor that is about to end.
            if ends.is_none() {
                self.each_floor(now, |floor| floor.leave(id));
            }
            self.participants.remove(&id);
            self.by_user.remove(&user);
            self.event(Event::Left(id, user, reason));
            match ends {
                Some(reason) => self.release(reason),
                None => self.set_record(record, now),
            }
        } else {
            self.set_record(record, now);
            self.by_user.insert(user, id);
            let known = self.participants.insert(id, participant).is_some();
            self.event(if known { Event::Updated(id) } else { Event::Joined(id) });
            if ringing_ends {
                self.event(Event::Answered);
            }
            self.connect(id, !known, now);
        }
        if ringing_ends {
            self.each_floor(now, Floor::end_ringing);
        }
        self.retrieval_follows(id, now);
    }

    /// Carries out a change of the session's streams or roles.
    pub fn commit_record(&mut self, record: SessionRecord, now: Time) {
        let answered = self.record.ringing.is_some() && record.ringing.is_none();
        self.set_record(record, now);
        if answered {
            self.event(Event::Answered);
            self.each_floor(now, Floor::end_ringing);
        }
        self.check_retrieval();
    }

    fn set_record(&mut self, record: SessionRecord, now: Time) {
        let floors = record.floors();
        for &id in self.record.floors().difference(&floors) {
            self.with_floor(id, now, Floor::terminate);
            self.floors.remove(&id);
            self.each_floor(now, Floor::resume_t4);
        }
        for id in floors {
            let floor = self
                .floors
                .entry(id)
                .or_insert_with(|| Floor::new(self.settings.clone(), FloorState::default()));
            floor.kinds = record.kinds(id);
        }
        let before = std::mem::replace(&mut self.record, record);

        let mut affected = Vec::new();
        if before.streams != self.record.streams {
            self.event(Event::StreamsChanged);
            let layout = |record: &SessionRecord, id| {
                record.streams.get(id).map_or((None, None), |stream| (stream.codec.clone(), stream.floor))
            };
            let ids = before.streams.keys().chain(self.record.streams.keys());
            let changed: Vec<_> = ids.filter(|id| layout(&before, id) != layout(&self.record, id)).collect();
            let holders = self
                .participants
                .values()
                .filter(|other| changed.iter().any(|id| other.ports.contains_key(id)));
            affected.extend(holders.map(|holder| holder.id));
        }
        for role in [Role::Dispatcher, Role::Moderator] {
            let (old, new) = (before.holder(role), self.record.holder(role).map(str::to_owned));
            if old != new.as_deref() {
                affected.extend([old, new.as_deref()].into_iter().filter_map(|user| self.by_user.get(user?)));
                self.event(Event::RoleChanged(role, new));
            }
        }
        affected.into_iter().for_each(|id| self.connect(id, false, now));
    }

    /// Gives a participant its legs, and its place on each floor where it has a stream.
    fn connect(&mut self, id: ParticipantId, joins: bool, now: Time) {
        let Some(participant) = self.participants.get(&id) else { return };
        let negotiated = Negotiated::new(&self.record, participant);
        self.outbox.push(Command::Set(negotiated.party()));
        let members: Vec<_> = self.floors.keys().map(|&floor| (floor, negotiated.member(floor))).collect();
        let ringing = self.record.ringing;
        for (floor, member) in members {
            self.with_floor(floor, now, |floor| {
                let Some(mut member) = member else { return floor.leave(id) };
                // Only the set-up can ask for a floor (6.4.2).
                member.parameters.implicit_request.take_if(|_| !joins);
                if let Some(ringing) = ringing.filter(|ringing| joins && ringing.caller == id) {
                    floor.ring(id, ringing.unconfirmed);
                }
                floor.join(id, member, joins && ringing.is_none());
            });
        }
    }
}
