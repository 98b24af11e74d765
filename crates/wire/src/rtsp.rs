//! RTSP (RFC 2326) for Media Streaming Control (7.14): framing with limits, and positions in the media.

use std::time::Duration;

use rtsp_types::ParseError;
pub use rtsp_types::{Method, StatusCode, Url, Version, headers};

/// The most octets in the start line and headers of one message.
pub const MAX_HEAD: usize = 8192;
/// The most octets in a body, which an interleaved packet cannot exceed.
pub const MAX_BODY: usize = 65_536;

/// A request, a response, or an interleaved packet.
pub type Message = rtsp_types::Message<Vec<u8>>;
/// A request.
pub type Request = rtsp_types::Request<Vec<u8>>;
/// A response.
pub type Response = rtsp_types::Response<Vec<u8>>;

/// Why a stream cannot be read any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It is not RTSP.
    #[error("what arrives is not RTSP")]
    Malformed,
    /// A limit is passed.
    #[error("an RTSP message has more than {MAX_HEAD} octets of headers or {MAX_BODY} of body")]
    TooLarge,
}

/// The first message in `octets` and its length, once all of it is there.
pub fn decode(octets: &[u8]) -> Result<Option<(Message, usize)>, Error> {
    let head = || memchr::memmem::find(&octets[..MAX_HEAD], b"\r\n\r\n");
    if octets.len() >= MAX_HEAD && !octets.trim_ascii_start().starts_with(b"$") && head().is_none() {
        return Err(Error::TooLarge);
    }
    match Message::parse(octets) {
        Ok(message) => Ok(Some(message)),
        Err(ParseError::Incomplete(missing))
            if octets.len() <= MAX_HEAD + MAX_BODY
                && missing.is_none_or(|missing| missing.get() <= MAX_BODY) =>
        {
            Ok(None)
        }
        Err(ParseError::Incomplete(_)) => Err(Error::TooLarge),
        Err(ParseError::Error) => Err(Error::Malformed),
    }
}

/// A message as octets.
pub fn encode(message: impl Into<Message>) -> Vec<u8> {
    let mut octets = Vec::new();
    message.into().write(&mut octets).expect("a vector takes every write");
    octets
}

/// A response with this status, in the version and under the CSeq of its request.
pub fn response(request: &Request, status: StatusCode) -> Response {
    let mut response = rtsp_types::Response::builder(request.version(), status).build(Vec::new());
    request
        .header(&headers::CSEQ)
        .into_iter()
        .for_each(|number| response.insert_header(headers::CSEQ, number.clone()));
    response
}

/// An RTSP 1.0 request with this CSeq.
pub fn request(method: Method, url: &Url, number: u32) -> Request {
    let request = rtsp_types::Request::builder(method, Version::V1_0).request_uri(url.clone());
    request.header(headers::CSEQ, number.to_string()).build(Vec::new())
}

/// The start and the end of a range such as `npt=1:02.5-90`. `now` and an open end are absent.
pub fn parse_range(range: &str) -> Option<(Option<Duration>, Option<Duration>)> {
    let range = range.trim().strip_prefix("npt")?.trim_start_matches(['=', ':', ' ']).split(';').next()?;
    let time =
        |text: &str| if ["", "now"].contains(&text.trim()) { Some(None) } else { parse_time(text).map(Some) };
    let (start, end) = range.split_once('-')?;
    Some((time(start)?, time(end)?))
}

/// Reads seconds, or `[HOURS:]MINUTES:SECONDS`.
pub fn parse_time(text: &str) -> Option<Duration> {
    let part = |part: &str| part.parse::<f64>().ok().filter(|&value| value >= 0.0);
    let seconds = text.trim().splitn(3, ':').try_fold(0.0, |sum, text| Some(sum * 60.0 + part(text)?))?;
    (seconds < 1e9).then(|| Duration::from_secs_f64(seconds))
}

/// Writes what [`parse_range`] reads.
pub fn write_range(start: Option<Duration>, end: Option<Duration>) -> String {
    let seconds = |time: Duration| format!("{:.3}", time.as_secs_f64());
    format!("npt={}-{}", start.map_or("now".to_owned(), seconds), end.map(seconds).unwrap_or_default())
}

/// The first segment of a URL's path, by which our servers know a participant.
pub fn key(url: &str) -> Option<&str> {
    url.split_once("://")?.1.split('/').nth(1).filter(|key| !key.is_empty())
}

/// A URL as others may see it. Cameras take passwords in the user part, the query, and path segments with `=`.
pub fn without_secrets(url: &Url) -> String {
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    let is_plain = |segment: &&str| !segment.contains('=') && !segment.to_ascii_lowercase().contains("%3d");
    let path: Vec<&str> = url.path().split('/').take_while(is_plain).collect();
    let shown = format!("{}://{}{port}{}", url.scheme(), url.host_str().unwrap_or_default(), path.join("/"));
    // What an SDES item holds (6.5.7).
    shown[..shown.floor_char_boundary(255)].to_owned()
}
