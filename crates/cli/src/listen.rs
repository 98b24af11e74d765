//! `talkburst listen`.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use talkburst_client::{
    Client, Departure, Error, Event, JoinOptions, Notification, Participant, Recorder, Recording,
};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::output::Output;
use crate::user::{self, Endpoint};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The sessions. With several, each gets a folder of its own
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    endpoint: Endpoint,
    /// The folder for the files
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Leave after saving this many files [default: stay until interrupted or the session ends]
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
}

/// What the sessions of one command share.
#[derive(Clone)]
pub(crate) struct Listener {
    output: Output,
    wanted: Option<NonZeroU64>,
    saved: Arc<AtomicU64>,
    pub(crate) stop: CancellationToken,
}

pub(crate) async fn run(client: &Client, mut options: Options, output: Output) -> anyhow::Result<()> {
    let listener = Listener::new(output, options.count)?;
    options.names.sort();
    options.names.dedup();
    let mut sessions = JoinSet::new();
    for name in &options.names {
        let folder =
            if options.names.len() == 1 { options.out.clone() } else { options.out.join(folder_name(name)) };
        sessions.spawn(listener.clone().listen(
            client.clone(),
            name.clone(),
            options.endpoint.options(),
            folder,
        ));
    }
    listener.finish(sessions).await
}

/// A session's name as one path component, different for each name.
pub(crate) fn folder_name(name: &str) -> String {
    let escape = |c: char| match c.is_alphanumeric() || "-_ ".contains(c) {
        true => c.to_string(),
        false => c.to_string().bytes().map(|byte| format!("%{byte:02X}")).collect(),
    };
    name.chars().map(escape).collect()
}

impl Listener {
    pub(crate) fn new(output: Output, wanted: Option<NonZeroU64>) -> anyhow::Result<Self> {
        Ok(Self { output, wanted, saved: Arc::default(), stop: user::stop_token()? })
    }

    /// Waits for every session. After a failure the others are still left, and their files closed.
    pub(crate) async fn finish(&self, mut sessions: JoinSet<anyhow::Result<()>>) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        while let Some(result) = sessions.join_next().await {
            outcome = outcome.and(result?);
            if outcome.is_err() {
                self.stop.cancel();
            }
        }
        outcome
    }

    /// Joins a session, and saves what is said until it ends or this is stopped.
    pub(crate) async fn listen(
        self,
        client: Client,
        name: String,
        join: JoinOptions,
        folder: PathBuf,
    ) -> anyhow::Result<()> {
        let (name, mut recorder) = (name.as_str(), Recorder::new(&folder)?);
        let mut participant = user::join(&client, name, join).await?;
        eprintln!("listening to {name}; files go to {}", folder.display());
        let heard = self.stop.run_until_cancelled(self.hear(name, &mut participant, &mut recorder)).await;
        let finished = recorder.finish().map_err(Into::into).and_then(|files| self.report(name, files));
        let left = participant.leave().await;
        heard.unwrap_or(Ok(())).and(finished).and(left.map_err(Into::into))
    }

    async fn hear(
        &self,
        name: &str,
        participant: &mut Participant,
        recorder: &mut Recorder,
    ) -> anyhow::Result<()> {
        loop {
            let wait =
                recorder.deadline().map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            match tokio::time::timeout(wait, participant.next_event()).await {
                Ok(Err(Error::Departed(departure @ Departure::Released(_)))) => {
                    eprintln!("{name}: {departure}");
                    return Ok(());
                }
                Ok(event) => {
                    let event = event?;
                    if let Event::Floor(_, Notification::Taken(talker)) = &event {
                        eprintln!("{name}: {} is talking", user::talker_name(Some(talker)));
                    }
                    recorder.handle(&event, Instant::now())?;
                }
                Err(_) => {}
            }
            self.report(name, recorder.poll(Instant::now())?)?;
        }
    }

    fn report(&self, session: &str, recordings: Vec<Recording>) -> anyhow::Result<()> {
        for recording in recordings {
            let Recording { path, talker, stream, duration, packets, lost, .. } = &recording;
            let value = serde_json::json!({
                "session": session,
                "file": path.to_string_lossy(),
                "stream": stream.to_string(),
                "user": talker.as_ref().map(|talker| &talker.address),
                "nick_name": talker.as_ref().and_then(|talker| talker.nick_name.as_ref()),
                "seconds": duration.as_secs_f64(),
                "packets": packets,
                "lost": lost,
            });
            self.output.value(&value, &summary(&recording))?;
            let saved = self.saved.fetch_add(1, Ordering::Relaxed) + 1;
            if self.wanted.is_some_and(|wanted| saved >= wanted.get()) {
                self.stop.cancel();
            }
        }
        Ok(())
    }
}

fn summary(recording: &Recording) -> String {
    let Recording { path, talker, duration, packets, lost, .. } = recording;
    let (talker, seconds) = (user::talker_name(talker.as_ref()), duration.as_secs_f64());
    format!("{}  {talker}, {seconds:.1} s, {packets} packets, {lost} lost", path.display())
}
