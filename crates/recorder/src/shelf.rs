//! The stored recordings: a folder for each stay of the box, and an index in memory. `docs/storage.md` has the format.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use opentelemetry::metrics::{Counter, Gauge, Meter};
use parking_lot::Mutex;
use talkburst_api::v1;
use talkburst_client::{Clip, Inbox};

use crate::Options;
use crate::sidecar::{self, Sidecar, State};

/// Bounds the index. Beyond it, the oldest are deleted.
const MAX_RECORDINGS: usize = 1_000_000;
const FOLDER_PREFIX: &str = "stay-";

pub(crate) struct Shelf {
    options: Options,
    index: Mutex<Index>,
    failures: Counter<u64>,
    bytes: Gauge<u64>,
}

#[derive(Default)]
struct Index {
    /// By start and id.
    entries: BTreeMap<(u64, String), Entry>,
    started: HashMap<String, u64>,
    size: u64,
    /// The folders that are being recorded into.
    in_use: HashSet<PathBuf>,
    problem: String,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) sidecar: Sidecar,
    pub(crate) path: PathBuf,
    size: u64,
}

impl Entry {
    pub(crate) fn message(&self) -> v1::Recording {
        self.sidecar.message(&self.path, self.size)
    }
}

impl Index {
    fn put(&mut self, entry: Entry) {
        self.take(&entry.sidecar.id);
        self.size += entry.size;
        self.started.insert(entry.sidecar.id.clone(), entry.sidecar.started);
        self.entries.insert((entry.sidecar.started, entry.sidecar.id.clone()), entry);
    }

    fn take(&mut self, id: &str) {
        let entry =
            self.started.remove(id).and_then(|started| self.entries.remove(&(started, id.to_owned())));
        self.size -= entry.map_or(0, |entry| entry.size);
    }
}

fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

fn paths_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    folder.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

/// Reads one media file's entry. One that was open when its recorder died is closed where it ends.
fn recover(path: PathBuf) -> anyhow::Result<Entry> {
    let file = path.metadata()?;
    let mut sidecar = Sidecar::read(&path)?
        .unwrap_or_else(|| Sidecar::new(file.modified().unwrap_or_else(|_| SystemTime::now())));
    if sidecar.state == State::Open {
        let length = Clip::open(&path).map(|clip| clip.duration()).unwrap_or_default();
        (sidecar.state, sidecar.duration_ms) = (State::Interrupted, length.as_millis() as u64);
        // On a full disk, this is done again next time.
        drop(sidecar.write(&path));
    }
    Ok(Entry { sidecar, path, size: file.len() })
}

impl Shelf {
    /// Takes in what is there. It touches only folders and files that are named as its own.
    pub(crate) fn open(options: Options, meter: &Meter) -> anyhow::Result<Self> {
        let folders = paths_in(&options.recordings)
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) });
        let folders =
            folders.with_context(|| format!("cannot read --recordings {}", options.recordings.display()))?;
        let mut index = Index::default();
        for folder in
            folders.iter().filter(|folder| name_of(folder).starts_with(FOLDER_PREFIX) && folder.is_dir())
        {
            for path in paths_in(folder).with_context(|| format!("cannot read {}", folder.display()))? {
                let name = name_of(&path);
                let is_numbered = name.split_once('-').is_some_and(|name| name.0.parse::<u32>().is_ok());
                if Inbox::is_draft(&path) {
                    drop(std::fs::remove_file(&path));
                } else if is_numbered && !name.ends_with(".json") && !name.ends_with(".tmp") {
                    match recover(path.clone()) {
                        Ok(entry) => index.put(entry),
                        Err(error) => tracing::error!(
                            "{} is left as it is: {error:#}",
                            sidecar::path_for(&path).display()
                        ),
                    }
                }
            }
        }
        let failures = meter
            .u64_counter("talkburst.recorder.failures")
            .with_description("Bursts that were not stored whole")
            .build();
        // An alert on its increase needs to have seen it at 0.
        failures.add(0, &[]);
        Ok(Self {
            options,
            index: Mutex::new(index),
            failures,
            bytes: meter
                .u64_gauge("talkburst.recorder.stored")
                .with_description("Size of the recordings")
                .with_unit("By")
                .build(),
        })
    }

    /// Names a folder for one stay, which is kept even while empty until it is [`vacated`](Self::vacate).
    pub(crate) fn occupy(&self) -> PathBuf {
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
        let folder =
            self.options.recordings.join(format!("{FOLDER_PREFIX}{time}-{:08x}", rand::random::<u32>()));
        self.index.lock().in_use.insert(folder.clone());
        folder
    }

    /// One message must not push everything else off the shelf.
    pub(crate) fn largest_message(&self) -> u64 {
        self.options.retention_size / 10
    }

    pub(crate) fn vacate(&self, folder: &Path) {
        self.index.lock().in_use.remove(folder);
        drop(std::fs::remove_dir(folder));
    }

    /// Adds or replaces an entry. It is listed even if its sidecar cannot be written.
    pub(crate) fn put(&self, path: &Path, sidecar: Sidecar) -> anyhow::Result<()> {
        let (written, state) = (sidecar.write(path), sidecar.state);
        let size = path.metadata().map_or(0, |file| file.len());
        let mut index = self.index.lock();
        index.put(Entry { sidecar, path: path.to_owned(), size });
        if state == State::Complete && written.is_ok() {
            index.problem.clear();
        }
        written.with_context(|| sidecar::path_for(path).display().to_string())
    }

    pub(crate) fn note_failure(&self, session: &str, error: &anyhow::Error) {
        let problem = format!("cannot record {session:?}: {error:#}");
        tracing::error!("{problem}");
        self.failures.add(1, &[]);
        self.index.lock().problem = problem;
    }

    pub(crate) fn get(&self, id: &str) -> Option<Entry> {
        let index = self.index.lock();
        index.entries.get(&(*index.started.get(id)?, id.to_owned())).cloned()
    }

    /// `None` if the page token is not one of ours.
    pub(crate) fn list(
        &self,
        request: &v1::ListRecordingsRequest,
        size: usize,
    ) -> Option<v1::ListRecordingsResponse> {
        let after = match request.page_token.split_once(':') {
            None if request.page_token.is_empty() => Bound::Unbounded,
            token => Bound::Excluded((token?.0.parse().ok()?, token?.1.to_owned())),
        };
        let wanted = |entry: &&Entry| {
            [(&request.session, &entry.sidecar.session), (&request.mailbox, &entry.sidecar.mailbox)]
                .iter()
                .all(|(asked, own)| asked.is_empty() || asked == own)
        };
        let index = self.index.lock();
        let found: Vec<_> = index
            .entries
            .range((after, Bound::Unbounded))
            .map(|entry| entry.1)
            .filter(wanted)
            .take(size + 1)
            .collect();
        let token = |last: &Sidecar| format!("{}:{}", last.started, last.id);
        Some(v1::ListRecordingsResponse {
            next_page_token: found.get(size).map(|_| token(&found[size - 1].sidecar)).unwrap_or_default(),
            recordings: found.iter().take(size).map(|entry| entry.message()).collect(),
            problem: index.problem.clone(),
        })
    }

    pub(crate) fn delete(&self, entry: &Entry) -> io::Result<()> {
        for path in [entry.path.clone(), sidecar::path_for(&entry.path)] {
            std::fs::remove_file(path)
                .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
        }
        let mut index = self.index.lock();
        index.take(&entry.sidecar.id);
        if let Some(folder) = entry.path.parent().filter(|folder| !index.in_use.contains(*folder)) {
            drop(std::fs::remove_dir(folder));
        }
        Ok(())
    }

    /// Deletes the oldest recordings until the limits hold.
    pub(crate) fn sweep(&self) {
        let oldest_kept = SystemTime::now().checked_sub(self.options.retention).map_or(0, sidecar::micros);
        let next = || {
            let index = self.index.lock();
            self.bytes.record(index.size, &[]);
            let is_full = index.size > self.options.retention_size || index.entries.len() > MAX_RECORDINGS;
            let oldest = index.entries.values().find(|entry| entry.sidecar.state != State::Open);
            oldest.filter(|entry| is_full || entry.sidecar.started < oldest_kept).cloned()
        };
        while let Some(entry) = next() {
            if let Err(error) = self.delete(&entry) {
                // It would otherwise be tried for good, and shield those after it.
                tracing::error!("cannot delete {}: {error}", entry.path.display());
                self.index.lock().take(&entry.sidecar.id);
            }
        }
    }
}
