//! The `Sessions` service.

use std::sync::Arc;

use talkburst_api::check;
use talkburst_api::v1::{self, sessions_server::Sessions};
use talkburst_machines::FloorId;
use talkburst_machines::controlling::{Join, LeaveReason, Settings};
use talkburst_service::grpc::{self, Replies};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status};

use crate::membership::Stay;
use crate::{Registry, view};

const DEFAULT_PAGE: u32 = 100;
const MAX_PAGE: u32 = 1000;

pub(crate) struct Api(pub(crate) Arc<Registry>);

type Reply<T> = Result<Response<T>, Status>;

impl Api {
    /// Runs a change in a task of its own, so that a caller who gives up cannot leave it half done.
    async fn change<M, T: Send + 'static, F: Future<Output = Result<T, Status>> + Send + 'static>(
        &self,
        request: Request<M>,
        change: impl FnOnce(Arc<Registry>, M) -> F,
    ) -> Reply<T> {
        let allowed = grpc::time_allowed(&request);
        let task = tokio::spawn(change(self.0.clone(), request.into_inner()));
        grpc::within(allowed, async { task.await.map_err(|error| Status::internal(error.to_string()))? })
            .await
            .map(Response::new)
    }
}

/// Ending what is already gone is no error, or a retry would fail.
fn unless_gone<T>(found: Result<T, Status>) -> Result<Option<T>, Status> {
    match found {
        Err(status) if status.code() == Code::NotFound => Ok(None),
        found => found.map(Some),
    }
}

#[tonic::async_trait]
impl Sessions for Api {
    type WatchSessionStream = Replies<v1::SessionEvent>;

    async fn describe_server(&self, _: Request<v1::DescribeServerRequest>) -> Reply<v1::Server> {
        let media_ip = self.0.link.media_ip()?.to_string();
        Ok(Response::new(v1::Server { version: env!("CARGO_PKG_VERSION").to_owned(), media_ip }))
    }

    async fn create_session(
        &self,
        request: Request<v1::CreateSessionRequest>,
    ) -> Reply<v1::CreateSessionResponse> {
        self.change(request, |registry, request| async move {
            check::name(&request.name)?;
            let settings = Settings::try_from(&request.settings.unwrap_or_default())?;
            let (owned, created) = registry.create(&request.name, settings.clone()).await?;
            owned.read(|session| match session.record().settings == settings {
                true => Ok(v1::CreateSessionResponse { session: Some(view::session(session, [])), created }),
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
        let size = if page_size == 0 { DEFAULT_PAGE } else { page_size.min(MAX_PAGE) } as usize;
        let page = self.0.page(&page_token, size + 1);
        let next_page_token = page.get(size).map(|_| page[size - 1].lease.name.clone()).unwrap_or_default();
        let sessions =
            page.iter().take(size).map(|owned| owned.read(|session| view::session(session, []))).collect();
        Ok(Response::new(v1::ListSessionsResponse { sessions, next_page_token }))
    }

    async fn get_session(&self, request: Request<v1::GetSessionRequest>) -> Reply<v1::Session> {
        let owned = self.0.find(&request.get_ref().name)?;
        Ok(Response::new(owned.read(|session| view::session(session, session.participants().values()))))
    }

    async fn watch_session(
        &self,
        request: Request<v1::WatchSessionRequest>,
    ) -> Reply<Self::WatchSessionStream> {
        let v1::WatchSessionRequest { name, participant_id } = request.into_inner();
        let events = self.0.find(&name)?.watch(|watchers, session| watchers.add(session, participant_id))?;
        Ok(Response::new(self.0.process.until_stop(ReceiverStream::new(events))))
    }

    async fn release_session(
        &self,
        request: Request<v1::ReleaseSessionRequest>,
    ) -> Reply<v1::ReleaseSessionResponse> {
        self.change(request, |registry, request| async move {
            let released = match unless_gone(registry.find(&request.name))? {
                Some(owned) if [0, owned.lease.id.0].contains(&request.session_id) => {
                    registry.release(&owned).await?
                }
                _ => false,
            };
            Ok(v1::ReleaseSessionResponse { released })
        })
        .await
    }

    async fn join_session(&self, request: Request<v1::JoinSessionRequest>) -> Reply<v1::Negotiation> {
        self.change(request, |registry, request| async move {
            let v1::JoinSessionRequest { name, user, nick_name, privacy, offer, follow } = request;
            check::user(&user)?;
            check::nick_name(&nick_name)?;
            let nick_name = Some(nick_name).filter(|nick_name| !nick_name.is_empty());
            registry.find(&name)?.join(Join { user, nick_name, privacy, follows: follow, offer }).await
        })
        .await
    }

    async fn update_participant(
        &self,
        request: Request<v1::UpdateParticipantRequest>,
    ) -> Reply<v1::Negotiation> {
        self.change(request, |registry, request| async move {
            let v1::UpdateParticipantRequest { name, user, offer, participant_id, session_id } = request;
            check::user(&user)?;
            registry.find(&name)?.update(Stay { user, participant_id, session_id }, offer).await
        })
        .await
    }

    async fn leave_session(
        &self,
        request: Request<v1::LeaveSessionRequest>,
    ) -> Reply<v1::LeaveSessionResponse> {
        self.change(request, |registry, request| async move {
            let v1::LeaveSessionRequest { name, user, participant_id, session_id } = request;
            check::user(&user)?;
            let left = match unless_gone(registry.find(&name))? {
                Some(owned) => {
                    owned.leave(Stay { user, participant_id, session_id }, LeaveReason::Requested).await?
                }
                None => false,
            };
            Ok(v1::LeaveSessionResponse { left })
        })
        .await
    }

    async fn revoke_floor(&self, request: Request<v1::RevokeFloorRequest>) -> Reply<v1::RevokeFloorResponse> {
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
}
