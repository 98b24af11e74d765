//! What a call must pass before its request is read: the token, and what one caller may ask of the server.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::{self, Next};
use axum::response::Response;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use parking_lot::Mutex;
use talkburst_service::credentials::{Caller, Role, Tokens};
use talkburst_service::{Connections, Process};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::service::Routes;

use crate::unread::Unread;

/// What one caller may have of an instance. An administrator has no such limits.
#[derive(Clone, Copy)]
struct Allowance {
    /// Calls a second.
    rate: u32,
    /// Calls and streams under way.
    places: usize,
    /// The octets of a request.
    size: usize,
}

const USER: Allowance = Allowance { rate: 50, places: 512, size: 128 << 10 };
const DISPATCHER: Allowance = Allowance { rate: 500, places: 16_384, size: 1 << 20 };
/// The places that all callers of health and reflection share, and the octets of each one's requests.
const TOKENLESS: (usize, usize) = (1024, 64 << 10);
/// How far ahead of its rate a caller may be.
const BURST: Duration = Duration::from_secs(5);
/// How many callers are remembered before the idle ones are forgotten.
const PRUNE_AT: usize = 4096;

struct Account {
    /// When its calls so far would have been made at its rate.
    due: Instant,
    places: Arc<Semaphore>,
}

/// By role and user.
type Accounts = HashMap<(u8, String), Account>;

struct Door {
    /// Without them, every caller is an administrator.
    tokens: Option<Tokens>,
    /// With the size at which they are next pruned.
    accounts: Mutex<(Accounts, usize)>,
    tokenless: Arc<Semaphore>,
    unread: Unread,
    connections: Connections,
}

/// Returns what puts the door before the routes. A call that it lets in has its [`Caller`] as an extension.
pub(crate) fn build(
    process: &Process,
    connections: Connections,
) -> anyhow::Result<impl FnOnce(Routes) -> Routes + use<>> {
    let (tokens, unread) = (process.tokens()?, Unread::default());
    process.spawn_until_stop(unread.clone().sweep());
    let door = Door {
        tokens,
        accounts: Mutex::default(),
        tokenless: Semaphore::new(TOKENLESS.0).into(),
        unread,
        connections,
    };
    let layer = middleware::from_fn_with_state(Arc::new(door), pass);
    Ok(|routes: Routes| routes.into_axum_router().layer(layer).into())
}

async fn pass(State(door): State<Arc<Door>>, mut request: Request, next: Next) -> Response {
    match door.admit(&mut request) {
        Ok(place) => next.run(request).await.map(|reply| door.unread.watch(reply, place)),
        Err(refusal) => refusal.into_http(),
    }
}

fn limit(request: &mut Request, size: usize) {
    let explain = move |error: axum::BoxError| match error.is::<LengthLimitError>() {
        true => Status::out_of_range(format!("this caller's requests may have {size} bytes at most")),
        false => Status::from_error(error),
    };
    *request.body_mut() = Body::new(Limited::new(std::mem::take(request.body_mut()), size).map_err(explain));
}

impl Door {
    fn admit(&self, request: &mut Request) -> Result<Option<OwnedSemaphorePermit>, Status> {
        let Some(tokens) = &self.tokens else {
            return self.connections.claim(request.extensions(), None).map(|()| None);
        };
        if !request.uri().path().starts_with("/talkburst.") {
            limit(request, TOKENLESS.1);
            let full = |_| {
                Status::resource_exhausted(format!("{} calls without a token are under way", TOKENLESS.0))
            };
            return self.tokenless.clone().try_acquire_owned().map(Some).map_err(full);
        }
        let header =
            request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|header| header.1);
        let caller =
            tokens.check(token.ok_or_else(|| Status::unauthenticated("this server needs a token"))?)?;
        let allowance = match caller.role {
            Role::User => Some(USER),
            Role::Dispatcher => Some(DISPATCHER),
            Role::Administrator => None,
        };
        let place = allowance.map(|allowance| self.charge(&caller, allowance)).transpose()?;
        allowance.into_iter().for_each(|allowance| limit(request, allowance.size));
        self.connections.claim(request.extensions(), Some(&caller.user))?;
        request.extensions_mut().insert(caller);
        Ok(place)
    }

    fn charge(
        &self,
        Caller { user, role }: &Caller,
        Allowance { rate, places, .. }: Allowance,
    ) -> Result<OwnedSemaphorePermit, Status> {
        let ((accounts, prune_at), now) = (&mut *self.accounts.lock(), Instant::now());
        if accounts.len() >= PRUNE_AT.max(*prune_at) {
            accounts.retain(|_, account| account.due > now || Arc::strong_count(&account.places) > 1);
            *prune_at = 2 * accounts.len();
        }
        let account = (accounts.entry((*role as u8, user.clone())))
            .or_insert_with(|| Account { due: now, places: Semaphore::new(places).into() });
        if account.due > now + BURST {
            return Err(Status::resource_exhausted(format!("{user} makes more than {rate} calls a second")));
        }
        account.due = now.max(account.due) + Duration::from_secs(1) / rate;
        let full = |_| Status::resource_exhausted(format!("{user} has {places} calls and streams under way"));
        account.places.clone().try_acquire_owned().map_err(full)
    }
}
