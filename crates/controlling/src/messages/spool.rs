//! Where a message's content waits for its slowest receiver: in memory if it is small, and otherwise in a file that
//! has no name, and so cannot outlive the process.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Context;
use parking_lot::Mutex;
use talkburst_wire::msrp::Status;
use tempfile::SpooledTempFile;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Options;

/// The most messages under way in one process.
const MAX_MESSAGES: usize = 4096;
/// The most content that a spool keeps in memory.
const IN_MEMORY: u64 = 8192;

/// How many octets are not yet claimed.
pub(super) type Room = Arc<AtomicU64>;

pub(crate) struct Spools {
    folder: PathBuf,
    places: Arc<Semaphore>,
    room: Room,
}

pub(crate) struct Spool {
    file: Mutex<SpooledTempFile>,
    length: AtomicU64,
    claimed: AtomicU64,
    /// The sender's, and everyone's.
    rooms: [Room; 2],
    _place: OwnedSemaphorePermit,
}

impl Spools {
    pub(crate) fn new(options: &Options) -> anyhow::Result<Self> {
        if let Some(folder) = &options.spool {
            tempfile::tempfile_in(folder)
                .with_context(|| format!("cannot write in --spool {}", folder.display()))?;
        }
        let folder = options.spool.clone().unwrap_or_else(std::env::temp_dir);
        Ok(Self {
            folder,
            places: Semaphore::new(MAX_MESSAGES).into(),
            room: AtomicU64::new(options.spool_size).into(),
        })
    }

    /// A message that says its size gets its room now, or is refused now.
    pub(super) fn open(&self, size: Option<u64>, own: &Room) -> Result<Arc<Spool>, Status> {
        let busy = |_| Status::new(Status::STOP, format!("the server has {MAX_MESSAGES} messages under way"));
        let spool = Spool {
            file: Mutex::new(SpooledTempFile::new_in(IN_MEMORY as usize, &self.folder)),
            length: AtomicU64::new(0),
            claimed: AtomicU64::new(0),
            rooms: [own.clone(), self.room.clone()],
            _place: self.places.clone().try_acquire_owned().map_err(busy)?,
        };
        spool.claim(size.unwrap_or(0)).map(|()| spool.into())
    }
}

impl Spool {
    /// What stays in memory takes no room, so texts pass however full the spools are.
    fn claim(&self, size: u64) -> Result<(), Status> {
        let more = if size <= IN_MEMORY { 0 } else { size.saturating_sub(self.claimed.load(Relaxed)) };
        let take = |room: &Room| room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(more)).is_ok();
        if !take(&self.rooms[0]) {
            return Err(Status::new(Status::STOP, "this sender's messages under way leave no room for it"));
        } else if !take(&self.rooms[1]) {
            self.rooms[0].fetch_add(more, Relaxed);
            return Err(Status::new(Status::STOP, "the server has no room for this message now"));
        }
        self.claimed.fetch_add(more, Relaxed);
        Ok(())
    }

    pub(crate) async fn append(self: Arc<Self>, content: Vec<u8>) -> Result<(), Status> {
        let added = content.len() as u64;
        self.claim(self.length.fetch_add(added, Relaxed) + added)?;
        let written =
            self.with_file(move |file| file.seek(SeekFrom::End(0)).and_then(|_| file.write_all(&content)));
        written.await.map_err(|error| {
            tracing::error!("cannot spool a message: {error}");
            Status::new(Status::STOP, format!("the server cannot store the message: {}", error.kind()))
        })
    }

    pub(crate) async fn read(self: Arc<Self>, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.with_file(move |file| {
            let mut content = vec![0; (range.end - range.start) as usize];
            file.seek(SeekFrom::Start(range.start))
                .and_then(|_| file.read_exact(&mut content))
                .map(|()| content)
        })
        .await
    }

    async fn with_file<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&mut SpooledTempFile) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.length.load(Relaxed) <= IN_MEMORY {
            return work(&mut self.file.lock());
        }
        tokio::task::spawn_blocking(move || work(&mut self.file.lock())).await?
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.rooms.iter().for_each(|room| _ = room.fetch_add(self.claimed.load(Relaxed), Relaxed));
    }
}
