//! The public services. Most methods are only passed on.

mod cluster;
mod users;

use std::sync::Arc;
use std::time::Instant;

use futures_util::TryStreamExt;
use opentelemetry::KeyValue;
use opentelemetry::metrics::Histogram;
use talkburst_api::v1::{
    self, cluster_server::Cluster, directory_server::Directory, participating_server::Participating,
    recordings_server::Recordings, session_event::Kind, sessions_server::Sessions,
};
use talkburst_service::Process;
use talkburst_service::grpc::{self, Replies};
use tokio_stream::StreamExt;
use tonic::{Request, Response, Status};

use crate::access::{Access, Gate, Guarded};
use crate::hub::Hub;
use crate::upstream::{Call, Controlling, Upstream};

type Outcome<M> = Result<<M as Call>::Reply, Status>;

#[derive(Clone)]
pub(crate) struct Api(Arc<Front>);

pub(crate) struct Front {
    pub(crate) gate: Gate,
    pub(crate) controlling: Controlling,
    /// With its `--recorder`.
    pub(crate) recorder: Option<(Upstream, String)>,
    pub(crate) hub: Option<Arc<Hub>>,
    pub(crate) process: Process,
    /// Where other instances reach this one.
    pub(crate) address: String,
    pub(crate) durations: Histogram<f64>,
}

pub(crate) fn durations(process: &Process) -> Histogram<f64> {
    (process.meter().f64_histogram("talkburst.api.call.duration"))
        .with_description("Time to answer an API call, by method and status")
        .with_unit("s")
        .with_boundaries(vec![0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0])
        .build()
}

/// Without what the services tell each other.
fn plain(status: Status) -> Status {
    Status::new(status.code(), status.message())
}

impl Api {
    pub(crate) fn new(front: Front) -> Self {
        Self(front.into())
    }

    /// Has `handle` answer an admitted request, within the caller's deadline.
    async fn answer<M: Call + Guarded, F: Future<Output = Outcome<M>>>(
        &self,
        request: Request<M>,
        handle: impl FnOnce(M, Access) -> F,
    ) -> Result<Response<M::Reply>, Status> {
        let (access, allowed, started) =
            (self.0.gate.admit(&request)?, grpc::time_allowed(&request), Instant::now());
        let outcome = grpc::within(allowed, handle(request.into_inner(), access)).await;
        let code = outcome.as_ref().map_or_else(Status::code, |_| tonic::Code::Ok);
        let labels = [KeyValue::new("method", M::METHOD), KeyValue::new("status", format!("{code:?}"))];
        self.0.durations.record(started.elapsed().as_secs_f64(), &labels);
        outcome.map(Response::new).map_err(plain)
    }
}

impl Front {
    async fn ask_controlling<M: Call>(&self, message: M, access: Access) -> Outcome<M> {
        self.controlling.ask_as(access.request(message)).await
    }

    async fn ask_recorder<M: Call>(&self, message: M, access: Access) -> Outcome<M> {
        let missing = || {
            Status::failed_precondition("there is no PoC Box; start talkburst-participating with --recorder")
        };
        self.recorder.as_ref().ok_or_else(missing)?.0.ask(&access.request(message)).await
    }

    async fn describe_server(
        &self,
        message: v1::DescribeServerRequest,
        access: Access,
    ) -> Result<v1::Server, Status> {
        Ok(v1::Server { latches: self.gate.latches, ..self.ask_controlling(message, access).await? })
    }

    async fn watch_invitations(
        &self,
        message: v1::WatchInvitationsRequest,
        access: Access,
    ) -> Outcome<v1::WatchInvitationsRequest> {
        self.controlling.invitations(access.request(message)).await
    }

    async fn watch_session(
        &self,
        message: v1::WatchSessionRequest,
        access: Access,
    ) -> Outcome<v1::WatchSessionRequest> {
        let dispatcher = access.dispatcher.clone();
        let censor = move |mut event: v1::SessionEvent| {
            if let Some(Kind::Renegotiated(new)) = &mut event.kind {
                if new.for_trunk {
                    return None;
                } else if dispatcher.as_ref().is_some_and(|own| *own != new.user) {
                    new.answer.clear();
                }
            }
            Some(event)
        };
        let events = self.ask_controlling(message, access).await?;
        Ok(Box::pin(events.filter_map(move |event| event.map(&censor).transpose())))
    }
}

macro_rules! serve {
    ($($service:ident {
        $(fn $method:ident($request:ident) = $handler:ident;)*
        $(stream $streaming:ident($start:ident) -> $stream:ident of $item:ident = $opener:ident;)*
    })*) => {$(
        #[tonic::async_trait]
        impl $service for Api {
            $(async fn $method(
                &self,
                request: Request<v1::$request>,
            ) -> Result<Response<<v1::$request as Call>::Reply>, Status> {
                self.answer(request, |message, access| self.0.$handler(message, access)).await
            })*

            $(type $stream = Replies<v1::$item>;

            async fn $streaming(&self, request: Request<v1::$start>) -> Result<Response<Self::$stream>, Status> {
                let response = self.answer(request, |message, access| self.0.$opener(message, access)).await?;
                Ok(response.map(|replies| self.0.process.until_stop(replies.map_err(plain))))
            })*
        }
    )*};
}

serve! {
    Sessions {
        fn describe_server(DescribeServerRequest) = describe_server;
        fn create_session(CreateSessionRequest) = ask_controlling;
        fn list_sessions(ListSessionsRequest) = list_sessions;
        fn get_session(GetSessionRequest) = ask_controlling;
        fn release_session(ReleaseSessionRequest) = ask_controlling;
        fn join_session(JoinSessionRequest) = join;
        fn update_participant(UpdateParticipantRequest) = update;
        fn leave_session(LeaveSessionRequest) = leave;
        fn revoke_floor(RevokeFloorRequest) = ask_controlling;
        fn remove_stream(RemoveStreamRequest) = ask_controlling;
        fn transfer_role(TransferRoleRequest) = ask_controlling;
        fn invite_users(InviteUsersRequest) = ask_controlling;
        fn decline_invitation(DeclineInvitationRequest) = ask_controlling;
        fn start_retrieval(StartRetrievalRequest) = ask_controlling;
        fn stop_retrieval(StopRetrievalRequest) = ask_controlling;
        stream watch_invitations(WatchInvitationsRequest) -> WatchInvitationsStream of InvitationEvent = watch_invitations;
        stream watch_session(WatchSessionRequest) -> WatchSessionStream of SessionEvent = watch_session;
    }
    Directory {
        fn edit_directory(EditDirectoryRequest) = edit_directory;
        fn get_user(GetUserRequest) = ask_controlling;
        fn list_users(ListUsersRequest) = ask_controlling;
        fn get_group(GetGroupRequest) = ask_controlling;
        fn list_groups(ListGroupsRequest) = ask_controlling;
    }
    Cluster {
        fn list_nodes(ListNodesRequest) = list_nodes;
        fn drain_relay(DrainRelayRequest) = drain_relay;
    }
    Recordings {
        fn list_recordings(ListRecordingsRequest) = ask_recorder;
        fn delete_recording(DeleteRecordingRequest) = ask_recorder;
        stream fetch_recording(FetchRecordingRequest) -> FetchRecordingStream of FetchRecordingResponse = ask_recorder;
        stream replay_recording(ReplayRecordingRequest) -> ReplayRecordingStream of ReplayProgress = ask_recorder;
    }
    Participating {
        fn create_pre_established(CreatePreEstablishedRequest) = change;
        fn hang_up(HangUpRequest) = change;
        fn open_bridge(OpenBridgeRequest) = change;
        fn complete_bridge(CompleteBridgeRequest) = change;
        fn close_bridge(CloseBridgeRequest) = change;
        stream watch_pre_established(WatchPreEstablishedRequest) -> WatchPreEstablishedStream of PreEstablishedEvent = change;
    }
}
