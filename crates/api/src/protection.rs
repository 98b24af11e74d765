//! Keys and protections, to and from the relay's messages.

use std::collections::BTreeMap;

use talkburst_machines::relay::{Keys, Protection};
use talkburst_wire::Ssrc;
use tonic::Status;

use crate::internal as pb;
use crate::relay::parse;

pub(crate) fn write_keys(keys: &Keys) -> BTreeMap<String, String> {
    keys.iter().map(|(stream, key)| (stream.to_string(), key.reveal())).collect()
}

pub(crate) fn read_keys(keys: &BTreeMap<String, String>) -> Result<Keys, Status> {
    keys.iter().map(|(stream, key)| Ok((parse(stream)?, parse(key)?))).collect()
}

impl From<Protection> for pb::Protection {
    fn from(Protection { stream, key, ssrc, origin, version }: Protection) -> Self {
        Self {
            stream: stream.to_string(),
            key: key.map(|key| key.reveal()),
            ssrc: ssrc.map(|ssrc| ssrc.0),
            origin: origin.map(|ip| ip.to_string()),
            version,
        }
    }
}

impl TryFrom<pb::Protection> for Protection {
    type Error = Status;

    fn try_from(
        pb::Protection { stream, key, ssrc, origin, version }: pb::Protection,
    ) -> Result<Self, Status> {
        Ok(Self {
            stream: parse(&stream)?,
            key: key.as_deref().map(parse).transpose()?,
            ssrc: ssrc.map(Ssrc),
            origin: origin.as_deref().map(parse).transpose()?,
            version,
        })
    }
}
