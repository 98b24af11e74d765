//! Two network namespaces that last as long as this process, and the veth pair between them.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, anyhow, ensure};
use nix::sched::{CloneFlags, setns, unshare};

const MARK: &str = "TALKBURST_BENCH_NAMESPACE";
/// Where the servers are.
pub(super) const NEAR: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
/// Where the talkers are.
const FAR: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 2);

/// Runs this program again in a new network namespace, unless it is in that already.
pub fn enter_namespace() -> anyhow::Result<()> {
    if std::env::var_os(MARK).is_some() {
        return Ok(());
    }
    let mut command = Command::new("unshare");
    command.args((!nix::unistd::geteuid().is_root()).then_some("--map-root-user")).args(["--net", "--"]);
    let error = command.arg(std::env::current_exe()?).args(std::env::args_os().skip(1)).env(MARK, "1").exec();
    Err(error).context("cannot run unshare, of util-linux")
}

/// The address of a listener. The way there is through a router that does not exist.
pub(super) fn listener(number: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(Ipv4Addr::new(10, 128, 0, 1).to_bits() + number % (1 << 22)), 40_000).into()
}

fn ip(words: &str) -> anyhow::Result<()> {
    let run = |program| Command::new(program).args(words.split(' ')).output();
    let output = run("ip").or_else(|_| run("/sbin/ip")).context("cannot run ip, of iproute2")?;
    ensure!(output.status.success(), "ip {words}: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

fn in_thread<T: Send>(work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a thread has failed"))?
}

/// The far namespace.
pub(super) struct Network(File);

impl Network {
    pub(super) fn new() -> anyhow::Result<Self> {
        ensure!(std::env::var_os(MARK).is_some(), "it needs a network namespace of its own");
        talkburst_service::allow_many_files();
        let near = std::process::id();
        let far = in_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
            // Each relay on AF_XDP needs a queue, and a peer uses its queues only if both ends name them.
            let queues = "numtxqueues 16 numrxqueues 16";
            ip(&format!("link add far {queues} type veth peer name near {queues} netns {near}"))?;
            [
                "link set far addrgenmode none".to_owned(),
                format!("address add {FAR}/24 dev far"),
                "link set far up".to_owned(),
            ]
            .iter()
            .try_for_each(|words| ip(words))?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let own = format!("address add {NEAR}/24 dev near");
        let steps = [
            "link set lo up",
            "link set near addrgenmode none",
            &own,
            "link set near up",
            "neighbour add 10.77.0.3 lladdr 02:00:00:00:00:03 dev near",
            "route add 10.128.0.0/9 via 10.77.0.3",
        ];
        steps.into_iter().try_for_each(ip).map(|()| Self(far))
    }

    fn there<T: Send>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
        in_thread(|| setns(&self.0, CloneFlags::CLONE_NEWNET).map_err(Into::into).and_then(|()| work()))
    }

    /// A socket at the far end.
    pub(super) fn socket(&self) -> anyhow::Result<UdpSocket> {
        self.there(|| Ok(UdpSocket::bind((FAR, 0))?))
    }

    /// How many frames have reached the far end.
    pub(super) fn delivered(&self) -> anyhow::Result<u64> {
        let table = self.there(|| Ok(std::fs::read_to_string("/proc/thread-self/net/dev")?))?;
        let counts = table.lines().find_map(|line| line.trim().strip_prefix("far:"));
        counts
            .and_then(|counts| counts.split_whitespace().nth(1)?.parse().ok())
            .context("the far end has no counters")
    }
}
