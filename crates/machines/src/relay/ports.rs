//! Few ports, many legs: a leg is known by local port and remote address together.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use talkburst_wire::sdp::StreamId;

use super::{Failure, Leg};
use crate::{ParticipantId, SessionId};

/// One of a switch's sockets, counted from its first port. Even ones carry RTP; odd ones RTCP and MBCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Socket(pub u16);

impl Socket {
    pub(super) fn is_rtp(self) -> bool {
        self.0.is_multiple_of(2)
    }

    /// The second socket of this one's pair.
    pub(super) fn control(self) -> Self {
        Self(self.0 | 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LegKey {
    pub(super) session: SessionId,
    pub(super) participant: ParticipantId,
    pub(super) stream: StreamId,
}

/// What one leg occupies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub(super) key: LegKey,
    pub(super) rtp: Socket,
    user: u64,
    /// The RTP, RTCP and MBCP addresses.
    remotes: [SocketAddr; 3],
}

impl Claim {
    pub(super) fn control(&self) -> Socket {
        self.rtp.control()
    }

    /// An unspecified address is a hold, and no packet comes from it.
    fn routes(&self) -> impl Iterator<Item = (Socket, SocketAddr)> + use<> {
        let sockets = [self.rtp, self.control(), self.control()];
        sockets.into_iter().zip(self.remotes).filter(|(_, remote)| !remote.ip().is_unspecified())
    }
}

#[derive(Debug)]
pub(super) struct Ports {
    ip: IpAddr,
    /// This switch's ports: whole pairs, the first even.
    own: Range<u32>,
    /// The ports of every switch of the relay.
    all: Range<u32>,
    // Clients choose these keys, so the tables keep the keyed default hash.
    routes: HashMap<(Socket, SocketAddr), LegKey>,
    users: HashMap<(Socket, u64), LegKey>,
    user_hasher: RandomState,
}

impl Ports {
    pub(super) fn new(ip: IpAddr, own: Range<u32>, all: Range<u32>) -> Self {
        Self { ip, own, all, routes: HashMap::new(), users: HashMap::new(), user_hasher: RandomState::new() }
    }

    pub(super) fn lookup(&self, socket: Socket, remote: SocketAddr) -> Option<LegKey> {
        self.routes.get(&(socket, remote)).copied()
    }

    pub(super) fn port(&self, socket: Socket) -> u16 {
        (self.own.start + u32::from(socket.0)) as u16
    }

    /// Claims the leg's port or, if it `may_move`, the first that is free for it.
    ///
    /// The search starts at the same place for every leg of a stream, so that a group shares one socket and one
    /// system call serves it.
    pub(super) fn claim(
        &mut self,
        key: LegKey,
        user: &str,
        leg: &Leg,
        may_move: bool,
    ) -> Result<Claim, Failure> {
        let remotes = [leg.rtp, leg.rtcp, leg.control.map_or(leg.rtcp, |control| control.address)];
        remotes.iter().try_for_each(|&remote| self.check(remote))?;
        let user = self.user_hasher.hash_one(user);

        let pairs = u64::from(self.own.end - self.own.start) / 2;
        let home = (key.session.0 >> 32) + key.stream.index() as u64;
        let search = (0..pairs).filter(|_| may_move).map(|step| Socket(((home + step) % pairs * 2) as u16));
        let port = u32::from(leg.port);
        let wanted =
            self.own.contains(&port).then(|| Socket((port - self.own.start) as u16)).filter(|s| s.is_rtp());

        let free = |holder: Option<&LegKey>| holder.is_none_or(|&holder| holder == key);
        let claim = (wanted.into_iter().chain(search))
            .map(|rtp| Claim { key, rtp, user, remotes })
            .find(|claim| {
                free(self.users.get(&(claim.rtp, user)))
                    && claim.routes().all(|route| free(self.routes.get(&route)))
            })
            .ok_or(Failure::NoPort)?;
        self.hold(&claim);
        Ok(claim)
    }

    fn hold(&mut self, claim: &Claim) {
        self.routes.extend(claim.routes().map(|route| (route, claim.key)));
        self.users.insert((claim.rtp, claim.user), claim.key);
    }

    pub(super) fn free(&mut self, claim: &Claim) {
        for route in claim.routes() {
            self.routes.remove(&route);
        }
        self.users.remove(&(claim.rtp, claim.user));
    }

    fn check(&self, remote: SocketAddr) -> Result<(), Failure> {
        let ip = remote.ip();
        let problem = if ip.is_unspecified() {
            return Ok(());
        } else if ip.is_ipv4() != self.ip.is_ipv4() {
            format!("the relay is at {}, in the other IP version", self.ip)
        } else if ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast()) {
            "it is not a unicast address".to_owned()
        } else if ip == self.ip && self.all.contains(&remote.port().into()) {
            "it is one of the relay's own ports".to_owned()
        } else {
            return Ok(());
        };
        Err(Failure::Address(format!("the relay cannot send to {remote}: {problem}")))
    }
}
