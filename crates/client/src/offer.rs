//! What a user asks for when joining, and the SDP offer that says so.

use std::net::{IpAddr, SocketAddr};

use talkburst_wire::PayloadType;
use talkburst_wire::sdp::{Description, Floor, FloorParameters, Format, Media, Stream};

use crate::{Codec, Priority};

/// How to join a session.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct JoinOptions {
    /// The PoC Address, such as `sip:ann@example.com`.
    pub user: String,
    /// The name that listeners see.
    pub nick_name: Option<String>,
    /// Show listeners an anonymous identity.
    pub privacy: bool,
    /// Speech codecs in order of preference; the first is the session's if none is fixed yet. If empty, the
    /// participant takes whichever of [`Recorder::codecs`](crate::Recorder::codecs) others fix.
    pub codecs: Vec<Codec>,
    /// The highest priority that it will ask for.
    pub max_priority: Priority,
    /// Wait in the queue while the floor is taken. On by default.
    pub queuing: bool,
    /// The address to take media at. By default, the one with a route to the relay.
    pub local_ip: Option<IpAddr>,
}

impl JoinOptions {
    /// A listener of normal priority.
    pub fn new(user: impl Into<String>) -> Self {
        Self {
            user: user.into(),
            nick_name: None,
            privacy: false,
            codecs: Vec::new(),
            max_priority: Priority::Normal,
            queuing: true,
            local_ip: None,
        }
    }

    pub(crate) fn follows(&self) -> bool {
        self.codecs.is_empty()
    }

    /// Everything arrives on one socket, which keeps Taken and the media in the order that they were sent.
    pub(crate) fn offer(&self, address: SocketAddr) -> Description {
        let codecs = if self.follows() { crate::Recorder::codecs() } else { self.codecs.clone() };
        let mut speech = Stream::new("audio", address, formats(codecs));
        speech.rtcp = address;
        let mut parameters = FloorParameters::default();
        parameters.multimedia = true;
        parameters.queuing = self.queuing;
        parameters.max_priority = Some(self.max_priority);
        Description(vec![Media::Stream(speech), Media::Floor(Floor::new(address, parameters))])
    }
}

fn formats(codecs: Vec<Codec>) -> Vec<Format> {
    let format = |(codec, dynamic): (Codec, u8)| {
        // RFC 3551's static numbers.
        let number = match (codec.name(), codec.clock_rate()) {
            ("PCMU", 8000) => 0,
            ("GSM", 8000) => 3,
            ("PCMA", 8000) => 8,
            ("G722", 8000) => 9,
            _ => dynamic,
        };
        Format::new(PayloadType(number), codec)
    };
    codecs.into_iter().zip(96..128).map(format).collect()
}
