//! What a session's owner and its relay say to each other.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use talkburst_wire::mbcp::Dialect;
use talkburst_wire::sdp::{BoundStream, Key, StreamId};
use talkburst_wire::{PayloadType, SequenceNumber, Ssrc};

use super::BridgeCommand;
use crate::{FloorId, ParticipantId, QoeProfile, SessionId};

/// Commands for one session, carried out in order with no packet in between.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    /// The session.
    pub session: SessionId,
    /// The owner's epoch. A batch with an older one than the relay has seen is refused.
    pub epoch: u64,
    /// If not zero, the relay answers with a [`Notice::Done`] of this number.
    pub call: u64,
    /// What to do.
    pub commands: Vec<Command>,
}

/// One step of a batch.
#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// Creates the session, or removes its parties so that the batch can set them afresh.
    Open {
        /// The server's own, for receiver reports.
        ssrc: Ssrc,
        /// Its place in the order of shedding.
        qoe: QoeProfile,
    },
    /// Forgets the session.
    Close,
    /// Finds and holds a port for each leg, keeping the leg's own if it can. Nothing flows on them yet.
    Reserve(Party),
    /// Replaces a participant's legs, and frees what else was reserved for it.
    Set(Party),
    /// Forgets a participant.
    Remove(ParticipantId),
    /// Asks for [`Reply::quality`].
    Measure,
    /// Asks for a participant's [`Reply::keys`].
    Keys(ParticipantId),
    /// Works a floor's gate.
    Gate(FloorId, GateCommand),
    /// Sends a floor message.
    Send {
        /// The floor.
        floor: FloorId,
        /// To whom.
        to: Recipients,
        /// The datagram for MBCP clients.
        mbcp: Vec<u8>,
        /// The datagram for TBCP clients.
        tbcp: Vec<u8>,
    },
    /// For a Participating Function, whose batches hold nothing else. Their session names its exchange.
    Bridge(BridgeCommand),
}

/// Who gets a floor message.
#[derive(Clone, Debug, PartialEq)]
pub enum Recipients {
    /// One participant.
    One(ParticipantId),
    /// Everyone else on the floor, so that a batch does not grow with the group.
    AllExcept(Vec<ParticipantId>),
}

impl Recipients {
    pub(crate) fn includes(&self, id: ParticipantId) -> bool {
        match self {
            Self::One(only) => *only == id,
            Self::AllExcept(excepted) => !excepted.contains(&id),
        }
    }
}

/// A participant as the relay knows it.
#[derive(Clone, Debug, PartialEq)]
pub struct Party {
    /// The participant.
    pub id: ParticipantId,
    /// No two legs of one user share a port (5.2.1).
    pub user: String,
    /// The CNAME that others see in its sender reports.
    pub shown_as: String,
    /// An Ordinary Participant of a 1-many-1 session.
    pub ordinary: bool,
    /// Its legs end at a Participating Function of ours, which may be in this relay.
    pub bridged: bool,
    /// The parties of one trunk share one copy of each stream (7.10).
    pub trunk: Option<u64>,
    /// At most one for each stream.
    pub legs: Vec<Leg>,
    /// For those of them that are not plain, or not where their addresses say.
    pub protections: Vec<Protection>,
}

/// The relay's SRTP key for each stream of a participant that has one. The relay makes them, and nobody stores them.
pub type Keys = Vec<(StreamId, Key)>;

/// How a leg's packets are protected and recognised.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Protection {
    /// The leg.
    pub stream: StreamId,
    /// The client's SRTP key. The leg follows authentic packets to wherever they come from.
    pub key: Option<Key>,
    /// A source that the client's offer names.
    pub ssrc: Option<Ssrc>,
    /// A plain leg takes the first packet from this address for the client's.
    pub origin: Option<IpAddr>,
    /// Counts the client's offers. A new one makes the relay forget where it had found the client.
    pub version: u32,
}

impl Protection {
    /// What an offered stream needs, if anything. `origin` is where the offer came from, if plain legs may latch.
    pub fn of(bound: &BoundStream<'_>, origin: Option<IpAddr>, version: u32) -> Option<Self> {
        let (security, (address, _)) = (bound.security()?, bound.udp()?);
        let key = security.key();
        let origin = origin.filter(|&origin| key.is_none() && origin != address.ip());
        (key.is_some() || origin.is_some()).then_some(Self {
            stream: bound.id,
            key,
            ssrc: security.ssrc,
            origin,
            version,
        })
    }

    /// The origin of a leg that only a port of its own tells from others there.
    pub(super) fn sole_origin(all: &[Self], stream: StreamId) -> Option<IpAddr> {
        all.iter().find(|protection| protection.stream == stream && protection.ssrc.is_none())?.origin
    }
}

/// One participant's end of one stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leg {
    /// The stream.
    pub stream: StreamId,
    /// The relay's RTP port, or 0 for any. RTCP and MBCP use the next.
    pub port: u16,
    /// The client's RTP address.
    pub rtp: SocketAddr,
    /// The client's RTCP address.
    pub rtcp: SocketAddr,
    /// The client's number for the stream's codec. Without one it neither sends nor receives.
    pub payload_type: Option<PayloadType>,
    /// The codec's timestamp units per second.
    pub clock_rate: u32,
    /// Its media may come a moment before its gate opens, and is kept until then.
    pub local_grant: bool,
    /// Whether it may send on a stream that no gate guards.
    pub sends: bool,
    /// False on hold.
    pub receives: bool,
    /// The floor whose gate guards the stream.
    pub floor: Option<FloorId>,
    /// Set if this leg carries that floor's messages. Release then counts in this leg's sequence numbers.
    pub control: Option<Control>,
}

impl Leg {
    /// The port, and the RTP, RTCP and MBCP addresses.
    pub(super) fn ends(&self) -> (u16, [SocketAddr; 3]) {
        (self.port, [self.rtp, self.rtcp, self.control.map_or(self.rtcp, |control| control.address)])
    }
}

/// Where and how a client takes floor messages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Control {
    /// The client's address.
    pub address: SocketAddr,
    /// Its protocol.
    pub dialect: Dialect,
}

/// What the owner asks of a gate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GateCommand {
    /// Admits this talker and nobody else, and starts T1.
    Open {
        /// The one source.
        talker: ParticipantId,
        /// Comes back in each edge.
        burst: u64,
        /// How long a silence to report.
        t1: Duration,
        /// Buffers the media until [`Drain`](Self::Drain).
        hold: bool,
        /// The burst is never shed.
        vital: bool,
    },
    /// Admits nobody, and discards what is buffered.
    Close,
    /// Starts to play the buffer out. Once it is empty, media passes straight through.
    Drain,
    /// Admits nothing more, while the buffer plays out.
    Shut,
    /// Reports when this packet, or a later one, has passed.
    AwaitLast(SequenceNumber),
    /// Starts T1 afresh.
    RestartT1,
    /// Stops T1 until the next packet.
    SuspendT1,
}

/// A change in what a gate sees. The number is the burst's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edge {
    /// The talker's first packet has passed.
    FirstMedia(u64),
    /// The awaited packet has passed.
    LastMedia(u64),
    /// T1 has expired.
    Silence(u64),
    /// The buffer has been played out.
    Drained(u64),
    /// The burst's media is being discarded.
    Congested(u64),
    /// This participant sends without the floor, from this source.
    Unpermitted(ParticipantId, Ssrc),
}

/// Input for a session's floors.
#[derive(Clone, Debug, PartialEq)]
pub enum Report {
    /// A client sent floor messages.
    Control {
        /// The client.
        participant: ParticipantId,
        /// The floor that it sent them to.
        floor: FloorId,
        /// As received.
        datagram: Vec<u8>,
        /// The relay has no room for a new burst of this session.
        congested: bool,
    },
    /// A gate saw a change.
    Edge(FloorId, Edge),
    /// The relay has had to protect a participant's legs afresh, so the client needs a new answer, with these keys.
    Rekeyed(ParticipantId, Keys),
}

/// What the relay tells an owner about a session.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    /// For the session's floors.
    Report(Report),
    /// A batch was carried out or has failed. A failure is told even if the call number is zero.
    Done {
        /// From the batch.
        call: u64,
        /// The outcome.
        result: Result<Reply, Failure>,
    },
}

/// What a batch asked for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reply {
    /// The ports of each [`Command::Reserve`] in turn, or of the last bridge command that has any to tell.
    pub ports: Vec<u16>,
    /// For [`Command::Measure`]: each leg of which anything is known.
    pub quality: Vec<Quality>,
    /// For [`Command::Measure`] too: each floor's latest burst.
    pub bursts: Vec<LatestBurst>,
    /// For [`Command::Keys`], and for a line.
    pub keys: Keys,
}

/// The latest burst that a gate was opened for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LatestBurst {
    /// Whose gate.
    pub floor: FloorId,
    /// Its number.
    pub burst: u64,
    /// Absent if it is over.
    pub talker: Option<ParticipantId>,
}

/// How one leg's network path performs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quality {
    /// Whose leg.
    pub participant: ParticipantId,
    /// Which leg.
    pub stream: StreamId,
    /// From the client, as the relay measures it.
    pub sent: Option<Flow>,
    /// To the client, by its latest receiver report.
    pub received: Option<Flow>,
    /// Between the relay and the client.
    pub round_trip: Option<Duration>,
}

/// Loss and jitter in one direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    /// Packets lost.
    pub lost: u32,
    /// The same in 256ths of those expected.
    pub fraction_lost: u8,
    /// Interarrival jitter.
    pub jitter: Duration,
}

/// Why a batch, or a part of it, was not carried out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Another instance owns the session now.
    #[error("another instance has taken over the session")]
    StaleEpoch,
    /// The session was never opened here.
    #[error("the relay does not hold the session")]
    UnknownSession,
    /// Every port already has a leg of this user or this address.
    #[error("every port of the relay already has a stream of this user or address; widen --media-ports")]
    NoPort,
    /// The relay will not send to a leg's address.
    #[error("{0}")]
    Address(String),
    /// A session cannot be locked now (6.3.7.2.2).
    #[error("the user has the floor in another session")]
    Talking,
}
