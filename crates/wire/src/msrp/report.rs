//! The XML of final and progress reports (Appendices E and F, by erratum 48).

use quick_xml::escape::escape;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{essence, one_line};

/// The status of a leg whose `a=max-size` the message exceeds.
const TOO_LARGE: u16 = 9999;
/// A document takes no more legs once it is this long, so that it fits a REPORT and a relay's buffer.
const BATCH_SIZE: usize = 4096;

pub(super) struct Form {
    root: &'static str,
    pub(super) namespace: &'static str,
    content_type: &'static str,
}

pub(super) const FINAL: Form = Form {
    root: "final",
    namespace: "urn:oma:xml:poc:final-report",
    content_type: "application/vnd.oma.poc.final-report+xml",
};
pub(super) const DETAILED: Form = Form {
    root: "det-progress",
    namespace: "urn:oma:xml:poc:det-progress-rep",
    content_type: "application/vnd.oma.poc.detailed-progress-report+xml",
};
pub(super) const OPTIMIZED: Form = Form {
    root: "opt-progress",
    namespace: "urn:oma:xml:poc:opt-progress-rep",
    content_type: "application/vnd.oma.poc.optimized-progress-report+xml",
};

/// What the Controlling Function tells a message's sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// E.1.
    Final {
        /// The sender's id of the message.
        message_id: String,
        /// No other follows.
        last: bool,
        /// Each receiver is in exactly one final report.
        legs: Vec<Leg>,
    },
    /// E.2.1: the legs that have changed.
    Detailed(Vec<Leg>),
    /// E.2.2.
    Optimized(Summary),
}

/// One receiver of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    /// Its PoC Address, or its anonymous one.
    pub uri: String,
    /// How far it is.
    pub state: LegState,
}

/// How far one receiver is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LegState {
    /// It has this many octets so far.
    Sent(u64),
    /// It is over, with this MSRP status: 200 if it has the whole message.
    Done(u16),
    /// It takes only messages up to this size.
    TooLarge(u64),
}

/// All receivers at a glance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// How many octets the slowest has.
    pub lowest: u64,
    /// How many are still receiving.
    pub pending: u64,
    /// How many have the whole message.
    pub done: u64,
    /// How many will not get it.
    pub failed: u64,
}

impl Leg {
    fn write(&self) -> String {
        let state = match self.state {
            LegState::Sent(octets) => format!("sent=\"{octets}\""),
            LegState::Done(status) => format!("status=\"{status}\""),
            LegState::TooLarge(size) => format!("status=\"{TOO_LARGE}\" max-size=\"{size}\""),
        };
        format!("<leg uri=\"{}\" {state}/>\r\n", text(&self.uri))
    }

    /// A leg that says nothing is ignored.
    fn parse(element: &BytesStart<'_>) -> Option<Self> {
        let state = match number(element, "status").map(u16::try_from) {
            Some(Ok(TOO_LARGE)) => LegState::TooLarge(number(element, "max-size").unwrap_or(0)),
            Some(status) => LegState::Done(status.ok()?),
            None => LegState::Sent(number(element, "sent")?),
        };
        Some(Self { uri: attribute(element, "uri")?, state })
    }
}

impl Report {
    /// Splits legs among as many documents as they need, and at least one.
    pub fn batches(legs: Vec<Leg>) -> Vec<Vec<Leg>> {
        let (mut batches, mut batch, mut size) = (Vec::new(), Vec::new(), 0);
        for leg in legs {
            if size >= BATCH_SIZE {
                batches.push(std::mem::take(&mut batch));
                size = 0;
            }
            size += leg.write().len();
            batch.push(leg);
        }
        batches.push(batch);
        batches
    }

    /// Its media type, and the document.
    pub fn encode(&self) -> (&'static str, Vec<u8>) {
        let (form, attributes, legs) = match self {
            Self::Final { message_id, last, legs } => {
                (FINAL, format!(" Message-ID=\"{}\" last=\"{last}\"", text(message_id)), &legs[..])
            }
            Self::Detailed(legs) => (DETAILED, String::new(), &legs[..]),
            Self::Optimized(Summary { lowest, pending, done, failed }) => (
                OPTIMIZED,
                format!(
                    " lowest-num-bytes-xfer=\"{lowest}\" pending=\"{pending}\" done=\"{done}\" failed=\"{failed}\""
                ),
                &[][..],
            ),
        };
        let (Form { root, namespace, content_type }, legs) =
            (form, legs.iter().map(Leg::write).collect::<String>());
        let declaration = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>";
        (
            content_type,
            format!("{declaration}\r\n<{root} xmlns=\"{namespace}\"{attributes}>\r\n{legs}</{root}>").into(),
        )
    }

    /// Whether a body of this media type is a report. The standard's own examples vary the type.
    pub fn is_type(content_type: &str) -> bool {
        let content_type = essence(content_type).replace(".oma.xml.", ".oma.");
        [FINAL, DETAILED, OPTIMIZED]
            .iter()
            .any(|form| form.content_type.starts_with(&content_type) && content_type.contains("-report"))
    }

    /// Reads a document of any of the three kinds.
    pub fn parse(document: &[u8]) -> Option<Self> {
        let mut reader = Reader::from_str(str::from_utf8(document).ok()?);
        let mut elements =
            std::iter::from_fn(|| reader.read_event().ok().filter(|event| *event != Event::Eof)).filter_map(
                |event| match event {
                    Event::Start(element) | Event::Empty(element) => Some(element),
                    _ => None,
                },
            );
        let root = elements.next()?;
        let legs = elements
            .filter(|element| element.local_name().as_ref() == "leg")
            .filter_map(|leg| Leg::parse(&leg));
        match root.local_name().as_ref().trim_end_matches("-rep") {
            name if name == FINAL.root => Some(Self::Final {
                message_id: attribute(&root, "Message-ID")?,
                last: attribute(&root, "last").is_some_and(|last| ["true", "1"].contains(&last.as_str())),
                legs: legs.collect(),
            }),
            name if name == DETAILED.root => Some(Self::Detailed(legs.collect())),
            name if name == OPTIMIZED.root => {
                let [lowest, pending, done, failed] =
                    ["lowest-num-bytes-xfer", "pending", "done", "failed"].map(|name| number(&root, name));
                Some(Self::Optimized(Summary {
                    lowest: lowest?,
                    pending: pending?,
                    done: done?,
                    failed: failed?,
                }))
            }
            _ => None,
        }
    }
}

/// As an attribute's value. XML has no way to write controls, U+FFFE or U+FFFF.
fn text(text: &str) -> String {
    escape(one_line(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")).into_owned()
}

fn attribute(element: &BytesStart<'_>, name: &str) -> Option<String> {
    Some(element.try_get_attribute(name).ok()??.normalized_value(XmlVersion::Implicit1_0).ok()?.into_owned())
}

fn number(element: &BytesStart<'_>, name: &str) -> Option<u64> {
    attribute(element, name)?.trim().parse().ok()
}
