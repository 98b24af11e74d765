//! Inviting users to a session, and their refusals.

use std::time::Duration;

use talkburst_api::{check, v1};
use talkburst_machines::Time;
use talkburst_machines::controlling::{Invited, Join, ReleaseReason, SessionKind};
use tonic::Status;

use crate::owned::Owned;
use crate::view;

const MAX_INVITED: usize = 20_000;

impl Owned {
    /// Whom a join invites: the users that it names or, if it starts a group's call, the members.
    pub(crate) fn invitees(&self, join: &Join, named: Vec<String>) -> Result<Vec<String>, Status> {
        let (initiates, dispatches) =
            self.read(|session| (session.is_initiated_by(join), session.record().is_dispatched_by(join)));
        let group = self.shared.directory.group(&self.lease.name).filter(|_| named.is_empty() && initiates);
        self.absent(
            group.map_or(named, |group| group.invitees(&join.user, dispatches, join.crisis)),
            &join.user,
        )
    }

    /// Checks that users may be invited, and leaves out those who need not be.
    fn absent(&self, mut users: Vec<String>, inviter: &str) -> Result<Vec<String>, Status> {
        users.sort();
        users.dedup();
        let is_pair = self.read(|session| session.record().settings.kind == SessionKind::OneToOne);
        let max = if is_pair { 1 } else { MAX_INVITED };
        if users.iter().any(|user| user == inviter) {
            return Err(Status::invalid_argument(format!("{inviter} cannot invite itself")));
        }
        if users.len() > max {
            return Err(Status::invalid_argument(format!(
                "{} users are invited, and the limit here is {max}",
                users.len()
            )));
        }
        for user in &users {
            check::user(user)?;
            self.shared.directory.rights(&self.lease.name, user)?;
        }
        self.read(|session| users.retain(|user| session.find(user).is_none()));
        Ok(users)
    }

    /// Returns those who are not watching their invitations.
    pub(crate) async fn invite(&self, users: Vec<String>, inviter: &str) -> Result<Vec<String>, Status> {
        let _changing = self.changing.lock().await;
        self.still_open()?;
        if !inviter.is_empty() && self.read(|session| session.find(inviter).is_none()) {
            return Err(self.not_here(inviter));
        }
        let users = self.absent(users, inviter)?;
        let (invited, unreachable) = self.shared.invitations.reach(&users, false);
        if invited != Invited::Nobody {
            self.send_invitations(users, inviter);
        }
        Ok(unreachable)
    }

    pub(crate) fn send_invitations(&self, users: Vec<String>, inviter: &str) {
        // Under the session's lock, so that a release either prevents the invitations or cancels them.
        self.watch(|watchers, session| {
            let (record, inviter) = (session.record(), session.find(inviter));
            let (address, nick_name) = inviter.map(|inviter| inviter.shown_as()).unwrap_or_default();
            let invitation = v1::Invitation {
                name: record.name.clone(),
                session_id: record.id.0,
                r#type: v1::SessionType::from(record.settings.kind).into(),
                inviter: address,
                inviter_nick_name: nick_name.unwrap_or_default(),
                override_manual: inviter.is_some_and(|inviter| inviter.crisis),
                streams: view::streams(session),
            };
            if !session.is_releasing() {
                let until = Time::now() + Duration::from_secs(record.settings.answer_time.into());
                self.shared.invitations.invite(invitation, &users, until);
                watchers.publish(
                    Some(v1::session_event::Kind::Invited(v1::session_event::Invited { users })),
                    Time::now(),
                );
            }
        });
    }

    /// Returns whether the user was invited.
    pub(crate) async fn decline(&self, user: String) -> bool {
        let _changing = self.changing.lock().await;
        let (invitations, id) = (&self.shared.invitations, self.lease.id.0);
        let declined = invitations.settle(id, &user);
        if declined {
            let event = v1::session_event::Kind::Declined(v1::session_event::Declined { user });
            self.watch(|watchers, _| watchers.publish(Some(event), Time::now()));
            if self.read(|session| session.record().is_ringing()) && !invitations.any_stands(id) {
                self.drive(|session, _| session.release(ReleaseReason::Declined));
            }
        }
        declined
    }
}
