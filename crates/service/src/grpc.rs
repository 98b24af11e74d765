//! Serving and calling gRPC.

use std::net::IpAddr;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use anyhow::Context;
use futures_util::{Stream, StreamExt};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataValue;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::{Request, Status};
use tonic_health::ServingStatus;

use crate::connections::Counted;
use crate::{Connections, Process, Readiness, trace};

/// The longest that a call may take to answer, whatever its caller allows.
const MAX_CALL_TIME: Duration = Duration::from_secs(10);
/// How often a quiet connection is pinged, and how long its peer has to answer.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// The most calls and streams under way on one connection.
const MAX_STREAMS: u32 = 250_000;

/// Between services, names the user whom a call is confined to.
const USER_HEADER: &str = "talkburst-user-bin";
/// Between services, the address that a call first came from.
const ORIGIN_HEADER: &str = "talkburst-origin";
/// On a refusal: the id of the instance to ask instead, or 0 for any other.
const OWNER_HEADER: &str = "talkburst-owner";
/// How often an instance shows that it is there.
pub const PULSE: Duration = Duration::from_millis(250);
/// How many pulses in a row it may miss.
const MISSED_PULSES: u32 = 5;

/// Whom a server is for.
pub enum Callers {
    /// Other services. With credentials they must show their certificate, and are then trusted.
    Services,
    /// Anyone. This puts the check of tokens before the routes, which also claims each caller's connection.
    Public(Box<dyn FnOnce(Routes) -> Routes + Send>, Connections),
}

/// What a streaming call returns.
pub type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

impl Process {
    /// Serves `routes` until the process stops, with reflection, and health for the services of these `names`.
    ///
    /// Health depends on `needs` alone, since a service in the same process may be waiting for this one's.
    pub fn serve_grpc(
        &self,
        (listener, callers): (TcpListener, Callers),
        routes: Routes,
        names: &'static [&'static str],
        descriptors: &'static [u8],
        needs: &[&Readiness],
    ) -> anyhow::Result<()> {
        let (reporter, health) = tonic_health::server::health_reporter();
        let mut waiting = self.waiting.subscribe();
        let needs: Vec<_> = needs.iter().map(|need| need.what).collect();
        self.spawn_until_stop(async move {
            waiting.mark_changed();
            while waiting.changed().await.is_ok() {
                let ready = !waiting.borrow_and_update().iter().any(|what| needs.contains(what));
                let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
                for name in [""].iter().chain(names) {
                    reporter.set_service_status(name, status).await;
                }
            }
        });
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(descriptors)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let routes = routes
            .add_service(health)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?);
        let (routes, connections) = match callers {
            Callers::Services => (routes, None),
            Callers::Public(guard, connections) => (guard(routes), Some(connections)),
        };
        let mut server = Server::builder();
        if let Some(credentials) = &self.credentials {
            let tls = server.tls_config(credentials.server(connections.is_some()));
            server =
                tls.with_context(|| format!("cannot use --credentials {}", credentials.folder.display()))?;
        }
        let server = server
            .http2_keepalive_interval(Some(KEEP_ALIVE))
            .http2_keepalive_timeout(Some(KEEP_ALIVE))
            .max_concurrent_streams(MAX_STREAMS)
            .layer(tower::layer::layer_fn(trace::Traced))
            .add_routes(routes);
        // axum's accept pauses when the files have run out, where tonic's would spin.
        let sockets = futures_util::stream::unfold(listener, async |mut listener| {
            Some((axum::serve::Listener::accept(&mut listener).await.0, listener))
        });
        let incoming = sockets.map(move |socket| {
            drop(socket.set_nodelay(true));
            std::io::Result::Ok(Counted::new(socket, connections.as_ref()))
        });
        let stop = self.stopping().cancelled_owned();
        self.spawn(async { Ok(server.serve_with_incoming_shutdown(incoming, stop).await?) });
        Ok(())
    }

    /// Ends a stream with `UNAVAILABLE` when the process stops, so that it does not hold the stop up.
    pub fn until_stop<T: Send + 'static>(
        &self,
        replies: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> Replies<T> {
        cut_short(replies, self.stopping(), || Status::unavailable("the server is stopping"))
    }
}

/// Ends a stream with an error once `stop` is cancelled. Each client has one, so it keeps no room for an item.
pub fn cut_short<T: Send + 'static>(
    replies: impl Stream<Item = Result<T, Status>> + Send + 'static,
    stop: CancellationToken,
    farewell: impl FnOnce() -> Status + Send + 'static,
) -> Replies<T> {
    let (replies, mut farewell) = (replies.take_until(stop.clone().cancelled_owned()), Some(farewell));
    let last = move |_: &mut std::task::Context<'_>| {
        Poll::Ready(farewell.take().filter(|_| stop.is_cancelled()).map(|farewell| Err(farewell())))
    };
    Box::pin(replies.chain(futures_util::stream::poll_fn(last)))
}

/// A request to another service, on behalf of a caller who may act only as this user, if any. It continues the trace.
pub fn confined<M>(message: M, user: Option<&str>) -> Request<M> {
    let mut request = Request::new(message);
    let parent = MetadataValue::try_from(trace::traceparent()).ok().filter(|parent| !parent.is_empty());
    parent.map(|parent| request.metadata_mut().insert(trace::HEADER, parent));
    user.map(|user| {
        request.metadata_mut().insert_bin(USER_HEADER, MetadataValue::from_bytes(user.as_bytes()))
    });
    request
}

/// The user whom such a request is confined to.
pub fn confinement<M>(request: &Request<M>) -> Option<String> {
    let user = request.metadata().get_bin(USER_HEADER)?.to_bytes().unwrap_or_default();
    Some(String::from_utf8_lossy(&user).into_owned())
}

/// Says where a request first came from.
pub fn set_origin<M>(request: &mut Request<M>, origin: Option<IpAddr>) {
    origin
        .and_then(|ip| ip.to_string().parse().ok())
        .map(|ip| request.metadata_mut().insert(ORIGIN_HEADER, ip));
}

/// Reads that.
pub fn origin<M>(request: &Request<M>) -> Option<IpAddr> {
    request.metadata().get(ORIGIN_HEADER)?.to_str().ok()?.parse().ok()
}

/// Adds to a refusal which instance to ask instead, or with 0 that any other may know more.
pub fn refer(mut refusal: Status, owner: u64) -> Status {
    refusal.metadata_mut().insert(OWNER_HEADER, owner.into());
    refusal
}

/// Reads that.
pub fn referral(refusal: &Status) -> Option<u64> {
    refusal.metadata().get(OWNER_HEADER)?.to_str().ok()?.parse().ok()
}

/// The next message of a stream that has pulses. It fails if the stream ends, or falls silent while there
/// `is_alternative`. Missed pulses are counted, not time, so that a process that is itself held up gives nobody up.
pub async fn next_alive<T>(
    stream: &mut tonic::Streaming<T>,
    is_alternative: impl Fn() -> bool,
) -> Result<T, Status> {
    let mut missed = 0;
    loop {
        match tokio::time::timeout(PULSE, stream.message()).await {
            Ok(message) => return message?.ok_or_else(|| Status::unavailable("it has closed the stream")),
            Err(_) if missed + 1 >= MISSED_PULSES && is_alternative() => {
                return Err(Status::unavailable("it has fallen silent"));
            }
            Err(_) => missed += 1,
        }
    }
}

/// How long to work on a request.
///
/// It is a little less than the caller's deadline, because at that moment tonic answers `CANCELLED` by itself.
pub fn time_allowed<T>(request: &Request<T>) -> Duration {
    let header = request.metadata().get("grpc-timeout").and_then(|value| value.to_str().ok());
    let asked = header.and_then(|text| {
        let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
        let count: u64 = count.parse::<u32>().ok()?.into();
        match unit {
            "H" => Some(Duration::from_secs(count * 3600)),
            "M" => Some(Duration::from_secs(count * 60)),
            "S" => Some(Duration::from_secs(count)),
            "m" => Some(Duration::from_millis(count)),
            "u" => Some(Duration::from_micros(count)),
            "n" => Some(Duration::from_nanos(count)),
            _ => None,
        }
    });
    asked.map_or(MAX_CALL_TIME, |asked| {
        (asked - (asked / 10).min(Duration::from_millis(50))).min(MAX_CALL_TIME)
    })
}

/// Fails with `DEADLINE_EXCEEDED` if `call` takes longer than `allowed`.
pub async fn within<T>(
    allowed: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    let late = |_| {
        Status::deadline_exceeded("the deadline passed; the call may still take effect, and is safe to retry")
    };
    tokio::time::timeout(allowed, call).await.map_err(late)?
}

/// The root cause of a failed call: "Connection refused" and not "tcp connect error".
pub fn cause(status: &Status) -> String {
    let chain = std::iter::successors(std::error::Error::source(status), |error| error.source());
    chain.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
