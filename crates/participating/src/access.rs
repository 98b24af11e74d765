//! Who may make which call. What depends on a session or a recording is checked by the service that holds it, which
//! is told whom the call is confined to.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use talkburst_api::v1;
use talkburst_service::credentials::Role::{self, Administrator, Dispatcher, User};
use talkburst_service::credentials::{Caller, Tokens};
use tonic::{Request, Status};

/// A user's calls are spaced by this on average, and it may be this many ahead.
const PACE: (Duration, u32) = (Duration::from_millis(20), 250);
/// How many callers are remembered before those who are not ahead are forgotten.
const PRUNE_AT: usize = 4096;

/// The user whom a request is confined to.
#[derive(Clone)]
pub(crate) struct Confined(pub(crate) String);

pub(crate) struct Gate {
    /// Without them, every caller is an administrator.
    tokens: Option<Tokens>,
    /// When each user's calls so far would have been made at that pace, and the size at which that is next pruned.
    paces: Mutex<(HashMap<String, Instant>, usize)>,
}

/// A request of the public API. One without a rule cannot be served.
pub(crate) trait Guarded {
    /// The least role that may make it as it is, for a caller with this address.
    fn needs(&self, own: &str) -> Role;
}

impl Gate {
    pub(crate) fn new(tokens: Option<Tokens>) -> Self {
        Self { tokens, paces: Mutex::default() }
    }

    pub(crate) fn admit<M: Guarded>(&self, mut request: Request<M>) -> Result<Request<M>, Status> {
        let Some(tokens) = &self.tokens else { return Ok(request) };
        let header =
            request.metadata().get("authorization").and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|header| header.1);
        let Caller { user, role } =
            tokens.check(token.ok_or_else(|| Status::unauthenticated("this server needs a token"))?)?;
        if role == Role::User {
            self.pace(&user)?;
        }
        let needed = request.get_ref().needs(&user);
        if role < needed {
            let whose = if needed == Role::Dispatcher { "a dispatcher's" } else { "an administrator's" };
            return Err(Status::permission_denied(format!("{user} may not do that: it needs {whose} token")));
        }
        if role == Role::User {
            request.extensions_mut().insert(Confined(user));
        }
        Ok(request)
    }

    fn pace(&self, user: &str) -> Result<(), Status> {
        let ((paces, prune_at), now) = (&mut *self.paces.lock(), Instant::now());
        if paces.len() >= PRUNE_AT.max(*prune_at) {
            paces.retain(|_, due| *due > now);
            *prune_at = 2 * paces.len();
        }
        let due = paces.entry(user.to_owned()).or_insert(now);
        if *due > now + PACE.0 * PACE.1 {
            return Err(Status::resource_exhausted(format!(
                "{user} makes more than {} calls a second",
                1000 / PACE.0.as_millis()
            )));
        }
        *due = now.max(*due) + PACE.0;
        Ok(())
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
    DescribeServerRequest | GetGroupRequest | StopRetrievalRequest | ListRecordingsRequest | FetchRecordingRequest => |_, _| User;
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
        | ListUsersRequest | ListGroupsRequest => |_, _| Dispatcher;
    ReplayRecordingRequest => |request, own| as_itself(&request.user, own, Dispatcher, Administrator);
    // A bridge has this service send wherever its caller says.
    EditDirectoryRequest | DeleteRecordingRequest | OpenBridgeRequest | CompleteBridgeRequest | CloseBridgeRequest => |_, _| Administrator;
}
