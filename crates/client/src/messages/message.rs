//! What is to be sent.

use std::io::Cursor;
use std::path::{Path, PathBuf};

use talkburst_wire::msrp::{Envelope, ProgressKind};
use tokio::io::AsyncRead;

use crate::Error;

/// A text, a file, or a reference to one.
#[derive(Clone, Debug)]
pub struct Message {
    pub(super) envelope: Envelope,
    content: Content,
}

#[derive(Clone, Debug)]
enum Content {
    Octets(Vec<u8>),
    File(PathBuf),
}

impl Message {
    fn new(mut envelope: Envelope, content: Content) -> Self {
        envelope.wishes.final_report = true;
        Self { envelope, content }
    }

    /// Plain text.
    pub fn text(text: &str) -> Self {
        Self::new(Envelope::new("text/plain; charset=utf-8"), Content::Octets(text.into()))
    }

    /// A file under its own name, whose extension gives the media type. It is read while it is sent.
    pub fn file(path: &Path) -> Result<Self, Error> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        Self::file_as(
            path,
            mime_guess::from_path(path).first_raw().unwrap_or("application/octet-stream"),
            Some(&name),
        )
    }

    /// A file's content with this media type, and this name or none.
    pub fn file_as(path: &Path, content_type: &str, name: Option<&str>) -> Result<Self, Error> {
        if !path.metadata().map_err(|error| Error::file(path, error))?.is_file() {
            return Err(Error::file(path, "it is not a regular file"));
        }
        std::fs::File::open(path).map_err(|error| Error::file(path, error))?;
        let envelope =
            name.map_or_else(|| Envelope::new(content_type), |name| Envelope::file(content_type, name));
        Ok(Self::new(envelope, Content::File(path.to_owned())))
    }

    /// An http or https URL, whose content the server fetches and sends in its place (7.15).
    pub fn reference(url: &str) -> Self {
        Self::new(Envelope::reference(), Content::Octets(format!("{url}\r\n").into()))
    }

    /// Asks to be told how far the receivers are (7.13).
    #[must_use]
    pub fn with_progress(mut self, kind: ProgressKind) -> Self {
        self.envelope.wishes.progress = Some(kind);
        self
    }

    /// The content and its size.
    pub(super) async fn open(&self) -> Result<(Box<dyn AsyncRead + Send + Unpin>, u64), Error> {
        match &self.content {
            Content::Octets(octets) => Ok((Box::new(Cursor::new(octets.clone())), octets.len() as u64)),
            Content::File(path) => {
                let file = tokio::fs::File::open(path).await.map_err(|error| self.unreadable(&error))?;
                let size = file.metadata().await.map_err(|error| self.unreadable(&error))?.len();
                Ok((Box::new(file), size))
            }
        }
    }

    pub(super) fn unreadable(&self, error: &std::io::Error) -> Error {
        let path = if let Content::File(path) = &self.content { path } else { Path::new("the message") };
        match error.kind() {
            std::io::ErrorKind::UnexpectedEof => Error::file(path, "it has shrunk while it was being sent"),
            _ => Error::file(path, error),
        }
    }
}
