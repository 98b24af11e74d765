//! Who may make which call. What depends on a session or a recording is checked by the service that holds it, which
//! is told whom the call is confined to.

use std::net::IpAddr;
use std::time::Duration;

use talkburst_api::v1;
use talkburst_service::credentials::Role::{self, Administrator, Dispatcher, User};
use talkburst_service::credentials::{Caller, Tokens};
use talkburst_service::grpc;
use tonic::metadata::MetadataValue;
use tonic::{Request, Status};

/// Marks a call that another participating instance has admitted.
const PASSED_ON: &str = "talkburst-passed-on";

/// What is known of an admitted caller.
#[derive(Clone, Default)]
pub(crate) struct Access {
    /// The user whom it is confined to.
    pub(crate) confined: Option<String>,
    /// Its address, if it is a dispatcher.
    pub(crate) dispatcher: Option<String>,
    /// Where it calls from, with `--latch`.
    pub(crate) origin: Option<IpAddr>,
    pub(crate) is_passed_on: bool,
}

impl Access {
    /// A request to another service, with none of the caller's own metadata.
    pub(crate) fn request<M>(&self, message: M) -> Request<M> {
        let mut request = grpc::confined(message, self.confined.as_deref());
        grpc::set_origin(&mut request, self.origin);
        request
    }
}

pub(crate) struct Gate {
    /// Without them, every caller is an administrator.
    tokens: Option<Tokens>,
    pub(crate) latches: bool,
}

/// A request of the public API. One without a rule cannot be served.
pub(crate) trait Guarded {
    /// The least role that may make it as it is, for a caller with this address.
    fn needs(&self, own: &str) -> Role;
}

impl Gate {
    pub(crate) fn new(tokens: Option<Tokens>, latches: bool) -> Self {
        Self { tokens, latches }
    }

    /// A request to another participating instance, which trusts it as an administrator's.
    pub(crate) fn pass_on<M>(&self, message: M, access: &Access) -> Result<Request<M>, Status> {
        let mut request = access.request(message);
        request.metadata_mut().insert(PASSED_ON, MetadataValue::from_static("1"));
        if let Some(tokens) = &self.tokens {
            let token = tokens.issue(
                &Caller { user: "participating".to_owned(), role: Administrator },
                Duration::from_secs(600),
            );
            let header = token.ok().and_then(|token| format!("Bearer {token}").parse().ok());
            request
                .metadata_mut()
                .insert("authorization", header.ok_or_else(|| Status::internal("cannot make a token"))?);
        }
        Ok(request)
    }

    pub(crate) fn admit<M: Guarded>(&self, request: &Request<M>) -> Result<Access, Status> {
        let origin =
            request.remote_addr().filter(|_| self.latches).map(|address| address.ip().to_canonical());
        let administrator = || match request.metadata().contains_key(PASSED_ON) {
            true => Access {
                confined: grpc::confinement(request),
                origin: grpc::origin(request),
                is_passed_on: true,
                dispatcher: None,
            },
            false => Access { origin, ..Access::default() },
        };
        if self.tokens.is_none() {
            return Ok(administrator());
        }
        let Caller { user, role } = request
            .extensions()
            .get()
            .cloned()
            .ok_or_else(|| Status::internal("the call has passed no door"))?;
        let needed = request.get_ref().needs(&user);
        if role < needed {
            let whose = if needed == Role::Dispatcher { "a dispatcher's" } else { "an administrator's" };
            return Err(Status::permission_denied(format!("{user} may not do that: it needs {whose} token")));
        }
        Ok(match role {
            User => Access { confined: Some(user), origin, ..Access::default() },
            Dispatcher => Access { dispatcher: Some(user), origin, ..Access::default() },
            Administrator => administrator(),
        })
    }
}

macro_rules! rules {
    ($($($request:ident)|+ => |$message:pat_param, $own:pat_param| $role:expr;)*) => {$($(
        impl Guarded for v1::$request {
            fn needs(&self, $own: &str) -> Role {
                let $message = self;
                $role
            }
        }
    )+)*};
}

/// `role` for a request in the caller's own name, and `otherwise` for any other.
fn as_itself(named: &str, own: &str, role: Role, otherwise: Role) -> Role {
    if named == own { role } else { otherwise }
}

/// `talkburst alert` makes such an address for each session.
fn is_alert(address: &str) -> bool {
    address.contains(";alert=")
}

rules! {
    DescribeServerRequest | GetGroupRequest | ListGroupsRequest | StopRetrievalRequest | ListRecordingsRequest | FetchRecordingRequest => |_, _| User;
    CreateSessionRequest => |request, _| {
        let settings = request.settings.clone().unwrap_or_default();
        let is_call = matches!(settings.r#type(), v1::SessionType::OneToOne | v1::SessionType::Adhoc);
        // Other settings could put a call above congestion, or have it recorded.
        if is_call && settings == (v1::SessionSettings { r#type: settings.r#type, ..Default::default() }) { User } else { Dispatcher }
    };
    WatchSessionRequest => |request, _| if request.participant_id == 0 { Dispatcher } else { User };
    JoinSessionRequest => |request, own| match request {
        v1::JoinSessionRequest { poc_box: true, .. } => Administrator,
        v1::JoinSessionRequest { user, crisis: true, .. } if is_alert(user) => Dispatcher,
        v1::JoinSessionRequest { user, crisis, .. } => as_itself(user, own, if *crisis { Dispatcher } else { User }, Administrator),
    };
    WatchInvitationsRequest => |request, own| if request.poc_box { Administrator } else { as_itself(&request.user, own, User, Administrator) };
    UpdateParticipantRequest => |request, own| as_itself(&request.user, own, User, if is_alert(&request.user) { Dispatcher } else { Administrator });
    DeclineInvitationRequest | CreatePreEstablishedRequest | WatchPreEstablishedRequest | HangUpRequest
        => |request, own| as_itself(&request.user, own, User, Administrator);
    LeaveSessionRequest | StartRetrievalRequest | GetUserRequest => |request, own| as_itself(&request.user, own, User, Dispatcher);
    InviteUsersRequest => |request, own| match request.inviter.as_str() {
        "" => Dispatcher,
        inviter => as_itself(inviter, own, User, Administrator),
    };
    ListSessionsRequest | GetSessionRequest | ReleaseSessionRequest | RevokeFloorRequest | RemoveStreamRequest | TransferRoleRequest
        | ListUsersRequest | ListNodesRequest => |_, _| Dispatcher;
    ReplayRecordingRequest => |request, own| as_itself(&request.user, own, Dispatcher, Administrator);
    // A bridge has this service send wherever its caller says.
    EditDirectoryRequest | DeleteRecordingRequest | OpenBridgeRequest | CompleteBridgeRequest | CloseBridgeRequest
        | DrainRelayRequest => |_, _| Administrator;
}
