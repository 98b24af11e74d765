//! The public services. Most methods are only passed on.

use std::sync::Arc;

use talkburst_api::check;
use talkburst_api::v1::{
    self, directory_server::Directory, participating_server::Participating, recordings_server::Recordings,
    sessions_server::Sessions,
};
use talkburst_machines::participating::Layout;
use talkburst_service::grpc::Replies;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use crate::access::{Confined, Gate};
use crate::hub::{Hub, Locked};
use crate::upstream::Upstream;

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub(crate) struct Api {
    pub(crate) gate: Arc<Gate>,
    pub(crate) controlling: Upstream,
    pub(crate) recorder: Option<Upstream>,
    pub(crate) hub: Option<Arc<Hub>>,
}

impl Api {
    fn controlling(&self) -> Result<&Upstream, Status> {
        Ok(&self.controlling)
    }

    fn recorder(&self) -> Result<&Upstream, Status> {
        self.recorder.as_ref().ok_or_else(|| {
            Status::failed_precondition("there is no PoC Box; start talkburst-participating with --recorder")
        })
    }

    fn hub(&self) -> Result<&Arc<Hub>, Status> {
        self.hub.as_ref().ok_or_else(|| {
            Status::failed_precondition(
                "the Participating Function cannot enter the media path; start it with --relay",
            )
        })
    }

    fn serves(&self, user: &str) -> bool {
        self.hub.as_ref().is_some_and(|hub| hub.serves(user))
    }

    /// Runs a change of one user's in a task of its own, so that a caller who gives up cannot leave it half done.
    async fn change<M: Send + 'static, T: Send + 'static, F: Future<Output = Result<T, Status>> + Send>(
        &self,
        method: &'static str,
        (user, request): (String, Request<M>),
        change: impl FnOnce(Locked, M) -> F + Send + 'static,
    ) -> Reply<T> {
        let is_confined = request.extensions().get::<Confined>().is_some();
        let run = async |request: Request<M>| {
            check::user(&user)?;
            let (hub, user) = (self.hub()?.clone(), user.clone());
            let task = talkburst_service::trace::spawn(async move {
                let mut subscriber = hub.subscriber(&user).await?;
                subscriber.is_confined |= is_confined;
                change(subscriber, request.into_inner()).await
            });
            task.await.map_err(|error| Status::internal(error.to_string()))?.map(Response::new)
        };
        self.controlling.forward(method, request, run).await
    }

    async fn join(&self, mut request: Request<v1::JoinSessionRequest>) -> Reply<v1::Negotiation> {
        let message = request.get_mut();
        message.trunk = 0;
        // Alerts and the PoC Box are parts of the network (7.5.4, 7.5.5).
        let always = self.hub.as_ref().is_some_and(|hub| hub.options.always_in_path)
            && !message.crisis
            && !message.poc_box;
        let is_simultaneous = || {
            self.hub.is_some()
                && Layout::new(&message.offer).is_ok_and(|layout| layout.preference().is_some())
        };
        if always || message.via_participating || message.pre_established_id != 0 || is_simultaneous() {
            let request = (message.user.clone(), request);
            return self
                .change("join_session", request, |mut user, m| async move { user.join(m).await })
                .await;
        }
        let mut client = self.controlling.sessions();
        self.controlling.forward("join_session", request, |message| client.join_session(message)).await
    }

    async fn update(&self, mut request: Request<v1::UpdateParticipantRequest>) -> Reply<v1::Negotiation> {
        request.get_mut().trunk = 0;
        if self.serves(&request.get_ref().user) {
            let request = (request.get_ref().user.clone(), request);
            return self
                .change("update_participant", request, |mut user, m| async move { user.update(m).await })
                .await;
        }
        let mut client = self.controlling.sessions();
        self.controlling
            .forward("update_participant", request, |message| client.update_participant(message))
            .await
    }

    async fn leave(&self, request: Request<v1::LeaveSessionRequest>) -> Reply<v1::LeaveSessionResponse> {
        if self.serves(&request.get_ref().user) {
            let request = (request.get_ref().user.clone(), request);
            return self
                .change("leave_session", request, |mut user, m| async move { user.leave(m).await })
                .await;
        }
        let mut client = self.controlling.sessions();
        self.controlling.forward("leave_session", request, |message| client.leave_session(message)).await
    }
}

macro_rules! forward {
    (
        $service:ident to $upstream:ident by $client:ident;
        $(fn $method:ident($request:ident) -> $reply:ident;)*
        $(stream $streaming:ident($start:ident) -> $stream:ident of $item:ident;)*
        $(own $own:ident($asked:ident) -> $answer:ident = $handler:ident;)*
    ) => {
        #[tonic::async_trait]
        impl $service for Api {
            $(async fn $method(&self, request: Request<v1::$request>) -> Reply<v1::$reply> {
                let request = self.gate.admit(request)?;
                let mut client = self.$upstream()?.$client();
                self.$upstream()?.forward(stringify!($method), request, |message| client.$method(message)).await
            })*

            $(type $stream = Replies<v1::$item>;

            async fn $streaming(&self, request: Request<v1::$start>) -> Reply<Self::$stream> {
                let request = self.gate.admit(request)?;
                let (upstream, mut client) = (self.$upstream()?, self.$upstream()?.$client());
                let response = upstream.forward(stringify!($streaming), request, |message| client.$streaming(message));
                Ok(response.await?.map(|replies| upstream.relay_stream(replies)))
            })*

            $(async fn $own(&self, request: Request<v1::$asked>) -> Reply<v1::$answer> {
                self.$handler(self.gate.admit(request)?).await
            })*
        }
    };
}

forward! {
    Sessions to controlling by sessions;
    fn describe_server(DescribeServerRequest) -> Server;
    fn create_session(CreateSessionRequest) -> CreateSessionResponse;
    fn list_sessions(ListSessionsRequest) -> ListSessionsResponse;
    fn get_session(GetSessionRequest) -> Session;
    fn release_session(ReleaseSessionRequest) -> ReleaseSessionResponse;
    fn revoke_floor(RevokeFloorRequest) -> RevokeFloorResponse;
    fn remove_stream(RemoveStreamRequest) -> RemoveStreamResponse;
    fn transfer_role(TransferRoleRequest) -> TransferRoleResponse;
    fn invite_users(InviteUsersRequest) -> InviteUsersResponse;
    fn decline_invitation(DeclineInvitationRequest) -> DeclineInvitationResponse;
    fn start_retrieval(StartRetrievalRequest) -> Retrieval;
    fn stop_retrieval(StopRetrievalRequest) -> StopRetrievalResponse;
    stream watch_invitations(WatchInvitationsRequest) -> WatchInvitationsStream of InvitationEvent;
    stream watch_session(WatchSessionRequest) -> WatchSessionStream of SessionEvent;
    own join_session(JoinSessionRequest) -> Negotiation = join;
    own update_participant(UpdateParticipantRequest) -> Negotiation = update;
    own leave_session(LeaveSessionRequest) -> LeaveSessionResponse = leave;
}

forward! {
    Directory to controlling by directory;
    fn edit_directory(EditDirectoryRequest) -> EditDirectoryResponse;
    fn get_user(GetUserRequest) -> User;
    fn list_users(ListUsersRequest) -> ListUsersResponse;
    fn get_group(GetGroupRequest) -> Group;
    fn list_groups(ListGroupsRequest) -> ListGroupsResponse;
}

forward! {
    Recordings to recorder by recordings;
    fn list_recordings(ListRecordingsRequest) -> ListRecordingsResponse;
    fn delete_recording(DeleteRecordingRequest) -> DeleteRecordingResponse;
    stream fetch_recording(FetchRecordingRequest) -> FetchRecordingStream of FetchRecordingResponse;
    stream replay_recording(ReplayRecordingRequest) -> ReplayRecordingStream of ReplayProgress;
}

macro_rules! for_one_user {
    ($(fn $method:ident($request:ident) -> $reply:ident;)*) => {
        #[tonic::async_trait]
        impl Participating for Api {
            $(async fn $method(&self, request: Request<v1::$request>) -> Reply<v1::$reply> {
                let request = (request.get_ref().user.clone(), self.gate.admit(request)?);
                self.change(stringify!($method), request, |mut user, m| async move { user.$method(m).await }).await
            })*

            type WatchPreEstablishedStream = Replies<v1::PreEstablishedEvent>;

            async fn watch_pre_established(
                &self,
                request: Request<v1::WatchPreEstablishedRequest>,
            ) -> Reply<Self::WatchPreEstablishedStream> {
                let (request, process) = ((request.get_ref().user.clone(), self.gate.admit(request)?), &self.hub()?.process);
                let events = self.change("watch_pre_established", request, |mut user, m| async move { user.watch(m.id) });
                Ok(events.await?.map(|events| process.until_stop(ReceiverStream::new(events))))
            }
        }
    };
}

for_one_user! {
    fn create_pre_established(CreatePreEstablishedRequest) -> PreEstablished;
    fn hang_up(HangUpRequest) -> HangUpResponse;
    fn open_bridge(OpenBridgeRequest) -> OpenBridgeResponse;
    fn complete_bridge(CompleteBridgeRequest) -> CompleteBridgeResponse;
    fn close_bridge(CloseBridgeRequest) -> CloseBridgeResponse;
}
