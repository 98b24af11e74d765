//! Few ports, many legs: a leg is known by local port and remote address together.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use talkburst_wire::sdp::StreamId;

use super::Failure;
use crate::{ParticipantId, SessionId};

/// How many freed routes are remembered.
const MAX_FREED: usize = 1 << 16;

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

/// Who is at the far end of a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side<'a> {
    /// This user's client.
    Client(&'a str),
    /// A Participating Function of ours.
    Participating,
    /// A Controlling Function of ours. It tells its legs apart as we do, so a leg here that has the same two
    /// addresses is one that it has dropped, and gives way.
    Controlling,
    /// Any other Controlling Function.
    Foreign,
}

/// What one leg occupies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub(super) key: LegKey,
    pub(super) rtp: Socket,
    user: Option<u64>,
    bridged: bool,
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
    /// When each route to a Participating Function was last freed, counted in such routes.
    freed: (u64, HashMap<(Socket, SocketAddr), u64>),
}

impl Ports {
    pub(super) fn new(ip: IpAddr, own: Range<u32>, all: Range<u32>) -> Self {
        Self {
            ip,
            own,
            all,
            routes: HashMap::new(),
            users: HashMap::new(),
            user_hasher: RandomState::new(),
            freed: Default::default(),
        }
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
        side: Side<'_>,
        (port, remotes): (u16, [SocketAddr; 3]),
        may_move: bool,
    ) -> Result<Claim, Failure> {
        remotes.iter().try_for_each(|&remote| self.check(remote, side))?;
        let user = if let Side::Client(user) = side { Some(self.user_hasher.hash_one(user)) } else { None };

        let pairs = u64::from(self.own.end - self.own.start) / 2;
        let home = (key.session.0 >> 32) + key.stream.index() as u64;
        let search = (0..pairs).filter(|_| may_move).map(|step| Socket(((home + step) % pairs * 2) as u16));
        let free =
            |holder: Option<&LegKey>| side == Side::Controlling || holder.is_none_or(|&holder| holder == key);
        // Two ports of this switch can carry one pair of legs. Only the port less than halfway round from the other
        // may be the Controlling Function's, so that the Participating Function always finds its end free. A
        // leg that only serves a floor names the odd port of its pair.
        let facing = self
            .socket(remotes[0].port() & !1)
            .filter(|_| side == Side::Participating && remotes[0].ip() == self.ip);
        let may_face = |rtp: &Socket| {
            facing.is_none_or(|other| {
                (1..pairs.div_ceil(2))
                    .contains(&((pairs + u64::from(rtp.0 / 2) - u64::from(other.0 / 2)) % pairs))
            })
        };
        let bridged = side == Side::Participating;
        let fits = |rtp: Socket| {
            Some(Claim { key, rtp, user, bridged, remotes }).filter(|claim| {
                may_face(&rtp)
                    && user.is_none_or(|user| free(self.users.get(&(rtp, user))))
                    && claim.routes().all(|route| free(self.routes.get(&route)))
            })
        };
        let mut candidates = search.filter_map(fits);
        // A Participating Function learns a moment later that a leg is gone, and until then takes its packets for
        // the old session's. So such a route is reused as late as possible.
        let found = || match bridged {
            true => candidates.min_by_key(|claim| self.freed.1.get(&(claim.rtp, remotes[0]))),
            false => candidates.next(),
        };
        let claim = self.socket(port).and_then(fits).or_else(found).ok_or(Failure::NoPort)?;
        self.hold(&claim);
        Ok(claim)
    }

    pub(super) fn hold(&mut self, claim: &Claim) {
        self.routes.extend(claim.routes().map(|route| (route, claim.key)));
        self.users.extend(claim.user.map(|user| ((claim.rtp, user), claim.key)));
    }

    pub(super) fn free(&mut self, claim: &Claim) {
        for route in claim.routes() {
            if self.routes.get(&route) == Some(&claim.key) {
                self.routes.remove(&route);
            }
        }
        claim.user.map(|user| self.users.remove(&(claim.rtp, user)));
        if claim.bridged {
            if self.freed.1.len() >= MAX_FREED {
                self.freed.1.retain(|_, when| self.freed.0 - *when < MAX_FREED as u64 / 2);
            }
            self.freed.0 += 1;
            self.freed.1.insert((claim.rtp, claim.remotes[0]), self.freed.0);
        }
    }

    /// The RTP socket with this port, if it is this switch's.
    fn socket(&self, port: u16) -> Option<Socket> {
        let port = u32::from(port);
        self.own
            .contains(&port)
            .then(|| Socket((port - self.own.start) as u16))
            .filter(|socket| socket.is_rtp())
    }

    pub(super) fn all_rtp(&self) -> Vec<u16> {
        self.own.clone().step_by(2).map(|port| port as u16).collect()
    }

    fn check(&self, remote: SocketAddr, side: Side<'_>) -> Result<(), Failure> {
        let ip = remote.ip();
        let problem = if ip.is_unspecified() {
            return Ok(());
        } else if ip.is_ipv4() != self.ip.is_ipv4() {
            format!("the relay is at {}, in the other IP version", self.ip)
        } else if ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast()) {
            "it is not a unicast address".to_owned()
        } else if ip == self.ip
            && self.all.contains(&remote.port().into())
            && matches!(side, Side::Client(_) | Side::Foreign)
        {
            "it is one of the relay's own ports".to_owned()
        } else {
            return Ok(());
        };
        Err(Failure::Address(format!("the relay cannot send to {remote}: {problem}")))
    }
}
