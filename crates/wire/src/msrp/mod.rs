//! MSRP (RFC 4975), which carries Discrete Media (5.5), with its message/cpim wrapper and the PoC reports.

mod cpim;
mod decode;
mod reassembly;
mod report;

use std::fmt;

pub use cpim::{Envelope, Identity, ProgressKind, Wishes};
pub use decode::{Decoder, Error, MAX_HEAD, Part};
pub use reassembly::Reassembly;
pub use report::{Leg, LegState, Report, Summary};

/// The wrapper of every message.
pub const CPIM: &str = "message/cpim";
/// The largest body of a request other than SEND (RFC 4975 section 7.1).
pub const MAX_REPORT_BODY: usize = 10_240;

/// The start line and headers of a request or a response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Head {
    /// Ties a response to its request, and marks the end of the body.
    pub transaction: String,
    /// The method, or the status.
    pub kind: Kind,
    /// URIs with spaces between, the next hop first.
    pub to_path: String,
    /// The same, the previous hop first.
    pub from_path: String,
    headers: Vec<(String, String)>,
}

/// What a frame is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A chunk of a message.
    Send,
    /// News of a message's delivery. It gets no response.
    Report,
    /// Any other request.
    Other(String),
    /// A response.
    Response(Status),
}

/// How a chunk ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Flag {
    /// The message goes on.
    More = b'+',
    /// The message is whole.
    Complete = b'$',
    /// The sender gives the message up.
    Aborted = b'#',
}

/// A status code, and words for a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// From RFC 4975 section 10.
    pub code: u16,
    /// May be empty.
    pub comment: String,
}

/// Which octets of a message a chunk or a report is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ByteRange {
    /// How many octets come before.
    pub offset: u64,
    /// How many there are up to its end, if known.
    pub end: Option<u64>,
    /// The size of the message, if known.
    pub total: Option<u64>,
}

impl Status {
    /// Success.
    pub const OK: u16 = 200;
    /// The request cannot be understood.
    pub const BAD_REQUEST: u16 = 400;
    /// The action is not allowed.
    pub const FORBIDDEN: u16 = 403;
    /// A peer did not answer in time.
    pub const TIMEOUT: u16 = 408;
    /// Stop sending this message.
    pub const STOP: u16 = 413;
    /// The receiver does not take this media type.
    pub const UNSUPPORTED_TYPE: u16 = 415;
    /// In a report, as in SIP: the user is invited, and has not answered.
    pub const UNANSWERED: u16 = 480;
    /// There is no such session, or no connection to it.
    pub const NO_SESSION: u16 = 481;
    /// The method is unknown.
    pub const UNKNOWN_METHOD: u16 = 501;

    /// A status with these words.
    pub fn new(code: u16, comment: impl ToString) -> Self {
        Self { code, comment: comment.to_string().chars().take(400).collect() }
    }

    /// `200 OK`.
    pub fn ok() -> Self {
        Self::new(Self::OK, "OK")
    }

    /// Whether it is a success.
    pub fn is_ok(&self) -> bool {
        self.code == Self::OK
    }

    fn parse(text: &str) -> Option<Self> {
        let (code, comment) = text.split_once(' ').unwrap_or((text, ""));
        Some(Self::new(code.parse().ok().filter(|code| (100..1000).contains(code))?, comment))
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(format!("{} {}", self.code, one_line(&self.comment)).trim_end())
    }
}

impl ByteRange {
    fn parse(text: &str) -> Option<Self> {
        let (start, rest) = text.split_once('-')?;
        let known = |text: &str| if text == "*" { Some(None) } else { text.parse().ok().map(Some) };
        let (end, total) = rest.split_once('/')?;
        Some(Self {
            offset: start.parse::<u64>().ok()?.checked_sub(1)?,
            end: known(end)?,
            total: known(total)?,
        })
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [end, total] =
            [self.end, self.total].map(|known| known.map_or("*".to_owned(), |n| n.to_string()));
        write!(f, "{}-{end}/{total}", self.offset.saturating_add(1))
    }
}

impl Head {
    /// A frame with no other headers yet.
    pub fn new(kind: Kind, transaction: impl ToString, to_path: &str, from_path: &str) -> Self {
        let (to_path, from_path) = (to_path.to_owned(), from_path.to_owned());
        Self { transaction: transaction.to_string(), kind, to_path, from_path, headers: Vec::new() }
    }

    /// Adds a header.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    /// Makes a REPORT say what became of these octets of a message.
    #[must_use]
    pub fn reporting(self, message_id: &str, range: ByteRange, status: &Status) -> Self {
        self.with("Message-ID", message_id).with("Byte-Range", range).with("Status", format!("000 {status}"))
    }

    /// A header's value.
    pub fn get(&self, name: &str) -> Option<&str> {
        find(&self.headers, name)
    }

    /// The Message-ID, if it is of a sane length.
    pub fn message_id(&self) -> Option<&str> {
        self.get("Message-ID").filter(|id| (1..=128).contains(&id.len()))
    }

    /// The Byte-Range, unless it is malformed. Without the header, a chunk starts its message.
    pub fn range(&self) -> Option<ByteRange> {
        self.get("Byte-Range").map_or(Some(ByteRange::default()), ByteRange::parse)
    }

    /// A REPORT's Status.
    pub fn status(&self) -> Option<Status> {
        Status::parse(self.get("Status")?.strip_prefix("000 ")?)
    }

    /// Whether the sender wants a REPORT of success.
    pub fn wants_success(&self) -> bool {
        self.says("Success-Report", "yes")
    }

    /// Whether the sender wants to hear of failure.
    pub fn wants_failure(&self) -> bool {
        !self.says("Failure-Report", "no")
    }

    /// The response to this request, unless its sender wants none (RFC 4975 section 7.2).
    pub fn response(&self, status: Status) -> Option<Vec<u8>> {
        let wanted = self.wants_failure() && !(status.is_ok() && self.says("Failure-Report", "partial"));
        let (previous, own) = (self.from_path.split(' ').next()?, self.to_path.rsplit(' ').next()?);
        (wanted && matches!(self.kind, Kind::Send | Kind::Other(_)))
            .then(|| Self::new(Kind::Response(status), &self.transaction, previous, own).encode_empty())
    }

    /// Whether `body` holds this frame's end line, so that it needs another transaction id.
    pub fn is_ended_by(&self, body: &[u8]) -> bool {
        memchr::memmem::find(body, format!("-------{}", self.transaction).as_bytes()).is_some()
    }

    /// The frame, without a body.
    pub fn encode_empty(&self) -> Vec<u8> {
        format!("{}-------{}$\r\n", self.lines(), self.transaction).into_bytes()
    }

    /// The frame, with a body.
    pub fn encode(&self, content_type: &str, body: &[u8], flag: Flag) -> Vec<u8> {
        let head = format!("{}Content-Type: {}\r\n\r\n", self.lines(), one_line(content_type));
        let end = format!("\r\n-------{}{}\r\n", self.transaction, flag as u8 as char);
        [head.as_bytes(), body, end.as_bytes()].concat()
    }

    fn says(&self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|given| given.eq_ignore_ascii_case(value))
    }

    fn lines(&self) -> String {
        let kind = match &self.kind {
            Kind::Send => "SEND".to_owned(),
            Kind::Report => "REPORT".to_owned(),
            Kind::Other(method) => method.clone(),
            Kind::Response(status) => status.to_string(),
        };
        let paths = [("To-Path", &self.to_path), ("From-Path", &self.from_path)];
        let headers =
            paths.into_iter().chain(self.headers.iter().map(|(name, value)| (name.as_str(), value)));
        let headers: String =
            headers.map(|(name, value)| format!("{name}: {}\r\n", one_line(value))).collect();
        format!("MSRP {} {kind}\r\n{headers}", self.transaction)
    }
}

/// The session id in the last URI of a path. It alone names a session, since a middlebox may change the host (5.5.2).
pub fn session_id(path: &str) -> Option<&str> {
    let (_, rest) = path.rsplit(' ').next()?.split_once("://")?;
    rest.split_once('/')?.1.split(';').next().filter(|id| !id.is_empty())
}

/// A media type without its parameters, in lower case.
pub fn essence(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn find<'a>(headers: &'a [(String, String)], name: &str) -> Option<&'a str> {
    headers.iter().find(|header| header.0.eq_ignore_ascii_case(name)).map(|header| header.1.as_str())
}

/// Text that cannot start another header.
fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
