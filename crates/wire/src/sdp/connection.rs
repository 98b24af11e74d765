//! The lines that stand for a TCP connection: MSRP (RFC 4975, RFC 6135) and RTSP. Every spelling is in this file.

use std::net::SocketAddr;

use super::{Direction, MediaLine, Stream};
use crate::msrp::{self, CPIM};

/// What a connection carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// Discrete Media.
    Msrp,
    /// Media Streaming Control.
    Rtsp,
}

/// What a stream over TCP has in place of formats. The offerer connects, to the answer's address (5.5.2).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Connection {
    /// What it carries.
    pub protocol: Protocol,
    /// Whether that is inside TLS.
    pub tls: bool,
    /// The writer waits to be connected to.
    pub passive: bool,
    /// MSRP's `a=path`, or in an answer for RTSP the `a=control` URL.
    pub uri: String,
    /// `a=accept-types`.
    pub accept_types: Vec<String>,
    /// `a=accept-wrapped-types`.
    pub accept_wrapped_types: Vec<String>,
    /// `a=max-size`: the largest message that the writer takes.
    pub max_size: Option<u64>,
    /// `a=fingerprint`: the hash of the writer's certificate (RFC 4572), as in `sha-256 AB:CD:...`.
    pub fingerprint: Option<String>,
}

/// Where a server takes connections.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    /// Its address.
    pub address: SocketAddr,
    /// Its certificate's.
    pub fingerprint: String,
}

impl Connection {
    /// An offer that takes every kind of message, at this address and under this session id.
    pub fn new(protocol: Protocol, tls: bool, address: SocketAddr, id: &str) -> Self {
        let (secure, is_msrp) = (if tls { "s" } else { "" }, protocol == Protocol::Msrp);
        Self {
            protocol,
            tls,
            passive: false,
            uri: if is_msrp {
                format!("msrp{secure}://{address}/{id};tcp")
            } else {
                format!("rtsp{secure}://{address}/{id}")
            },
            accept_types: is_msrp.then(|| CPIM.to_owned()).into_iter().collect(),
            accept_wrapped_types: is_msrp.then(|| "*".to_owned()).into_iter().collect(),
            max_size: None,
            fingerprint: None,
        }
    }

    /// Whether the writer takes content of this type in a CPIM wrapper (RFC 4975 section 8.6).
    pub fn accepts(&self, content_type: &str) -> bool {
        let covers = |pattern: &String, wanted: &str| {
            pattern == wanted || pattern.strip_suffix('*').is_some_and(|start| wanted.starts_with(start))
        };
        let inner = msrp::essence(content_type);
        self.accept_types.iter().any(|pattern| covers(pattern, CPIM))
            && self
                .accept_types
                .iter()
                .chain(&self.accept_wrapped_types)
                .any(|pattern| covers(pattern, &inner))
    }

    /// `None` if the line is of another kind. `value` looks an attribute up.
    pub(super) fn parse<'a>(
        line: &MediaLine,
        value: impl Fn(&'static str) -> Option<&'a str>,
    ) -> Option<Self> {
        let transport = line.protocol.to_ascii_uppercase();
        let protocol = match (line.kind.as_str(), transport.as_str()) {
            ("message", "TCP/MSRP" | "TCP/TLS/MSRP") => Protocol::Msrp,
            ("application", "TCP" | "TCP/TLS") if line.formats.to_ascii_lowercase().ends_with("rtsp") => {
                Protocol::Rtsp
            }
            _ => return None,
        };
        let types = |name| value(name).unwrap_or_default().split_whitespace().map(msrp::essence).collect();
        Some(Self {
            protocol,
            tls: transport.contains("TLS"),
            passive: value("setup").is_some_and(|setup| setup.eq_ignore_ascii_case("passive")),
            uri: if protocol == Protocol::Msrp {
                value("path")?
            } else {
                value("control").unwrap_or_default()
            }
            .to_owned(),
            accept_types: types("accept-types"),
            accept_wrapped_types: types("accept-wrapped-types"),
            max_size: value("max-size").and_then(|size| size.parse().ok()),
            fingerprint: value("fingerprint").map(str::to_owned),
        })
    }

    /// The protocol and the format of its `m=` line.
    pub(super) fn line(&self) -> (String, &'static str) {
        let transport = if self.tls { "TCP/TLS" } else { "TCP" };
        match self.protocol {
            Protocol::Msrp => (format!("{transport}/MSRP"), "*"),
            Protocol::Rtsp => (transport.to_owned(), "rtsp"),
        }
    }

    pub(super) fn attributes(&self) -> Vec<String> {
        let list =
            |name: &str, types: &[String]| (!types.is_empty()).then(|| format!("{name}:{}", types.join(" ")));
        let is_msrp = self.protocol == Protocol::Msrp;
        let attributes = [
            list("accept-types", &self.accept_types),
            list("accept-wrapped-types", &self.accept_wrapped_types),
            self.max_size.map(|size| format!("max-size:{size}")),
            (is_msrp || self.passive)
                .then(|| format!("{}:{}", if is_msrp { "path" } else { "control" }, self.uri)),
            is_msrp.then(|| "msrp-acm".to_owned()),
            Some(format!("setup:{}", if self.passive { "passive" } else { "active" })),
            self.fingerprint.as_ref().map(|fingerprint| format!("fingerprint:{fingerprint}")),
        ];
        attributes.into_iter().flatten().collect()
    }
}

impl Stream {
    /// A two-way stream over TCP.
    pub fn over_tcp(address: SocketAddr, connection: Connection) -> Self {
        let kind = if connection.protocol == Protocol::Msrp { "message" } else { "application" };
        Self { connection: Some(connection.into()), ..Self::new(kind, address, Vec::new()) }
    }

    /// Accepts this offered stream over TCP, under this session id. `None` if it is another kind.
    pub fn answer_at(&self, listener: &Listener, id: &str, max_size: u64) -> Option<Self> {
        let &Connection { protocol, tls, .. } = self.connection.as_deref()?;
        let connection = Connection {
            passive: true,
            max_size: (protocol == Protocol::Msrp).then_some(max_size),
            fingerprint: tls.then(|| listener.fingerprint.clone()),
            ..Connection::new(protocol, tls, listener.address, id)
        };
        let direction = Direction { sends: self.receives(), receives: self.direction.sends };
        Some(Self { direction, label: self.label.clone(), ..Self::over_tcp(listener.address, connection) })
    }
}
