//! Inviting users to a session, and their refusals.

use std::time::Duration;

use talkburst_api::{check, v1};
use talkburst_machines::Time;
use talkburst_machines::controlling::{Invited, Join, ReleaseReason, Rights, Role, Session, SessionKind};
use talkburst_wire::mbcp::Priority;
use tonic::Status;

use crate::owned::Owned;
use crate::view;

const MAX_INVITED: usize = 20_000;
/// The most invitations that a user's token may bring a session to, unless only a group's members can be invited.
const MAX_OWN_INVITED: usize = 500;

/// How many of those invited an invitation names.
const MAX_NAMED: usize = 200;

/// Manual Answer Override makes someone's handset speak unasked, so it is not for everyone.
pub(crate) fn check_override(user: &str, rights: &Rights) -> Result<(), Status> {
    if rights.max_priority.is_some_and(|priority| priority < Priority::High) {
        return Err(Status::permission_denied(format!(
            "{user} needs high priority to override manual answer"
        )));
    }
    Ok(())
}

/// What any invitation to a session says.
pub(crate) fn invitation(session: &Session) -> v1::Invitation {
    let record = session.record();
    v1::Invitation {
        name: record.name.clone(),
        session_id: record.id.0,
        r#type: v1::SessionType::from(record.settings.kind).into(),
        streams: view::streams(session),
        as_dispatcher: record.settings.kind == SessionKind::Dispatch
            && record.holder(Role::Dispatcher).is_none(),
        moderated: record.holder(Role::Moderator).is_some(),
        participant_count: session.participants().len() as u32,
        ..Default::default()
    }
}

impl Owned {
    /// Whom a join invites: the users that it names or, if it starts a group's call, the members.
    pub(crate) fn invitees(&self, join: &Join, named: Vec<String>) -> Result<Vec<String>, Status> {
        let (initiates, dispatches) =
            self.read(|session| (session.is_initiated_by(join), session.record().is_dispatched_by(join)));
        if join.confined {
            self.check_own_invitations(&named)?;
        }
        let group = self.shared.directory.group(&self.lease.name).filter(|_| named.is_empty() && initiates);
        self.absent(
            group.map_or(named, |group| group.invitees(&join.user, dispatches, join.crisis)),
            &join.user,
        )
    }

    /// Any address can be made up, and each invitation takes memory.
    fn check_own_invitations(&self, users: &[String]) -> Result<(), Status> {
        if users.is_empty()
            || self.shared.directory.group(&self.lease.name).is_some_and(|group| !group.open)
            || users.len() + self.shared.invitations.unanswered(self.lease.id.0).len() <= MAX_OWN_INVITED
        {
            return Ok(());
        }
        Err(Status::resource_exhausted(format!(
            "a user may have {MAX_OWN_INVITED} invitations to {:?} standing at most",
            self.lease.name
        )))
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

    /// How these users would answer, and which of them are not watching.
    pub(crate) fn reach(&self, users: &[String], override_manual: bool) -> (Invited, Vec<String>) {
        let (invited, unreachable) = self.shared.invitations.reach(users, override_manual);
        let is_boxed = unreachable.iter().any(|user| self.has_poc_box(user));
        (if is_boxed { Invited::Automatic } else { invited }, unreachable)
    }

    /// Returns those who are not watching their invitations.
    pub(crate) async fn invite(
        &self,
        users: Vec<String>,
        inviter: &str,
        details: v1::InvitationDetails,
    ) -> Result<Vec<String>, Status> {
        let _changing = self.changing.lock().await;
        self.still_open()?;
        if !inviter.is_empty() {
            let found = self.read(|session| session.find(inviter).map(|it| (it.rights.clone(), it.confined)));
            let (rights, confined) = found.ok_or_else(|| self.not_here(inviter))?;
            if confined {
                self.check_own_invitations(&users)?;
            }
            if details.override_manual {
                check_override(inviter, &rights)?;
            }
        }
        let users = self.absent(users, inviter)?;
        let (invited, unreachable) = self.reach(&users, false);
        if invited != Invited::Nobody {
            self.send_invitations(users, true, inviter, details);
        }
        Ok(self.discreet(unreachable, inviter))
    }

    /// Those present are never called unreachable, by which a user could tell who a private participant is.
    pub(crate) fn discreet(&self, unreachable: Vec<String>, inviter: &str) -> Vec<String> {
        let would_tell = |session: &talkburst_machines::controlling::Session| {
            let mut others = session.participants().values().filter(|other| other.user != inviter);
            session.find(inviter).is_some_and(|inviter| inviter.confined) && others.any(|other| other.privacy)
        };
        if unreachable.is_empty() || self.read(would_tell) { Vec::new() } else { unreachable }
    }

    /// `named` if the inviter has chosen the users.
    pub(crate) fn send_invitations(
        &self,
        users: Vec<String>,
        named: bool,
        inviter: &str,
        details: v1::InvitationDetails,
    ) {
        // Under the session's lock, so that a release either prevents the invitations or cancels them.
        self.watch(|watchers, session| {
            let (settings, inviter) = (&session.record().settings, session.find(inviter));
            let (address, nick_name) = inviter.map(|inviter| inviter.shown_as()).unwrap_or_default();
            let invitation = v1::Invitation {
                inviter: address,
                inviter_nick_name: nick_name.unwrap_or_default(),
                override_manual: details.override_manual || inviter.is_some_and(|inviter| inviter.crisis),
                invited: users
                    .iter()
                    .take(if named && !details.hide_invited { MAX_NAMED } else { 0 })
                    .cloned()
                    .collect(),
                subgroup: named && settings.kind == SessionKind::Dispatch,
                details: Some(details),
                ..invitation(session)
            };
            if !session.is_releasing() {
                let answer_time = Duration::from_secs(settings.answer_time.into());
                let (boxed, others): (Vec<_>, Vec<_>) =
                    users.iter().cloned().partition(|user| self.has_poc_box(user));
                for (users, has_poc_box) in [(&others, false), (&boxed, true)] {
                    let invitation = v1::Invitation { has_poc_box, ..invitation.clone() };
                    self.shared.invitations.invite(invitation, users, Time::now() + answer_time);
                }
                for user in &boxed {
                    let is_absent = self.shared.invitations.clients(user) == 0;
                    self.call_poc_box(
                        session,
                        user,
                        if is_absent { Duration::ZERO } else { answer_time / 2 },
                    );
                }
                watchers.publish(
                    Some(v1::session_event::Kind::Invited(v1::session_event::Invited { users })),
                    Time::now(),
                );
            }
        });
    }

    /// Returns whether the user was invited.
    pub(crate) async fn decline(&self, user: String, busy: bool) -> bool {
        let _changing = self.changing.lock().await;
        let (invitations, id) = (&self.shared.invitations, self.lease.id.0);
        if busy && invitations.stands(id, &user) {
            if invitations.clients(&user) > 1 {
                return true;
            }
            if self.has_poc_box(&user) {
                self.read(|session| self.call_poc_box(session, &user, Duration::ZERO));
                return true;
            }
        }
        let declined = invitations.settle(id, &user);
        if declined {
            let event = v1::session_event::Kind::Declined(v1::session_event::Declined { user, busy });
            self.watch(|watchers, _| watchers.publish(Some(event), Time::now()));
            if self.read(|session| session.record().is_ringing()) && !invitations.any_stands(id) {
                self.drive(|session, _| {
                    session.release(if busy { ReleaseReason::Busy } else { ReleaseReason::Declined })
                });
            }
        }
        declined
    }
}
