//! `talkburst listen`.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::bail;
use indicatif::HumanBytes;
use talkburst_client::{
    Client, Departure, Error, Event, Monitor, Notification, Participant, Received, Recorder, Recording,
    StreamId,
};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::output::{Output, printable};
use crate::user::{self, Endpoint, Messages};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The sessions. Of several, one is heard at a time, and each gets a folder of its own
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    endpoint: Endpoint,
    #[command(flatten)]
    messages: Messages,
    /// The folder for the files
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The session that interrupts the others
    #[arg(long, value_name = "NAME")]
    primary: Option<String>,
    /// Hear only this session, and see who talks in the others
    #[arg(long, value_name = "NAME")]
    lock: Option<String>,
    /// Save every session's bursts, also those that overlap
    #[arg(long, conflicts_with_all = ["primary", "lock"])]
    all: bool,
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
    if let Some(chosen) =
        options.primary.iter().chain(&options.lock).find(|chosen| !options.names.contains(chosen))
    {
        bail!("{chosen:?} is not among the sessions to listen to");
    }
    if options.names.len() > 1 && !options.all {
        return listener.monitor(client, &options).await;
    }
    let mut sessions = JoinSet::new();
    for name in &options.names {
        let folder =
            if options.names.len() == 1 { options.out.clone() } else { options.out.join(folder_name(name)) };
        let (client, name, mut join) = (client.clone(), name.clone(), options.endpoint.options());
        join.inbox = options.messages.inbox(&folder);
        sessions
            .spawn(listener.clone().listen(async move { user::join(&client, &name, join).await }, folder));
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
        joining: impl Future<Output = anyhow::Result<Participant>>,
        folder: PathBuf,
    ) -> anyhow::Result<()> {
        let (recorder, participant) = (Recorder::new(&folder)?, joining.await?);
        eprintln!("listening to {}; files go to {}", participant.session(), folder.display());
        self.record(participant, recorder).await
    }

    /// The same for a session that it is in already.
    pub(crate) async fn record(
        &self,
        mut participant: Participant,
        mut recorder: Recorder,
    ) -> anyhow::Result<()> {
        let name = participant.session().to_owned();
        let heard = self.stop.run_until_cancelled(async {
            while self.hear(
                &name,
                timeout(until_due([&recorder]), participant.next_event()).await.ok(),
                &mut recorder,
            )? {}
            Ok(())
        });
        let outcome = heard.await.unwrap_or(Ok(())).and(self.close(&name, recorder));
        outcome.and(participant.leave().await.map_err(Into::into))
    }

    /// Simultaneous PoC Sessions.
    async fn monitor(&self, client: &Client, options: &Options) -> anyhow::Result<()> {
        let (mut monitor, mut recorders) = (Monitor::default(), BTreeMap::new());
        let heard = async {
            for name in &options.names {
                let (mut join, folder) = (options.endpoint.options(), options.out.join(folder_name(name)));
                recorders.insert(name.clone(), Recorder::new(&folder)?);
                join.inbox = options.messages.inbox(&folder);
                (join.primary, join.locked) =
                    (options.primary.as_ref() == Some(name), options.lock.as_ref() == Some(name));
                monitor.join(client, name, join).await.map_err(user::advise)?;
            }
            eprintln!("listening to {}; files go to {}", options.names.join(", "), options.out.display());
            while !self.stop.is_cancelled() {
                let active = monitor.active().map(str::to_owned);
                let next = self
                    .stop
                    .run_until_cancelled(timeout(until_due(recorders.values()), monitor.next_event()))
                    .await;
                let mut news = match next {
                    None | Some(Ok(None)) => break,
                    Some(news) => news.ok().flatten(),
                };
                monitor
                    .active()
                    .filter(|&now| Some(now) != active.as_deref())
                    .inspect(|now| eprintln!("hearing {now}"));
                for (name, recorder) in &mut recorders {
                    self.hear(name, news.take_if(|news| news.0 == *name).map(|news| news.1), recorder)?;
                }
            }
            Ok(())
        };
        let outcome = heard.await;
        let outcome = recorders
            .into_iter()
            .map(|(name, recorder)| self.close(&name, recorder))
            .fold(outcome, Result::and);
        outcome.and(monitor.leave().await.map_err(Into::into))
    }

    /// Takes a session's event, if it has one, and closes the files that are due. Returns whether the session goes on.
    fn hear(
        &self,
        name: &str,
        event: Option<Result<Event, Error>>,
        recorder: &mut Recorder,
    ) -> anyhow::Result<bool> {
        if let Some(Err(Error::Departed(departure @ Departure::Released(_)))) = event {
            eprintln!("{name}: {departure}");
            return Ok(false);
        }
        if let Some(event) = event.transpose()? {
            match &event {
                Event::Floor(floor, Notification::Taken(talker)) if floor.is_continuous() => {
                    let deed = if *floor == StreamId::SPEECH {
                        "talking".to_owned()
                    } else {
                        format!("sending {}", floor.kind())
                    };
                    eprintln!("{name}: {} is {deed}", user::talker_name(Some(talker)));
                }
                Event::Message(message) => self.report_message(name, message)?,
                _ => {}
            }
            recorder.handle(&event, Instant::now())?;
        }
        self.report(name, recorder.poll(Instant::now())?).map(|()| true)
    }

    fn close(&self, session: &str, recorder: Recorder) -> anyhow::Result<()> {
        self.report(session, recorder.finish()?)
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
            self.count(&value, &summary(&recording))?;
        }
        Ok(())
    }

    fn report_message(&self, session: &str, message: &Received) -> anyhow::Result<()> {
        let Received { path, sender, content_type, file_name, size, text, .. } = message;
        let value = serde_json::json!({
            "session": session,
            "file": path.to_string_lossy(),
            "stream": StreamId::MESSAGE.to_string(),
            "user": sender.as_ref().map(|sender| &sender.address),
            "nick_name": sender.as_ref().and_then(|sender| sender.nick_name.as_ref()),
            "content_type": content_type,
            "sent_name": file_name,
            "size": size,
            "text": text,
        });
        let what = match text {
            Some(text) => format!(": {}", text.split_whitespace().collect::<Vec<_>>().join(" ")),
            None => format!(", {content_type}, {}", HumanBytes(*size)),
        };
        self.count(
            &value,
            &format!("{}  {}{}", path.display(), user::talker_name(sender.as_ref()), printable(&what)),
        )
    }

    /// Prints one more saved file.
    fn count(&self, value: &serde_json::Value, text: &str) -> anyhow::Result<()> {
        self.output.value(value, text)?;
        let saved = self.saved.fetch_add(1, Ordering::Relaxed) + 1;
        if self.wanted.is_some_and(|wanted| saved >= wanted.get()) {
            self.stop.cancel();
        }
        Ok(())
    }
}

fn until_due<'a>(recorders: impl IntoIterator<Item = &'a Recorder>) -> Duration {
    let due = recorders.into_iter().filter_map(Recorder::deadline).min();
    due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()))
}

fn summary(recording: &Recording) -> String {
    let Recording { path, talker, duration, packets, lost, .. } = recording;
    let (talker, seconds) = (user::talker_name(talker.as_ref()), duration.as_secs_f64());
    format!("{}  {talker}, {seconds:.1} s, {packets} packets, {lost} lost", path.display())
}
