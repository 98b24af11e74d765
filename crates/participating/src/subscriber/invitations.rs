//! Calls to a user who has Pre-established Sessions (6.3.3B.3, 6.3.6.2.2).

use futures_util::StreamExt;
use talkburst_api::v1::{self, AnswerMode, invitation_event::Kind, pre_established_event};
use talkburst_machines::{ParticipantId, Time, Timers};
use talkburst_service::grpc::Replies;
use talkburst_wire::sdp::StreamId;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Request, Status};

use super::{Event, RETRY_INTERVAL, Subscriber, connect};
use crate::upstream::Controlling;

#[derive(Default)]
pub(super) struct Inbox {
    /// The stream from the Controlling Function, and whether it promises an automatic answer.
    watching: Option<(bool, AbortOnDropHandle<()>)>,
    /// As many as the Controlling Function lets stand.
    standing: Vec<(v1::Invitation, Progress)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    New,
    /// The user is being asked.
    Ringing,
    /// It was connected or turned down.
    Handled,
}

impl Inbox {
    pub(super) fn find(&self, name: &str, session_id: u64) -> Option<&v1::Invitation> {
        let mut invitations = self.standing.iter().map(|standing| &standing.0);
        invitations
            .find(|invitation| invitation.name == name && [0, invitation.session_id].contains(&session_id))
    }

    /// For a client that has only now begun to watch.
    pub(super) fn ring_again(&mut self) {
        self.standing
            .iter_mut()
            .filter(|standing| standing.1 == Progress::Ringing)
            .for_each(|standing| standing.1 = Progress::New);
    }
}

async fn follow(
    controlling: Controlling,
    request: v1::WatchInvitationsRequest,
    mut stream: Option<Replies<v1::InvitationEvent>>,
    events: mpsc::Sender<Event>,
) {
    loop {
        while let Some(open) = &mut stream
            && let Some(Ok(event)) = open.next().await
        {
            if let Some(kind) = event.kind {
                drop(events.send(Event::Invitation(kind.into())).await);
            }
        }
        drop(stream);
        tokio::time::sleep(RETRY_INTERVAL).await;
        stream = controlling.invitations(Request::new(request.clone())).await.ok();
    }
}

impl Subscriber {
    /// Keeps the user as reachable as its Pre-established Sessions make it.
    pub(super) async fn watch_invitations(&mut self) -> Result<(), Status> {
        let modes = self.standings().map(|(_, standing)| standing.request.answer_mode());
        let wanted =
            modes.filter(|&mode| mode != AnswerMode::None).map(|mode| mode != AnswerMode::Manual).max();
        if wanted == self.inbox.watching.as_ref().map(|watching| watching.0) {
            return Ok(());
        }
        self.inbox = Inbox::default();
        let Some(automatic) = wanted else { return Ok(()) };
        let request = v1::WatchInvitationsRequest { user: self.user.clone(), automatic, poc_box: false };
        let controlling = self.exchange.hub.controlling.clone();
        let stream = controlling.invitations(Request::new(request.clone())).await;
        let outcome = stream.as_ref().map(drop).map_err(Status::clone);
        let task = tokio::spawn(follow(controlling, request, stream.ok(), self.events.clone()));
        self.inbox.watching = Some((automatic, AbortOnDropHandle::new(task)));
        outcome
    }

    pub(super) fn handle_invitation_event(&mut self, event: Kind) {
        match event {
            // A new stream repeats those that still stand.
            Kind::Ready(_) => self.inbox.standing.clear(),
            Kind::Invitation(invitation) => {
                let is_offered =
                    self.standings().any(|(_, standing)| standing.offered.as_ref() == Some(&invitation));
                self.inbox.standing.retain(|standing| standing.0.session_id != invitation.session_id);
                self.inbox
                    .standing
                    .push((invitation, if is_offered { Progress::Handled } else { Progress::New }));
            }
            Kind::Cancelled(invitation) => {
                let is_it = |other: &v1::Invitation| other.session_id == invitation.session_id;
                let was_ringing = self
                    .inbox
                    .standing
                    .extract_if(.., |standing| is_it(&standing.0))
                    .any(|standing| standing.1 == Progress::Ringing);
                for id in self.standings().map(|(line, _)| line.id).collect::<Vec<_>>() {
                    let Ok(standing) = self.standing(id) else { continue };
                    if standing.offered.as_ref().is_some_and(is_it) {
                        self.end_stay(id, "the call was cancelled");
                    } else if was_ringing && standing.request.answer_mode() == AnswerMode::Manual {
                        standing.notify(pre_established_event::Kind::Cancelled(invitation.clone()));
                    }
                }
            }
        }
    }

    pub(super) async fn answer_invitations(&mut self) {
        drop(self.watch_invitations().await);
        for index in 0..self.inbox.standing.len() {
            if let (invitation, Progress::New) = &self.inbox.standing[index] {
                self.inbox.standing[index].1 = self.answer(invitation.clone()).await;
            }
        }
    }

    async fn answer(&mut self, invitation: v1::Invitation) -> Progress {
        let asks = |mode| mode == AnswerMode::Manual && !invitation.override_manual;
        let answering =
            || self.standings().filter(|(_, standing)| standing.request.answer_mode() != AnswerMode::None);
        let is_any_watched = answering().any(|(_, standing)| !standing.is_abandoned());
        let automatic = || {
            answering().filter(|(_, standing)| {
                !(asks(standing.request.answer_mode()) || is_any_watched && standing.is_abandoned())
            })
        };
        let free = automatic().filter(|(_, standing)| standing.machine.is_free());
        let chosen = free.max_by_key(|(_, standing)| standing.machine.last_heard()).map(|(line, _)| line.id);
        let manual: Vec<_> = self
            .standings()
            .filter(|(_, standing)| standing.request.answer_mode() == AnswerMode::Manual)
            .collect();
        match chosen {
            Some(id) => {
                if self.take_call(id, &invitation).await.is_ok() {
                    return Progress::Handled;
                }
                self.part(id);
                self.standing(id).into_iter().for_each(|standing| standing.machine.left());
            }
            // One is about to be free.
            None if automatic().any(|(_, standing)| !standing.machine.is_in_use()) => return Progress::New,
            None if !manual.is_empty() => {
                manual.iter().for_each(|(_, standing)| {
                    standing.notify(pre_established_event::Kind::Invitation(invitation.clone()))
                });
                return Progress::Ringing;
            }
            None => {}
        }
        self.decline(&invitation, true).await;
        Progress::Handled
    }

    /// A client that is known to be awake is joined at once, and any other when it has acknowledged Connect.
    async fn take_call(&mut self, id: ParticipantId, invitation: &v1::Invitation) -> Result<(), Status> {
        self.check_limit(&invitation.name)?;
        let streams = self.streams_for(id, Some(invitation))?;
        if !streams.contains(&StreamId::SPEECH) {
            return Err(Status::failed_precondition("the client lacks the call's codec"));
        }
        let layout = &self.line(id)?.layout;
        // Only the answer says whether it moderates.
        let (may_moderate, connect) = (
            layout.parameters().is_some_and(|offered| offered.moderator),
            connect::message(invitation, layout, &streams, None),
        );
        let (request, standing) = (self.acceptance(id, invitation)?, self.standing(id)?);
        // A join would settle the invitation, and leave the PoC Box none to take up.
        if (standing.is_awake() && !invitation.has_poc_box) || may_moderate {
            standing.machine.reserve();
            return self.call(id, request, Some(invitation.clone()), None).await.map(drop);
        }
        standing.offered = Some(invitation.clone());
        standing.machine.connect(connect, Timers::default(), Time::now());
        self.drive(id).await;
        Ok(())
    }

    fn acceptance(
        &mut self,
        id: ParticipantId,
        invitation: &v1::Invitation,
    ) -> Result<v1::JoinSessionRequest, Status> {
        self.standing_request(
            id,
            v1::JoinSessionRequest {
                name: invitation.name.clone(),
                session_id: invitation.session_id,
                ..Default::default()
            },
        )
    }

    /// The client has acknowledged a Connect (6.3.6.3.6).
    pub(super) async fn accept_offered(&mut self, id: ParticipantId) {
        let Some(invitation) = self.standing(id).ok().and_then(|standing| standing.offered.take()) else {
            return;
        };
        let joined = async {
            let (streams, request) =
                (self.streams_for(id, Some(&invitation))?, self.acceptance(id, &invitation)?);
            self.begin_stay(id, request)?;
            let joined = self.enter(id, &streams).await?;
            self.link_own(id, joined).await
        };
        if let Err(status) = joined.await {
            self.refuse(id, &status);
            self.decline(&invitation, true).await;
        }
    }

    /// If this fails, the invitation runs out by itself.
    pub(super) async fn decline(&self, invitation: &v1::Invitation, busy: bool) {
        let request =
            v1::DeclineInvitationRequest { name: invitation.name.clone(), user: self.user.clone(), busy };
        drop(self.exchange.hub.controlling.ask(request).await);
    }
}
