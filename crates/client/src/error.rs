//! What can go wrong, each in one line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::{DenyReason, Departure, RequestError, RevokeReason};

/// Why something that the user asked for did not happen.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The API's address is malformed, or nothing answers there.
    #[error("cannot reach the server at {address}: {cause}")]
    Unreachable {
        /// The address tried.
        address: String,
        /// The root cause.
        cause: String,
    },
    /// The server refused the call.
    #[error("{}", .0.message())]
    Api(Box<tonic::Status>),
    /// The server's answer cannot be used.
    #[error("{0}")]
    Negotiation(String),
    /// The UDP socket has failed.
    #[error("cannot use the media socket: {0}")]
    Socket(std::io::Error),
    /// A file cannot be read or written.
    #[error("{}: {problem}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        problem: String,
    },
    /// The floor cannot be asked for now.
    #[error(transparent)]
    Request(#[from] RequestError),
    /// The server refused the floor.
    #[error("the floor was denied: {} (reason {})", explain(*reason, phrase), reason.0)]
    Denied {
        /// Why.
        reason: DenyReason,
        /// The server's or the moderator's words; may be empty.
        phrase: String,
    },
    /// The server took the floor away.
    #[error("the floor was revoked after {:.1} s: {} (reason {})", sent.as_secs_f64(), revoker(*reason), reason.0)]
    Revoked {
        /// Why.
        reason: RevokeReason,
        /// How much of the clip was sent.
        sent: Duration,
    },
    /// Floor requests go unanswered.
    #[error("the server does not answer floor requests; is UDP to its media ports blocked?")]
    NoAnswer,
    /// The participant is no longer in the session.
    #[error("{0}")]
    Departed(Departure),
    /// The server has answered a call with Disconnect, for this reason.
    #[error("the call was refused: {0}")]
    Refused(String),
    /// A Pre-established Session takes one call at a time.
    #[error("the Pre-established Session is in another call")]
    InCall,
    /// 6.3.7.2.2.
    #[error("a session cannot be locked while the user has the floor in another")]
    LockRefused,
    /// The connection for messages or for control cannot be made, or has broken.
    #[error("{0}")]
    Connection(String),
    /// The server has refused a message or a command, with this MSRP or RTSP status.
    #[error("the server has refused it: {} (status {code})", words.replace(char::is_control, " "))]
    Status {
        /// The status code.
        code: u16,
        /// The server's words.
        words: String,
    },
}

fn explain(reason: DenyReason, phrase: &str) -> String {
    if phrase.is_empty() { reason.to_string() } else { phrase.replace(char::is_control, " ") }
}

fn revoker(reason: RevokeReason) -> String {
    if reason == RevokeReason::OTHER {
        "by an operator, or by a moderator's word or change".to_owned()
    } else {
        reason.to_string()
    }
}

impl Error {
    /// The gRPC status code, if the server refused a call.
    pub fn code(&self) -> Option<tonic::Code> {
        if let Self::Api(status) = self { Some(status.code()) } else { None }
    }

    pub(crate) fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File { path: path.to_owned(), problem: problem.to_string() }
    }
}
