//! Child processes that end with their test.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::{assert_has, eventually};

/// A command that runs one of the workspace's binaries, with nothing from the environment.
pub fn binary(name: &str) -> Command {
    let path: PathBuf = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join(name);
    assert!(path.exists(), "{} is not built; run scripts/test", path.display());
    let mut command = Command::new(path);
    command.env_clear();
    command
}

/// A loopback address that no other test uses, in this process or another.
pub fn own_ip() -> IpAddr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let host = (std::process::id() % 16_000 + 256) << 10 | (NEXT.fetch_add(1, Ordering::Relaxed) + 1);
    Ipv4Addr::from_bits(127 << 24 | host).into()
}

pub fn free_address(ip: IpAddr) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let mut ports = std::iter::repeat_with(|| 21_000 + NEXT.fetch_add(1, Ordering::Relaxed) as u16);
    ports.find_map(|port| TcpListener::bind((ip, port)).ok()).unwrap().local_addr().unwrap().to_string()
}

pub struct Running {
    child: Child,
    folder: TempDir,
}

#[derive(Debug)]
pub struct Finished {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let folder = TempDir::new().unwrap();
        let [stdout, stderr] = ["out", "err"].map(|name| File::create(folder.path().join(name)).unwrap());
        let child = command.stdin(Stdio::piped()).stdout(stdout).stderr(stderr).spawn();
        let child = child.unwrap_or_else(|error| {
            panic!("cannot run {command:?}: {error}; scripts/test installs the peers")
        });
        Self { child, folder }
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.path().join(name)).unwrap()).into_owned()
    }

    /// All that it has printed so far.
    pub fn printed(&self) -> String {
        self.read("out") + &self.read("err")
    }

    /// A size from its `/proc/PID/status`, in octets.
    pub fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }

    /// The local ends of its TCP connections.
    pub fn tcp_addresses(&self) -> Vec<String> {
        let (listed, own) = (run(Command::new("ss").arg("-Htnp")).ok(), format!("pid={},", self.child.id()));
        listed
            .lines()
            .filter(|line| line.contains(&own))
            .map(|line| line.split_whitespace().nth(3).unwrap().to_owned())
            .collect()
    }

    /// Waits until it has printed `text` on either output.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        eventually(&format!("it printed {text:?}"), || self.printed().contains(text));
    }

    pub fn type_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    pub fn kill(&mut self) {
        drop(self.child.kill());
        self.child.wait().unwrap();
    }

    /// Lets it end its own children.
    pub fn terminate(self) -> Finished {
        self.signal(Signal::SIGTERM);
        self.finish()
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn finish(mut self) -> Finished {
        eventually("it exited", || self.has_exited());
        Finished {
            success: self.child.wait().unwrap().success(),
            stdout: self.read("out"),
            stderr: self.read("err"),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
        let stderr = self.read("err");
        if std::thread::panicking() {
            eprintln!("--- a child's standard error:\n{stderr}");
        } else {
            assert!(!stderr.contains("panicked"), "{stderr}");
        }
    }
}

impl Finished {
    /// Its standard output, if it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.success, "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn fails_with(self, cause: &str) -> Self {
        assert!(!self.success, "{self:#?}");
        assert_has(
            self.stderr.lines().rfind(|line| line.starts_with("error: ")).unwrap_or(&self.stderr),
            cause,
        );
        self
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    Running::start(command).finish()
}
