//! The PoC Box's options.

use std::path::PathBuf;
use std::time::Duration;

use talkburst_client::{Clip, Error};

/// One for each family of codecs, since nothing encodes AMR here. `scripts/make-clips` makes them.
const GREETINGS: [(&str, &[u8]); 3] = [
    ("greeting.wav", include_bytes!("../greetings/greeting.wav")),
    ("greeting.amr", include_bytes!("../greetings/greeting.amr")),
    ("greeting-wb.amr", include_bytes!("../greetings/greeting-wb.amr")),
];

/// Where recordings go, and for how long.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "recorder")]
pub struct Options {
    /// The folder for recordings, made when the first one is
    #[arg(long, env = "TALKBURST_RECORDINGS", value_name = "DIR", default_value = "talkburst-recordings")]
    pub recordings: PathBuf,
    /// Delete recordings after this long
    #[arg(long, env = "TALKBURST_RETENTION", value_name = "TIME", default_value = "30d", value_parser = retention)]
    pub retention: Duration,
    /// Delete the oldest recordings beyond this size in all, such as 500M or 10G
    #[arg(long, env = "TALKBURST_RETENTION_SIZE", value_name = "SIZE", default_value = "10G", value_parser = talkburst_service::config::size)]
    pub retention_size: u64,
    /// What PoC 1.0 callers hear: WAV or AMR files, with commas between. The first that suits the call's codec is
    /// played [default: "Please leave a message"]
    #[arg(long, env = "TALKBURST_GREETING", value_name = "FILES", value_delimiter = ',')]
    pub greeting: Vec<PathBuf>,
}

fn retention(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero());
    time.ok_or("write a time such as 12h or 30d; 100y keeps recordings for good")
}

impl Options {
    /// The operator's greetings, and then ours.
    pub(crate) fn greetings(&self) -> Result<Vec<Clip>, Error> {
        let own = GREETINGS.iter().map(|(name, bytes)| Clip::from_bytes(name.as_ref(), bytes.to_vec()));
        self.greeting.iter().map(|path| Clip::open(path)).chain(own).collect()
    }
}
