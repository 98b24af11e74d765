//! A sound file from an HTTP server, played in real time.

use std::path::Path;
use std::time::Duration;

use talkburst_client::{Clip, Error, Payload};
use talkburst_wire::Codec;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tonic::Status;
use url::Url;

use crate::api::{Description, Refusal, Source};
use crate::dial::{Dialer, failure};
use crate::feed::Feed;
use crate::http::Download;

const MAX_FILE_SIZE: usize = 128 << 20;

/// A file and its samples are in memory until it is encoded, so few are opened at once.
static OPENING: Semaphore = Semaphore::const_new(4);

pub(crate) struct Sound {
    codec: Codec,
    payloads: Vec<Payload>,
    duration: Duration,
    next: usize,
    /// While it plays: when that began, and at which position.
    run: Option<(Instant, Duration)>,
}

impl Sound {
    /// In the `preferred` codec if the file can be sent so, since every participant has that one.
    pub(crate) async fn open(dialer: &Dialer, url: &Url, preferred: Option<Codec>) -> Result<Self, Status> {
        let permit = OPENING.acquire().await;
        let (mut download, mut file) = (Download::start(dialer, url).await?, Vec::new());
        let size = download.size().unwrap_or(0);
        while let Some(octets) = download.next().await? {
            file.extend_from_slice(&octets);
            if size.max(file.len() as u64) > MAX_FILE_SIZE as u64 {
                return Err(failure(url, format_args!("it is larger than {} MiB", MAX_FILE_SIZE >> 20)));
            }
        }
        let encoding = tokio::task::spawn_blocking(move || {
            let (_permit, clip) = (permit, Clip::from_bytes(Path::new(""), file)?);
            let codec = preferred
                .filter(|codec| clip.codecs().contains(codec))
                .unwrap_or_else(|| clip.codecs().swap_remove(0));
            Ok(Self { payloads: clip.encode(&codec)?, codec, duration: clip.duration(), next: 0, run: None })
        });
        encoding.await.map_err(|error| failure(url, error))?.map_err(|error| match error {
            Error::File { problem, .. } => failure(url, problem),
            error => failure(url, error),
        })
    }

    fn position(&self) -> Duration {
        self.payloads.get(self.next).map_or(self.duration, |payload| payload.offset)
    }
}

impl Source for Sound {
    fn description(&self) -> Description {
        Description {
            tracks: vec![("audio", self.codec.clone(), String::new())],
            duration: Some(self.duration),
        }
    }

    async fn play(
        &mut self,
        from: Option<Duration>,
        feed: &mut Feed,
    ) -> Result<Result<Duration, Refusal>, Status> {
        if from.is_some() || self.run.is_none() {
            self.next =
                from.map_or(self.next, |from| self.payloads.partition_point(|payload| payload.offset < from));
            self.run = Some((Instant::now(), self.position()));
            feed.restart();
        }
        Ok(Ok(self.position()))
    }

    async fn pause(&mut self, _: &mut Feed) -> Result<Duration, Status> {
        self.run = None;
        Ok(self.position())
    }

    async fn ready(&mut self) {
        match self.run {
            Some((started, from)) => {
                tokio::time::sleep_until(started + self.position().saturating_sub(from)).await
            }
            None => std::future::pending().await,
        }
    }

    async fn step(&mut self, feed: &mut Feed) -> Result<bool, Status> {
        let Some(payload) = self.payloads.get(self.next) else { return Ok(false) };
        let timestamp = (payload.offset.as_micros() * u128::from(self.codec.clock_rate()) / 1_000_000) as u32;
        feed.send(0, (timestamp, self.run.is_some_and(|run| run.1 == payload.offset)), &payload.data).await;
        self.next += 1;
        Ok(true)
    }
}
