//! `talkburst bridge`.

use std::path::PathBuf;

use talkburst_api::v1;
use talkburst_client::Client;
use talkburst_service::text;

use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Bridge {
    /// Any name for the foreign session
    name: String,
    /// The user's PoC Address
    #[arg(long, value_name = "URI")]
    user: String,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Take a client's SDP offer, and print the one for the foreign server
    Open {
        #[command(flatten)]
        bridge: Bridge,
        /// The client's offer, or - for standard input
        #[arg(long, value_name = "FILE")]
        offer: PathBuf,
    },
    /// Take the foreign server's answer, and print the one for the client
    Complete {
        #[command(flatten)]
        bridge: Bridge,
        /// The server's answer, or - for standard input
        #[arg(long, value_name = "FILE")]
        answer: PathBuf,
    },
    /// Stop forwarding
    Close(Bridge),
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Open { bridge: Bridge { name, user }, offer } => {
            let request =
                v1::OpenBridgeRequest { name, user, offer: text::read(&offer)?, pre_established_id: 0 };
            let reply = client
                .call(request, |api, m| async move { api.participating().open_bridge(m).await })
                .await?;
            output.sdp(&reply, &reply.offer)
        }
        Command::Complete { bridge: Bridge { name, user }, answer } => {
            let request =
                v1::CompleteBridgeRequest { name, user, answer: text::read(&answer)?, invitation: None };
            let reply = client
                .call(request, |api, m| async move { api.participating().complete_bridge(m).await })
                .await?;
            output.sdp(&reply, &reply.answer)
        }
        Command::Close(Bridge { name, user }) => {
            let request = v1::CloseBridgeRequest { name: name.clone(), user, reason: String::new() };
            let reply = client
                .call(request, |api, m| async move { api.participating().close_bridge(m).await })
                .await?;
            output.message(&reply, || {
                format!("{name} {}", if reply.closed { "closed" } else { "was not there" })
            })
        }
    }
}
