//! What the commands that act as a user have in common.

use std::io::{BufRead, Read};
use std::net::IpAddr;
use std::path::Path;

use anyhow::anyhow;
use talkburst_client::{
    Binding, Client, Error, Inbox, JoinOptions, Notification, Participant, Priority, Talker, v1,
};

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
    /// Put the connections for messages and streaming control inside TLS
    #[arg(long)]
    tls: bool,
    /// Encrypt media and floor messages, and imply --tls [default: true with --ca]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    srtp: Option<bool>,
}

/// What a command that saves what it hears does with messages.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Messages {
    /// The largest message or file to take
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = talkburst_service::config::size)]
    max_message_size: u64,
    /// Take no messages or files
    #[arg(long)]
    no_messages: bool,
}

impl Messages {
    pub(crate) fn inbox(self, folder: &Path) -> Option<Inbox> {
        let mut inbox = Inbox::new(folder);
        inbox.max_size = self.max_message_size;
        (!self.no_messages).then_some(inbox)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Level {
    Normal,
    High,
    Preemptive,
}

impl From<Level> for Priority {
    fn from(level: Level) -> Self {
        match level {
            Level::Normal => Self::Normal,
            Level::High => Self::High,
            Level::Preemptive => Self::Preemptive,
        }
    }
}

/// The floor of a stream that is new to its session.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Floor {
    Speech,
    Own,
    None,
}

impl From<Floor> for Binding {
    fn from(floor: Floor) -> Self {
        match floor {
            Floor::Speech => Self::WithSpeech,
            Floor::Own => Self::OwnFloor,
            Floor::None => Self::NoFloor,
        }
    }
}

/// News of a floor that the user waits for.
pub(crate) fn waiting(news: &Notification) -> Option<String> {
    match news {
        Notification::Taken(talker) => Some(format!("{} has the floor", talker_name(Some(talker)))),
        Notification::Queued { ahead: Some(ahead) } => {
            Some(format!("waiting at place {} in the queue", u32::from(*ahead) + 1))
        }
        Notification::Queued { ahead: None } => Some("waiting in the queue".to_owned()),
        _ => None,
    }
}

impl Endpoint {
    pub(crate) fn options(&self) -> JoinOptions {
        let mut options = JoinOptions::new(&self.identity.user);
        options.nick_name = self.identity.nick.clone();
        options.privacy = self.identity.privacy;
        options.dispatcher = self.identity.dispatcher;
        options.via_participating = self.identity.via_participating;
        options.local_ip = self.local_ip;
        options.tls = self.tls;
        options.srtp = self.srtp;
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

/// Joins with invitations, and makes a session for that call if need be.
pub(crate) async fn call(
    client: &Client,
    session: &str,
    options: JoinOptions,
) -> anyhow::Result<Participant> {
    let created = if options.invite.is_empty() {
        None
    } else {
        create_call(client, session, options.invite.len()).await?
    };
    let joined = join(client, session, options).await;
    if let Some(session_id) = created.filter(|_| joined.is_err()) {
        drop(
            client
                .sessions()
                .release_session(v1::ReleaseSessionRequest { name: session.to_owned(), session_id })
                .await,
        );
    }
    joined.inspect(|joined| say_who_is_missing(joined.unreachable(), joined.is_ringing(), session))
}

/// Makes a session for a call and returns its id, unless one of this name is there or belongs to a group.
async fn create_call(client: &Client, name: &str, invited: usize) -> anyhow::Result<Option<u64>> {
    let kind = if invited == 1 { v1::SessionType::OneToOne } else { v1::SessionType::Adhoc };
    match client.create(name, v1::SessionSettings { r#type: kind.into(), ..Default::default() }).await {
        Err(error)
            if matches!(error.code(), Some(tonic::Code::AlreadyExists | tonic::Code::FailedPrecondition)) =>
        {
            Ok(None)
        }
        reply => Ok(reply.map(|reply| reply.session.filter(|_| reply.created).map(|session| session.id))?),
    }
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
