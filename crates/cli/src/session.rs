//! `talkburst session`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use talkburst_api::{from_timestamp, v1};
use talkburst_client::Client;
use talkburst_machines::{Timer, Timers, parse_duration};

use crate::describe;
use crate::output::Output;
use crate::user::Identity;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create a session
    Create {
        name: String,
        #[command(flatten)]
        settings: SettingsOptions,
    },
    /// Add a user by its SDP offer, and print the answer
    Join {
        name: String,
        #[command(flatten)]
        identity: Identity,
        /// The SDP offer, or - for standard input
        #[arg(long, value_name = "FILE")]
        offer: PathBuf,
    },
    /// Renegotiate (hold, a new address, other media), and print the answer
    Update {
        name: String,
        /// The user's PoC Address
        #[arg(long, value_name = "URI")]
        user: String,
        /// The SDP offer, or - for standard input
        #[arg(long, value_name = "FILE")]
        offer: PathBuf,
    },
    /// Remove a user
    Leave {
        name: String,
        /// The user's PoC Address
        #[arg(long, value_name = "URI")]
        user: String,
    },
    /// List every session
    List,
    /// Show a session's participants, talker and queue
    Show { name: String },
    /// Print floor and membership events as they happen
    Watch { name: String },
    /// Tell the talker to stop
    Revoke {
        name: String,
        /// Which floor; 0 controls speech
        #[arg(long, value_name = "ID", default_value_t = 0)]
        floor: u32,
    },
    /// End a session for everyone
    Release { name: String },
}

#[derive(clap::Args)]
pub(crate) struct SettingsOptions {
    /// The kind of session
    #[arg(long = "type", value_name = "TYPE", value_enum, default_value = "chat")]
    kind: Kind,
    /// The speech codec: pcmu, pcma, opus, amr, amr-wb or NAME/RATE [default: that of the first offer]
    #[arg(long)]
    codec: Option<String>,
    /// A timer of the standard, such as t1=4s or t8=500ms; may be repeated
    #[arg(long = "timer", value_name = "NAME=TIME", value_parser = timer)]
    timers: Vec<(Timer, Duration)>,
    /// How often Idle is repeated [default: 11]
    #[arg(long, value_name = "N")]
    idle_repeats: Option<u8>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Chat,
    Prearranged,
    Adhoc,
    OneToOne,
}

fn timer(text: &str) -> anyhow::Result<(Timer, Duration)> {
    let (name, value) = text.split_once('=').context("write it as in t1=4s")?;
    let (timer, value) = (name.parse()?, parse_duration(value)?);
    Timers::default().set(timer, value)?;
    Ok((timer, value))
}

impl SettingsOptions {
    fn message(self) -> v1::SessionSettings {
        let kind = match self.kind {
            Kind::Chat => v1::SessionType::Chat,
            Kind::Prearranged => v1::SessionType::Prearranged,
            Kind::Adhoc => v1::SessionType::Adhoc,
            Kind::OneToOne => v1::SessionType::OneToOne,
        };
        let timers = self.timers.into_iter();
        v1::SessionSettings {
            r#type: kind.into(),
            codec: self.codec.unwrap_or_default(),
            timers: timers
                .map(|(timer, value)| (timer.to_string(), value.try_into().unwrap_or_default()))
                .collect(),
            idle_repeats: self.idle_repeats.map(Into::into),
        }
    }
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Create { name, settings } => {
            let reply = client.create(&name, settings.message()).await?;
            output.message(&reply, || {
                format!("{name} {}", if reply.created { "created" } else { "exists already" })
            })
        }
        Command::Join { name, identity, offer } => {
            let request = v1::JoinSessionRequest {
                name,
                user: identity.user,
                nick_name: identity.nick.unwrap_or_default(),
                privacy: identity.privacy,
                offer: talkburst_service::text::read(&offer)?,
                ..Default::default()
            };
            answer(
                &client.call(request, |api, m| async move { api.sessions().join_session(m).await }).await?,
                output,
            )
        }
        Command::Update { name, user, offer } => {
            let offer = talkburst_service::text::read(&offer)?;
            let request = v1::UpdateParticipantRequest { name, user, offer, ..Default::default() };
            let update = |api: Client, m| async move { api.sessions().update_participant(m).await };
            answer(&client.call(request, update).await?, output)
        }
        Command::Leave { name, user } => {
            let request =
                v1::LeaveSessionRequest { name: name.clone(), user: user.clone(), ..Default::default() };
            let reply =
                client.call(request, |api, m| async move { api.sessions().leave_session(m).await }).await?;
            output.message(&reply, || {
                format!("{user} {} {name}", if reply.left { "has left" } else { "was not in" })
            })
        }
        Command::List => list(client, output).await,
        Command::Show { name } => {
            let session = client.show(&name).await?;
            output.message(&session, || describe::session(&session))
        }
        Command::Watch { name } => watch(client, &name, output).await,
        Command::Revoke { name, floor } => revoke(client, name, floor, output).await,
        Command::Release { name } => {
            let request = v1::ReleaseSessionRequest { name: name.clone(), session_id: 0 };
            let reply =
                client.call(request, |api, m| async move { api.sessions().release_session(m).await }).await?;
            output.message(&reply, || {
                format!("{name} {}", if reply.released { "released" } else { "was not there" })
            })
        }
    }
}

fn answer(negotiation: &v1::Negotiation, output: Output) -> anyhow::Result<()> {
    if output.json {
        return output.message(negotiation, String::new);
    }
    Ok(std::io::stdout().write_all(negotiation.answer.as_bytes())?)
}

async fn list(client: &Client, output: Output) -> anyhow::Result<()> {
    let mut all = v1::ListSessionsResponse::default();
    loop {
        let request = v1::ListSessionsRequest { page_size: 1000, page_token: all.next_page_token };
        let page =
            client.call(request, |api, m| async move { api.sessions().list_sessions(m).await }).await?;
        all.sessions.extend(page.sessions);
        all.next_page_token = page.next_page_token;
        if all.next_page_token.is_empty() {
            return output.message(&all, || describe::list(&all.sessions));
        }
    }
}

async fn watch(client: &Client, name: &str, output: Output) -> anyhow::Result<()> {
    let mut events = client.watch(name).await?;
    while let Some(event) = events.message().await.map_err(|status| client.explain(status))? {
        let time = humantime::format_rfc3339_millis(from_timestamp(event.time));
        output.message(&event, || format!("{time}  {}", describe::event(&event, str::to_owned)))?;
    }
    Ok(())
}

async fn revoke(client: &Client, name: String, floor: u32, output: Output) -> anyhow::Result<()> {
    let found = client.show(&name).await?.floors.into_iter().find(|found| found.id == floor);
    let found = found.with_context(|| format!("session {name:?} has no floor {floor}"))?;
    let Some(talker) = found.talker else { bail!("nobody has the floor in {name:?}") };
    let request = v1::RevokeFloorRequest { name, floor, burst: found.burst };
    let reply = client.call(request, |api, m| async move { api.sessions().revoke_floor(m).await }).await?;
    output.message(&reply, || {
        format!("{} {}", talker.user, if reply.revoked { "is told to stop" } else { "is stopping already" })
    })
}
