//! The public services, passed on method by method.

use talkburst_api::v1::{
    self, directory_client::DirectoryClient, directory_server::Directory, sessions_client::SessionsClient,
    sessions_server::Sessions,
};
use talkburst_service::grpc::Replies;
use tonic::{Request, Response, Status};

use crate::Upstream;

macro_rules! forward {
    (
        $service:ident by $client:ident;
        $(fn $method:ident($request:ident) -> $reply:ident;)*
        $(stream $streaming:ident($start:ident) -> $stream:ident of $item:ident;)*
    ) => {
        #[tonic::async_trait]
        impl $service for Upstream {
            $(async fn $method(&self, request: Request<v1::$request>) -> Result<Response<v1::$reply>, Status> {
                let mut client = forward!(@client self, $client);
                self.forward(stringify!($method), request, |message| client.$method(message)).await
            })*

            $(type $stream = Replies<v1::$item>;

            async fn $streaming(&self, request: Request<v1::$start>) -> Result<Response<Self::$stream>, Status> {
                let mut client = forward!(@client self, $client);
                let response = self.forward(stringify!($streaming), request, |message| client.$streaming(message));
                Ok(response.await?.map(|replies| self.relay_stream(replies)))
            })*
        }
    };
    (@client $upstream:expr, $client:ident) => {
        $client::new($upstream.channel.clone()).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE)
    };
}

forward! {
    Sessions by SessionsClient;
    fn describe_server(DescribeServerRequest) -> Server;
    fn create_session(CreateSessionRequest) -> CreateSessionResponse;
    fn list_sessions(ListSessionsRequest) -> ListSessionsResponse;
    fn get_session(GetSessionRequest) -> Session;
    fn release_session(ReleaseSessionRequest) -> ReleaseSessionResponse;
    fn join_session(JoinSessionRequest) -> Negotiation;
    fn update_participant(UpdateParticipantRequest) -> Negotiation;
    fn leave_session(LeaveSessionRequest) -> LeaveSessionResponse;
    fn revoke_floor(RevokeFloorRequest) -> RevokeFloorResponse;
    fn remove_stream(RemoveStreamRequest) -> RemoveStreamResponse;
    fn transfer_role(TransferRoleRequest) -> TransferRoleResponse;
    fn invite_users(InviteUsersRequest) -> InviteUsersResponse;
    fn decline_invitation(DeclineInvitationRequest) -> DeclineInvitationResponse;
    stream watch_invitations(WatchInvitationsRequest) -> WatchInvitationsStream of InvitationEvent;
    stream watch_session(WatchSessionRequest) -> WatchSessionStream of SessionEvent;
}

forward! {
    Directory by DirectoryClient;
    fn edit_directory(EditDirectoryRequest) -> EditDirectoryResponse;
    fn get_user(GetUserRequest) -> User;
    fn list_users(ListUsersRequest) -> ListUsersResponse;
    fn get_group(GetGroupRequest) -> Group;
    fn list_groups(ListGroupsRequest) -> ListGroupsResponse;
}
