//! `talkburst session`.

use std::path::PathBuf;

use anyhow::{Context, bail};
use talkburst_api::{Word, from_timestamp, v1};
use talkburst_client::Client;

use crate::describe;
use crate::output::Output;
use crate::settings::{SettingsOptions, word};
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
        /// Invite this user; may be repeated
        #[arg(long, value_name = "URI")]
        invite: Vec<String>,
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
    /// Invite users to a session
    Invite {
        name: String,
        #[arg(required = true, value_name = "URI")]
        users: Vec<String>,
    },
    /// Pass the dispatcher's or the moderator's role to a participant
    Transfer {
        name: String,
        #[arg(long, value_parser = word::<v1::Role>())]
        role: v1::Role,
        /// The participant's PoC Address
        #[arg(long, value_name = "URI")]
        to: String,
    },
    /// Take a stream from every participant
    RemoveStream {
        name: String,
        /// audio, video or video2
        stream: String,
    },
    /// End a session for everyone
    Release { name: String },
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Create { name, settings } => {
            let reply = client.create(&name, settings.over(v1::SessionSettings::default())).await?;
            output.message(&reply, || {
                format!("{name} {}", if reply.created { "created" } else { "exists already" })
            })
        }
        Command::Join { name, identity, invite, offer } => {
            let request = v1::JoinSessionRequest {
                name,
                user: identity.user,
                nick_name: identity.nick.unwrap_or_default(),
                privacy: identity.privacy,
                dispatcher: identity.dispatcher,
                via_participating: identity.via_participating,
                invite,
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
        Command::Invite { name, users } => {
            let request = v1::InviteUsersRequest { name, users, ..Default::default() };
            let reply =
                client.call(request, |api, m| async move { api.sessions().invite_users(m).await }).await?;
            output.message(&reply, || match reply.unreachable.as_slice() {
                [] => "invited".to_owned(),
                absent => format!("invited; not connected now: {}", absent.join(", ")),
            })
        }
        Command::Transfer { name, role, to } => {
            let request = v1::TransferRoleRequest { name, role: role.into(), user: to.clone() };
            let reply =
                client.call(request, |api, m| async move { api.sessions().transfer_role(m).await }).await?;
            output.message(&reply, || format!("{to} is the {}", role.word()))
        }
        Command::RemoveStream { name, stream } => {
            let request = v1::RemoveStreamRequest { name, stream: stream.clone() };
            let reply =
                client.call(request, |api, m| async move { api.sessions().remove_stream(m).await }).await?;
            output.message(&reply, || {
                format!("{stream} {}", if reply.removed { "removed" } else { "was not there" })
            })
        }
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
    output.sdp(negotiation, &negotiation.answer)
}

async fn list(client: &Client, output: Output) -> anyhow::Result<()> {
    let sessions = crate::all_pages(async |page_token| {
        let request = v1::ListSessionsRequest { page_size: 1000, page_token };
        let page =
            client.call(request, |api, m| async move { api.sessions().list_sessions(m).await }).await?;
        Ok((page.sessions, page.next_page_token))
    });
    let all = v1::ListSessionsResponse { sessions: sessions.await?, next_page_token: String::new() };
    output.message(&all, || describe::list(&all.sessions))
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
