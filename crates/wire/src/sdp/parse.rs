//! Reading SDP.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use sdp_types::Attribute;

use super::{
    Connection, Description, Direction, Floor, FloorParameters, Format, Media, MediaLine, Security, Stream,
    next_port,
};
use crate::{Codec, PayloadType};

/// The largest description read, in octets.
pub const MAX_SIZE: usize = 16 * 1024;

/// The payload types of RFC 3551 that need no `rtpmap`.
const STATIC_FORMATS: [(u8, &str); 8] = [
    (0, "PCMU/8000"),
    (3, "GSM/8000"),
    (4, "G723/8000"),
    (8, "PCMA/8000"),
    (9, "G722/8000"),
    (12, "QCELP/8000"),
    (13, "CN/8000"),
    (18, "G729/8000"),
];

/// Why text is not a usable description.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad SDP: {0}")]
pub struct Error(String);

impl Error {
    fn new(problem: impl ToString) -> Self {
        Self(problem.to_string().chars().take(200).collect())
    }
}

impl FromStr for Description {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.len() > MAX_SIZE {
            return Err(Error::new(format_args!("it is longer than {MAX_SIZE} octets")));
        }
        let session = sdp_types::Session::parse(normalize(text).as_bytes()).map_err(Error::new)?;
        session.medias.iter().map(|line| media(&session, line)).collect::<Result<_, _>>().map(Self)
    }
}

/// Evens out line ends and spacing, and keeps the line numbers. It also leaves no control character that an
/// answer could echo.
fn normalize(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let words = |line: &str| {
        let words = line.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
        words.collect::<Vec<_>>().join(" ")
    };
    text.split(['\n', '\r']).map(|line| words(line) + "\n").collect()
}

fn media(session: &sdp_types::Session, line: &sdp_types::Media) -> Result<Media, Error> {
    let kind = line.media.to_ascii_lowercase();
    let is_secure = line.proto.eq_ignore_ascii_case("RTP/SAVP");
    let is_stream = is_secure || line.proto.eq_ignore_ascii_case("RTP/AVP");
    let is_floor = kind == "application" && line.fmt.eq_ignore_ascii_case("TBCP");
    let bare = MediaLine { kind: kind.clone(), protocol: line.proto.clone(), formats: line.fmt.clone() };
    let tcp = Connection::parse(&bare, |name| {
        values(&line.attributes, name).chain(values(&session.attributes, name)).next()
    });
    if line.port == 0 || !(is_stream || is_floor || tcp.is_some()) {
        return Ok(Media::Unused(bare));
    }
    let connection = line.connections.first().or(session.connection.as_ref());
    let connection = connection.ok_or_else(|| Error::new(format_args!("m={kind} has no c= line")))?;
    let address = SocketAddr::new(ip_address(&connection.connection_address)?, line.port);
    let security = Security::parse(is_secure, |name| values(&line.attributes, name)).map_err(|problem| {
        Error::new(format_args!("m={kind} is RTP/SAVP, and has no usable a=crypto: {problem}"))
    })?;
    if is_floor {
        return Ok(Media::Floor(floor(&line.attributes, address, security)));
    }

    let attributes = &line.attributes;
    let milliseconds = |name| values(attributes, name).next()?.split('.').next()?.parse().ok();
    Ok(Media::Stream(Stream {
        kind,
        address,
        rtcp: values(attributes, "rtcp")
            .next()
            .map_or(Ok(next_port(address)), |value| rtcp(value, address))?,
        formats: line.fmt.split(' ').filter_map(|number| format(attributes, number)).collect(),
        direction: direction(attributes).or(direction(&session.attributes)).unwrap_or(Direction::BOTH),
        ptime: milliseconds("ptime"),
        maxptime: milliseconds("maxptime"),
        bandwidth: (line.bandwidths.iter().find(|bandwidth| bandwidth.bwtype.eq_ignore_ascii_case("AS")))
            .and_then(|bandwidth| bandwidth.bandwidth.try_into().ok())
            .filter(|&bandwidth| bandwidth > 0),
        label: values(attributes, "label").next().map(str::to_owned),
        connection: tcp.map(Box::new),
        security,
    }))
}

fn values<'a>(attributes: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named =
        attributes.iter().filter(move |attribute| attribute.attribute.trim().eq_ignore_ascii_case(name));
    named.map(|attribute| attribute.value.as_deref().unwrap_or_default().trim())
}

/// The value of `a=NAME:FORMAT VALUE`.
fn value_for<'a>(attributes: &'a [Attribute], name: &'a str, format: &str) -> Option<&'a str> {
    let mut pairs = values(attributes, name).filter_map(|value| value.split_once(' '));
    pairs.find(|pair| pair.0.eq_ignore_ascii_case(format)).map(|pair| pair.1)
}

fn ip_address(text: &str) -> Result<IpAddr, Error> {
    let bare = text.split('/').next().unwrap_or_default().trim_matches(['[', ']']);
    let ip = bare.parse::<IpAddr>().map_err(|_| Error::new(format_args!("{text:?} is not an IP address")))?;
    Ok(ip.to_canonical())
}

/// `a=rtcp:PORT [IN IP4 ADDRESS]` (RFC 3605).
fn rtcp(value: &str, rtp: SocketAddr) -> Result<SocketAddr, Error> {
    let mut words = value.split(' ');
    let port = words.next().and_then(|port| port.parse().ok());
    let port = port.ok_or_else(|| Error::new(format_args!("a=rtcp:{value} has no port")))?;
    Ok(SocketAddr::new(words.nth(2).map_or(Ok(rtp.ip()), ip_address)?, port))
}

fn format(attributes: &[Attribute], text: &str) -> Option<Format> {
    let number = text.parse().ok().filter(|&number: &u8| number < 128)?;
    // An rtpmap overrules the static table: one stack maps AMR onto 0.
    let rtpmap = value_for(attributes, "rtpmap", text)
        .or_else(|| STATIC_FORMATS.iter().find(|format| format.0 == number).map(|format| format.1))?;
    let fmtp = value_for(attributes, "fmtp", text);
    let codec = Codec::from_sdp(rtpmap, fmtp.unwrap_or_default())?;
    Some(Format { payload_type: PayloadType(number), codec, fmtp: fmtp.map(str::to_owned) })
}

fn direction(attributes: &[Attribute]) -> Option<Direction> {
    Direction::NAMES.iter().find(|(name, _)| values(attributes, name).next().is_some()).map(|named| named.1)
}

fn floor(attributes: &[Attribute], address: SocketAddr, security: Security) -> Floor {
    let parameters = FloorParameters::parse(value_for(attributes, "fmtp", "TBCP").unwrap_or_default());
    // `a=floorid:ID mstrm:LABEL...`, also seen with `m-stream:` and with a space after the colon.
    let binding = values(attributes, "floorid").next().unwrap_or_default();
    let (id, labels) = binding.split_once(' ').unwrap_or((binding, ""));
    let labels = labels.split_once(':').map_or("", |(_, labels)| labels);
    Floor {
        address,
        parameters,
        id: Some(id.to_owned()).filter(|id| !id.is_empty()),
        streams: labels.split_whitespace().map(str::to_owned).collect(),
        security,
    }
}
