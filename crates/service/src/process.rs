//! One running process: its tasks, metrics and readiness, from start to a clean stop.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use opentelemetry::metrics::{Meter, MeterProvider};
use opentelemetry_sdk::metrics::SdkMeterProvider;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing_subscriber::EnvFilter;

use crate::credentials::{Credentials, Tokens};

/// How long tasks get to finish after a stop signal.
const DRAIN_TIME: Duration = Duration::from_secs(3);

/// The options of every service.
#[derive(Clone, Debug, clap::Args)]
pub struct CommonOptions {
    /// A TOML file whose keys are these flags. Flags override the environment, which overrides the file
    #[arg(long, env = "TALKBURST_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The folder that `talkburst credentials init` has made. Services then use mutual TLS, and the API TLS and tokens
    #[arg(long, env = "TALKBURST_CREDENTIALS", value_name = "DIR")]
    pub credentials: Option<PathBuf>,
    /// Allow listening beyond loopback without --credentials
    #[arg(long, env = "TALKBURST_INSECURE", value_parser = clap::builder::FalseyValueParser::new())]
    pub insecure: bool,
    /// What to log: error, warn, info or debug
    #[arg(long, env = "TALKBURST_LOG", value_name = "LEVEL", default_value = "info")]
    #[arg(value_parser = ["error", "warn", "info", "debug"])]
    pub log: String,
    /// Log a JSON object on each line
    #[arg(long, env = "TALKBURST_LOG_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    pub log_json: bool,
    /// Send traces to this OpenTelemetry collector over gRPC, such as http://127.0.0.1:4317
    #[arg(long, env = "TALKBURST_OTLP", value_name = "URL")]
    pub otlp: Option<String>,
}

impl CommonOptions {
    /// Sends the log to standard error, and makes the process.
    pub fn start(&self) -> anyhow::Result<Process> {
        let filter = EnvFilter::new(format!("error,talkburst={}", self.log));
        let log =
            tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
        if self.log_json {
            log.json().flatten_event(true).init();
        } else {
            log.with_ansi(std::io::stderr().is_terminal()).init();
        }
        crate::allow_many_files();
        self.otlp.as_deref().map(crate::trace::start).transpose()?;
        let credentials = self.credentials.as_deref().map(Credentials::load).transpose()?;
        Ok(Process { credentials: credentials.map(Arc::new), ..Process::new()? })
    }

    /// Listens on `address`, which came from `flag`.
    pub async fn listen(&self, flag: &str, address: &str) -> anyhow::Result<TcpListener> {
        let resolved = tokio::net::lookup_host(address.trim_start_matches("http://")).await;
        let socket = (resolved.ok().and_then(|mut found| found.next()))
            .with_context(|| format!("{flag} {address:?} is not an address such as 127.0.0.1:7400"))?;
        if !socket.ip().is_loopback() && !self.insecure && self.credentials.is_none() {
            bail!(
                "{flag} {address} is beyond loopback, and callers are not authenticated; give --credentials, or add --insecure"
            );
        }
        TcpListener::bind(socket).await.with_context(|| format!("cannot listen on {socket} ({flag})"))
    }
}

/// A dull `main`: parses options, runs `run`, and reports an error in one line.
pub fn main<T: clap::Parser>(run: impl AsyncFnOnce(T) -> anyhow::Result<()>) -> ExitCode {
    let result = crate::config::parse().and_then(|options| {
        let runtime = tokio::runtime::Runtime::new()?;
        let result = runtime.block_on(run(options));
        runtime.shutdown_background();
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    // Whoever reads our output has had enough, as `head` does.
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

/// Completes on SIGINT or SIGTERM. Both are caught from the moment of this call.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()> + Send> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

/// What the services of one process share.
#[derive(Clone)]
pub struct Process {
    stop: CancellationToken,
    tasks: TaskTracker,
    failure: Arc<Mutex<Option<anyhow::Error>>>,
    /// What the process is waiting for. It is ready when there is nothing.
    pub(crate) waiting: watch::Sender<Vec<&'static str>>,
    pub(crate) registry: prometheus::Registry,
    meters: SdkMeterProvider,
    pub(crate) credentials: Option<Arc<Credentials>>,
}

/// One condition of the process's readiness.
#[derive(Clone)]
pub struct Readiness {
    pub(crate) what: &'static str,
    waiting: watch::Sender<Vec<&'static str>>,
}

impl Readiness {
    /// Whether the condition holds.
    pub fn is_met(&self) -> bool {
        !self.waiting.borrow().contains(&self.what)
    }

    /// Says whether the condition holds. Returns whether that is a change.
    pub fn set(&self, ready: bool) -> bool {
        self.waiting.send_if_modified(|waiting| {
            let was_ready = !waiting.contains(&self.what);
            waiting.retain(|what| *what != self.what);
            waiting.extend((!ready).then_some(self.what));
            was_ready != ready
        })
    }
}

impl Process {
    /// A process with no tasks yet.
    pub fn new() -> anyhow::Result<Self> {
        let registry = prometheus::Registry::new();
        let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone()).build()?;
        let (meters, waiting) =
            (SdkMeterProvider::builder().with_reader(exporter).build(), watch::Sender::<Vec<_>>::default());
        let (watched, meter) = (waiting.subscribe(), meters.meter("talkburst"));
        let ready =
            meter.u64_observable_gauge("talkburst.ready").with_description("Whether /readyz says ready");
        ready.with_callback(move |metric| metric.observe(watched.borrow().is_empty().into(), &[])).build();
        Ok(Self {
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            failure: Arc::default(),
            waiting,
            registry,
            credentials: None,
            meters,
        })
    }

    /// The deployment's tokens, if it has credentials.
    pub fn tokens(&self) -> anyhow::Result<Option<Tokens>> {
        self.credentials.as_ref().map(|credentials| Tokens::load(&credentials.folder)).transpose()
    }

    /// For metrics that `/metrics` shows.
    pub fn meter(&self) -> Meter {
        self.meters.meter("talkburst")
    }

    /// Adds a condition of readiness, not yet met. `what` completes "waiting for".
    pub fn requires(&self, what: &'static str) -> Readiness {
        let readiness = Readiness { what, waiting: self.waiting.clone() };
        readiness.set(false);
        readiness
    }

    /// Completes once every condition is met.
    pub async fn ready(&self) {
        // The sender is ours, so the channel stays open.
        let _ = self.waiting.subscribe().wait_for(Vec::is_empty).await;
    }

    /// Cancelled when the process is to stop.
    pub fn stopping(&self) -> CancellationToken {
        self.stop.clone()
    }

    /// Runs a task that ends by itself once [`stopping`](Self::stopping). If it fails, the process stops.
    pub fn spawn(&self, task: impl Future<Output = anyhow::Result<()>> + Send + 'static) {
        let (stop, failure) = (self.stop.clone(), self.failure.clone());
        self.tasks.spawn(async move {
            // A task of its own turns a panic into an error.
            if let Err(error) = tokio::spawn(task).await.unwrap_or_else(|panic| Err(panic.into())) {
                failure.lock().get_or_insert(error);
                stop.cancel();
            }
        });
    }

    /// Runs a task that is dropped when the process stops.
    pub fn spawn_until_stop(&self, task: impl Future<Output = ()> + Send + 'static) {
        // Unboxed, it would take its room twice: as it is captured, and as it runs.
        let (stop, task) = (self.stop.clone(), Box::pin(task));
        self.spawn(async move {
            // The stop goes first, so that a task does not take its neighbours' stopping for a failure.
            tokio::select! {
                biased;
                () = stop.cancelled() => {}
                () = task => {}
            }
            Ok(())
        });
    }

    /// Runs until `signal` or a failure, then lets the tasks finish.
    pub async fn run_until(&self, signal: impl Future<Output = ()>) -> anyhow::Result<()> {
        self.stop.run_until_cancelled(signal).await;
        self.stop.cancel();
        self.tasks.close();
        if tokio::time::timeout(DRAIN_TIME, self.tasks.wait()).await.is_err() {
            tracing::warn!("stopping with calls still under way");
        }
        crate::trace::finish().await;
        self.failure.lock().take().map_or(Ok(()), Err)
    }
}
