//! `talkburst talk`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use talkburst_client::{
    Client, Clip, Codec, Event, FloorRequest, Notification, Participant, Priority, Progress, StreamId,
};
use talkburst_machines::parse_duration;

use crate::output::Output;
use crate::user::{self, Endpoint, Floor, Level};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The session
    name: String,
    /// A WAV, Opus or AMR file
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
    /// Call this user, creating the session if need be; may be repeated
    #[arg(long, value_name = "URI")]
    invite: Vec<String>,
    /// What the invitations say the call is about
    #[arg(long, value_name = "WORDS")]
    subject: Option<String>,
    /// Words for a moderator, sent with the request
    #[arg(long, value_name = "WORDS")]
    text: Option<String>,
    /// Send this raw H.264 file beside the speech
    #[arg(long, value_name = "FILE")]
    video: Option<PathBuf>,
    /// The video's pictures a second
    #[arg(long, value_name = "N", default_value_t = 25.0, requires = "video")]
    fps: f64,
    /// The floor of a video stream that is new to the session
    #[arg(long, value_name = "FLOOR", value_enum, default_value = "speech", requires = "video")]
    video_floor: Floor,
    /// How much speech to put in each packet, from 20ms to 400ms
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    packet_time: Option<Duration>,
    /// Start sending without waiting for Granted
    #[arg(long)]
    local_grant: bool,
    /// While a call rings, send only this many packets ahead
    #[arg(long, value_name = "N")]
    preload: Option<u16>,
}

/// The longest clip whose join may ask for the floor. Such a request cannot ask for more time.
pub(crate) const SHORT_CLIP: Duration = Duration::from_secs(25);

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    let mut clip = Clip::open(&options.file)?;
    let mut join = options.endpoint.options();
    if let Some(video) = &options.video {
        clip = clip.with_video(video, options.fps)?;
        join.streams.push((StreamId::VIDEO, "h264".parse()?, options.video_floor.into()));
    }
    join.codecs = codecs(&clip, &options.file, options.codec)?;
    join.queuing = !options.no_queue;
    join.max_priority = options.priority.into();
    let mut request = FloorRequest::default();
    (request.priority, request.text) = (Some(join.max_priority), options.text);
    // A request made by joining has no words, and never pre-empts (6.4.5.1.1).
    join.request_floor =
        request.text.is_none() && join.max_priority != Priority::Preemptive && clip.duration() <= SHORT_CLIP;
    (join.packet_time, join.local_grant, join.preload) =
        (options.packet_time, options.local_grant, options.preload);
    (join.invite, join.details.subject) = (options.invite, options.subject.unwrap_or_default());
    let stop = talkburst_service::stop_signal()?;
    let mut participant = user::call(client, &options.name, join).await?;
    let codec = codec_of(&participant);
    let mut display = Display::new(clip.duration());
    let outcome = tokio::select! {
        outcome = participant.talk(&clip, &request, |progress| display.show(progress)) => outcome.map_err(Into::into),
        () = stop => Err(anyhow!("interrupted")),
    };
    drop(display);
    // Release goes over UDP, so the floor is freed even if the API is away.
    participant.release_all();
    let left = participant.leave().await;
    outcome?;
    if let Err(error) = left {
        eprintln!("warning: the burst was sent, but the user is still in the session: {error}");
    }
    report(&options.name, &codec, &clip, output)
}

/// The codecs to offer for a clip.
pub(crate) fn codecs(clip: &Clip, file: &Path, chosen: Option<Codec>) -> anyhow::Result<Vec<Codec>> {
    let Some(codec) = chosen else { return Ok(clip.codecs()) };
    let possible = clip.codecs().iter().map(Codec::to_string).collect::<Vec<_>>().join(" or ");
    ensure!(clip.codecs().contains(&codec), "{} can be sent as {possible}, not as {codec}", file.display());
    Ok(vec![codec])
}

pub(crate) fn codec_of(participant: &Participant) -> String {
    participant.codec(StreamId::SPEECH).map(Codec::to_string).unwrap_or_default()
}

pub(crate) fn report(session: &str, codec: &str, clip: &Clip, output: Output) -> anyhow::Result<()> {
    let seconds = clip.duration().as_secs_f64();
    let result = serde_json::json!({ "session": session, "codec": codec, "seconds": seconds });
    output.value(&result, &format!("sent {seconds:.1} s to {session} as {codec}"))
}

/// Progress on standard error: a line for each turn of events, and on a terminal a bar.
pub(crate) struct Display {
    bar: ProgressBar,
    length: Duration,
    granted: bool,
    /// When the floor will be revoked.
    ends: Option<Instant>,
}

impl Display {
    pub(crate) fn new(length: Duration) -> Self {
        let style = ProgressStyle::with_template("{bar:40} {msg}").expect("the template is valid");
        Self {
            bar: ProgressBar::new(length.as_millis() as u64).with_style(style),
            length,
            granted: false,
            ends: None,
        }
    }

    fn remaining(&self) -> String {
        let left = self.ends.map(|ends| ends.saturating_duration_since(Instant::now()).as_secs_f64());
        left.map(|left| format!("; the floor is yours for {left:.0} s more")).unwrap_or_default()
    }

    pub(crate) fn show(&mut self, progress: Progress) {
        let length = self.length.as_secs_f64();
        let line = match progress {
            Progress::Sent(position) => {
                self.bar.set_message(format!(
                    "{:.1} of {length:.1} s{}",
                    position.as_secs_f64(),
                    self.remaining()
                ));
                return self.bar.set_position(position.as_millis() as u64);
            }
            Progress::Event(Event::Floor(StreamId::SPEECH, news)) => match news {
                Notification::Taken(_) if self.granted => return,
                Notification::Granted { limit } => {
                    (self.granted, self.ends) = (true, limit.map(|limit| Instant::now() + limit));
                    match limit.filter(|&limit| limit < self.length) {
                        Some(limit) => {
                            format!("granted for {} s, but the file lasts {length:.1} s", limit.as_secs())
                        }
                        None => format!("granted: sending {length:.1} s"),
                    }
                }
                Notification::RevocationAlert => format!("time is nearly up{}", self.remaining()),
                news => match user::waiting(&news) {
                    Some(line) => line,
                    None => return,
                },
            },
            _ => return,
        };
        self.bar.suspend(|| eprintln!("{line}"));
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
