//! Traces over OTLP. Between services, a trace travels as W3C's `traceparent`. Without `--otlp` nothing is recorded.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::task::Poll;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::BoxFuture;
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tonic::codegen::http::{Request, Response};

pub(crate) const HEADER: &str = "traceparent";
/// A collector that is away must not hold up a stop.
const EXPORT_TIME: Duration = Duration::from_secs(2);

static TRACING: OnceLock<(SdkTracerProvider, SdkTracer)> = OnceLock::new();

pub(crate) fn start(url: &str) -> anyhow::Result<()> {
    let form = || format!("--otlp {url:?} is not a URL such as http://127.0.0.1:4317");
    ensure!(url.starts_with("http://"), form());
    let exporter = SpanExporter::builder().with_tonic().with_endpoint(url).with_timeout(EXPORT_TIME).build();
    let exporter = exporter.map_err(|error| anyhow::Error::new(error).context(form()))?;
    let program = std::env::current_exe().ok().and_then(|path| Some(path.file_stem()?.to_str()?.to_owned()));
    let resource =
        Resource::builder().with_service_name(program.unwrap_or_else(|| "talkburst".to_owned())).build();
    let provider = SdkTracerProvider::builder().with_resource(resource).with_batch_exporter(exporter).build();
    let tracer = provider.tracer("talkburst");
    TRACING.get_or_init(|| (provider, tracer));
    Ok(())
}

/// Sends the spans that still wait.
pub(crate) async fn finish() {
    if let Some((provider, _)) = TRACING.get() {
        drop(tokio::task::spawn_blocking(|| provider.shutdown_with_timeout(EXPORT_TIME)).await);
    }
}

/// A span, which ends when this is dropped.
pub struct Span(Context);

impl Span {
    /// A child of the span that `traceparent` names or, if it names none, the start of a trace.
    pub fn start(name: &'static str, session: u64, traceparent: &str) -> Option<Self> {
        TRACING.get()?;
        Self::of(
            name.to_owned(),
            SpanKind::Internal,
            KeyValue::new("talkburst.session.id", session.to_string()),
            traceparent,
        )
    }

    fn of(name: String, kind: SpanKind, attribute: KeyValue, traceparent: &str) -> Option<Self> {
        let (tracer, carrier) =
            (&TRACING.get()?.1, HashMap::from([(HEADER.to_owned(), traceparent.to_owned())]));
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
        let span = tracer
            .span_builder(name)
            .with_kind(kind)
            .with_attributes([attribute])
            .start_with_context(tracer, &parent);
        Some(Self(parent.with_span(span)))
    }

    /// Runs `work` as a part of it.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _entered = self.0.clone().attach();
        work()
    }
}

/// Names the span that this code is a part of. It is empty if there is none.
pub fn traceparent() -> String {
    let mut carrier = HashMap::new();
    if TRACING.get().is_some() {
        TraceContextPropagator::new().inject(&mut carrier);
    }
    carrier.remove(HEADER).unwrap_or_default()
}

/// Runs `task` by itself, as a part of the present span.
pub fn spawn<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> tokio::task::JoinHandle<T> {
    tokio::spawn(task.with_current_context())
}

/// Gives each call of the public services a span, which lasts until its answer begins.
#[derive(Clone)]
pub(crate) struct Traced<S>(pub(crate) S);

impl<S, A, B> tower::Service<Request<A>> for Traced<S>
where
    S: tower::Service<Request<A>, Response = Response<B>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut std::task::Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<A>) -> Self::Future {
        // Anyone can send a path, so its length is limited.
        let method = request
            .uri()
            .path()
            .strip_prefix('/')
            .filter(|path| path.starts_with("talkburst.v1.") && path.len() < 80);
        let parent = request.headers().get(HEADER).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let span = method.and_then(|method| {
            Span::of(method.to_owned(), SpanKind::Server, KeyValue::new("rpc.system", "grpc"), parent)
        });
        let answer = self.0.call(request);
        let Some(Span(context)) = span else { return Box::pin(answer) };
        Box::pin(async move {
            let answer = answer.with_context(context.clone()).await;
            let status =
                answer.as_ref().ok().and_then(|response| tonic::Status::from_header_map(response.headers()));
            // Only the code: a message may name a user.
            if let Some(status) = status.filter(|status| status.code() != tonic::Code::Ok) {
                context.span().set_status(Status::error(format!("{:?}", status.code())));
            }
            answer
        })
    }
}
