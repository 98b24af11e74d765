//! The message/cpim wrapper (RFC 3862): who sends, what the content is, and which reports are asked for.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::report::{DETAILED, FINAL, OPTIMIZED};
use super::{essence, find, one_line};

const FILE_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// Each request's namespace and header (7.12.1, 7.13.1).
const REQUESTS: [(&str, &str); 3] = [
    (FINAL.namespace, "Final-Report"),
    (DETAILED.namespace, "Detailed-Progress-Report"),
    (OPTIMIZED.namespace, "Optimized-Progress-Report"),
];

/// Everything before a message's content.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// The sender.
    pub from: Option<Identity>,
    /// The receiver, usually the session.
    pub to: Option<Identity>,
    /// When it was sent, as in RFC 3339.
    pub date_time: Option<String>,
    /// What it is about.
    pub subject: Option<String>,
    /// The reports that the sender asks for.
    pub wishes: Wishes,
    /// The content's own headers, whose names start with `Content-`.
    content: Vec<(String, String)>,
}

/// The value of From or To.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// A URI.
    pub address: String,
    /// A name for people.
    pub nick_name: Option<String>,
}

/// The reports that a sender asks the Controlling Function for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wishes {
    /// 7.12.
    pub final_report: bool,
    /// 7.13.
    pub progress: Option<ProgressKind>,
}

/// The kinds of progress report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProgressKind {
    /// A line for each receiver.
    Detailed,
    /// Counts alone.
    Optimized,
}

impl Identity {
    fn parse(text: &str) -> Self {
        let (name, address) = text.rsplit_once('<').unwrap_or(("", text));
        let nick_name = Some(unquote(name.trim())).filter(|name| !name.is_empty());
        Self { address: address.trim_end_matches('>').to_owned(), nick_name }
    }

    fn write(&self) -> String {
        let quote = |name: &String| format!("\"{}\" ", name.replace('\\', "\\\\").replace('"', "\\\""));
        let address = self.address.replace('<', "%3C").replace('>', "%3E");
        format!("{}<{address}>", self.nick_name.as_ref().map(quote).unwrap_or_default())
    }
}

impl Envelope {
    /// For content of this media type.
    pub fn new(content_type: &str) -> Self {
        Self { content: vec![("Content-Type".to_owned(), content_type.to_owned())], ..Self::default() }
    }

    /// For a file.
    pub fn file(content_type: &str, name: &str) -> Self {
        let parameter = match utf8_percent_encode(name, FILE_NAME).to_string() {
            encoded if encoded == name => format!("filename=\"{name}\""),
            encoded => format!("filename*=UTF-8''{encoded}"),
        };
        Self::new(content_type).with_disposition(Some(&format!("attachment; {parameter}")))
    }

    /// For a URL whose content the server is to retrieve (7.15). The spelling is this project's own.
    pub fn reference() -> Self {
        Self::new("text/uri-list").with_disposition(Some("relay"))
    }

    pub(super) fn with_disposition(mut self, value: Option<&str>) -> Self {
        self.content.extend(value.map(|value| ("Content-Disposition".to_owned(), value.to_owned())));
        self
    }

    /// The content's media type.
    pub fn content_type(&self) -> &str {
        find(&self.content, "Content-Type").unwrap_or("text/plain")
    }

    /// Whether the content only refers to media in an EMCS (6.4.6.1).
    pub fn is_reference(&self) -> bool {
        find(&self.content, "Content-Disposition").is_some_and(|value| essence(value) == "relay")
    }

    /// The name that the sender gives the content. It may hold anything.
    pub fn file_name(&self) -> Option<String> {
        let disposition = find(&self.content, "Content-Disposition")?;
        let after =
            |name: &str| Some(&disposition[disposition.to_ascii_lowercase().find(name)? + name.len()..]);
        let token = |text: &str| text.split(';').next().unwrap_or_default().trim().to_owned();
        if let Some(encoded) = after("filename*=").and_then(|value| value.splitn(3, '\'').nth(2)) {
            return Some(percent_decode_str(&token(encoded)).decode_utf8_lossy().into_owned());
        }
        after("filename=").map(|value| if value.starts_with('"') { unquote(value) } else { token(value) })
    }

    /// The headers, up to and with the empty line before the content.
    pub fn encode(&self) -> Vec<u8> {
        let identities = [("From", &self.from), ("To", &self.to)]
            .map(|(name, who)| (name, who.as_ref().map(Identity::write)));
        let texts = [("DateTime", self.date_time.clone()), ("Subject", self.subject.clone())];
        let line = |name: &str, value: &str| format!("{name}: {}\r\n", one_line(value));
        let mut text: String = identities
            .into_iter()
            .chain(texts)
            .filter_map(|(name, value)| Some(line(name, &value?)))
            .collect();
        let progress = self.wishes.progress.map(|kind| ("PR", REQUESTS[1 + kind as usize]));
        for (prefix, (namespace, name)) in
            self.wishes.final_report.then_some(("FR", REQUESTS[0])).into_iter().chain(progress)
        {
            text += &format!("NS: {prefix} <{namespace}>\r\n{prefix}.{name}: yes\r\n");
        }
        text += "\r\n";
        text.extend(self.content.iter().map(|(name, value)| line(name, value)));
        (text + "\r\n").into_bytes()
    }

    /// The envelope and its length, once `octets` hold all of it.
    pub(super) fn parse(octets: &[u8]) -> Option<(Self, usize)> {
        let (mut headers, mut length, mut in_content) = (Vec::new(), 0, false);
        loop {
            let end = length + memchr::memchr(b'\n', &octets[length..])?;
            let line = String::from_utf8_lossy(&octets[length..end]);
            length = end + 1;
            if !line.trim_end_matches('\r').is_empty() {
                headers.extend(
                    line.split_once(':').map(|(name, value)| (one_line(name), value.trim().to_owned())),
                );
            // The examples of RFC 4975 have no empty line before Content-Type.
            } else if std::mem::replace(&mut in_content, true) || find(&headers, "Content-Type").is_some() {
                break;
            }
        }
        let asks = REQUESTS.map(|(namespace, name)| {
            let links =
                headers.iter().filter(|header| header.0 == "NS").map(|header| Identity::parse(&header.1));
            links.filter(|link| link.address == namespace).any(|link| {
                let header = link.nick_name.map_or(name.to_owned(), |prefix| format!("{prefix}.{name}"));
                find(&headers, &header).is_some_and(|value| value.eq_ignore_ascii_case("yes"))
            })
        });
        let progress =
            asks[1].then_some(ProgressKind::Detailed).or(asks[2].then_some(ProgressKind::Optimized));
        let [from, to, date_time, subject] =
            ["From", "To", "DateTime", "Subject"].map(|name| find(&headers, name).map(str::to_owned));
        let [from, to] = [from, to].map(|who| who.as_deref().map(Identity::parse));
        headers.retain(|header| header.0.to_ascii_lowercase().starts_with("content-"));
        let wishes = Wishes { final_report: asks[0], progress };
        Some((Self { from, to, date_time, subject, wishes, content: headers }, length))
    }
}

/// A quoted string's text, up to its closing quote. Other text stays as it is.
fn unquote(text: &str) -> String {
    let Some(mut rest) = text.strip_prefix('"').map(str::chars) else { return text.to_owned() };
    std::iter::from_fn(|| match rest.next()? {
        '"' => None,
        '\\' => rest.next(),
        other => Some(other),
    })
    .collect()
}
