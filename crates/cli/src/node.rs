//! `talkburst node`.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use talkburst_api::v1::{self, node::Kind};
use talkburst_client::Client;

use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the instances of each service that answer
    List,
    /// Move a relay's sessions to the others, and keep new ones off it until it restarts
    Drain {
        /// Its name, as `node list` shows it
        relay: String,
        /// Let it take sessions again
        #[arg(long)]
        undo: bool,
        /// Fail unless it is empty within this time [default: return at once]
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with = "undo")]
        wait: Option<Duration>,
    },
    /// Succeed if the service with this --http address is ready, as a container's health check
    Probe {
        #[arg(value_name = "ADDR", env = "TALKBURST_HTTP")]
        http: String,
    },
}

pub(crate) async fn run(
    client: impl FnOnce() -> anyhow::Result<Client>,
    command: Command,
    output: Output,
) -> anyhow::Result<()> {
    match command {
        Command::List => {
            let listed = list(&client()?).await?;
            output.message(&listed, || {
                table(["KIND", "NAME", "STATE", "SESSIONS", "PARTICIPANTS"], listed.nodes.iter().map(row))
            })
        }
        Command::Drain { relay, undo, wait } => {
            let (client, began) = (client()?, Instant::now());
            let request = v1::DrainRelayRequest { name: relay.clone(), undo };
            let response =
                client.call(request, |api, m| async move { api.cluster().drain_relay(m).await }).await?;
            while let Some(wait) = wait
                && let Some(node) = list(&client)
                    .await?
                    .nodes
                    .iter()
                    .find(|node| node.name == relay && node.sessions + node.participants > 0)
            {
                ensure!(
                    began.elapsed() < wait,
                    "{relay} still has {} sessions; is there another relay?",
                    node.sessions
                );
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
            let state = if undo {
                "takes sessions again"
            } else if wait.is_some() {
                "is empty"
            } else {
                "is draining"
            };
            output.message(&response, || format!("{relay} {state}"))
        }
        Command::Probe { http } => {
            let reply = tokio::time::timeout(Duration::from_secs(3), get_readiness(&http))
                .await
                .map_err(std::io::Error::from)
                .flatten();
            let reply = reply.with_context(|| format!("cannot reach {http}"))?;
            let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
            ensure!(
                head.split(' ').nth(1) == Some("200"),
                "{http} is not ready: {}",
                crate::output::printable(body.trim())
            );
            output.value(&serde_json::json!({ "ready": true }), "ready")
        }
    }
}

async fn get_readiness(http: &str) -> std::io::Result<String> {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let (mut stream, mut reply) = (tokio::net::TcpStream::connect(http).await?, String::new());
    stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
    stream.take(4096).read_to_string(&mut reply).await.map(|_| reply)
}

async fn list(client: &Client) -> anyhow::Result<v1::ListNodesResponse> {
    Ok(client
        .call(v1::ListNodesRequest {}, |api, m| async move { api.cluster().list_nodes(m).await })
        .await?)
}

fn row(node: &v1::Node) -> [String; 5] {
    let kind = node.kind().as_str_name().trim_start_matches("KIND_").to_lowercase();
    let state = if node.draining {
        "draining"
    } else if node.ready {
        "ready"
    } else {
        "not ready"
    };
    let has_counts = matches!(node.kind(), Kind::Controlling | Kind::Relay);
    let count = |count: u64| if has_counts { count.to_string() } else { "-".to_owned() };
    [kind, node.name.clone(), state.to_owned(), count(node.sessions), count(node.participants)]
}
