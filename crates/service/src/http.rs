//! `/metrics`, `/healthz` and `/readyz`.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::net::TcpListener;

use crate::Process;

impl Process {
    /// Serves metrics and probes until the process stops.
    pub fn serve_http(&self, listener: TcpListener) {
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .with_state(self.clone());
        let server = axum::serve(listener, routes).with_graceful_shutdown(self.stopping().cancelled_owned());
        self.spawn(async { Ok(server.await?) });
    }
}

async fn readiness(State(process): State<Process>) -> (StatusCode, String) {
    match process.waiting.borrow().as_slice() {
        [] => (StatusCode::OK, "ready\n".into()),
        waiting => (StatusCode::SERVICE_UNAVAILABLE, format!("waiting for {}\n", waiting.join(" and "))),
    }
}

async fn metrics(State(process): State<Process>) -> impl IntoResponse {
    let text = prometheus::TextEncoder::new().encode_to_string(&process.registry.gather());
    text.map(|text| ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
        .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}
