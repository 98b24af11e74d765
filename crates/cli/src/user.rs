//! What the commands that act as a user have in common.

use std::io::{BufRead, Read};
use std::net::IpAddr;

use anyhow::anyhow;
use talkburst_client::{Client, Error, JoinOptions, Participant, Talker};

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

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
    /// Ask to be the dispatcher of a dispatch session
    #[arg(long)]
    pub(crate) dispatcher: bool,
    /// Put the Participating Function in the media path
    #[arg(long)]
    pub(crate) via_participating: bool,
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
        options.dispatcher = self.identity.dispatcher;
        options.via_participating = self.identity.via_participating;
        options.local_ip = self.local_ip;
        options
    }
}

pub(crate) async fn join(
    client: &Client,
    session: &str,
    options: JoinOptions,
) -> anyhow::Result<Participant> {
    let by_name = options.session_id == 0;
    client.join(session, options).await.map_err(|error| if by_name { advise(error) } else { error.into() })
}

/// The error of a join by name.
pub(crate) fn advise(error: Error) -> anyhow::Error {
    match error.code() {
        Some(tonic::Code::NotFound) => anyhow!("{error}; create it with `talkburst session create`"),
        _ => error.into(),
    }
}

pub(crate) fn talker_name(talker: Option<&Talker>) -> String {
    printable(
        talker.map_or("an unknown talker", |talker| talker.nick_name.as_ref().unwrap_or(&talker.address)),
    )
}

/// Cancelled by SIGINT or SIGTERM.
pub(crate) fn stop_token() -> std::io::Result<CancellationToken> {
    let (stop, signal) = (CancellationToken::new(), talkburst_service::stop_signal()?);
    let guard = stop.clone().drop_guard();
    tokio::spawn(async move {
        signal.await;
        drop(guard);
    });
    Ok(stop)
}

/// The lines of standard input, of up to 1 KiB each.
pub(crate) fn typed_lines() -> mpsc::Receiver<String> {
    let (lines, receiver) = mpsc::channel(64);
    std::thread::spawn(move || {
        let mut line = Vec::new();
        while std::io::stdin().lock().take(1024).read_until(b'\n', &mut line).is_ok_and(|length| length > 0) {
            if lines.blocking_send(String::from_utf8_lossy(&std::mem::take(&mut line)).into_owned()).is_err()
            {
                return;
            }
        }
    });
    receiver
}

/// After a join that has invited others.
pub(crate) fn say_who_is_missing(unreachable: &[String], is_ringing: bool, session: &str) {
    match unreachable {
        few @ ([] | [_] | [_, _] | [_, _, _]) => {
            let place = |user: &String| if user == session { String::new() } else { format!("{session}: ") };
            few.iter().for_each(|user| eprintln!("{}{user} is not connected", place(user)))
        }
        many => eprintln!("{session}: {} of those invited are not connected", many.len()),
    }
    if is_ringing {
        eprintln!("{session}: calling; nobody has answered yet (Ctrl-C gives up)");
    }
}
