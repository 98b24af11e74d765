//! `talkburst alert`: a Crisis Event Handling Entity (6.8) in each of several sessions at once.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use talkburst_client::{Client, Clip, DenyReason, Error, FloorRequest, JoinOptions, Priority, StreamId};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::output::Output;
use crate::user;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The sessions or groups
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    /// The message: a WAV or AMR file
    file: PathBuf,
    /// The same message in another format, for sessions whose codec the first cannot be sent in; may be repeated
    #[arg(long = "or", value_name = "FILE")]
    alternatives: Vec<PathBuf>,
    /// The address that listeners see
    #[arg(long, value_name = "URI", default_value = "sip:alert@talkburst.invalid")]
    user: String,
    /// The name that listeners see
    #[arg(long, value_name = "NAME", default_value = "Alert")]
    nick: String,
    /// The address to send from [default: the one with a route to the relay]
    #[arg(long, value_name = "IP")]
    local_ip: Option<IpAddr>,
}

pub(crate) async fn run(client: &Client, mut options: Options, output: Output) -> anyhow::Result<()> {
    let clips = [&options.file].into_iter().chain(&options.alternatives).map(|file| Clip::open(file));
    let clips = clips.collect::<Result<Vec<_>, _>>()?;
    options.names.sort();
    options.names.dedup();
    let (stop, mut alerts) = (user::stop_token()?, JoinSet::new());
    for (index, name) in options.names.iter().enumerate() {
        // Each has an address of its own: a user needs another port in each session (5.2.1), and a second join
        // would replace an alert that is still playing.
        let mut join = JoinOptions::new(format!("{};alert={:x}.{index}", options.user, std::process::id()));
        join.nick_name = Some(options.nick.clone());
        join.codecs = clips.iter().flat_map(Clip::codecs).collect();
        join.max_priority = Priority::Preemptive;
        // It is always on hold (7.4.5).
        (join.crisis, join.on_hold, join.local_ip) = (true, true, options.local_ip);
        let (client, name, clips, stop) = (client.clone(), name.clone(), clips.clone(), stop.clone());
        alerts.spawn(async move { (alert(&client, &name, join, &clips, &stop).await, name) });
    }
    let mut failed = 0;
    while let Some(done) = alerts.join_next().await {
        let (outcome, name) = done?;
        let problem = outcome.err().map(|error| format!("{error:#}"));
        failed += usize::from(problem.is_some());
        let text = problem
            .as_ref()
            .map_or(format!("{name}: played"), |problem| format!("{name}: not played: {problem}"));
        output.value(
            &serde_json::json!({ "session": name, "played": problem.is_none(), "error": problem }),
            &text,
        )?;
    }
    ensure!(failed == 0, "the alert was not played in {failed} of {} sessions", options.names.len());
    Ok(())
}

async fn alert(
    client: &Client,
    name: &str,
    join: JoinOptions,
    clips: &[Clip],
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let mut participant = client.join(name, join).await?;
    user::say_who_is_missing(participant.unreachable(), participant.is_ringing(), name);
    let codec = participant.codec(StreamId::SPEECH).cloned();
    let mut request = FloorRequest::default();
    request.priority = Some(Priority::Preemptive);
    let played = async {
        let clip =
            clips.iter().find(|clip| codec.as_ref().is_some_and(|codec| clip.codecs().contains(codec)));
        match participant.talk(clip.context("no file suits the session's codec")?, &request, |_| {}).await {
            Err(Error::Denied { reason: DenyReason::ONLY_ONE_PARTICIPANT, .. }) => {
                bail!("nobody is listening")
            }
            played => Ok(played?),
        }
    };
    let outcome = stop.run_until_cancelled(played).await.context("interrupted");
    participant.release_all();
    let left = participant.leave().await;
    outcome?.and(left.map_err(Into::into))
}
