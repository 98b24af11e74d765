//! Each request that is passed on: its method, and the session that it is about.

use talkburst_api::internal::{self, instance_client::InstanceClient};
use talkburst_api::v1::{
    self, cluster_client::ClusterClient, directory_client::DirectoryClient,
    participating_client::ParticipatingClient, recordings_client::RecordingsClient,
    sessions_client::SessionsClient,
};
use talkburst_service::grpc::Replies;
use tonic::{Request, Status};

use super::Upstream;

pub(crate) trait Call: Clone + Send + Sync + 'static {
    type Reply: Send + 'static;
    const METHOD: &str;

    /// The session whose owner must answer.
    fn session(&self) -> Option<&str>;

    fn send(
        to: &Upstream,
        request: Request<Self>,
    ) -> impl Future<Output = Result<Self::Reply, Status>> + Send;
}

macro_rules! calls {
    ($($client:ident { $($method:ident($request:ty $(, $name:ident)?) -> $reply:ty $(, $follow:ident)?;)* })*) => {$($(
        impl Call for $request {
            type Reply = $reply;
            const METHOD: &str = stringify!($method);

            fn session(&self) -> Option<&str> {
                None$(.or(Some(self.$name.as_str())))?
            }

            async fn send(to: &Upstream, request: Request<Self>) -> Result<$reply, Status> {
                let mut client =
                    $client::new(to.channel.clone()).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE);
                client.$method(request).await.map(tonic::Response::into_inner)$(.map(|replies| to.$follow(replies)))?
            }
        }
    )*)*};
}

calls! {
    SessionsClient {
        describe_server(v1::DescribeServerRequest) -> v1::Server;
        create_session(v1::CreateSessionRequest, name) -> v1::CreateSessionResponse;
        list_sessions(v1::ListSessionsRequest) -> v1::ListSessionsResponse;
        get_session(v1::GetSessionRequest, name) -> v1::Session;
        watch_session(v1::WatchSessionRequest, name) -> Replies<v1::SessionEvent>, follow;
        release_session(v1::ReleaseSessionRequest, name) -> v1::ReleaseSessionResponse;
        join_session(v1::JoinSessionRequest, name) -> v1::Negotiation;
        update_participant(v1::UpdateParticipantRequest, name) -> v1::Negotiation;
        leave_session(v1::LeaveSessionRequest, name) -> v1::LeaveSessionResponse;
        revoke_floor(v1::RevokeFloorRequest, name) -> v1::RevokeFloorResponse;
        remove_stream(v1::RemoveStreamRequest, name) -> v1::RemoveStreamResponse;
        transfer_role(v1::TransferRoleRequest, name) -> v1::TransferRoleResponse;
        invite_users(v1::InviteUsersRequest, name) -> v1::InviteUsersResponse;
        watch_invitations(v1::WatchInvitationsRequest) -> Replies<v1::InvitationEvent>, follow;
        decline_invitation(v1::DeclineInvitationRequest, name) -> v1::DeclineInvitationResponse;
        start_retrieval(v1::StartRetrievalRequest, name) -> v1::Retrieval;
        stop_retrieval(v1::StopRetrievalRequest, name) -> v1::StopRetrievalResponse;
    }
    DirectoryClient {
        edit_directory(v1::EditDirectoryRequest) -> v1::EditDirectoryResponse;
        get_user(v1::GetUserRequest) -> v1::User;
        list_users(v1::ListUsersRequest) -> v1::ListUsersResponse;
        get_group(v1::GetGroupRequest) -> v1::Group;
        list_groups(v1::ListGroupsRequest) -> v1::ListGroupsResponse;
    }
    ClusterClient {
        list_nodes(v1::ListNodesRequest) -> v1::ListNodesResponse;
        drain_relay(v1::DrainRelayRequest) -> v1::DrainRelayResponse;
    }
    InstanceClient {
        refresh(internal::Empty) -> internal::Empty;
        announce(internal::AnnounceRequest, name) -> internal::Empty;
    }
    RecordingsClient {
        list_recordings(v1::ListRecordingsRequest) -> v1::ListRecordingsResponse;
        delete_recording(v1::DeleteRecordingRequest) -> v1::DeleteRecordingResponse;
        fetch_recording(v1::FetchRecordingRequest) -> Replies<v1::FetchRecordingResponse>, follow;
        replay_recording(v1::ReplayRecordingRequest) -> Replies<v1::ReplayProgress>, follow;
    }
    ParticipatingClient {
        create_pre_established(v1::CreatePreEstablishedRequest) -> v1::PreEstablished;
        watch_pre_established(v1::WatchPreEstablishedRequest) -> Replies<v1::PreEstablishedEvent>, follow;
        hang_up(v1::HangUpRequest) -> v1::HangUpResponse;
        open_bridge(v1::OpenBridgeRequest) -> v1::OpenBridgeResponse;
        complete_bridge(v1::CompleteBridgeRequest) -> v1::CompleteBridgeResponse;
        close_bridge(v1::CloseBridgeRequest) -> v1::CloseBridgeResponse;
    }
}
