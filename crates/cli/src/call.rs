//! `talkburst call`.

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use talkburst_client::{Callee, Client, Clip, Codec, FloorRequest, Recorder, Standby, v1};
use tonic::Code;

use crate::listen::Listener;
use crate::output::Output;
use crate::talk::{self, Display};
use crate::user::{self, Endpoint};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A user's PoC Address, a group, or a session
    callee: String,
    /// A WAV, Opus or AMR file
    file: PathBuf,
    #[command(flatten)]
    endpoint: Endpoint,
    /// Send WAV as opus, pcmu or pcma [default: the session's codec, or else opus]
    #[arg(long)]
    codec: Option<Codec>,
    /// Invite only this member of the group, by its code or its address; may be repeated. Those who are in the
    /// group's session already hear the call too
    #[arg(long = "member", value_name = "CODE|URI")]
    members: Vec<String>,
    /// Call those members in a session of their own, not in the group's
    #[arg(long, requires = "members")]
    adhoc: bool,
    /// Be heard also by those who answer manually, without their being asked
    #[arg(long)]
    override_manual: bool,
    /// Stay in the call afterwards, and save the replies in this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Hang up after saving this many files [default: stay until interrupted or the call ends]
    #[arg(long, value_name = "N", requires = "out")]
    count: Option<NonZeroU64>,
}

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    let (clip, mut join) = (Clip::open(&options.file)?, options.endpoint.options());
    join.codecs = talk::codecs(&clip, &options.file, options.codec.clone())?;
    join.request_floor = clip.duration() <= talk::SHORT_CLIP;
    let callee = callee(client, &options).await?;
    let (listener, recorder) =
        (Listener::new(output, options.count)?, options.out.as_deref().map(Recorder::new).transpose()?);
    let standby = client.pre_establish(join, v1::AnswerMode::None).await?;
    let outcome = call(&standby, (&options.callee, &callee), &clip, recorder, &listener, output).await;
    let released = standby.release().await;
    outcome?;
    released.unwrap_or_else(|error| {
        eprintln!("warning: the burst was sent, but the user is still in the call: {error}")
    });
    Ok(())
}

async fn call(
    standby: &Standby,
    (name, callee): (&str, &Callee),
    clip: &Clip,
    mut recorder: Option<Recorder>,
    listener: &Listener,
    output: Output,
) -> anyhow::Result<()> {
    let mut display = Display::new(clip.duration());
    let talked = listener.stop.run_until_cancelled(async {
        let mut participant =
            standby.call(callee, |unreachable| user::say_who_is_missing(unreachable, true, name)).await?;
        let progress = |progress| {
            // A reply may start before the release is complete.
            if let Some((recorder, talkburst_client::Progress::Event(event))) =
                recorder.as_mut().zip(Some(&progress))
            {
                drop(recorder.handle(event, std::time::Instant::now()));
            }
            display.show(progress);
        };
        participant.talk(clip, &FloorRequest::default(), progress).await?;
        anyhow::Ok(participant)
    });
    let talked = talked.await.unwrap_or_else(|| Err(anyhow!("interrupted")));
    drop(display);
    let participant = talked?;
    talk::report(participant.session(), &talk::codec_of(&participant), clip, output)?;
    match recorder {
        Some(recorder) => listener.record(participant, recorder).await,
        None => Ok(()),
    }
}

/// A name is a user's if it is a URI and no group or session has it.
async fn callee(client: &Client, options: &Options) -> anyhow::Result<Callee> {
    let name = &options.callee;
    let is_uri = talkburst_api::check::user(name).is_ok();
    let is_named = |member: &String| member.parse::<u16>().is_err();
    let group =
        if (is_uri && talkburst_api::check::name(name).is_ok()) || options.members.iter().any(is_named) {
            crate::directory::get_group(client, name).await?
        } else {
            None
        };
    let is_absent = |error: talkburst_client::Error| {
        matches!(error.code(), Some(Code::NotFound | Code::InvalidArgument | Code::PermissionDenied))
    };
    let is_user = is_uri && group.is_none() && client.show(name).await.is_err_and(is_absent);
    anyhow::ensure!(!is_user || options.members.is_empty(), "--member needs a group, and {name} is none");
    anyhow::ensure!(group.is_some() || !options.members.iter().any(is_named), "there is no group {name:?}");
    let mut callee = if is_user { Callee::user(name) } else { Callee::group(name) };
    for member in &options.members {
        let listed = || {
            group
                .iter()
                .flat_map(|group| &group.members)
                .find(|listed| listed.user == *member)?
                .code?
                .try_into()
                .ok()
        };
        let code = member.parse().ok().or_else(listed);
        callee.member_codes.push(code.with_context(|| {
            format!("{member} has no code in {name:?}; give it one with `talkburst group add --code`")
        })?);
    }
    (callee.adhoc, callee.override_manual) = (options.adhoc, options.override_manual);
    Ok(callee)
}
