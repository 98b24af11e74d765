//! `talkburst answer`.

use std::collections::VecDeque;
use std::future::ready;
use std::io::IsTerminal;
use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::Context;
use talkburst_client::{Client, Error, Incoming, Invitations, Ring, Standby, v1};
use tokio::task::JoinSet;

use crate::listen::{self, Listener};
use crate::output::{Output, printable};
use crate::user::{self, Endpoint};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    endpoint: Endpoint,
    #[command(flatten)]
    messages: user::Messages,
    /// The folder for the files. Each session gets a folder in it
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Ask before joining: answer y or n on standard input
    #[arg(long)]
    manual: bool,
    /// Take calls over a pre-established session: sooner, and one at a time
    #[arg(long)]
    pre_established: bool,
    /// Stop after saving this many files [default: stay until interrupted]
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
}

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    std::fs::create_dir_all(&options.out).with_context(|| options.out.display().to_string())?;
    let (listener, join) = (Listener::new(output, options.count)?, options.endpoint.options());
    let mode = if options.manual { v1::AnswerMode::Manual } else { v1::AnswerMode::Automatic };
    let mut line = match options.pre_established {
        true => Line::PreEstablished(client.pre_establish(join.clone(), mode).await?),
        false => Line::OnDemand(client.invitations(&join.user, !options.manual).await?),
    };
    eprintln!("waiting for calls to {}", join.user);
    let (mut calls, mut asking) = (JoinSet::new(), VecDeque::<v1::Invitation>::new());
    let mut replies = options.manual.then(user::typed_lines);
    let mut outcome = Ok(());
    while outcome.is_ok() {
        let asked = asking.front().map(|invitation| invitation.session_id);
        let accepted = tokio::select! {
            () = listener.stop.cancelled() => break,
            Some(call) = calls.join_next() => {
                // A call that has failed does not stop the next from being answered.
                let call: anyhow::Result<()> = call?;
                call.unwrap_or_else(|error| eprintln!("warning: {error:#}"));
                None
            }
            ring = line.next() => match ring {
                Ok(Some(Incoming::Connected(participant, connect))) => {
                    let [nick_name, inviter, subject] = [connect.inviter_nick_name, connect.inviter, connect.subject].map(Option::unwrap_or_default);
                    announce([&nick_name, &inviter], participant.session(), &subject, (&connect.invited, &join.user));
                    let folder = options.out.join(listen::folder_name(participant.session()));
                    calls.spawn(listener.clone().listen(async { Ok(*participant) }, folder));
                    None
                }
                Ok(Some(Incoming::Invited(invitation))) => {
                    let subject = invitation.details.as_ref().map_or("", |details| &details.subject);
                    announce([&invitation.inviter_nick_name, &invitation.inviter], &invitation.name, subject, (&invitation.invited, &join.user));
                    asking.retain(|earlier| earlier.session_id != invitation.session_id);
                    if options.manual && !invitation.override_manual {
                        asking.push_back(invitation);
                        None
                    } else {
                        Some(invitation)
                    }
                }
                Ok(Some(Incoming::Cancelled(invitation))) => {
                    let missed = asking.iter().position(|waiting| waiting.session_id == invitation.session_id);
                    missed.and_then(|index| asking.remove(index)).inspect(|call| eprintln!("missed the call to {}", call.name));
                    None
                }
                Ok(_) => None,
                Err(error) => {
                    outcome = Err(error.into());
                    None
                }
            },
            reply = async { replies.as_mut()?.recv().await }, if asked.is_some() => {
                let accepts = reply.is_some_and(|reply| reply.trim().to_lowercase().starts_with('y'));
                if let Some(declined) = asking.pop_front_if(|_| !accepts) {
                    outcome = client.decline(&declined.name, &join.user).await.map(drop).map_err(Into::into);
                }
                asking.pop_front_if(|_| accepts)
            }
        };
        if let Some(invitation) = accepted {
            let folder = options.out.join(listen::folder_name(&invitation.name));
            match &line {
                Line::PreEstablished(standby) => calls.spawn(
                    listener
                        .clone()
                        .listen(ready(standby.accept(&invitation).await.map_err(Into::into)), folder),
                ),
                Line::OnDemand(_) => {
                    let (client, mut join) = (client.clone(), join.clone());
                    (join.session_id, join.inbox) = (invitation.session_id, options.messages.inbox(&folder));
                    calls.spawn(
                        listener
                            .clone()
                            .listen(async move { user::join(&client, &invitation.name, join).await }, folder),
                    )
                }
            };
        }
        if let Some(next) = asking.front().filter(|next| Some(next.session_id) != asked) {
            // What a person typed for a call that was missed must not answer this one.
            while std::io::stdin().is_terminal()
                && replies.as_mut().is_some_and(|replies| replies.try_recv().is_ok())
            {}
            eprintln!("answer {}? [y/n]", next.name);
        }
    }
    listener.stop.cancel();
    let outcome = outcome.and(listener.finish(calls).await);
    match line {
        Line::PreEstablished(standby) => outcome.and(standby.release().await.map_err(Into::into)),
        Line::OnDemand(_) => outcome,
    }
}

/// How calls come.
enum Line {
    OnDemand(Invitations),
    PreEstablished(Standby),
}

impl Line {
    async fn next(&mut self) -> Result<Option<Incoming>, Error> {
        Ok(match self {
            Self::PreEstablished(standby) => Some(standby.next().await?),
            Self::OnDemand(invitations) => match invitations.next().await? {
                Ring::Invited(invitation) => Some(Incoming::Invited(invitation)),
                Ring::Cancelled(invitation) => Some(Incoming::Cancelled(invitation)),
                _ => None,
            },
        })
    }
}

fn announce(names: [&str; 2], session: &str, subject: &str, (invited, own): (&[String], &str)) {
    let caller = names.into_iter().find(|name| !name.is_empty()).unwrap_or("an operator");
    let about = if subject.is_empty() { String::new() } else { format!(": {subject}") };
    let others: Vec<&str> = invited.iter().map(String::as_str).filter(|&user| user != own).collect();
    let with = match others.len() {
        0 => String::new(),
        1..=5 => format!(", with {}", others.join(", ")),
        many => format!(", with {many} others"),
    };
    eprintln!("{}", printable(&format!("{caller} calls you to {session}{with}{about}")));
}
