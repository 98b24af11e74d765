//! What the commands that act as a user have in common.

use std::net::IpAddr;

use anyhow::anyhow;
use talkburst_client::{Client, Error, JoinOptions, Participant, Talker};

use crate::output::printable;

#[derive(Clone, clap::Args)]
pub(crate) struct Identity {
    /// The user's PoC Address, such as sip:ann@example.com
    #[arg(long, value_name = "URI")]
    pub(crate) user: String,
    /// The name that listeners see
    #[arg(long, value_name = "NAME")]
    pub(crate) nick: Option<String>,
    /// Show listeners an anonymous identity
    #[arg(long)]
    pub(crate) privacy: bool,
}

#[derive(Clone, clap::Args)]
pub(crate) struct Endpoint {
    #[command(flatten)]
    identity: Identity,
    /// The address to take media at [default: the one with a route to the relay]
    #[arg(long, value_name = "IP")]
    local_ip: Option<IpAddr>,
}

impl Endpoint {
    pub(crate) fn options(&self) -> JoinOptions {
        let mut options = JoinOptions::new(&self.identity.user);
        options.nick_name = self.identity.nick.clone();
        options.privacy = self.identity.privacy;
        options.local_ip = self.local_ip;
        options
    }
}

pub(crate) async fn join(
    client: &Client,
    session: &str,
    options: JoinOptions,
) -> anyhow::Result<Participant> {
    client.join(session, options).await.map_err(|error: Error| match error.code() {
        Some(tonic::Code::NotFound) => anyhow!("{error}; create it with `talkburst session create`"),
        _ => error.into(),
    })
}

pub(crate) fn talker_name(talker: Option<&Talker>) -> String {
    printable(
        talker.map_or("an unknown talker", |talker| talker.nick_name.as_ref().unwrap_or(&talker.address)),
    )
}
