//! `talkburst demo`: Ann talks, Bob queues behind her, and Cy pre-empts Bob.
//!
//! Only the moments at which they press the key are scripted. The timeline is the server's own event stream.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use talkburst_api::from_timestamp;
use talkburst_api::v1::{self, floor_event, session_event};
use talkburst_client::{
    Client, Clip, Error, Event, FloorRequest, JoinOptions, Notification, Participant, Priority, Progress,
    Recorder, Recording,
};
use talkburst_service::Process;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::output::{self, Output};
use crate::{describe, up, user};

const SESSION: &str = "demo";
/// How long into the other's burst Bob and Cy press the key.
const PATIENCE: Duration = Duration::from_millis(1500);
const TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Save what each client heard in this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

struct Role {
    nick: &'static str,
    user: &'static str,
    priority: Priority,
    /// Whose burst it waits for. Without one it speaks first.
    cue: Option<&'static str>,
    clip: &'static [u8],
}

const ANN: &str = "sip:ann@example.com";
const BOB: &str = "sip:bob@example.com";
static CAST: [Role; 3] = [
    Role {
        nick: "Ann",
        user: ANN,
        priority: Priority::Normal,
        cue: None,
        clip: include_bytes!("../clips/ann.wav"),
    },
    Role {
        nick: "Bob",
        user: BOB,
        priority: Priority::Normal,
        cue: Some(ANN),
        clip: include_bytes!("../clips/bob.wav"),
    },
    Role {
        nick: "Cy",
        user: "sip:cy@example.com",
        priority: Priority::Preemptive,
        cue: Some(BOB),
        clip: include_bytes!("../clips/cy.wav"),
    },
];

pub(crate) async fn run(options: Options, output: Output) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    let (process, api) = start_server().await?;
    if !output.json {
        output::line("A server and three clients run in this process, over UDP on loopback.\n")?;
    }
    let (client, folder) = (Client::new(&api)?, options.out.as_deref().unwrap_or(scratch.path()));
    let heard = tokio::time::timeout(TIME_LIMIT, call(&client, folder, output))
        .await
        .context("the demo is stuck")??;
    process.run_until(async {}).await?;
    if output.json {
        return Ok(());
    }
    let rows = heard.iter().flat_map(|(role, recordings)| {
        recordings.iter().map(|recording| {
            [
                role.nick.to_owned(),
                user::talker_name(recording.talker.as_ref()),
                format!("{:.1} s", recording.duration.as_secs_f64()),
                recording.packets.to_string(),
                recording.lost.to_string(),
                options.out.as_ref().map_or("-".to_owned(), |_| recording.path.display().to_string()),
            ]
        })
    });
    output::line(&format!(
        "\n{}\n",
        output::table(["LISTENER", "HEARD", "LENGTH", "PACKETS", "LOST", "FILE"], rows)
    ))?;
    output::line(match options.out {
        Some(_) => "Next: `talkburst up` runs a server of your own.",
        None => {
            "Next: `talkburst demo --out DIR` keeps the audio, and `talkburst up` runs a server of your own."
        }
    })
}

/// A server on ports that nothing else uses.
async fn start_server() -> anyhow::Result<(Process, String)> {
    let api = tokio::net::TcpListener::bind("127.0.0.1:0").await.context("cannot listen on loopback")?;
    let address = api.local_addr()?.to_string();
    let relay = talkburst_relay::Options {
        media_ports: talkburst_load::free_ports(8)?.parse().map_err(anyhow::Error::msg)?,
        ..Default::default()
    };
    let process = Process::new()?;
    up::start(&process, api, &up::Services { relay, ..Default::default() }, None).await?;
    Ok((process, address))
}

async fn call(
    client: &Client,
    folder: &Path,
    output: Output,
) -> anyhow::Result<Vec<(&'static Role, Vec<Recording>)>> {
    client.create(SESSION, v1::SessionSettings { codec: "pcmu".to_owned(), ..Default::default() }).await?;
    let events = client.watch(SESSION).await?;
    let mut joined = Vec::new();
    for role in &CAST {
        let mut options = JoinOptions::new(role.user);
        options.nick_name = Some(role.nick.to_owned());
        options.max_priority = role.priority;
        joined.push((
            role,
            Recorder::new(&folder.join(role.nick.to_lowercase()))?,
            client.join(SESSION, options).await?,
        ));
    }
    let (over, mut parts) = (CancellationToken::new(), JoinSet::new());
    for (role, recorder, participant) in joined {
        let over = over.clone();
        parts.spawn(async move { anyhow::Ok((role, play(role, participant, recorder, over).await?)) });
    }
    let heard = async {
        let mut heard = Vec::new();
        while let Some(part) = parts.join_next().await {
            heard.push(part??);
        }
        heard.sort_by_key(|part| part.0.nick);
        Ok(heard)
    };
    Ok(tokio::try_join!(narrate(events, &over, output), heard)?.1)
}

/// Prints events until everyone has talked and the floor is idle.
async fn narrate(
    mut events: tonic::Streaming<v1::SessionEvent>,
    over: &CancellationToken,
    output: Output,
) -> anyhow::Result<()> {
    let nick =
        |user: &str| CAST.iter().find(|role| role.user == user).map_or(user, |role| role.nick).to_owned();
    let start = from_timestamp(events.message().await?.context("the event stream is empty")?.time);
    let mut bursts = 0;
    while let Some(event) = events.message().await? {
        let seconds = from_timestamp(event.time).duration_since(start).unwrap_or_default().as_secs_f64();
        output.message(&event, || format!("{seconds:6.2} s  {}", describe::event(&event, nick)))?;
        match event.kind {
            Some(session_event::Kind::Floor(v1::FloorEvent { kind: Some(kind), .. })) => match kind {
                floor_event::Kind::Granted(_) => bursts += 1,
                floor_event::Kind::Idle(_) if bursts == CAST.len() => over.cancel(),
                _ => {}
            },
            _ => continue,
        }
        if over.is_cancelled() {
            break;
        }
    }
    ensure!(over.is_cancelled(), "the session ended before everyone had talked");
    Ok(())
}

/// One client's part: listen, talk on its cue, and listen until the call is `over`.
async fn play(
    role: &Role,
    mut participant: Participant,
    mut recorder: Recorder,
    over: CancellationToken,
) -> Result<Vec<Recording>, Error> {
    let mut due = role.cue.is_none().then(tokio::time::Instant::now);
    loop {
        let wait =
            due.map_or(Duration::MAX, |due| due.saturating_duration_since(tokio::time::Instant::now()));
        let Ok(event) = tokio::time::timeout(wait, participant.next_event()).await else { break };
        let event = event?;
        if matches!(&event, Event::Floor(_, Notification::Taken(talker)) if Some(talker.address.as_str()) == role.cue)
        {
            due = Some(tokio::time::Instant::now() + PATIENCE);
        }
        recorder.handle(&event, Instant::now())?;
    }

    let clip = Clip::from_bytes(role.nick.as_ref(), role.clip.to_vec())?;
    let mut request = FloorRequest::default();
    request.priority = Some(role.priority);
    let mut recorded = Ok(());
    let record = |progress| {
        if let (Progress::Event(event), Ok(())) = (progress, &recorded) {
            recorded = recorder.handle(&event, Instant::now());
        }
    };
    match participant.talk(&clip, &request, record).await {
        Ok(()) | Err(Error::Revoked { .. }) => recorded?,
        Err(error) => return Err(error),
    }

    loop {
        tokio::select! {
            biased;
            event = participant.next_event() => recorder.handle(&event?, Instant::now())?,
            () = over.cancelled() => break,
        }
    }
    participant.leave().await?;
    recorder.finish()
}
