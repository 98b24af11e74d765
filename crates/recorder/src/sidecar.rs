//! What is stored beside each media file, as `FILE.json`. This is a format: add fields with defaults, and rename nothing.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use talkburst_api::{to_duration, v1};
use talkburst_client::Inbox;

const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Sidecar {
    pub(crate) id: String,
    pub(crate) session: String,
    pub(crate) mailbox: String,
    pub(crate) talker: String,
    pub(crate) talker_nick_name: String,
    /// Microseconds since the Unix epoch.
    pub(crate) started: u64,
    pub(crate) duration_ms: u64,
    pub(crate) stream: String,
    pub(crate) packets_lost: u64,
    pub(crate) state: State,
    /// Of a message, as its sender gave them.
    pub(crate) content_type: String,
    pub(crate) sent_name: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    #[default]
    Open,
    Complete,
    Interrupted,
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    data: T,
}

pub(crate) fn path_for(media: &Path) -> PathBuf {
    media.with_added_extension("json")
}

pub(crate) fn micros(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

impl Sidecar {
    /// For a file of which nothing is known yet.
    pub(crate) fn new(started: SystemTime) -> Self {
        Self {
            id: format!("{:012x}", rand::random::<u64>() >> 16),
            started: micros(started),
            ..Self::default()
        }
    }

    /// `None` if there is none, or if a crash has left it empty.
    pub(crate) fn read(media: &Path) -> anyhow::Result<Option<Self>> {
        let path = path_for(media);
        if path.metadata().is_ok_and(|file| file.len() > 0) {
            let Envelope::<serde_json::Value> { version, data } =
                serde_json::from_str(&talkburst_service::text::read(&path)?)?;
            anyhow::ensure!(
                version == VERSION,
                "it has format {version}, and this release reads format {VERSION}"
            );
            return Ok(Some(serde_json::from_value(data)?));
        }
        Ok(None)
    }

    /// Replaces the old one whole, or not at all.
    pub(crate) fn write(&self, media: &Path) -> io::Result<()> {
        let draft = media.with_added_extension("tmp");
        let text = serde_json::to_string_pretty(&Envelope { version: VERSION, data: self })?;
        let written =
            std::fs::write(&draft, text + "\n").and_then(|()| std::fs::rename(&draft, path_for(media)));
        written.inspect_err(|_| drop(std::fs::remove_file(&draft)))
    }

    pub(crate) fn message(&self, media: &Path, size: u64) -> v1::Recording {
        let started = SystemTime::UNIX_EPOCH
            .checked_add(Duration::from_micros(self.started))
            .unwrap_or(SystemTime::UNIX_EPOCH);
        let name = media.file_name().unwrap_or_default().to_string_lossy();
        let state = match self.state {
            State::Open => v1::recording::State::Open,
            State::Complete => v1::recording::State::Complete,
            State::Interrupted => v1::recording::State::Interrupted,
        };
        v1::Recording {
            id: self.id.clone(),
            session: self.session.clone(),
            mailbox: self.mailbox.clone(),
            talker: self.talker.clone(),
            talker_nick_name: self.talker_nick_name.clone(),
            start_time: Some(started.into()),
            duration: Some(to_duration(Duration::from_millis(self.duration_ms))),
            stream: self.stream.clone(),
            file_name: match name.split_once('-').map_or("", |name| name.1) {
                _ if !self.content_type.is_empty() => {
                    self.id.clone() + &Inbox::ending(&self.content_type, Some(&self.sent_name))
                }
                name => format!("{}-{name}", self.id),
            },
            content_type: self.content_type.clone(),
            size,
            packets_lost: self.packets_lost,
            state: state.into(),
        }
    }
}
