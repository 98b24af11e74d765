//! `talkburst answer`.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::Context;
use talkburst_client::{Client, Ring, v1};
use tokio::task::JoinSet;

use crate::listen::{self, Listener};
use crate::output::{Output, printable};
use crate::user::{self, Endpoint};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    endpoint: Endpoint,
    /// The folder for the files. Each session gets a folder in it
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Ask before joining: answer y or n on standard input
    #[arg(long)]
    manual: bool,
    /// Stop after saving this many files [default: stay until interrupted]
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
}

pub(crate) async fn run(client: &Client, options: Options, output: Output) -> anyhow::Result<()> {
    std::fs::create_dir_all(&options.out).with_context(|| options.out.display().to_string())?;
    let (listener, join) = (Listener::new(output, options.count)?, options.endpoint.options());
    let mut invitations = client.invitations(&join.user, !options.manual).await?;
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
            ring = invitations.next() => match ring {
                Ok(Ring::Invited(invitation)) => {
                    eprintln!("{} calls you to {}", caller(&invitation), invitation.name);
                    asking.retain(|earlier| earlier.session_id != invitation.session_id);
                    if options.manual && !invitation.override_manual {
                        asking.push_back(invitation);
                        None
                    } else {
                        Some(invitation)
                    }
                }
                Ok(Ring::Cancelled(invitation)) => {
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
            let mut join = join.clone();
            join.session_id = invitation.session_id;
            let folder = options.out.join(listen::folder_name(&invitation.name));
            calls.spawn(listener.clone().listen(client.clone(), invitation.name, join, folder));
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
    outcome.and(listener.finish(calls).await)
}

fn caller(invitation: &v1::Invitation) -> String {
    let names = [&invitation.inviter_nick_name, &invitation.inviter];
    printable(names.into_iter().find(|name| !name.is_empty()).map_or("an operator", String::as_str))
}
