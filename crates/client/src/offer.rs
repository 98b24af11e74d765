//! What a user asks for when joining, and the SDP offer that says so.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use talkburst_wire::PayloadType;
use talkburst_wire::sdp::{
    Connection, Description, Direction, Floor, FloorParameters, Format, Media, Protocol, Stream,
};

use crate::{Codec, Inbox, Priority, Recorder, StreamId, v1};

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
    /// participant follows: it takes whichever streams others add, in any of [`Recorder::codecs`].
    pub codecs: Vec<Codec>,
    /// Its streams besides speech, unless it follows.
    pub streams: Vec<(StreamId, Codec, Binding)>,
    /// Although it does not follow, take the second stream of sound while the session has one, in one of its `codecs`.
    /// Stored media plays there.
    pub follow_audio: bool,
    /// How much speech to put in a packet, from 20 ms, the default, to 400 ms.
    pub packet_time: Option<Duration>,
    /// Receive no media (7.4).
    pub on_hold: bool,
    /// The highest priority that it will ask for.
    pub max_priority: Priority,
    /// Wait in the queue while the floor is taken. On by default.
    pub queuing: bool,
    /// Let the join itself ask for the floor, where the kind of session allows it (6.4.2).
    pub request_floor: bool,
    /// With that, send up to this many packets while the call rings, and the rest once it is answered (7.8).
    pub preload: Option<u16>,
    /// Send media without waiting for Granted (6.2.5.10).
    pub local_grant: bool,
    /// Have both sides notice when the other is gone (T22, T23). On by default.
    pub still_alive: bool,
    /// Users to invite.
    pub invite: Vec<String>,
    /// Ask to be the dispatcher.
    pub dispatcher: bool,
    /// Offer to be the moderator (10).
    pub moderator: bool,
    /// Act as a Crisis Event Handling Entity (6.8).
    pub crisis: bool,
    /// If not 0, join only the session of this id, as when accepting an invitation.
    pub session_id: u64,
    /// What its invitations say.
    pub details: v1::InvitationDetails,
    /// Put the Participating Function in the media path.
    pub via_participating: bool,
    /// Hear one at a time of the user's sessions that say so (7.5). A [`Monitor`](crate::Monitor) sets it.
    pub simultaneous: bool,
    /// Among those, this one interrupts the others.
    pub primary: bool,
    /// Among those, only this one is heard.
    pub locked: bool,
    /// Act as the NW PoC Box (6.7).
    pub poc_box: bool,
    /// The address to take media at. By default, the one with a route to the relay.
    pub local_ip: Option<IpAddr>,
    /// Take messages, and put them here. A Pre-established Session takes none.
    pub inbox: Option<Inbox>,
    /// Be able to send messages, with this floor if they are new to the session.
    pub messages: Option<Binding>,
    /// Offer neither speech nor any other stream but messages.
    pub messages_only: bool,
    /// Be able to control stored media (7.14).
    pub control: bool,
    /// Put the connections for messages and control inside TLS.
    pub tls: bool,
    /// Encrypt media and floor messages, and imply `tls`. The relay then follows the client through a NAT, and to a new
    /// address. By default it is on if the API is called over TLS.
    pub srtp: Option<bool>,
}

/// Which floor a new stream asks for. A stream that the session has already keeps its floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Binding {
    /// That of speech.
    WithSpeech,
    /// One of its own.
    OwnFloor,
    /// None: anyone may send at any time.
    NoFloor,
}

impl JoinOptions {
    /// A listener of normal priority.
    pub fn new(user: impl Into<String>) -> Self {
        Self {
            user: user.into(),
            nick_name: None,
            privacy: false,
            codecs: Vec::new(),
            streams: Vec::new(),
            follow_audio: false,
            packet_time: None,
            on_hold: false,
            max_priority: Priority::Normal,
            queuing: true,
            request_floor: false,
            preload: None,
            local_grant: false,
            still_alive: true,
            invite: Vec::new(),
            dispatcher: false,
            moderator: false,
            crisis: false,
            session_id: 0,
            details: v1::InvitationDetails::default(),
            via_participating: false,
            simultaneous: false,
            primary: false,
            locked: false,
            poc_box: false,
            local_ip: None,
            inbox: None,
            messages: None,
            messages_only: false,
            control: false,
            tls: false,
            srtp: None,
        }
    }

    pub(crate) fn follows(&self) -> bool {
        self.codecs.is_empty() && !self.messages_only
    }

    /// Everything arrives on one socket, which keeps Taken and the media in the order that they were sent.
    ///
    /// A follower offers the session's `streams`, and video in any case, so that it misses no first picture. With an
    /// MSRP session id, the streams over TCP are offered too.
    pub(crate) fn offer(
        &self,
        address: SocketAddr,
        streams: &[StreamId],
        msrp_id: Option<&str>,
    ) -> Description {
        let wanted = |id: StreamId| {
            if id.is_continuous() {
                self.over_udp(id, address, streams)
            } else {
                self.over_tcp(id, address.ip(), msrp_id?)
            }
        };
        let (mut lines, mut floors) = (Vec::new(), Vec::<Floor>::new());
        for id in StreamId::all() {
            let Some((mut stream, binding)) = wanted(id) else {
                // Streams are matched by position, so the second video needs a line before it.
                lines.extend(
                    (id == StreamId::VIDEO && wanted(StreamId::VIDEO2).is_some())
                        .then(|| Media::unused(id.kind())),
                );
                continue;
            };
            stream.label = Some(id.to_string());
            lines.push(Media::Stream(stream));
            if binding == Binding::OwnFloor || (binding == Binding::WithSpeech && floors.is_empty()) {
                floors.push(Floor::new(address, self.parameters(id)));
            }
            let index = if binding == Binding::OwnFloor { floors.len() - 1 } else { 0 };
            if let Some(floor) = floors.get_mut(index).filter(|_| binding != Binding::NoFloor) {
                floor.id = Some(index.to_string());
                floor.streams.push(id.to_string());
            }
        }
        Description(lines.into_iter().chain(floors.into_iter().map(Media::Floor)).collect())
    }

    fn over_udp(&self, id: StreamId, address: SocketAddr, streams: &[StreamId]) -> Option<(Stream, Binding)> {
        let (codecs, binding) = match self.streams.iter().find(|stream| stream.0 == id) {
            _ if self.messages_only => None,
            _ if self.follows() => ([StreamId::SPEECH, StreamId::VIDEO].contains(&id)
                || streams.contains(&id))
            .then(|| (Recorder::codecs(id), Binding::OwnFloor)),
            _ if id == StreamId::SPEECH => Some((self.codecs.clone(), Binding::OwnFloor)),
            None if self.follow_audio && id == StreamId::AUDIO && streams.contains(&id) => {
                Some((self.codecs.clone(), Binding::OwnFloor))
            }
            stream => stream.map(|(_, codec, binding)| (vec![codec.clone()], *binding)),
        }?;
        let mut stream = Stream::new(id.kind(), address, formats(codecs));
        (stream.rtcp, stream.direction) = (address, Direction { sends: true, receives: !self.on_hold });
        stream.ptime =
            self.packet_time.filter(|_| id == StreamId::SPEECH).map(|time| time.as_millis().min(400) as u16);
        Some((stream, binding))
    }

    fn over_tcp(&self, id: StreamId, ip: IpAddr, msrp_id: &str) -> Option<(Stream, Binding)> {
        // The side that connects gives the discard port (RFC 4145 section 4.1).
        let address = SocketAddr::new(ip, 9);
        if id == StreamId::CONTROL {
            let connection = Connection::new(Protocol::Rtsp, self.tls, address, "");
            return self.control.then(|| (Stream::over_tcp(address, connection), Binding::OwnFloor));
        }
        let binding =
            self.messages.or((self.inbox.is_some() || self.messages_only).then_some(Binding::NoFloor))?;
        let mut connection = Connection::new(Protocol::Msrp, self.tls, address, msrp_id);
        connection.max_size = self.inbox.as_ref().map(|inbox| inbox.max_size);
        let mut stream = Stream::over_tcp(address, connection);
        stream.direction.receives = self.inbox.is_some() && !self.on_hold;
        Some((stream, binding))
    }

    fn parameters(&self, id: StreamId) -> FloorParameters {
        let request_floor = self.request_floor && id.is_continuous();
        let mut parameters = FloorParameters::default();
        parameters.multimedia = true;
        parameters.queuing = self.queuing;
        parameters.max_priority = Some(self.max_priority);
        parameters.implicit_request = Some(request_floor);
        parameters.granted = request_floor;
        parameters.preload = self.preload;
        parameters.local_grant = self.local_grant;
        parameters.still_alive = self.still_alive;
        parameters.moderator = self.moderator;
        parameters.primary = self.simultaneous.then_some(self.primary);
        parameters.locked = self.simultaneous.then_some(self.locked);
        parameters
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
