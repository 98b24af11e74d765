//! The `talkburst` command.

mod bench;
mod demo;
mod describe;
mod listen;
mod output;
mod session;
mod talk;
mod up;
mod user;

use std::process::ExitCode;

use talkburst_client::Client;

use output::Output;

/// An open push-to-talk server, and its command line
#[derive(clap::Parser)]
#[command(name = "talkburst", version, after_help = "Start with `talkburst demo`, then `talkburst up`.")]
struct Arguments {
    /// The address of the gRPC API
    #[arg(long, global = true, env = "TALKBURST_API", value_name = "ADDR", default_value = up::DEFAULT_API)]
    api: String,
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
    Up(up::Options),
    /// Create, inspect and change sessions
    #[command(subcommand)]
    Session(session::Command),
    /// Join a session, wait for the floor, and send an audio file
    Talk(talk::Options),
    /// Join sessions and save each burst as a file
    Listen(listen::Options),
    /// Measure performance on this machine
    #[command(subcommand)]
    Bench(bench::Command),
}

fn main() -> ExitCode {
    talkburst_service::main(async |Arguments { api, json, command }| {
        let (client, output) = (|| Client::new(&api), Output { json });
        match command {
            Command::Demo(options) => demo::run(options, output).await,
            Command::Up(options) => up::run(&api, options).await,
            Command::Session(command) => session::run(&client()?, command, output).await,
            Command::Talk(options) => talk::run(&client()?, options, output).await,
            Command::Listen(options) => listen::run(&client()?, options, output).await,
            Command::Bench(command) => bench::run(command, output).await,
        }
    })
}
