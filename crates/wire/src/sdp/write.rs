//! Writing SDP.

use std::net::IpAddr;

use super::{Description, Direction, Floor, Media, MediaLine, Stream};

/// The `o=` line (RFC 8866 section 5.2).
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    /// The same in every description that one side sends in one session.
    pub session: u64,
    /// Rises when the description changes.
    pub version: u32,
    /// The writer's address, which is also the session's `c=` line.
    pub address: IpAddr,
}

impl Description {
    /// The description as text, with CRLF line ends.
    pub fn write(&self, origin: Origin) -> String {
        let mut lines = vec![
            "v=0".to_owned(),
            // RFC 3264 section 5: the id fits a signed 64-bit integer.
            format!("o=- {} {} {}", origin.session >> 1, origin.version, connection(origin.address)),
            "s=-".to_owned(),
            format!("c={}", connection(origin.address)),
            "t=0 0".to_owned(),
        ];
        for media in &self.0 {
            let MediaLine { kind, protocol, formats } = media.line();
            let (address, attributes) = match media {
                Media::Stream(stream) => (Some(stream.address), stream.attributes()),
                Media::Floor(floor) => (Some(floor.address), floor.attributes()),
                Media::Unused(_) => (None, Vec::new()),
            };
            lines.push(format!(
                "m={kind} {} {protocol} {formats}",
                address.map_or(0, |address| address.port())
            ));
            let own_ip = address.map(|address| address.ip()).filter(|&ip| ip != origin.address);
            lines.extend(own_ip.map(|ip| format!("c={}", connection(ip))));
            if let Media::Stream(Stream { bandwidth: Some(bandwidth), .. }) = media {
                lines.push(format!("b=AS:{bandwidth}"));
            }
            lines.extend(attributes.into_iter().map(|attribute| format!("a={attribute}")));
        }
        lines.join("\r\n") + "\r\n"
    }
}

impl Media {
    pub(super) fn line(&self) -> MediaLine {
        match self {
            Self::Stream(Stream { kind, connection: Some(connection), .. }) => {
                let (protocol, formats) = connection.line();
                MediaLine { kind: kind.clone(), protocol, formats: formats.into() }
            }
            Self::Stream(stream) => {
                let numbers: Vec<String> =
                    stream.formats.iter().map(|f| f.payload_type.to_string()).collect();
                // The grammar needs a format even on a line that is refused.
                let formats = if numbers.is_empty() { "0".into() } else { numbers.join(" ") };
                MediaLine { kind: stream.kind.clone(), protocol: stream.security.profile().into(), formats }
            }
            Self::Floor(_) => {
                MediaLine { kind: "application".into(), protocol: "udp".into(), formats: "TBCP".into() }
            }
            Self::Unused(line) => line.clone(),
        }
    }
}

impl Stream {
    fn attributes(&self) -> Vec<String> {
        let mut attributes = Vec::new();
        for format in &self.formats {
            attributes.push(format!("rtpmap:{} {}", format.payload_type, format.codec.rtpmap()));
            attributes.extend(format.fmtp.iter().map(|fmtp| format!("fmtp:{} {fmtp}", format.payload_type)));
        }
        attributes.extend(match &self.connection {
            Some(tcp) => tcp.attributes(),
            None if self.rtcp.ip() == self.address.ip() => vec![format!("rtcp:{}", self.rtcp.port())],
            None => vec![format!("rtcp:{} {}", self.rtcp.port(), connection(self.rtcp.ip()))],
        });
        attributes.extend(self.ptime.map(|ms| format!("ptime:{ms}")));
        attributes.extend(self.maxptime.map(|ms| format!("maxptime:{ms}")));
        attributes.extend(self.label.iter().map(|label| format!("label:{label}")));
        attributes.extend(self.security.attributes());
        let direction = Direction::NAMES.iter().find(|named| named.1 == self.direction);
        attributes.extend(direction.map(|named| named.0.to_owned()));
        attributes
    }
}

impl Floor {
    fn attributes(&self) -> Vec<String> {
        let mut attributes = vec![format!("fmtp:TBCP {}", self.parameters)];
        attributes.extend(self.id.iter().map(|id| match self.streams.as_slice() {
            [] => format!("floorid:{id}"),
            labels => format!("floorid:{id} mstrm:{}", labels.join(" ")),
        }));
        attributes.extend(self.security.attributes());
        attributes
    }
}

fn connection(ip: IpAddr) -> String {
    format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 })
}
