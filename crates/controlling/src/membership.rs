//! Changing who and what is in a session: plan, reserve ports, store, commit. A failure before the commit changes
//! nothing.

use std::net::IpAddr;

use talkburst_api::v1;
use talkburst_machines::controlling::{
    EMCS, Join, LeaveReason, ParticipantRecord, Plan, RECORDER, Refusal, Role, Session, SessionKind,
    SessionRecord,
};
use talkburst_machines::relay::Command;
use talkburst_machines::{ParticipantId, Time};
use talkburst_wire::sdp::StreamId;
use tonic::{Code, Status};

use crate::calls::check_override;
use crate::owned::{Owned, store_status};
use crate::registry::no_such_session;
use crate::view;

/// Names a participant: a user and, unless they are 0, the ids of its stay, its session and its trunk.
pub(crate) struct Stay {
    pub(crate) user: String,
    pub(crate) participant_id: u32,
    pub(crate) session_id: u64,
    pub(crate) trunk: u64,
}

impl Stay {
    fn find(&self, session: &Session) -> Option<ParticipantRecord> {
        let found = session.find(&self.user).filter(|found| [0, found.id.0].contains(&self.participant_id));
        let found = found.filter(|found| self.trunk == 0 || found.trunk == Some(self.trunk));
        found.filter(|_| [0, session.record().id.0].contains(&self.session_id)).cloned()
    }
}

impl Owned {
    pub(crate) async fn join(
        &self,
        mut join: Join,
        invite: Vec<String>,
        details: v1::InvitationDetails,
    ) -> Result<v1::Negotiation, Status> {
        if !join.poc_box {
            self.summon_recorder().await;
        }
        let _changing = self.changing.lock().await;
        if self.read(|session| session.record().relay.is_none()) {
            self.move_on().await?;
        }
        // Read under the lock, so that an edit of the directory either precedes this join or finds its participant.
        let (directory, invitations) = (&self.shared.directory, &self.shared.invitations);
        if !join.crisis {
            join.rights = self.rights(&join.user, join.confined)?;
        }
        if join.poc_box {
            self.check_poc_box(&join)?;
        }
        if details.override_manual {
            check_override(&join.user, &join.rights)?;
        }
        let present = self.read(|session| session.find(&join.user).cloned());
        join.nick_name = join.nick_name.or_else(|| directory.nick_name(&self.lease.name, &join.user));
        join.returns = present.is_some() || invitations.stands(self.lease.id.0, &join.user);
        let is_pair = self.read(|session| session.record().settings.kind == SessionKind::OneToOne);
        if is_pair && !join.returns && join.is_user() && invitations.any_stands(self.lease.id.0) {
            return Err(Status::permission_denied(format!(
                "{:?} is a call to another user",
                self.lease.name
            )));
        }
        match present {
            Some(present) if join.repeats(&present) => return self.answer(present.id).await,
            Some(present) => {
                self.invitees(&join, invite.clone())?;
                self.check_replacement(&join).await?;
                self.depart(&present, LeaveReason::Replaced).await?;
            }
            None => {}
        }
        let (user, named, invitees) = (join.user.clone(), !invite.is_empty(), self.invitees(&join, invite)?);
        let unreachable;
        (join.invited, unreachable) = self.reach(&invitees, join.crisis || details.override_manual);
        let id =
            self.admit(self.read(|session| session.plan_join(join, Time::now())).map_err(refused)?).await?;
        invitations.settle(self.lease.id.0, &user);
        if !invitees.is_empty() {
            self.send_invitations(invitees, named, &user, details);
        }
        if user == RECORDER {
            self.summons.answered();
        }
        Ok(v1::Negotiation { unreachable: self.discreet(unreachable, &user), ..self.answer(id).await? })
    }

    /// A user's token opens a session of no group only to one who has made it, is invited to it, or is in it.
    pub(crate) fn check_belonging(&self, user: &str) -> Result<(), Status> {
        let is_own =
            self.creator.as_deref() == Some(user) || self.read(|session| session.find(user).is_some());
        if is_own || self.shared.invitations.stands(self.lease.id.0, user) {
            return Ok(());
        }
        Err(Status::permission_denied(format!(
            "{:?} is no group of {user}'s, and has not invited it",
            self.lease.name
        )))
    }

    /// A bad offer must not cost a user its present stay, so the relay sees its addresses first.
    async fn check_replacement(&self, join: &Join) -> Result<(), Status> {
        let plan = self.read(|session| session.plan_join(join.clone(), Time::now())).map_err(refused)?;
        let reserved = self.ask_relay(vec![plan.reserve()]).await;
        self.drive(|session, _| session.abandon(&plan));
        // The present stay's ports will be free.
        reserved
            .map(drop)
            .or_else(|status| if status.code() == Code::ResourceExhausted { Ok(()) } else { Err(status) })
    }

    pub(crate) async fn update(
        &self,
        stay: Stay,
        offer: String,
        trunk: Option<u64>,
        (confined, origin): (bool, Option<IpAddr>),
    ) -> Result<v1::Negotiation, Status> {
        let _changing = self.changing.lock().await;
        let present = self.read(|session| stay.find(session)).ok_or_else(|| self.not_here(&stay.user))?;
        // Such a stay, like that of its PoC Box, may have rights that the user lacks.
        if confined && !present.confined {
            return Err(Status::permission_denied(format!(
                "{} did not join with its own token; join anew",
                stay.user
            )));
        }
        if (&present.offer, present.trunk, present.origin) != (&offer, trunk, origin) {
            let mut plan =
                self.read(|session| session.plan_update(&present, offer, trunk)).map_err(refused)?;
            plan.participant.origin = origin;
            self.admit(plan).await?;
        }
        self.answer(present.id).await
    }

    /// Returns whether the participant was there.
    pub(crate) async fn leave(&self, stay: Stay, reason: LeaveReason) -> Result<bool, Status> {
        let _changing = self.changing.lock().await;
        let Some(present) = self.read(|session| stay.find(session).filter(|_| !session.is_releasing()))
        else {
            return Ok(false);
        };
        self.depart(&present, reason).await?;
        self.let_relay_catch_up().await;
        Ok(true)
    }

    pub(crate) async fn transfer(&self, role: Role, user: &str) -> Result<(), Status> {
        let _changing = self.changing.lock().await;
        let record = self.read(|session| session.find(user).map(|to| session.plan_transfer(role, to)));
        self.change_record(record.ok_or_else(|| self.not_here(user))?.map_err(refused)?).await.map(drop)
    }

    /// Returns whether the session had the stream.
    pub(crate) async fn remove_stream(&self, stream: StreamId) -> Result<bool, Status> {
        let _changing = self.changing.lock().await;
        self.change_record(self.read(|session| session.plan_removal(stream)).map_err(refused)?).await
    }

    /// Brings these users, or everyone, into line with the directory.
    pub(crate) async fn apply_directory(&self, users: Option<&[String]>) -> Result<(), Status> {
        let _changing = self.changing.lock().await;
        let concerned: Vec<ParticipantRecord> = self.read(|session| match users {
            Some(users) if users.len() < session.participants().len() => {
                users.iter().filter_map(|user| session.find(user)).cloned().collect()
            }
            _ => session.participants().values().cloned().collect(),
        });
        for participant in
            concerned.iter().filter(|participant| !participant.crisis && participant.user != EMCS)
        {
            match self.rights(&participant.user, participant.confined) {
                _ if self.read(Session::is_releasing) => break,
                Ok(rights) if rights == participant.rights => {}
                Ok(rights) => {
                    self.commit(self.read(|session| session.plan_rights(participant, rights))).await?
                }
                Err(_) => self.depart(participant, LeaveReason::Requested).await?,
            }
        }
        Ok(())
    }

    /// Removes each participant whose legs the relay will not take, as after a change of its ports.
    pub(crate) async fn remove_displaced(&self) -> Result<(), Status> {
        let _changing = self.changing.lock().await;
        for participant in self.read(|session| session.participants().values().cloned().collect::<Vec<_>>()) {
            let set = Command::Set(self.read(|session| session.party(&participant)));
            match self.ask_relay(vec![set]).await {
                Err(status) if status.code() != Code::Unavailable => {
                    tracing::warn!(
                        session = self.lease.name,
                        "removing {}: the relay no longer has its port",
                        participant.user
                    );
                    self.depart(&participant, LeaveReason::Unreachable).await?;
                }
                result => drop(result?),
            }
        }
        Ok(())
    }

    async fn change_record(&self, record: SessionRecord) -> Result<bool, Status> {
        self.still_open()?;
        let differs = self.read(|session| *session.record() != record);
        if differs {
            self.write(|| self.shared.store.write_record(&self.lease, &record))
                .await
                .map_err(store_status)?;
            self.drive(|session, now| session.commit_record(record, now));
            self.let_relay_catch_up().await;
        }
        Ok(differs)
    }

    async fn depart(&self, participant: &ParticipantRecord, reason: LeaveReason) -> Result<(), Status> {
        self.commit(self.read(|session| session.plan_leave(participant, reason))).await
    }

    async fn admit(&self, mut plan: Plan) -> Result<ParticipantId, Status> {
        self.prepare(&mut plan).await?;
        let id = plan.participant.id;
        self.drive(|session, now| session.commit(plan, now));
        Ok(id)
    }

    /// Reserves a plan's ports and stores it, with `changing` held.
    pub(crate) async fn prepare(&self, plan: &mut Plan) -> Result<(), Status> {
        let prepared = async {
            self.still_open()?;
            plan.assign(&self.ask_relay(vec![plan.reserve()]).await?.ports);
            self.store(plan).await
        };
        prepared.await.inspect_err(|_| self.drive(|session, _| session.abandon(plan)))
    }

    async fn store(&self, plan: &Plan) -> Result<(), Status> {
        self.still_open()?;
        self.write(|| self.shared.store.write_plan(&self.lease, plan)).await.map_err(store_status)
    }

    async fn commit(&self, plan: Plan) -> Result<(), Status> {
        self.store(&plan).await?;
        self.drive(|session, now| session.commit(plan, now));
        Ok(())
    }

    /// With the relay away there is nothing to wait for: the rebuild will have the change.
    pub(crate) async fn let_relay_catch_up(&self) {
        drop(self.ask_relay(Vec::new()).await);
    }

    /// Waits for the relay to catch up, so that the client's first packet finds its leg.
    async fn answer(&self, id: ParticipantId) -> Result<v1::Negotiation, Status> {
        let caught_up = self.ask_relay(vec![Command::Keys(id)]).await;
        self.still_open()?;
        let (keys, link) = (caught_up?.keys, self.link()?);
        self.read(|session| {
            let participant =
                session.participants().get(&id).ok_or_else(|| Status::aborted("the user has left"))?;
            Ok(v1::Negotiation {
                answer: self.shared.answer(session, participant, &link, keys),
                streams: view::streams(session),
                session_id: self.lease.id.0,
                participant_id: id.0,
                settings: Some((&session.record().settings).into()),
                ringing: session.record().is_ringing(),
                unreachable: Vec::new(),
                unconfirmed: session.is_unconfirmed(),
                trunk: participant.trunk.map(|_| {
                    let own = self.shared.directory.user(&participant.user).and_then(|user| user.qoe);
                    v1::negotiation::Trunk {
                        optimised: session.record().is_optimised(),
                        qoe: v1::QoeProfile::from(own.unwrap_or(session.record().settings.qoe)).into(),
                        session: Some(view::session(session, [])),
                    }
                }),
            })
        })
    }

    pub(crate) fn still_open(&self) -> Result<(), Status> {
        if self.read(Session::is_releasing) { Err(no_such_session(&self.lease.name)) } else { Ok(()) }
    }

    pub(crate) fn not_here(&self, user: &str) -> Status {
        Status::not_found(format!("{user} is not in session {:?}", self.lease.name))
    }
}

pub(crate) fn refused(refusal: Refusal) -> Status {
    let message = refusal.to_string();
    match refusal {
        Refusal::Sdp(_) | Refusal::NoMedia => Status::invalid_argument(message),
        Refusal::Codec(_) | Refusal::Impossible(_) => Status::failed_precondition(message),
        Refusal::Full(_) => Status::resource_exhausted(message),
        Refusal::NotAllowed(..) => Status::permission_denied(message),
    }
}
