//! The services as child processes, and what they cost.

use std::net::TcpListener;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nix::time::ClockId;
use nix::unistd::Pid;
use talkburst_client::{Client, v1};
use talkburst_service::credentials;
use tempfile::TempDir;
use tokio::process::Command;

use super::network::NEAR;

/// It is killed when dropped.
pub(super) struct Child(tokio::process::Child);

impl Child {
    pub(super) fn start(command: &mut Command) -> anyhow::Result<Self> {
        let program = command.as_std().get_program().display().to_string();
        Ok(Self(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .kill_on_drop(true)
                .spawn()
                .with_context(|| format!("cannot run {program}"))?,
        ))
    }

    /// One of the binaries that stand beside this one.
    pub(super) fn ours(name: &str, words: &str, credentials: Option<&TempDir>) -> anyhow::Result<Self> {
        Self::start(
            Command::new(std::env::current_exe()?.with_file_name(name))
                .env_clear()
                .envs(credentials.map(|folder| ("TALKBURST_CREDENTIALS", folder.path())))
                .args(words.split_whitespace()),
        )
    }

    fn id(&self) -> anyhow::Result<Pid> {
        Ok(Pid::from_raw(self.0.id().context("a service has exited")?.cast_signed()))
    }

    pub(super) fn clock(&self) -> anyhow::Result<ClockId> {
        Ok(ClockId::pid_cpu_clock_id(self.id()?)?)
    }

    /// Its resident memory, in octets.
    pub(super) fn memory(&self) -> anyhow::Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id()?))?;
        let size = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<u64>().ok());
        Ok(size.context("a service has exited")? << 10)
    }
}

/// The CPU time of the kernel's own threads, such as ksoftirqd. In a container none is seen.
pub(super) fn kernel_time() -> Duration {
    let children = std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| {
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        let flags: u64 = stat.rsplit_once(") ")?.1.split(' ').nth(6)?.parse().ok()?;
        // PF_KTHREAD. Workers of the kernel's queues come and go, and would take their time with them.
        let lasts = flags & 0x0020_0000 != 0 && !stat.contains("(kworker/u");
        ClockId::pid_cpu_clock_id(Pid::from_raw(entry.file_name().to_str().filter(|_| lasts)?.parse().ok()?))
            .ok()?
            .now()
            .ok()
    });
    children.map(Duration::from).sum()
}

pub(super) fn free_address() -> anyhow::Result<String> {
    static NEXT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(7000);
    let port = NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    Ok(TcpListener::bind(("127.0.0.1", port))?.local_addr()?.to_string())
}

/// A relay, a controlling and a participating instance, each a process.
pub(super) struct Server {
    pub(super) client: Client,
    pub(super) relay: Child,
    pub(super) controlling: Child,
    pub(super) participating: Child,
    relay_http: String,
    /// With its address.
    pub(super) redis: Option<(Child, String)>,
    api: Api,
}

struct Api {
    address: String,
    credentials: Option<TempDir>,
}

impl Api {
    fn connect(&self) -> anyhow::Result<Client> {
        let Some(folder) = &self.credentials else { return Ok(Client::new(&self.address)?) };
        let read = |name| std::fs::read_to_string(folder.path().join(name));
        Ok(Client::with_tls(&self.address, &read(credentials::CA)?, Some(&read("administrator.token")?))?)
    }
}

/// Credentials for one run.
pub(super) async fn make_credentials() -> anyhow::Result<TempDir> {
    let (folder, mut command) = (TempDir::new()?, Command::new(std::env::current_exe()?));
    let made = command.env_clear().args(["credentials", "init"]).arg(folder.path()).output().await?;
    ensure!(made.status.success(), "cannot make credentials: {}", String::from_utf8_lossy(&made.stderr));
    Ok(folder)
}

impl Server {
    /// Each server of one run has another `number`. Its relay has one worker.
    pub(super) async fn start(number: u16, relay_flags: &str, with_redis: bool) -> anyhow::Result<Self> {
        Self::start_with(number, relay_flags, with_redis, None).await
    }

    pub(super) async fn start_with(
        number: u16,
        relay_flags: &str,
        with_redis: bool,
        credentials: Option<TempDir>,
    ) -> anyhow::Result<Self> {
        let [api, controlling, relay, relay_http, store] =
            [free_address()?, free_address()?, free_address()?, free_address()?, free_address()?];
        let redis = with_redis
            .then(|| {
                Child::start(Command::new("redis-server").args([
                    "--save",
                    "",
                    "--bind",
                    "127.0.0.1",
                    "--port",
                    &store[10..],
                ]))
            })
            .transpose()?;
        let began = Instant::now();
        while with_redis && tokio::net::TcpStream::connect(&store).await.is_err() {
            ensure!(began.elapsed() < Duration::from_secs(20), "Redis did not start");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let (first, redis_flag) = (
            20_000 + 64 * number,
            if with_redis { format!("--redis redis://{store}") } else { String::new() },
        );
        let quiet = "--log error --http 127.0.0.1:0";
        let api = Api { address: api, credentials };
        let ours = |name, words: &str| Child::ours(name, words, api.credentials.as_ref());
        let server = Self {
            client: api.connect()?,
            relay: ours(
                "talkburst-relay",
                &format!(
                    "--log error --http {relay_http} --listen {relay} --media-ip {NEAR} --media-ports {first}-{} --workers 1 {relay_flags}",
                    first + 63
                ),
            )?,
            controlling: ours(
                "talkburst-controlling",
                &format!("{quiet} --listen {controlling} --relay {relay} {redis_flag}"),
            )?,
            participating: ours(
                "talkburst-participating",
                &format!("{quiet} --api {} --controlling {controlling}", api.address),
            )?,
            relay_http,
            redis: redis.map(|redis| (redis, store)),
            api,
        };
        while server.nodes().await.unwrap_or_default().iter().filter(|node| node.ready).count() < 3 {
            ensure!(began.elapsed() < Duration::from_secs(60), "the services did not start");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(server)
    }

    /// A client with a connection of its own.
    pub(super) fn connect(&self) -> anyhow::Result<Client> {
        self.api.connect()
    }

    pub(super) async fn nodes(&self) -> anyhow::Result<Vec<v1::Node>> {
        Ok(self.client.cluster().list_nodes(v1::ListNodesRequest {}).await?.into_inner().nodes)
    }

    /// How many datagrams the relay has sent by AF_XDP.
    pub(super) fn sent_by_xdp(&self) -> anyhow::Result<u64> {
        let metrics = exchange(&self.relay_http, "GET /metrics HTTP/1.0\r\n\r\n")?;
        let line = metrics.lines().find(|line| line.starts_with("talkburst_relay_packets_by_xdp"));
        line.and_then(|line| line.rsplit(' ').next()?.parse().ok()).context("the relay has no such metric")
    }

    pub(super) fn redis_keys(&self) -> anyhow::Result<u64> {
        let reply = exchange(&self.redis.as_ref().context("there is no Redis")?.1, "DBSIZE\r\nQUIT\r\n")?;
        reply
            .lines()
            .next()
            .and_then(|line| line.strip_prefix(':')?.parse().ok())
            .context("Redis did not count its keys")
    }
}

fn exchange(address: &str, request: &str) -> std::io::Result<String> {
    let mut stream = std::net::TcpStream::connect(address)?;
    std::io::Write::write_all(&mut stream, request.as_bytes())?;
    std::io::read_to_string(stream)
}
