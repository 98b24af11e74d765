//! The `Sessions` service.

use std::time::Duration;

use talkburst_api::v1::{self, sessions_server::Sessions};
use talkburst_api::{check, read};
use talkburst_machines::FloorId;
use talkburst_machines::controlling::{EMCS, Join, LeaveReason, RECORDER, Settings};
use talkburst_machines::relay::Command;
use talkburst_service::grpc::{self, Replies};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status};

use super::{Api, Reply, page};
use crate::membership::Stay;
use crate::view;

/// How long a session's details wait for the relay's measurements before they go without.
const MEASURING_TIME: Duration = Duration::from_secs(1);

/// Ending what is already gone is no error, or a retry would fail.
fn unless_gone<T>(found: Result<T, Status>) -> Result<Option<T>, Status> {
    match found {
        Err(status) if status.code() == Code::NotFound => Ok(None),
        found => found.map(Some),
    }
}

fn check_not_emcs(user: &str) -> Result<(), Status> {
    if user == EMCS {
        Err(Status::invalid_argument(format!("{EMCS} is the address of stored media")))
    } else {
        Ok(())
    }
}

#[tonic::async_trait]
impl Sessions for Api {
    type WatchSessionStream = Replies<v1::SessionEvent>;
    type WatchInvitationsStream = Replies<v1::InvitationEvent>;

    async fn describe_server(&self, _: Request<v1::DescribeServerRequest>) -> Reply<v1::Server> {
        let link = self.0.shared.relays.least_loaded()?;
        Ok(Response::new(v1::Server {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            media_ip: link.advertised_ip.to_string(),
            internal_media_ip: if link.media_ip == link.advertised_ip {
                String::new()
            } else {
                link.media_ip.to_string()
            },
            latches: false,
        }))
    }

    async fn create_session(
        &self,
        request: Request<v1::CreateSessionRequest>,
    ) -> Reply<v1::CreateSessionResponse> {
        self.0.locate(&request.get_ref().name).await?;
        let creator = grpc::confinement(&request);
        self.change(request, |registry, request| async move {
            check::name(&request.name)?;
            let mut settings = Settings::try_from(&request.settings.unwrap_or_default())?;
            if let Some(group) = registry.shared.directory.group(&request.name) {
                if ![&Settings::default(), &group.settings].contains(&&settings) {
                    return Err(Status::failed_precondition(format!(
                        "{:?} is a group, which has its own settings",
                        request.name
                    )));
                }
                settings = group.settings.clone();
            }
            let (owned, created) = registry.create(&request.name, settings.clone(), creator.clone()).await?;
            owned.read(|session| match session.record().settings == settings {
                true if creator.is_some() && creator != owned.creator => {
                    Err(Status::already_exists(format!("session {:?} is another's", request.name)))
                }
                true => {
                    let session = Some(view::session(session, []))
                        .map(|shown| if creator.is_some() { view::without_others(shown) } else { shown });
                    Ok(v1::CreateSessionResponse { session, created })
                }
                false => Err(Status::already_exists(format!(
                    "session {:?} exists with other settings",
                    request.name
                ))),
            })
        })
        .await
    }

    async fn list_sessions(
        &self,
        request: Request<v1::ListSessionsRequest>,
    ) -> Reply<v1::ListSessionsResponse> {
        let v1::ListSessionsRequest { page_size, page_token } = request.into_inner();
        let (owned, next_page_token) =
            page(page_size, |count| self.0.page(&page_token, count), |owned| &owned.lease.name);
        let sessions = owned.iter().map(|owned| owned.read(|session| view::session(session, []))).collect();
        Ok(Response::new(v1::ListSessionsResponse { sessions, next_page_token }))
    }

    async fn get_session(&self, request: Request<v1::GetSessionRequest>) -> Reply<v1::Session> {
        self.0.locate(&request.get_ref().name).await?;
        let owned = self.0.find(&request.get_ref().name)?;
        let measured = tokio::time::timeout(MEASURING_TIME, owned.ask_relay(vec![Command::Measure])).await;
        let mut session = owned.read(|session| view::session(session, session.participants().values()));
        measured
            .into_iter()
            .flatten()
            .flat_map(|reply| reply.quality)
            .for_each(|quality| view::add_quality(&mut session, &quality));
        Ok(Response::new(session))
    }

    async fn watch_session(
        &self,
        request: Request<v1::WatchSessionRequest>,
    ) -> Reply<Self::WatchSessionStream> {
        self.0.locate(&request.get_ref().name).await?;
        let user = grpc::confinement(&request);
        let v1::WatchSessionRequest { name, participant_id, session_id } = request.into_inner();
        let watched = self.0.find_exactly(&name, session_id).and_then(|owned| {
            owned.watch(|watchers, session| match &user {
                Some(user) if session.find(user).is_none_or(|own| own.id.0 != participant_id) => {
                    Err(owned.not_here(user))
                }
                _ => watchers.add(session, participant_id),
            })
        });
        Ok(Response::new(match watched {
            Ok(events) if user.is_some() => {
                self.0.process.until_stop(events.map(|event| event.map(view::for_a_user)))
            }
            Ok(events) => self.0.process.until_stop(events),
            Err(status) => {
                // Only its last owner knows why a session has ended.
                let status = if status.code() == Code::NotFound && self.0.named(&name).is_none() {
                    grpc::refer(status, 0)
                } else {
                    status
                };
                Box::pin(tokio_stream::once(Ok(self.0.shared.endings.find(session_id).ok_or(status)?)))
            }
        }))
    }

    async fn release_session(
        &self,
        request: Request<v1::ReleaseSessionRequest>,
    ) -> Reply<v1::ReleaseSessionResponse> {
        self.0.locate(&request.get_ref().name).await?;
        self.change(request, |registry, request| async move {
            let released = match unless_gone(registry.find_exactly(&request.name, request.session_id))? {
                Some(owned) => registry.release(&owned, |_| true).await?,
                None => false,
            };
            Ok(v1::ReleaseSessionResponse { released })
        })
        .await
    }

    async fn join_session(&self, request: Request<v1::JoinSessionRequest>) -> Reply<v1::Negotiation> {
        self.0.locate(&request.get_ref().name).await?;
        let (confined, origin) = (grpc::confinement(&request).is_some(), grpc::origin(&request));
        self.change(request, |registry, request| async move {
            let v1::JoinSessionRequest {
                name,
                user,
                nick_name,
                privacy,
                offer,
                follow,
                follow_audio,
                invite,
                dispatcher,
                crisis,
                session_id,
                details,
                poc_box,
                trunk,
                via_participating: _,
                pre_established_id: _,
            } = request;
            let details = details.unwrap_or_default();
            check::details(&details)?;
            check::user(&user)?;
            if user == RECORDER && !poc_box {
                return Err(Status::invalid_argument(format!("{RECORDER} is the PoC Box's own address")));
            }
            check_not_emcs(&user)?;
            check::nick_name(&nick_name)?;
            let nick_name = Some(nick_name).filter(|nick_name| !nick_name.is_empty());
            let join = Join {
                user,
                nick_name,
                privacy,
                follows: follow,
                follows_audio: follow_audio,
                offer,
                dispatcher,
                crisis,
                poc_box,
                trunk: Some(trunk).filter(|&trunk| trunk != 0),
                token: rand::random(),
                confined,
                origin,
                ..Join::default()
            };
            let Some(group) = registry.shared.directory.group(&name).filter(|_| session_id == 0) else {
                let owned = registry.find_exactly(&name, session_id)?;
                // Only those who were invited or have joined know a session's id, and they may come back.
                if confined && session_id == 0 {
                    owned.check_belonging(&join.user)?;
                }
                return owned.join(join, invite, details).await;
            };
            if !crisis {
                registry.shared.directory.rights(&name, &join.user)?;
            }
            let owned = match registry.find(&name) {
                Ok(owned) => owned,
                Err(_) => registry.create(&name, group.settings.clone(), None).await?.0,
            };
            // A group always has a next session.
            let ended = || Status::unavailable(format!("the session of {name:?} has just ended; try again"));
            unless_gone(owned.join(join, invite, details).await)?.ok_or_else(ended)
        })
        .await
    }

    async fn update_participant(
        &self,
        request: Request<v1::UpdateParticipantRequest>,
    ) -> Reply<v1::Negotiation> {
        self.0.locate(&request.get_ref().name).await?;
        let (confined, origin) = (grpc::confinement(&request).is_some(), grpc::origin(&request));
        self.change(request, |registry, request| async move {
            let v1::UpdateParticipantRequest { name, user, offer, participant_id, session_id, trunk } =
                request;
            check::user(&user)?;
            check_not_emcs(&user)?;
            registry
                .find(&name)?
                .update(
                    Stay { user, participant_id, session_id, trunk: 0 },
                    offer,
                    Some(trunk).filter(|&trunk| trunk != 0),
                    (confined, origin),
                )
                .await
        })
        .await
    }

    async fn leave_session(
        &self,
        request: Request<v1::LeaveSessionRequest>,
    ) -> Reply<v1::LeaveSessionResponse> {
        self.0.locate(&request.get_ref().name).await?;
        self.change(request, |registry, request| async move {
            let v1::LeaveSessionRequest { name, user, participant_id, session_id, trunk } = request;
            check::user(&user)?;
            let left = match unless_gone(registry.find(&name))? {
                Some(owned) => {
                    owned
                        .leave(Stay { user, participant_id, session_id, trunk }, LeaveReason::Requested)
                        .await?
                }
                None => false,
            };
            Ok(v1::LeaveSessionResponse { left })
        })
        .await
    }

    async fn revoke_floor(&self, request: Request<v1::RevokeFloorRequest>) -> Reply<v1::RevokeFloorResponse> {
        self.0.locate(&request.get_ref().name).await?;
        let v1::RevokeFloorRequest { name, floor, burst } = request.into_inner();
        if burst == 0 {
            return Err(Status::invalid_argument("burst is required: take it from the session's floor"));
        }
        self.0.find(&name)?.drive(|session, now| {
            let found = session.floors().map(|floor| floor.0).find(|id| u32::from(id.0) == floor);
            let id: FloorId =
                found.ok_or_else(|| Status::not_found(format!("session {name:?} has no floor {floor}")))?;
            Ok(Response::new(v1::RevokeFloorResponse { revoked: session.revoke(id, burst, now) }))
        })
    }

    async fn remove_stream(
        &self,
        request: Request<v1::RemoveStreamRequest>,
    ) -> Reply<v1::RemoveStreamResponse> {
        self.0.locate(&request.get_ref().name).await?;
        self.change(request, |registry, request| async move {
            let stream = request.stream.parse().map_err(Status::invalid_argument)?;
            Ok(v1::RemoveStreamResponse {
                removed: registry.find(&request.name)?.remove_stream(stream).await?,
            })
        })
        .await
    }

    async fn transfer_role(
        &self,
        request: Request<v1::TransferRoleRequest>,
    ) -> Reply<v1::TransferRoleResponse> {
        self.0.locate(&request.get_ref().name).await?;
        self.change(request, |registry, request| async move {
            check::user(&request.user)?;
            let role = read::<v1::Role, _>(request.role)?
                .ok_or_else(|| Status::invalid_argument("role is required"))?;
            registry
                .find(&request.name)?
                .transfer(role, &request.user)
                .await
                .map(|()| v1::TransferRoleResponse {})
        })
        .await
    }

    async fn invite_users(&self, request: Request<v1::InviteUsersRequest>) -> Reply<v1::InviteUsersResponse> {
        self.0.locate(&request.get_ref().name).await?;
        self.change(
            request,
            |registry, v1::InviteUsersRequest { name, users, inviter, details }| async move {
                let details = details.unwrap_or_default();
                check::details(&details)?;
                if !inviter.is_empty() {
                    check::user(&inviter)?;
                }
                Ok(v1::InviteUsersResponse {
                    unreachable: registry.find(&name)?.invite(users, &inviter, details).await?,
                })
            },
        )
        .await
    }

    async fn watch_invitations(
        &self,
        request: Request<v1::WatchInvitationsRequest>,
    ) -> Reply<Self::WatchInvitationsStream> {
        let v1::WatchInvitationsRequest { user, automatic, poc_box } = request.into_inner();
        let events = if poc_box {
            let events = self.0.shared.invitations.watch_as_poc_box()?;
            self.0.call_recorder(true);
            events
        } else {
            check::user(&user)?;
            self.0.shared.invitations.watch(&user, automatic)?
        };
        let events = ReceiverStream::new(events).map(Ok);
        // The stream ends only if it has overflowed.
        let overflow = tokio_stream::once(Err(Status::resource_exhausted("the watcher is too far behind")));
        Ok(Response::new(self.0.process.until_stop(events.chain(overflow))))
    }

    async fn start_retrieval(&self, request: Request<v1::StartRetrievalRequest>) -> Reply<v1::Retrieval> {
        self.0.locate(&request.get_ref().name).await?;
        self.change(request, |registry, request| async move {
            registry.find(&request.name)?.start_retrieval(request).await
        })
        .await
    }

    async fn stop_retrieval(
        &self,
        request: Request<v1::StopRetrievalRequest>,
    ) -> Reply<v1::StopRetrievalResponse> {
        self.0.locate(&request.get_ref().name).await?;
        let user = grpc::confinement(&request);
        self.change(request, |registry, request| async move {
            let stopped = match unless_gone(registry.find(&request.name))? {
                Some(owned) => {
                    user.iter().try_for_each(|user| owned.check_retriever(user))?;
                    owned.stop_retrieval(request.id).await
                }
                None => false,
            };
            Ok(v1::StopRetrievalResponse { stopped })
        })
        .await
    }

    async fn decline_invitation(
        &self,
        request: Request<v1::DeclineInvitationRequest>,
    ) -> Reply<v1::DeclineInvitationResponse> {
        self.0.locate(&request.get_ref().name).await?;
        self.change(request, |registry, v1::DeclineInvitationRequest { name, user, busy }| async move {
            check::user(&user)?;
            let declined = match unless_gone(registry.find(&name))? {
                Some(owned) => owned.decline(user, busy).await,
                None => false,
            };
            Ok(v1::DeclineInvitationResponse { declined })
        })
        .await
    }
}
