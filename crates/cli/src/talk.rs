//! `talkburst talk`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use talkburst_client::{
    Client, Clip, Codec, Event, FloorRequest, Notification, Priority, Progress, StreamId,
};

use crate::output::Output;
use crate::user::{self, Endpoint};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The session
    name: String,
    /// A WAV or AMR file
    file: PathBuf,
    #[command(flatten)]
    endpoint: Endpoint,
    /// Send WAV as opus, pcmu or pcma [default: the session's codec, or else opus]
    #[arg(long)]
    codec: Option<Codec>,
    /// The request's priority
    #[arg(long, value_enum, default_value = "normal")]
    priority: Level,
    /// Fail if the floor is taken, instead of waiting
    #[arg(long)]
    no_queue: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Level {
    Normal,
    High,
    Preemptive,
}

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    let clip = Clip::open(&options.file)?;
    let mut join = options.endpoint.options();
    join.codecs = clip.codecs();
    if let Some(codec) = options.codec {
        let possible = join.codecs.iter().map(Codec::to_string).collect::<Vec<_>>().join(" or ");
        ensure!(
            join.codecs.contains(&codec),
            "{} can be sent as {possible}, not as {codec}",
            options.file.display()
        );
        join.codecs = vec![codec];
    }
    join.queuing = !options.no_queue;
    join.max_priority = match options.priority {
        Level::Normal => Priority::Normal,
        Level::High => Priority::High,
        Level::Preemptive => Priority::Preemptive,
    };
    let mut request = FloorRequest::default();
    request.priority = Some(join.max_priority);

    let stop = talkburst_service::stop_signal()?;
    let mut participant = user::join(client, &options.name, join).await?;
    let codec = participant.codec(StreamId::SPEECH).map(Codec::to_string).unwrap_or_default();
    let mut display = Display::new(clip.duration());
    let outcome = tokio::select! {
        outcome = participant.talk(&clip, &request, |progress| display.show(progress)) => outcome.map_err(Into::into),
        () = stop => Err(anyhow!("interrupted")),
    };
    display.bar.finish_and_clear();
    // Release goes over UDP, so the floor is freed even if the API is away.
    participant.release();
    let left = participant.leave().await;
    outcome?;
    if let Err(error) = left {
        eprintln!("warning: the burst was sent, but the user is still in the session: {error}");
    }
    let seconds = clip.duration().as_secs_f64();
    let result = serde_json::json!({ "session": options.name, "codec": codec, "seconds": seconds });
    output.value(&result, &format!("sent {seconds:.1} s to {} as {codec}", options.name))
}

/// Progress on standard error: a line for each turn of events, and on a terminal a bar.
pub(crate) struct Display {
    pub(crate) bar: ProgressBar,
    length: Duration,
    granted: bool,
}

impl Display {
    pub(crate) fn new(length: Duration) -> Self {
        let style = ProgressStyle::with_template("{bar:40} {msg}").expect("the template is valid");
        Self { bar: ProgressBar::new(length.as_millis() as u64).with_style(style), length, granted: false }
    }

    pub(crate) fn show(&mut self, progress: Progress) {
        let length = self.length.as_secs_f64();
        let line = match progress {
            Progress::Sent(position) => {
                self.bar.set_message(format!("{:.1} of {length:.1} s", position.as_secs_f64()));
                return self.bar.set_position(position.as_millis() as u64);
            }
            Progress::Event(Event::Floor(news)) => match news {
                Notification::Taken(talker) if !self.granted => {
                    format!("{} has the floor", user::talker_name(Some(&talker)))
                }
                Notification::Queued { ahead: Some(ahead) } => {
                    format!("waiting at place {} in the queue", u32::from(ahead) + 1)
                }
                Notification::Queued { ahead: None } => "waiting in the queue".to_owned(),
                Notification::Granted { limit } => {
                    self.granted = true;
                    match limit.filter(|&limit| limit < self.length) {
                        Some(limit) => {
                            format!("granted for {} s, but the file lasts {length:.1} s", limit.as_secs())
                        }
                        None => format!("granted: sending {length:.1} s"),
                    }
                }
                Notification::RevocationAlert => "time is nearly up".to_owned(),
                _ => return,
            },
            _ => return,
        };
        self.bar.suspend(|| eprintln!("{line}"));
    }
}
