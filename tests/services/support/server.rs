//! Servers to test against: `talkburst up`, or the separate binaries with Redis.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use talkburst_client::{Client, v1};
use tempfile::TempDir;

use super::{Finished, Running, binary, block_on, eventually, free_address, own_ip, run};

/// Idle is not repeated, and no burst ends because a loaded machine paused the test.
pub const QUIET: &str = "--idle-repeats 0 --timer t1=6s --timer t8=60s --timer t3=60s --timer t20=6s";

pub struct Redis {
    pub url: String,
    pub address: String,
    lines: String,
    process: Option<Running>,
    folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::configured(free_address(own_ip()), "")
    }

    /// With these further lines in its configuration file. One that starts with `sentinel` makes it a Sentinel.
    pub fn configured(address: String, lines: &str) -> Self {
        let mut redis = Self {
            url: format!("redis://{address}"),
            address,
            lines: lines.to_owned(),
            process: None,
            folder: TempDir::new().unwrap(),
        };
        redis.restart();
        redis
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    /// It comes back with what `SAVE` last wrote, if anything.
    pub fn restart(&mut self) {
        self.stop();
        let (ip, port) = self.address.split_once(':').unwrap();
        let usual = format!("bind {ip}\nbind-source-addr {ip}\nport {port}\nprotected-mode no\n");
        let is_sentinel = self.lines.starts_with("sentinel");
        std::fs::write(self.folder.path().join("redis.conf"), usual + &self.lines).unwrap();
        let flags = if is_sentinel { &["--sentinel"][..] } else { &["--save", ""] };
        let process = Running::start(
            Command::new("redis-server").arg("redis.conf").args(flags).current_dir(&self.folder),
        );
        self.process.insert(process).wait_for(if is_sentinel { "+monitor" } else { "Ready to accept" });
    }

    pub fn cli(&self, arguments: &[&str]) -> String {
        run(Command::new("redis-cli").args(["-u", &self.url]).args(arguments)).ok()
    }
}

pub struct Service {
    command: Command,
    pub process: Running,
    pub http: String,
}

impl Service {
    pub fn start(name: &str, ip: IpAddr, arguments: &[&str]) -> Self {
        Self::run(binary(name), ip, arguments)
    }

    fn run(mut command: Command, ip: IpAddr, arguments: &[&str]) -> Self {
        let http = free_address(ip);
        command.args(arguments).args(["--http", &http]);
        Self { process: Running::start(&mut command), command, http }
    }

    /// Kills it without warning, and starts it again.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Running::start(&mut self.command);
    }

    pub fn get(&self, path: &str) -> String {
        get(&self.http, path)
    }

    #[track_caller]
    pub fn wait_ready(&self) {
        eventually("the service was ready", || self.get("/readyz").ends_with("\nready\n"));
    }

    pub fn metric(&self, name: &str, label: &str) -> u64 {
        metric(&self.http, name, label)
    }
}

fn get(address: &str, path: &str) -> String {
    let mut reply = String::new();
    if let Ok(mut stream) = TcpStream::connect(address) {
        drop(write!(stream, "GET {path} HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut reply)));
    }
    reply
}

/// The value of the series whose line starts with `name` and holds `label`.
pub fn metric(address: &str, name: &str, label: &str) -> u64 {
    let metrics = get(address, "/metrics");
    let line = metrics.lines().find(|line| line.starts_with(&format!("{name}{{")) && line.contains(label));
    line.unwrap_or_else(|| panic!("no {name} in {metrics}")).rsplit(' ').next().unwrap().parse().unwrap()
}

pub struct Server {
    pub api: String,
    pub client: Client,
    /// The one process, or else the relay, controlling and participating.
    pub services: Vec<Service>,
    pub redis: Option<Redis>,
    pub controlling: String,
    recorder: String,
    emcs: String,
    /// What its commands need to reach an API with credentials.
    environment: Vec<(&'static str, String)>,
    folder: TempDir,
}

fn in_path() -> &'static [&'static str] {
    if crate::IN_PATH { &["--always-in-path"] } else { &[] }
}

pub const RELAY: usize = 0;
pub const CONTROLLING: usize = 1;
pub const PARTICIPATING: usize = 2;
pub const SECOND: usize = 3;

impl Server {
    pub fn up() -> Self {
        Self::up_with(&[])
    }

    pub fn up_with(flags: &[&str]) -> Self {
        if super::near().is_some() {
            return Self::near(super::near_address(false), flags);
        }
        let ip = own_ip();
        let (api, media_ip) = (free_address(ip), ip.to_string());
        let default = if flags.contains(&"--media-ip") { &[][..] } else { &["--media-ip", &media_ip] };
        let folder = TempDir::new().unwrap();
        let recordings = folder.path().join("recordings");
        let console = if flags.contains(&"--console") { "--log=info" } else { "--no-console" };
        let own = ["up", console, "--api", &api, "--recordings", recordings.to_str().unwrap()];
        let service = Service::start("talkburst", ip, &[&own, default, flags, in_path()].concat());
        Self::ready(api, vec![service], None, folder)
    }

    /// `talkburst up` in the near namespace.
    pub fn near(ip: IpAddr, flags: &[&str]) -> Self {
        let [api, http] = [7400, 7401].map(|port| std::net::SocketAddr::new(ip, port).to_string());
        let (mut command, folder) = (super::near_talkburst(), TempDir::new().unwrap());
        command
            .args([
                "up",
                "--no-console",
                "--insecure",
                "--api",
                &api,
                "--http",
                &http,
                "--media-ip",
                &ip.to_string(),
            ])
            .args(flags)
            .args(in_path())
            .args(["--io", &super::near().unwrap().1])
            .current_dir(&folder);
        let server = Self::ready(
            api,
            vec![Service { process: Running::start(&mut command), command, http }],
            None,
            folder,
        );
        let log = server.services[0].process.printed();
        assert!(!log.contains("not by AF_XDP"), "{log}");
        server
    }

    /// The three binaries as separate processes, with Redis.
    pub fn separate() -> Self {
        Self::separate_with(&[])
    }

    /// Two of each of the three. [`SECOND`] added to an index gives the second, and its client knows both APIs.
    pub fn cluster() -> Self {
        Self::cluster_with(&[], &[])
    }

    /// Each service gets `flags`, and each controlling instance `own` too.
    pub fn cluster_with(flags: &[&str], own: &[&str]) -> Self {
        let (redis, ips) = (Redis::start(), [own_ip(), own_ip()]);
        let [apis, instances, relays] = [(); 3].map(|()| ips.map(free_address));
        let (controlling, relay) = (instances.join(","), relays.join(","));
        let shared = ["--relay", &relay, "--redis", &redis.url];
        let three = |index: usize| {
            let start =
                |name, own: &[&[&str]]| Service::start(name, ips[index], &[&own.concat(), flags].concat());
            [
                start(
                    "talkburst-relay",
                    &[&["--listen", &relays[index], "--media-ip", &ips[index].to_string()]],
                ),
                start("talkburst-controlling", &[&["--listen", &instances[index]], &shared, own]),
                start(
                    "talkburst-participating",
                    &[&["--api", &apis[index], "--controlling", &controlling], &shared],
                ),
            ]
        };
        let services = (0..2).flat_map(three).collect();
        let server = Self::ready(apis.join(","), services, Some(redis), TempDir::new().unwrap());
        if flags.is_empty() {
            server.wait_for_nodes();
        }
        server
    }

    /// Waits until each API of a [`cluster`](Self::cluster) sees all six.
    #[track_caller]
    pub fn wait_for_nodes(&self) {
        self.wait_ready();
        for api in [self.through(0), self.through(1)] {
            eventually("every node was there", || {
                super::rpc!(api, cluster.list_nodes, ListNodesRequest {})
                    .is_ok_and(|listed| listed.nodes.iter().filter(|node| node.ready).count() == 6)
            });
        }
    }

    /// A cluster as the client of only one of its participating instances sees it.
    pub fn through(&self, index: usize) -> Self {
        Self::at(self.api.split(',').nth(index).unwrap())
    }

    /// A server that something else runs.
    pub fn at(api: &str) -> Self {
        Self::ready(api.to_owned(), Vec::new(), None, TempDir::new().unwrap())
    }

    /// Of a cluster's two services of this kind, the index of the one where this gauge is not 0, and then the other's.
    #[track_caller]
    pub fn holder(&self, kind: usize, gauge: &str) -> (usize, usize) {
        let holds = |index: usize| self.services[index].metric(gauge, "") > 0;
        eventually("exactly one held it", || holds(kind) != holds(kind + SECOND));
        if holds(kind) { (kind, kind + SECOND) } else { (kind + SECOND, kind) }
    }

    /// Each of them gets these flags.
    pub fn separate_with(flags: &[&str]) -> Self {
        let (ip, redis) = (own_ip(), Redis::start());
        let start = |name, own: &[&str]| Service::start(name, ip, &[own, flags].concat());
        let [api, controlling, relay, recorder, emcs] = [(); 5].map(|()| free_address(ip));
        let services = vec![
            start("talkburst-relay", &["--listen", &relay, "--media-ip", &ip.to_string()]),
            start(
                "talkburst-controlling",
                &["--listen", &controlling, "--relay", &relay, "--redis", &redis.url, "--emcs", &emcs],
            ),
            start(
                "talkburst-participating",
                &[
                    &[
                        "--api",
                        &api,
                        "--controlling",
                        &controlling,
                        "--relay",
                        &relay,
                        "--recorder",
                        &recorder,
                    ],
                    in_path(),
                ]
                .concat(),
            ),
        ];
        Self {
            controlling,
            recorder,
            emcs,
            ..Self::ready(api, services, Some(redis), TempDir::new().unwrap())
        }
    }

    /// Another Participating Function of [`separate`](Self::separate) binaries, with a relay of its own.
    pub fn another_participating(&self, relay_flags: &[&str]) -> Self {
        let ip = own_ip();
        let [api, relay] = [(); 2].map(|()| free_address(ip));
        let services = vec![
            Service::start(
                "talkburst-relay",
                ip,
                &[&["--listen", &relay, "--media-ip", &ip.to_string()], relay_flags].concat(),
            ),
            Service::start(
                "talkburst-participating",
                ip,
                &["--api", &api, "--controlling", &self.controlling, "--relay", &relay, "--always-in-path"],
            ),
        ];
        Self::ready(api, services, None, TempDir::new().unwrap())
    }

    /// Runs the PoC Box of [`separate`](Self::separate) binaries, by a command that ends with its path.
    pub fn recorder(&self, mut command: Command, flags: &[&str]) -> Service {
        command
            .args(["--api", &self.api, "--listen", &self.recorder, "--recordings"])
            .arg(self.path("recordings"));
        let service = Service::run(command, own_ip(), flags);
        service.wait_ready();
        service
    }

    /// Runs the EMCS service of [`separate`](Self::separate) binaries.
    pub fn emcs(&self, flags: &[&str]) -> Service {
        let service =
            Service::start("talkburst-emcs", own_ip(), &[&["--listen", &self.emcs], flags].concat());
        service.wait_ready();
        service
    }

    fn ready(api: String, services: Vec<Service>, redis: Option<Redis>, folder: TempDir) -> Self {
        let client = block_on(async { Client::new(&api).unwrap() });
        let server = Self {
            api,
            client,
            services,
            redis,
            folder,
            controlling: String::new(),

            recorder: String::new(),
            emcs: String::new(),
            environment: Vec::new(),
        };
        server.wait_ready();
        server
    }

    /// The same server as the bearer of `token` sees it, who trusts the certificate in the file `ca`.
    pub fn with_token(&self, ca: &Path, token: &str) -> Self {
        let pem = std::fs::read_to_string(ca).unwrap();
        Self {
            client: block_on(async {
                Client::with_tls(&self.api, &pem, Some(token).filter(|token| !token.is_empty())).unwrap()
            }),
            environment: vec![
                ("TALKBURST_CA", ca.display().to_string()),
                ("TALKBURST_TOKEN", token.to_owned()),
            ],
            ..Self::ready(self.api.clone(), Vec::new(), None, TempDir::new().unwrap())
        }
    }

    pub fn wait_ready(&self) {
        self.services.iter().for_each(Service::wait_ready);
    }

    /// A path in the folder where its commands run.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `talkburst` with these words.
    pub fn command(&self, words: &str) -> Command {
        let mut command = binary("talkburst");
        command
            .args(words.split_whitespace())
            .env("TALKBURST_API", &self.api)
            .envs(self.environment.iter().cloned())
            .current_dir(self.folder.path());
        command
    }

    #[track_caller]
    pub fn cli(&self, words: &str) -> Finished {
        run(&mut self.command(words))
    }

    pub fn spawn(&self, words: &str) -> Running {
        Running::start(&mut self.command(words))
    }

    /// Creates a session that sends nothing unasked.
    #[track_caller]
    pub fn create(&self, name: &str, flags: &str) {
        self.cli(&format!("session create {name} {QUIET} {flags}")).ok();
    }

    #[track_caller]
    pub fn show(&self, name: &str) -> v1::Session {
        block_on(self.client.show(name)).unwrap()
    }

    /// Starts `talkburst listen`, which saves `count` files in the folder `user`.
    pub fn listen(&self, name: &str, user: &str, count: u32) -> Running {
        let listener =
            self.spawn(&format!("listen {name} --user sip:{user}@example.com --out {user} --count {count}"));
        listener.wait_for("listening to");
        listener
    }

    pub fn dropped(&self, reason: &str) -> u64 {
        self.services[RELAY].metric("talkburst_relay_packets_dropped_total", &format!("\"{reason}\""))
    }
}
