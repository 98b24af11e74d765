//! Joining, renegotiating and leaving: plan, reserve ports, store, commit. A failure before the commit changes nothing.

use talkburst_api::v1;
use talkburst_machines::controlling::{Join, LeaveReason, ParticipantRecord, Plan, Refusal, Session};
use talkburst_machines::{ParticipantId, Time};
use tonic::Status;

use crate::owned::{Owned, store_status};
use crate::registry::no_such_session;

/// Names a participant: a user and, unless they are 0, the ids of its stay and its session.
pub(crate) struct Stay {
    pub(crate) user: String,
    pub(crate) participant_id: u32,
    pub(crate) session_id: u64,
}

impl Stay {
    fn find(&self, session: &Session) -> Option<ParticipantRecord> {
        let found = session.find(&self.user).filter(|found| [0, found.id.0].contains(&self.participant_id));
        found.filter(|_| [0, session.record().id.0].contains(&self.session_id)).cloned()
    }
}

impl Owned {
    pub(crate) async fn join(&self, join: Join) -> Result<v1::Negotiation, Status> {
        let _changing = self.changing.lock().await;
        let plan = || self.read(|session| session.plan_join(join.clone(), Time::now())).map_err(refused);
        match self.read(|session| session.find(&join.user).cloned()) {
            Some(present) if join.repeats(&present) => return self.answer(present.id).await,
            Some(present) => {
                // A bad offer must not cost the user its present stay.
                plan()?;
                self.link.media_ip()?;
                self.depart(&present, LeaveReason::Replaced).await?;
            }
            None => {}
        }
        self.admit(plan()?).await
    }

    pub(crate) async fn update(&self, stay: Stay, offer: String) -> Result<v1::Negotiation, Status> {
        let _changing = self.changing.lock().await;
        let present = (self.read(|session| stay.find(session))).ok_or_else(|| {
            Status::not_found(format!("{} is not in session {:?}", stay.user, self.lease.name))
        })?;
        if present.offer == offer {
            return self.answer(present.id).await;
        }
        self.admit(self.read(|session| session.plan_update(&present, offer)).map_err(refused)?).await
    }

    /// Returns whether the participant was there.
    pub(crate) async fn leave(&self, stay: Stay, reason: LeaveReason) -> Result<bool, Status> {
        let _changing = self.changing.lock().await;
        let Some(present) = self.read(|session| stay.find(session).filter(|_| !session.is_releasing()))
        else {
            return Ok(false);
        };
        self.depart(&present, reason).await?;
        // With the relay away there is nothing to wait for: the rebuild leaves the participant out.
        drop(self.link.call(&self.lease, Vec::new()).await);
        Ok(true)
    }

    async fn depart(&self, participant: &ParticipantRecord, reason: LeaveReason) -> Result<(), Status> {
        let plan = self.read(|session| session.plan_leave(participant, reason));
        self.store_plan(&plan).await?;
        self.drive(|session, now| session.commit(plan, now));
        Ok(())
    }

    async fn admit(&self, mut plan: Plan) -> Result<v1::Negotiation, Status> {
        let prepared = async {
            self.still_open()?;
            plan.assign(&self.link.call(&self.lease, vec![plan.reserve()]).await?.ports);
            self.store_plan(&plan).await
        };
        if let Err(status) = prepared.await {
            self.drive(|session, _| session.abandon(&plan));
            return Err(status);
        }
        let id = plan.participant.id;
        self.drive(|session, now| session.commit(plan, now));
        self.answer(id).await
    }

    async fn store_plan(&self, plan: &Plan) -> Result<(), Status> {
        self.still_open()?;
        self.write(|| self.store.write_plan(&self.lease, plan)).await.map_err(store_status)
    }

    /// Waits for the relay to catch up, so that the client's first packet finds its leg.
    async fn answer(&self, id: ParticipantId) -> Result<v1::Negotiation, Status> {
        let caught_up = self.link.call(&self.lease, Vec::new()).await;
        self.still_open()?;
        let media_ip = caught_up.and_then(|_| self.link.media_ip())?;
        self.read(|session| {
            let participant =
                session.participants().get(&id).ok_or_else(|| Status::aborted("the user has left"))?;
            Ok(v1::Negotiation {
                answer: session.answer(participant, media_ip),
                session_id: self.lease.id.0,
                participant_id: id.0,
                settings: Some((&session.record().settings).into()),
            })
        })
    }

    fn still_open(&self) -> Result<(), Status> {
        if self.read(Session::is_releasing) { Err(no_such_session(&self.lease.name)) } else { Ok(()) }
    }
}

fn refused(refusal: Refusal) -> Status {
    let message = refusal.to_string();
    match refusal {
        Refusal::Sdp(_) | Refusal::NoMedia => Status::invalid_argument(message),
        Refusal::Codec(_) => Status::failed_precondition(message),
        Refusal::Full(_) => Status::resource_exhausted(message),
    }
}
