//! Saving the messages that arrive. A sender is told of success only once the file is whole and has its name.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use talkburst_wire::msrp::{self, ByteRange, Envelope, Flag, Head, Part, Reassembly, Status};
use tempfile::NamedTempFile;

use crate::Received;
use crate::media::names;

/// The most messages that may be arriving at once.
const MAX_OPEN: usize = 256;
/// The longest text that an event repeats.
const MAX_TEXT: u64 = 4096;
const DRAFT: &str = ".incoming-";

/// Where a participant's messages go: into files named as a [`Recorder`](crate::Recorder) names bursts, such as
/// `0001-Ann-photo.jpg`. No file is ever overwritten.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inbox {
    /// It is made when the first message arrives.
    pub folder: PathBuf,
    /// The largest message that is taken, in octets with its headers. The default is 1 GiB.
    pub max_size: u64,
    /// End every name with `.message`, and not with what is safe of the sender's.
    pub neutral_names: bool,
}

impl Inbox {
    /// With the defaults.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), max_size: 1 << 30, neutral_names: false }
    }

    /// How a file's name ends: `-` and what is safe of the sender's name for it, or else an extension for its type.
    pub fn ending(content_type: &str, name: Option<&str>) -> String {
        let extension = || format!(".{}", names::extension(&msrp::essence(content_type)));
        name.and_then(names::file).map_or_else(extension, |name| format!("-{name}"))
    }

    /// Whether this is the file of a message that is not whole. A process that is killed leaves those behind.
    pub fn is_draft(path: &Path) -> bool {
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(DRAFT.as_bytes()))
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        std::fs::create_dir_all(&self.folder)?;
        // With the permissions of any other file, and not those of a secret.
        tempfile::Builder::new().prefix(DRAFT).make_in(&self.folder, |path| std::fs::File::create_new(path))
    }

    fn keep(&self, mut draft: NamedTempFile, envelope: &Envelope) -> io::Result<Received> {
        let mut message = Received::new(envelope, PathBuf::new(), draft.as_file().metadata()?.len());
        let essence = msrp::essence(&message.content_type);
        if essence == "text/plain" && message.file_name.is_none() && message.size <= MAX_TEXT {
            let mut text = Vec::new();
            draft.reopen()?.read_to_end(&mut text)?;
            message.text = Some(String::from_utf8_lossy(&text).into_owned());
        }
        let ending = if self.neutral_names {
            ".message".to_owned()
        } else {
            Self::ending(&essence, message.file_name.as_deref())
        };
        draft.as_file().sync_data()?;
        let mut number = names::last_number(&self.folder)?;
        loop {
            number = number.wrapping_add(1);
            message.path =
                self.folder.join(format!("{number:04}-{}{ending}", names::talker(message.sender.as_ref())));
            match draft.persist_noclobber(&message.path) {
                Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => draft = failure.file,
                kept => return Ok(kept.map(|_| message)?),
            }
        }
    }
}

/// The messages that are arriving on one connection. Their drafts go with it.
pub(super) struct Arrivals {
    inbox: Option<Inbox>,
    open: HashMap<String, (Reassembly, Option<NamedTempFile>)>,
}

/// A chunk that has ended well: the octets that there are now, and the message if it is whole.
type Ended = (Option<ByteRange>, Option<Received>);

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Status> {
    let outcome = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    outcome
        .map_err(|error| Status::new(Status::STOP, format!("the receiver cannot save it: {}", error.kind())))
}

impl Arrivals {
    pub(super) fn new(inbox: Option<Inbox>) -> Self {
        Self { inbox, open: HashMap::new() }
    }

    /// Takes a part of a SEND. After an error, its message is forgotten.
    pub(super) async fn handle(&mut self, head: &Head, part: Part) -> Result<Option<Ended>, Status> {
        let id = head.message_id().unwrap_or_default();
        let is_empty = head.get("Content-Type").is_none() && !self.open.contains_key(id);
        if is_empty || part == Part::End(Flag::Aborted) {
            self.open.remove(id);
            return Ok(matches!(part, Part::End(_)).then_some((None, None)));
        }
        let inbox = self
            .inbox
            .clone()
            .ok_or_else(|| Status::new(Status::FORBIDDEN, "this client takes no messages"))?;
        let (mut reassembly, mut draft) = match self.open.remove(id) {
            Some(open) => open,
            None if self.open.len() < MAX_OPEN => (Reassembly::new(head, inbox.max_size), None),
            None => {
                return Err(Status::new(Status::STOP, format!("{MAX_OPEN} messages are arriving at once")));
            }
        };
        let range = ByteRange { offset: 0, end: Some(reassembly.received()), total: reassembly.total() };
        let ended = match part {
            Part::Head(_) => reassembly.begin(head).map(|()| None)?,
            Part::Body(octets) => {
                let content = reassembly.push(&octets)?;
                draft = Some(
                    on_disk(move || {
                        let mut draft = draft.map_or_else(|| inbox.draft(), Ok)?;
                        draft.write_all(&content).map(|()| draft)
                    })
                    .await?,
                );
                None
            }
            Part::End(Flag::Complete) => {
                reassembly.finish()?;
                let envelope = reassembly.envelope().map(|envelope| envelope.0.clone()).unwrap_or_default();
                let message =
                    on_disk(move || inbox.keep(draft.map_or_else(|| inbox.draft(), Ok)?, &envelope)).await?;
                return Ok(Some((Some(ByteRange { total: range.end, ..range }), Some(message))));
            }
            Part::End(_) => Some((Some(range), None)),
        };
        self.open.insert(id.to_owned(), (reassembly, draft));
        Ok(ended)
    }
}
