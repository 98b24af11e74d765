//! What a Participating Function tells its relay.
//!
//! A participant has two halves there: a [`Line`] to the client, and an [`Uplink`] to the Controlling Function. The
//! line of a Pre-established Session outlives its uplinks. Both take their ids from one series.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_wire::PayloadType;
use talkburst_wire::sdp::StreamId;

use crate::participating::Preference;
use crate::relay::{Control, Protection};
use crate::{ParticipantId, QoeProfile};

/// One step of a Participating Function's batch.
#[derive(Clone, Debug, PartialEq)]
pub enum BridgeCommand {
    /// Creates the exchange, or takes it over as it is. The reply has its RTP ports.
    Open,
    /// Forgets the lines and uplinks that have not been set since [`Open`](Self::Open).
    Sweep,
    /// Forgets the exchange.
    Close,
    /// Adds or replaces a line, keeping its ports if it can. The reply has them, and its keys. A failure changes nothing.
    SetLine(Line),
    /// Keeps what is meant for an uplink until that is set, since a Controlling Function starts to send before its
    /// answer has come back.
    Expect {
        /// The uplink.
        id: ParticipantId,
        /// What strangers send to these RTP ports, and to their neighbours, is kept.
        ports: Vec<u16>,
        /// So is the media of each bundle with this topic.
        topic: u64,
    },
    /// Adds or replaces an uplink. A failure changes nothing.
    SetUplink(Uplink),
    /// Forgets a line or an uplink.
    Remove(ParticipantId),
    /// Ranks a line's session among its user's. The primary one is set even if the lock is refused.
    Prefer(ParticipantId, Preference),
    /// Sends a datagram to the first floor of a line.
    Send(ParticipantId, Vec<u8>),
}

/// The half toward a client.
#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    /// Its id.
    pub id: ParticipantId,
    /// A user hears one of its lines at a time, and no two of them share a port (5.2.1).
    pub user: String,
    /// Setup, acknowledgements of Connect and Disconnect, and now and then a keep-alive go to the owner, each as a
    /// [`Report::Control`](crate::relay::Report::Control). A keep-alive has no datagram.
    pub pre_established: bool,
    /// At most one for each stream.
    pub paths: Vec<Path>,
    /// As for a [`Party`](crate::relay::Party).
    pub protections: Vec<Protection>,
}

/// The half toward a Controlling Function.
#[derive(Clone, Debug, PartialEq)]
pub struct Uplink {
    /// Its id.
    pub id: ParticipantId,
    /// Without one, it only carries its bundle's media.
    pub line: Option<ParticipantId>,
    /// Media that arrives on one uplink of a bundle is for them all (7.10).
    pub bundle: Option<u64>,
    /// Stands for the name of its session, which is known before the bundle is.
    pub topic: u64,
    /// The Controlling Function is not ours, so its addresses and reports are not trusted.
    pub foreign: bool,
    /// The session's Conversation timer.
    pub t14: Duration,
    /// The user's Local QoE Profile (7.7.2).
    pub qoe: QoeProfile,
    /// The answer has granted the floor, so no Granted will pass.
    pub granted: bool,
    /// At most one for each stream.
    pub paths: Vec<Path>,
}

/// One stream's addresses at the far end of a line or an uplink.
#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    /// The stream.
    pub stream: StreamId,
    /// The relay's RTP port, or on a line 0 for any. RTCP and floor messages use the next.
    pub port: u16,
    /// The peer's RTP address.
    pub rtp: SocketAddr,
    /// The peer's RTCP address.
    pub rtcp: SocketAddr,
    /// False on hold, and for a refused stream whose port serves a floor.
    pub receives: bool,
    /// Set if this path carries a floor's messages.
    pub control: Option<Control>,
    /// The payload types to send to the peer, each with a key that stands for its codec.
    pub outgoing: Vec<(PayloadType, u64)>,
    /// The same for what the peer sends.
    pub incoming: Vec<(PayloadType, u64)>,
}

impl Path {
    pub(super) fn codec(&self, payload_type: PayloadType) -> Option<u64> {
        self.incoming.iter().find(|format| format.0 == payload_type).map(|format| format.1)
    }

    pub(super) fn payload_type(&self, codec: u64) -> Option<PayloadType> {
        self.outgoing.iter().find(|format| format.1 == codec).map(|format| format.0)
    }

    /// The RTP, RTCP and MBCP addresses.
    pub(super) fn remotes(&self) -> [SocketAddr; 3] {
        [self.rtp, self.rtcp, self.control.map_or(self.rtcp, |control| control.address)]
    }
}
