//! The way to a service behind this one: the Controlling Function, or the PoC Box.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::KeyValue;
use opentelemetry::metrics::Histogram;
use talkburst_api::v1::{
    directory_client::DirectoryClient, recordings_client::RecordingsClient, sessions_client::SessionsClient,
};
use talkburst_service::grpc::{self, Replies};
use talkburst_service::{Process, Readiness};
use tokio_stream::StreamExt;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::access::Confined;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// A little more than the Controlling Function allows itself.
const CALL_TIME: Duration = Duration::from_secs(11);

#[derive(Clone)]
pub(crate) struct Upstream {
    /// What and where it is, for errors.
    name: Arc<str>,
    pub(crate) channel: Channel,
    process: Process,
    durations: Histogram<f64>,
}

impl Upstream {
    pub(crate) fn new(what: &str, address: &str, channel: Channel, process: &Process) -> Self {
        let durations = (process.meter().f64_histogram("talkburst.api.call.duration"))
            .with_description("Time to answer an API call, by method and status")
            .with_unit("s")
            .with_boundaries(vec![0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0])
            .build();
        Self { name: format!("{what} at {address}").into(), channel, process: process.clone(), durations }
    }

    /// Makes `call` with the caller's message, and none of its metadata but whom it is confined to.
    pub(crate) async fn forward<M, T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        method: &'static str,
        request: Request<M>,
        call: impl FnOnce(Request<M>) -> F,
    ) -> Result<Response<T>, Status> {
        let (allowed, started) = (grpc::time_allowed(&request), Instant::now());
        let (_, extensions, message) = request.into_parts();
        let request = grpc::confined(message, extensions.get::<Confined>().map(|user| user.0.as_str()));
        let answered = async { call(request).await.map_err(|status| self.explain(status)) };
        let result = grpc::within(allowed, answered).await;
        let code = result.as_ref().map_or_else(Status::code, |_| tonic::Code::Ok);
        let labels = [KeyValue::new("method", method), KeyValue::new("status", format!("{code:?}"))];
        self.durations.record(started.elapsed().as_secs_f64(), &labels);
        result.map(|response| Response::new(response.into_inner()))
    }

    /// Makes a call of this service's own.
    pub(crate) async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Status> {
        let answered = async { call.await.map(Response::into_inner).map_err(|status| self.explain(status)) };
        grpc::within(CALL_TIME, answered).await
    }

    pub(crate) fn sessions(&self) -> SessionsClient<Channel> {
        SessionsClient::new(self.channel.clone()).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE)
    }

    pub(crate) fn directory(&self) -> DirectoryClient<Channel> {
        DirectoryClient::new(self.channel.clone()).max_decoding_message_size(talkburst_api::MAX_REPLY_SIZE)
    }

    pub(crate) fn recordings(&self) -> RecordingsClient<Channel> {
        RecordingsClient::new(self.channel.clone())
    }

    pub(crate) fn relay_stream<T: Send + 'static>(&self, replies: Streaming<T>) -> Replies<T> {
        let upstream = self.clone();
        self.process.until_stop(replies.map(move |reply| reply.map_err(|status| upstream.explain(status))))
    }

    /// A status with a source was made on this side, by a broken connection.
    fn explain(&self, status: Status) -> Status {
        if std::error::Error::source(&status).is_none() {
            return Status::new(status.code(), status.message());
        }
        let cause = grpc::cause(&status);
        Status::unavailable(format!("cannot reach {}: {cause}", self.name))
    }

    pub(crate) async fn follow_health(self, readiness: Readiness) {
        let mut client = HealthClient::new(self.channel.clone());
        loop {
            if let Ok(updates) = client.watch(HealthCheckRequest::default()).await {
                let mut updates = updates.into_inner();
                while let Ok(Some(update)) = updates.message().await {
                    readiness.set(update.status() == ServingStatus::Serving);
                }
            }
            if readiness.set(false) {
                tracing::warn!("waiting for {}", self.name);
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }
}
