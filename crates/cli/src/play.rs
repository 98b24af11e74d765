//! `talkburst play`.

use anyhow::{Context, bail};
use talkburst_api::v1::{self, retrieval::State, session_event::Kind};
use talkburst_client::{Client, Command, Error, Event, FloorRequest, JoinOptions, Participant, StreamId};
use talkburst_wire::rtsp::parse_time;

use crate::describe;
use crate::output::{Output, printable};
use crate::user;

const HELP: &str = "type pause, resume, seek TIME, stop (for everyone) or quit";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The session
    name: String,
    /// rtsp or rtsps for a camera or a media server; http or https for a WAV, Opus or AMR file [default: control what
    /// is being played there]
    url: Option<String>,
    /// The user's PoC Address, which a token, or a group with members, needs [default: a made-up one]
    #[arg(long, value_name = "URI")]
    user: Option<String>,
    /// The name that others see while it has the control floor
    #[arg(long, value_name = "NAME")]
    nick: Option<String>,
    /// Start at this position, such as 90 or 1:30
    #[arg(long, value_name = "TIME", requires = "url", value_parser = |text: &str| parse_time(text).ok_or("write a time such as 90 or 1:30"))]
    from: Option<std::time::Duration>,
    /// Add the media, and wait for `resume`
    #[arg(long, requires = "url", conflicts_with = "from")]
    paused: bool,
    /// Ask to be the dispatcher of a dispatch session
    #[arg(long)]
    dispatcher: bool,
    /// Put the Participating Function in the media path
    #[arg(long)]
    via_participating: bool,
    /// Put the connection for streaming control inside TLS
    #[arg(long)]
    tls: bool,
}

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    options
        .url
        .as_deref()
        .map(talkburst_api::check::url)
        .transpose()
        .map_err(|status| client.explain(status))?;
    let made_up = || format!("sip:player-{:08x}@talkburst.invalid", rand::random::<u32>());
    let mut join = JoinOptions::new(options.user.clone().unwrap_or_else(made_up));
    (join.control, join.on_hold, join.nick_name) = (true, true, options.nick.clone());
    (join.dispatcher, join.via_participating, join.tls) =
        (options.dispatcher, options.via_participating, options.tls);
    let (user, stop) = (join.user.clone(), user::stop_token()?);
    let mut participant = user::join(client, &options.name, join).await?;
    let outcome = stop.run_until_cancelled(play(client, &mut participant, &user, &options, output)).await;
    // The server closes the connection itself when the retrieval ends.
    drop(participant.detach().await);
    let left = participant.leave().await;
    outcome.unwrap_or(Ok(())).and(left.map_err(Into::into))
}

async fn play(
    client: &Client,
    participant: &mut Participant,
    user: &str,
    options: &Options,
    output: Output,
) -> anyhow::Result<()> {
    // Watched from before the start, so that no ending is missed.
    let (name, mut events) = (&options.name, participant.watch().await?);
    let present =
        match events.message().await.map_err(|status| client.explain(status))?.and_then(|event| event.kind) {
            Some(Kind::Snapshot(session)) => session.retrieval,
            _ => None,
        };
    let mut started = std::pin::pin!(async {
        match &options.url {
            Some(url) => client.retrieve(name, url, user, false).await.map(Some),
            None => Ok(present),
        }
    });
    // It must take up the new streams meanwhile, like any participant.
    let retrieval = loop {
        tokio::select! {
            started = &mut started => break started?.with_context(|| format!("nothing is being played in {name}; give a URL"))?,
            event = participant.next_event() => drop(event?),
        }
    };
    participant.attach().await?;
    retrieval
        .unused_codecs
        .iter()
        .for_each(|codec| eprintln!("warning: no participant takes {codec}, so that track is left out"));
    eprintln!("{}; {HELP}", describe::retrieval(&retrieval));
    let mut command = options
        .from
        .map(Command::Seek)
        .or((options.url.is_some() && !options.paused).then_some(Command::Play));
    let (mut lines, mut is_first) = (user::typed_lines(), command.is_some());
    loop {
        if let Some(command) = command.take() {
            match participant.control(command, &FloorRequest::default(), say_why_it_waits).await {
                Ok(_) => {}
                // If the source has failed, an event says how.
                Err(error @ Error::Status { code: 457, .. } | error @ Error::Denied { .. }) if is_first => {
                    return Err(error.into());
                }
                Err(error) => eprintln!("warning: {error}"),
            }
            is_first = false;
        }
        let changed = tokio::select! {
            biased;
            event = events.message() => match event.map_err(|status| client.explain(status))?.context("the server has stopped telling what happens")?.kind {
                Some(Kind::Retrieval(changed)) if changed.id == retrieval.id => changed,
                Some(Kind::Released(released)) => bail!("{}", released.reason().text()),
                _ => continue,
            },
            Some(line) = lines.recv() => {
                match line.trim().split_once(' ').unwrap_or((line.trim(), "")) {
                    ("pause", "") => command = Some(Command::Pause),
                    ("resume" | "play", "") => command = Some(Command::Play),
                    ("seek", time) if let Some(time) = parse_time(time) => command = Some(Command::Seek(time)),
                    ("stop", "") => {
                        let request = v1::StopRetrievalRequest { name: name.clone(), id: retrieval.id };
                        client.call(request, |api, m| async move { api.sessions().stop_retrieval(m).await }).await?;
                    }
                    ("quit", "") => return Ok(()),
                    _ => eprintln!("{HELP}"),
                }
                continue;
            }
            event = participant.next_event() => {
                event?;
                continue;
            }
        };
        match changed.state() {
            State::Unspecified | State::Negotiating => {}
            State::Paused if changed == retrieval => {}
            State::Paused | State::Playing => {
                output.message(&changed, || printable(&describe::retrieval(&changed)))?
            }
            State::Failed => bail!("{}", printable(&changed.problem)),
            _ => return output.message(&changed, || printable(&describe::retrieval(&changed))),
        }
    }
}

fn say_why_it_waits(event: Event) {
    if let Event::Floor(StreamId::CONTROL, news) = event {
        user::waiting(&news).into_iter().for_each(|line| eprintln!("{line}"));
    }
}
