//! The `Emcs` service.

use std::sync::Arc;
use std::time::Duration;

use talkburst_api::internal::{self, emcs_server::Emcs, news, order};
use talkburst_api::{check, from_duration, to_duration};
use talkburst_service::Process;
use talkburst_service::grpc::Replies;
use talkburst_wire::Codec;
use talkburst_wire::rtsp::without_secrets;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::dial::Dialer;
use crate::feed::Feed;
use crate::http::Download;
use crate::rtsp::Camera;
use crate::sound::Sound;

/// The most retrievals and fetches at once.
const MAX_CALLS: usize = 256;
/// How long the last packet gets to pass the relay, before the floor is taken away.
const LAST_PACKET_TIME: Duration = Duration::from_millis(200);

/// What a source has to offer.
pub(crate) struct Description {
    /// Each one's kind, codec and `fmtp`.
    pub(crate) tracks: Vec<(&'static str, Codec, String)>,
    /// Absent if it is live.
    pub(crate) duration: Option<Duration>,
}

/// Why an order was not carried out, although the retrieval goes on.
pub(crate) type Refusal = String;

/// Something that plays.
pub(crate) trait Source {
    fn description(&self) -> Description;
    /// Returns the position.
    async fn play(
        &mut self,
        from: Option<Duration>,
        feed: &mut Feed,
    ) -> Result<Result<Duration, Refusal>, Status>;
    /// Returns the position.
    async fn pause(&mut self, feed: &mut Feed) -> Result<Duration, Status>;
    /// Waits until there is something to do. It is safe to cancel.
    async fn ready(&mut self);
    /// Does that, and returns whether the media goes on.
    async fn step(&mut self, feed: &mut Feed) -> Result<bool, Status>;
}

pub(crate) struct Api {
    dialer: Arc<Dialer>,
    process: Process,
    calls: Arc<Semaphore>,
}

struct Call {
    orders: Streaming<internal::Order>,
    news: mpsc::Sender<Result<internal::News, Status>>,
}

impl Api {
    pub(crate) fn new(dialer: Dialer, process: &Process) -> Self {
        let calls = Arc::new(Semaphore::new(MAX_CALLS));
        let counted = calls.clone();
        (process.meter().u64_observable_gauge("talkburst.emcs.retrievals"))
            .with_description("Retrievals and fetches under way")
            .with_callback(move |metric| {
                metric.observe((MAX_CALLS - counted.available_permits()) as u64, &[])
            })
            .build();
        Self { dialer: dialer.into(), process: process.clone(), calls }
    }

    fn admit(&self) -> Result<(Arc<Dialer>, OwnedSemaphorePermit), Status> {
        let busy =
            |_| Status::resource_exhausted(format!("the EMCS service has {MAX_CALLS} retrievals under way"));
        Ok((self.dialer.clone(), self.calls.clone().try_acquire_owned().map_err(busy)?))
    }
}

#[tonic::async_trait]
impl Emcs for Api {
    type RetrieveStream = Replies<internal::News>;
    type FetchStream = Replies<internal::FetchResponse>;

    async fn retrieve(
        &self,
        request: Request<Streaming<internal::Order>>,
    ) -> Result<Response<Self::RetrieveStream>, Status> {
        let ((dialer, permit), (news, replies)) = (self.admit()?, mpsc::channel(2));
        let mut call = Call { orders: request.into_inner(), news };
        self.process.spawn(async move {
            if let Err(status) = call.run(&dialer).await {
                tracing::warn!("{}", status.message());
                drop(call.news.send(Err(status)).await);
            }
            drop(permit);
            Ok(())
        });
        Ok(Response::new(self.process.until_stop(ReceiverStream::new(replies))))
    }

    async fn fetch(
        &self,
        request: Request<internal::FetchRequest>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        let url = check::url(&request.get_ref().url)?;
        if !url.scheme().starts_with("http") {
            return Err(Status::invalid_argument(
                "a message can refer only to an http or https URL; RTSP is played",
            ));
        }
        let ((dialer, permit), (parts, replies)) = (self.admit()?, mpsc::channel(2));
        tokio::spawn(async move {
            let fetching = async {
                let mut download = Download::start(&dialer, &url).await?;
                let (content_type, file_name, size) =
                    (download.content_type(), download.file_name(), download.size());
                let mut part = internal::FetchResponse { content_type, file_name, size, data: Vec::new() };
                while parts.send(Ok(part)).await.is_ok()
                    && let Some(data) = download.next().await?
                {
                    part = internal::FetchResponse { data: data.into(), ..Default::default() };
                }
                Ok(())
            };
            if let Err(status) = fetching.await {
                drop(parts.send(Err(status)).await);
            }
            drop(permit);
        });
        Ok(Response::new(self.process.until_stop(ReceiverStream::new(replies))))
    }
}

impl Call {
    async fn tell(&self, kind: news::Kind) {
        drop(self.news.send(Ok(internal::News { kind: Some(kind) })).await);
    }

    /// `None` once the owner has gone.
    async fn next(&mut self) -> Option<order::Kind> {
        tokio::select! {
            order = self.orders.message() => order.ok()??.kind,
            () = self.news.closed() => None,
        }
    }

    async fn run(&mut self, dialer: &Dialer) -> Result<(), Status> {
        let Some(order::Kind::Open(open)) = self.next().await else { return Ok(()) };
        let url = check::url(&open.url)?;
        let relay =
            open.relay_ip.parse().map_err(|_| Status::invalid_argument("relay_ip is not an address"))?;
        let unreachable = |error| {
            Status::failed_precondition(format!(
                "the EMCS service cannot send to the relay at {relay}: {error}"
            ))
        };
        let mut feed = Feed::bind(relay).await.map_err(unreachable)?;
        tracing::info!("retrieving {}", without_secrets(&url));
        if url.scheme().starts_with("http") {
            let mut sound = tokio::select! {
                sound = Sound::open(dialer, &url, open.codec.parse().ok()) => sound?,
                () = self.news.closed() => return Ok(()),
            };
            return self.obey(&mut sound, &mut feed).await;
        }
        let mut camera = Camera::open(dialer, &url).await?;
        let outcome = self.obey(&mut camera, &mut feed).await;
        camera.tear_down().await;
        outcome
    }

    async fn obey(&mut self, source: &mut impl Source, feed: &mut Feed) -> Result<(), Status> {
        let Description { tracks, duration } = source.description();
        let clock_rates: Vec<u32> = tracks.iter().map(|track| track.1.clock_rate()).collect();
        let track = |(kind, codec, fmtp): (&str, Codec, String)| news::Track {
            kind: kind.to_owned(),
            codec: codec.to_string(),
            fmtp,
        };
        let (tracks, address) = (tracks.into_iter().map(track).collect(), feed.address()?.to_string());
        self.tell(news::Kind::Described(news::Described {
            tracks,
            address,
            duration: duration.map(to_duration),
        }))
        .await;
        loop {
            let order = tokio::select! {
                order = self.next() => order,
                () = source.ready() => {
                    if source.step(feed).await? {
                        continue;
                    }
                    tokio::time::sleep(LAST_PACKET_TIME).await;
                    self.tell(news::Kind::Completed(news::Completed {})).await;
                    return Ok(());
                }
            };
            let outcome = match order {
                Some(order::Kind::Feed(order)) => {
                    feed.aim(&order, &clock_rates);
                    continue;
                }
                Some(order::Kind::Play(play)) => match play.position.map(from_duration) {
                    Some(position) if duration.is_some_and(|duration| position >= duration) => {
                        Err("that is past the end".to_owned())
                    }
                    position => source.play(position, feed).await?,
                },
                Some(order::Kind::Pause(_)) => Ok(source.pause(feed).await?),
                Some(order::Kind::Open(_)) | None => return Ok(()),
            };
            let position = outcome.as_ref().ok().copied().map(to_duration);
            self.tell(news::Kind::Done(news::Done { position, refusal: outcome.err().unwrap_or_default() }))
                .await;
        }
    }
}
