//! Reading frames from a byte stream. A body passes through in parts, so a chunk may be of any size.

use memchr::{memchr, memmem};

use super::{Flag, Head, Kind, Status};

/// The most octets in the start line and headers of one frame.
pub const MAX_HEAD: usize = 8192;

/// Why a stream cannot be read any further.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad MSRP: {problem}")]
pub struct Error {
    problem: String,
    /// As much of the frame's head as was read, so that it may be answered.
    pub head: Option<Box<Head>>,
}

/// A frame is a head, any number of body parts, and an end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// The start line and headers.
    Head(Head),
    /// Never empty.
    Body(Vec<u8>),
    /// The end line.
    End(Flag),
}

/// [`push`](Self::push) what arrives, and [`poll`](Self::poll) until it gives nothing. It then holds less than
/// [`MAX_HEAD`] octets.
#[derive(Debug, Default)]
pub struct Decoder {
    buffer: Vec<u8>,
    /// How much of it has been used.
    position: usize,
    state: State,
}

#[derive(Debug, Default)]
enum State {
    #[default]
    Start,
    /// With the octets read so far.
    Headers(Head, usize),
    /// With what starts the end line, and whether the CRLF of the last head line is still to be passed over.
    Body(Vec<u8>, bool),
}

fn flag(tail: &[u8]) -> Option<Flag> {
    [Flag::More, Flag::Complete, Flag::Aborted].into_iter().find(|&flag| tail == [flag as u8, b'\r', b'\n'])
}

impl Decoder {
    /// Takes the next octets of the stream.
    pub fn push(&mut self, octets: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.position));
        self.buffer.extend_from_slice(octets);
    }

    /// The next part, if it has arrived.
    pub fn poll(&mut self) -> Result<Option<Part>, Error> {
        loop {
            let used = match &self.state {
                State::Start => 0,
                State::Headers(_, used) => *used,
                State::Body(..) => return Ok(self.body()),
            };
            let rest = &self.buffer[self.position..];
            let length = memchr(b'\n', rest).map(|end| end + 1);
            if used + length.unwrap_or(rest.len()) > MAX_HEAD {
                return Err(self.error(format!("the headers are longer than {MAX_HEAD} octets")));
            }
            let Some(length) = length else { return Ok(None) };
            let Some(line) = rest[..length].strip_suffix(b"\r\n") else {
                return Err(self.error("a line does not end with CRLF".to_owned()));
            };
            let line = String::from_utf8_lossy(line).into_owned();
            self.position += length;
            if let Some(head) = self.line(&line, used + length).map_err(|problem| self.error(problem))? {
                return Ok(Some(Part::Head(head)));
            }
        }
    }

    fn error(&mut self, problem: String) -> Error {
        let head =
            if let State::Headers(head, _) = std::mem::take(&mut self.state) { Some(head) } else { None };
        Error { problem, head: head.filter(|head| !head.from_path.is_empty()).map(Box::new) }
    }

    /// Returns the head once it is whole.
    fn line(&mut self, line: &str, used_now: usize) -> Result<Option<Head>, String> {
        let State::Headers(head, used) = &mut self.state else {
            // Some stacks keep a connection alive with empty lines.
            if !line.is_empty() {
                let head = start_line(line).ok_or_else(|| format!("{:?} is no start line", brief(line)))?;
                self.state = State::Headers(head, used_now);
            }
            return Ok(None);
        };
        *used = used_now;
        let end = format!("\r\n-------{}", head.transaction);
        let is_end = line.strip_prefix(&end[2..]).is_some_and(|flag| ["+", "$", "#"].contains(&flag));
        if !line.is_empty() && !is_end {
            let (name, value) =
                line.split_once(':').ok_or_else(|| format!("{:?} is no header", brief(line)))?;
            let path = || value.split_whitespace().collect::<Vec<_>>().join(" ");
            match name.to_ascii_lowercase().as_str() {
                "to-path" => head.to_path = path(),
                "from-path" => head.from_path = path(),
                _ => head.headers.push((name.to_owned(), value.trim().to_owned())),
            }
            return Ok(None);
        }
        if head.to_path.is_empty() || head.from_path.is_empty() {
            return Err("To-Path or From-Path is missing".to_owned());
        }
        let head = head.clone();
        // A CRLF is put back, so that an end line with nothing before it is found like any other.
        let unread = if is_end { format!("\r\n{line}\r\n") } else { "\r\n".to_owned() };
        if let Some(position) = self.position.checked_sub(unread.len()) {
            self.buffer[position..self.position].copy_from_slice(unread.as_bytes());
            self.position = position;
        } else {
            self.buffer.splice(..std::mem::take(&mut self.position), unread.into_bytes());
        }
        self.state = State::Body(end.into_bytes(), true);
        Ok(Some(head))
    }

    fn body(&mut self) -> Option<Part> {
        let State::Body(end, is_first) = &mut self.state else { return None };
        let (rest, skip) = (&self.buffer[self.position..], if *is_first { 2 } else { 0 });
        let ending = memmem::find_iter(rest, end)
            .find_map(|at| Some((at, flag(rest.get(at + end.len()..at + end.len() + 3)?)?)));
        // What may be the start of the end line is kept back.
        let length = ending.map_or(rest.len().saturating_sub(end.len() + 2), |ending| ending.0);
        if length > skip {
            (self.position, *is_first) = (self.position + length, false);
            return Some(Part::Body(rest[skip..length].to_vec()));
        }
        let (at, flag) = ending?;
        self.position += at + end.len() + 3;
        self.state = State::Start;
        Some(Part::End(flag))
    }
}

fn start_line(line: &str) -> Option<Head> {
    let (transaction, rest) = line.strip_prefix("MSRP ")?.split_once(' ')?;
    let is_ident = transaction.bytes().all(|c| c.is_ascii_alphanumeric() || b".-+%=".contains(&c));
    (is_ident && (1..=64).contains(&transaction.len())).then_some(())?;
    let kind = match rest {
        "SEND" => Kind::Send,
        "REPORT" => Kind::Report,
        method if !method.is_empty() && method.bytes().all(|c| c.is_ascii_uppercase()) => {
            Kind::Other(method.to_owned())
        }
        status => Kind::Response(Status::parse(status)?),
    };
    Some(Head::new(kind, transaction, "", ""))
}

fn brief(line: &str) -> String {
    line.chars().take(40).collect()
}
