//! `talkburst recording`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use talkburst_api::v1::{self, recording::State};
use talkburst_api::{from_duration, from_timestamp};
use talkburst_client::Client;

use crate::describe::or_dash;
use crate::output::{Output, printable, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List recordings, oldest first
    List {
        /// Only those of this session or group
        #[arg(long, value_name = "NAME")]
        session: Option<String>,
        /// Only the calls that the box took for this user
        #[arg(long, value_name = "URI")]
        user: Option<String>,
    },
    /// Save a recording's file
    Fetch {
        id: String,
        /// A file, a folder, or - for standard output
        #[arg(long, value_name = "PATH", default_value = ".")]
        out: PathBuf,
    },
    /// Wait for the floor of a session, and play a recording there
    Replay {
        id: String,
        /// The session or group
        name: String,
        /// The PoC Address to talk as
        #[arg(long, value_name = "URI")]
        user: String,
        /// The name that listeners see
        #[arg(long, value_name = "NAME")]
        nick: Option<String>,
    },
    /// Delete recordings
    Delete {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
    },
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> anyhow::Result<()> {
    match command {
        Command::List { session, user } => {
            user.as_deref()
                .map(talkburst_api::check::user)
                .transpose()
                .map_err(|status| client.explain(status))?;
            let (session, mailbox) = (session.unwrap_or_default(), user.unwrap_or_default());
            list(
                client,
                v1::ListRecordingsRequest { page_size: 1000, page_token: String::new(), session, mailbox },
                output,
            )
            .await
        }
        Command::Fetch { id, out } => fetch(client, id, &out, output).await,
        Command::Replay { id, name, user, nick } => {
            let request = v1::ReplayRecordingRequest {
                id,
                name: name.clone(),
                user,
                nick_name: nick.unwrap_or_default(),
            };
            let mut news = client
                .call(request, |api, m| async move { api.recordings().replay_recording(m).await })
                .await?;
            let mut last = v1::ReplayProgress::default();
            while let Some(next) = news.message().await.map_err(|status| client.explain(status))? {
                if last.played.is_none() && next.received == 0 {
                    eprintln!("{}", if next.played.is_none() { "waiting for the floor" } else { "playing" });
                }
                last = next;
            }
            output.message(&last, || match last.played {
                Some(played) => format!("played {:.1} s to {name}", from_duration(played).as_secs_f64()),
                None => format!("sent to {name}, and received by {}", last.received),
            })
        }
        Command::Delete { ids } => {
            for id in ids {
                let request = v1::DeleteRecordingRequest { id: id.clone() };
                let reply = client
                    .call(request, |api, m| async move { api.recordings().delete_recording(m).await })
                    .await?;
                let outcome = if reply.deleted { "deleted" } else { "was not there" };
                output.value(
                    &serde_json::json!({ "id": id, "deleted": reply.deleted }),
                    &format!("{id} {outcome}"),
                )?;
            }
            Ok(())
        }
    }
}

async fn list(client: &Client, request: v1::ListRecordingsRequest, output: Output) -> anyhow::Result<()> {
    let problem = std::cell::Cell::default();
    let recordings = crate::all_pages(async |page_token| {
        let request = v1::ListRecordingsRequest { page_token, ..request.clone() };
        let page =
            client.call(request, |api, m| async move { api.recordings().list_recordings(m).await }).await?;
        problem.set(page.problem);
        Ok((page.recordings, page.next_page_token))
    });
    let all = v1::ListRecordingsResponse {
        recordings: recordings.await?,
        next_page_token: String::new(),
        problem: problem.take(),
    };
    if !all.problem.is_empty() {
        eprintln!("warning: {}", printable(&all.problem));
    }
    let row = |recording: &v1::Recording| {
        let state = match recording.state() {
            State::Open => "recording",
            State::Interrupted => "interrupted",
            _ => &recording.content_type,
        };
        [
            recording.id.clone(),
            humantime::format_rfc3339_seconds(from_timestamp(recording.start_time)).to_string(),
            match from_duration(recording.duration.unwrap_or_default()) {
                length if length.is_zero() => "-".to_owned(),
                length => format!("{:.1}s", length.as_secs_f64()),
            },
            or_dash(&recording.session),
            or_dash(&recording.mailbox),
            or_dash(&recording.talker),
            or_dash(&recording.talker_nick_name),
            or_dash(&recording.stream),
            state.to_owned(),
        ]
        .map(|cell| printable(&cell))
    };
    let header = ["ID", "TIME", "LENGTH", "SESSION", "FOR", "TALKER", "NICK", "STREAM", "NOTES"];
    output.message(&all, || table(header, all.recordings.iter().map(row)))
}

async fn fetch(client: &Client, id: String, out: &Path, output: Output) -> anyhow::Result<()> {
    let mut chunks = client
        .call(
            v1::FetchRecordingRequest { id },
            |api, m| async move { api.recordings().fetch_recording(m).await },
        )
        .await?;
    let mut next = async || chunks.message().await.map_err(|status| client.explain(status));
    let first = next().await?.unwrap_or_default();
    let recording = first.recording.context("the server has sent no recording")?;
    if recording.state() == State::Open {
        eprintln!("warning: that burst is still being recorded, so this is only its start");
    }
    let mut copy = async |to: &mut dyn Write| {
        to.write_all(&first.data)?;
        while let Some(chunk) = next().await? {
            to.write_all(&chunk.data)?;
        }
        anyhow::Ok(())
    };
    if out == Path::new("-") {
        return copy(&mut std::io::stdout()).await;
    }
    let name = Path::new(&recording.file_name).file_name().context("the recording has no file name")?;
    if out.to_string_lossy().ends_with('/') {
        std::fs::create_dir_all(out).with_context(|| out.display().to_string())?;
    }
    let path = if out.is_dir() { out.join(name) } else { out.to_owned() };
    if let Some(own) = Path::new(name).extension().filter(|&own| Some(own) != path.extension()) {
        eprintln!("warning: the recording is a .{} file, and is not converted", own.display());
    }
    let mut file =
        std::fs::File::create_new(&path).map_err(|error| anyhow!("{}: {error}", path.display()))?;
    // Half a file would pass for a short recording.
    copy(&mut file)
        .await
        .with_context(|| path.display().to_string())
        .inspect_err(|_| drop(std::fs::remove_file(&path)))?;
    output.value(
        &serde_json::json!({ "id": recording.id, "file": path.to_string_lossy() }),
        &path.display().to_string(),
    )
}
