//! Where state is kept.

use std::path::PathBuf;
use std::time::Duration;

use crate::Store;

/// Where state is kept, and how soon an instance is given up.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "store")]
pub struct Options {
    /// Keep state in this Redis, so that it outlives the process: redis://[:PASSWORD@]HOST:PORT,
    /// redis+sentinel://HOST:PORT,.../NAME or redis+cluster://HOST:PORT,...; rediss for TLS [default: in memory]
    #[arg(long, env = "TALKBURST_REDIS", value_name = "URL", hide_env_values = true)]
    pub redis: Option<String>,
    /// A PEM file of the certificates to trust for rediss [default: the system's]
    #[arg(long, env = "TALKBURST_REDIS_CA", value_name = "FILE")]
    pub redis_ca: Option<PathBuf>,
    /// How long another instance may be silent before this one takes over from it. Give them all the same
    #[arg(long, env = "TALKBURST_TAKEOVER_AFTER", value_name = "TIME", default_value = "1200ms", value_parser = patience)]
    pub takeover_after: Duration,
}

fn patience(text: &str) -> Result<Duration, &'static str> {
    talkburst_service::config::time(text)
        .ok()
        .filter(|time| time.as_millis() >= 500)
        .ok_or("write a time of 500ms or more")
}

impl Default for Options {
    fn default() -> Self {
        talkburst_service::config::defaults()
    }
}

impl Options {
    /// The store of sessions and the directory.
    pub async fn open(&self) -> anyhow::Result<Store> {
        self.open_at(crate::SESSIONS).await
    }

    /// The store of the Participating Function's exchanges.
    pub async fn open_for_exchanges(&self) -> anyhow::Result<Store> {
        self.open_at("talkburst:participating").await
    }

    async fn open_at(&self, prefix: &'static str) -> anyhow::Result<Store> {
        let ca = self.redis_ca.as_deref().map(talkburst_service::text::read).transpose()?;
        let Some(url) = &self.redis else { return Ok(Store::memory()) };
        Ok(Store::new(crate::redis::Redis::connect(url, ca.as_deref(), prefix).await?, self.takeover_after))
    }
}
