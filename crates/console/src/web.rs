//! The page's files and its socket, behind the checks that keep other sites out.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Extension, Request, State, WebSocketUpgrade};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use crate::Console;
use crate::listener::Reached;
use crate::socket::MAX_PIECE;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; media-src blob:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),*) => { [$((concat!("/", $name), include_str!(concat!("../page/", $name)))),*] };
}

const FILES: [(&str, &str); 13] = files![
    "index.html",
    "style.css",
    "icon.svg",
    "main.js",
    "dom.js",
    "link.js",
    "voice.js",
    "radio.js",
    "talk.js",
    "dispatch.js",
    "recordings.js",
    "directory.js",
    "nodes.js"
];

pub(crate) fn routes(console: Arc<Console>) -> Router {
    let router = FILES.into_iter().fold(Router::new(), |router, (path, text)| {
        let (path, kind) = match path.rsplit('.').next() {
            Some("html") => ("/", "text/html; charset=utf-8"),
            Some("css") => (path, "text/css; charset=utf-8"),
            Some("svg") => (path, "image/svg+xml"),
            _ => (path, "text/javascript; charset=utf-8"),
        };
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    router
        .route("/socket", get(socket))
        .layer(middleware::from_fn_with_state(console.clone(), guard))
        .with_state(console)
}

fn text(headers: &HeaderMap, name: HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// Another site can point a name of its own at loopback, but cannot show a certificate for it.
async fn guard(State(console): State<Arc<Console>>, request: Request, next: Next) -> Response {
    let is_ours = text(request.headers(), header::HOST).parse::<Authority>().is_ok_and(|host| {
        let mut names = console.options.console_host.iter().map(String::as_str).chain(["localhost"]);
        console.has_tls
            || host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || names.any(|name| name.eq_ignore_ascii_case(host.host()))
    });
    let response = match is_ours {
        true => next.run(request).await,
        false => {
            (StatusCode::FORBIDDEN, "the console does not answer to this name; add it with --console-host\n")
                .into_response()
        }
    };
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, response).into_response()
}

/// Any page may open a WebSocket anywhere, but cannot lie about where it is from.
async fn socket(
    State(console): State<Arc<Console>>,
    Extension(reached): Extension<Reached>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    if text(&headers, header::ORIGIN)
        .split_once("://")
        .is_none_or(|origin| !origin.1.eq_ignore_ascii_case(text(&headers, header::HOST)))
    {
        return (StatusCode::FORBIDDEN, "only the console's own page may connect\n").into_response();
    }
    let Ok(place) = console.places.clone().try_acquire_owned() else {
        return (StatusCode::SERVICE_UNAVAILABLE, "the console has as many pages open as it may\n")
            .into_response();
    };
    upgrade.max_message_size(MAX_PIECE).max_frame_size(MAX_PIECE).read_buffer_size(4096).on_upgrade(
        async move |socket| {
            let process = console.process.clone();
            process.spawn(async move {
                // One page's failure must not stop the process.
                drop(tokio::spawn(crate::browser::serve(console, socket, reached)).await);
                drop(place);
                Ok(())
            });
        },
    )
}
