//! The `talkburst` command.

mod alert;
mod answer;
#[cfg(target_os = "linux")]
mod bench;
mod bridge;
mod call;
mod credentials;
mod demo;
mod describe;
mod directory;
mod listen;
mod load;
mod moderate;
mod node;
mod output;
mod play;
mod recording;
mod send;
mod session;
mod settings;
mod talk;
mod up;
mod user;

use std::process::ExitCode;

use talkburst_client::Client;

use output::Output;

/// glibc's allocator grows as participants come and go, and keeps what they have left.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An open push-to-talk server, and its command line
#[derive(clap::Parser)]
#[command(name = "talkburst", version, after_help = "Start with `talkburst demo`, then `talkburst up`.")]
struct Arguments {
    /// The address of the gRPC API, or of several instances with commas between
    #[arg(long, global = true, env = "TALKBURST_API", value_name = "ADDR", default_value = up::DEFAULT_API)]
    api: String,
    #[command(flatten)]
    access: talkburst_service::credentials::Access,
    /// Print results as JSON, one value on each line
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a short call between three clients, all in this process
    Demo(demo::Options),
    /// Run every service in one process
    Up(Box<up::Options>),
    /// Make certificates and tokens, for a server on a network
    #[command(subcommand)]
    Credentials(credentials::Command),
    /// Create, inspect and change sessions
    #[command(subcommand)]
    Session(session::Command),
    /// Manage groups and their members
    #[command(subcommand)]
    Group(directory::GroupCommand),
    /// Manage users
    #[command(subcommand)]
    User(directory::UserCommand),
    /// Load users and groups from a file
    #[command(subcommand)]
    Directory(directory::DirectoryCommand),
    /// Join a session or make a call, wait for the floor, and send an audio file
    Talk(talk::Options),
    /// Join a session, send a text or a file, and learn who got it
    Send(send::Options),
    /// Play a camera or stored media to a session, and pause, resume, seek or stop it
    Play(play::Options),
    /// Join sessions and save each burst and message as a file
    Listen(listen::Options),
    /// Call a user or a group over a pre-established session, and send an audio file
    Call(call::Options),
    /// Wait for invitations, join, and save each burst as a file
    Answer(answer::Options),
    /// Decide who gets the floor of a session
    Moderate(moderate::Options),
    /// Take the floor of one or many groups at pre-emptive priority, and play a message
    Alert(alert::Options),
    /// List, fetch, replay and delete what the PoC Box has stored
    #[command(subcommand)]
    Recording(recording::Command),
    /// Attach a client to someone else's Controlling Function, by SDP
    #[command(subcommand)]
    Bridge(bridge::Command),
    /// List the instances of a cluster, and drain a relay
    #[command(subcommand)]
    Node(node::Command),
    /// Put a server under the load of many clients, from one machine or many
    #[command(subcommand)]
    Load(load::Command),
    /// Print a shell's completions for this command
    Completions { shell: clap_complete::Shell },
    /// Measure performance on this machine
    #[cfg(target_os = "linux")]
    #[command(subcommand)]
    Bench(bench::Command),
}

fn main() -> ExitCode {
    talkburst_service::main(async |Arguments { api, access, json, command }| {
        let client = || match access.read()? {
            Some((ca, token)) => anyhow::Ok(Client::with_tls(&api, &ca, token.as_deref())?),
            None => Ok(Client::new(&api)?),
        };
        let output = Output { json };
        match command {
            Command::Demo(options) => demo::run(options, output).await,
            Command::Up(options) => up::run(&api, *options).await,
            Command::Credentials(command) => credentials::run(command, output),
            Command::Session(command) => session::run(&client()?, command, output).await,
            Command::Talk(options) => talk::run(&client()?, options, output).await,
            Command::Send(options) => send::run(&client()?, options, output).await,
            Command::Play(options) => play::run(&client()?, options, output).await,
            Command::Listen(options) => listen::run(&client()?, options, output).await,
            Command::Group(command) => directory::group(&client()?, command, output).await,
            Command::User(command) => directory::user(&client()?, command, output).await,
            Command::Directory(command) => directory::load(&client()?, command, output).await,
            Command::Answer(options) => answer::run(&client()?, options, output).await,
            Command::Moderate(options) => moderate::run(&client()?, options, output).await,
            Command::Alert(options) => alert::run(&client()?, options, output).await,
            Command::Call(options) => call::run(&client()?, options, output).await,
            Command::Recording(command) => recording::run(&client()?, command, output).await,
            Command::Bridge(command) => bridge::run(&client()?, command, output).await,
            Command::Node(command) => node::run(client, command, output).await,
            Command::Completions { shell } => {
                let mut text = Vec::new();
                clap_complete::generate(
                    shell,
                    &mut <Arguments as clap::CommandFactory>::command(),
                    "talkburst",
                    &mut text,
                );
                output::line(String::from_utf8_lossy(&text).trim_end())
            }
            Command::Load(command) => load::run(client, command, output).await,
            #[cfg(target_os = "linux")]
            Command::Bench(command) => bench::run(command, output).await,
        }
    })
}

/// Every item of a paged list. `page` takes a token, and gives items and the next token.
async fn all_pages<T>(
    page: impl AsyncFn(String) -> anyhow::Result<(Vec<T>, String)>,
) -> anyhow::Result<Vec<T>> {
    let (mut all, mut token) = page(String::new()).await?;
    while !token.is_empty() {
        let (items, next) = page(token).await?;
        all.extend(items);
        token = next;
    }
    Ok(all)
}
