//! Few ports, many legs: a leg is known by local port and remote address together.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashSet;
use talkburst_wire::sdp::StreamId;

use super::Failure;
use crate::{Pace, ParticipantId, SessionId, Time};

/// How many freed routes are remembered.
const MAX_FREED: usize = 1 << 16;
/// How many debts are remembered.
const MAX_DEBTS: usize = 4096;
/// How far ahead of its rates a leg may be, as after a stall in the network.
const BURST: Duration = Duration::from_secs(10);

/// How many datagrams a second one leg may send.
#[derive(Clone, Copy, Debug)]
pub struct LegRates {
    /// Floor messages and RTCP.
    pub control: u32,
    /// RTP of sound.
    pub audio: u32,
    /// RTP of video.
    pub video: u32,
}

impl Default for LegRates {
    fn default() -> Self {
        Self { control: 50, audio: 250, video: 5000 }
    }
}

/// One of a switch's sockets, counted from its first port. Even ones carry RTP; odd ones RTCP and MBCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Socket(pub u16);

impl Socket {
    pub(super) fn is_rtp(self) -> bool {
        self.0.is_multiple_of(2)
    }

    /// The first socket of this one's pair.
    pub(super) fn rtp(self) -> Self {
        Self(self.0 & !1)
    }

    /// The second socket of this one's pair.
    pub(super) fn control(self) -> Self {
        Self(self.0 | 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct LegKey {
    pub(super) session: SessionId,
    pub(super) participant: ParticipantId,
    pub(super) stream: StreamId,
}

/// Who is at the far end of a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side<'a> {
    /// This user's client, and the address that it needs a port to itself at, if any.
    Client(&'a str, Option<IpAddr>),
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
    origin: Option<IpAddr>,
    /// The RTP, RTCP and MBCP addresses.
    pub(super) remotes: [SocketAddr; 3],
}

impl Claim {
    pub(super) fn control(&self) -> Socket {
        self.rtp.control()
    }

    /// An unspecified address is a hold, and no packet comes from it.
    fn routes(&self) -> impl Iterator<Item = Route> + use<> {
        let sockets = [self.rtp, self.control(), self.control()];
        let origin = self.origin.map(|ip| (self.rtp, SocketAddr::new(ip, 0)));
        sockets
            .into_iter()
            .zip(self.remotes)
            .chain(origin)
            .filter(|(_, remote)| !remote.ip().is_unspecified())
            .map(|(socket, remote)| route(socket, remote))
    }
}

/// A remote address and port, and the socket that it uses. It takes little more than half of what a `SocketAddr` would.
type Route = (IpAddr, u16, Socket);

fn route(socket: Socket, remote: SocketAddr) -> Route {
    (remote.ip(), remote.port(), socket)
}

/// A user, or else a leg, as a hash; its stream; and whether that is RTP.
type Debtor = (u64, StreamId, bool);

#[derive(Debug)]
pub(super) struct Ports {
    ip: IpAddr,
    /// This switch's ports: whole pairs, the first even.
    own: Range<u32>,
    /// The ports of every switch of the relay.
    all: Range<u32>,
    // What grows with the legs is in trees: a hash table stops the worker while it is rebuilt, doubles when its entries
    // are replaced, and never shrinks. Clients choose the keys of the others, so those keep the keyed default hash.
    /// Only a Controlling Function's have no pace.
    routes: BTreeMap<Route, (LegKey, Option<Pace>)>,
    pub(super) rates: LegRates,
    /// The paces of freed routes that were ahead. The next begin with them, or each new offer would buy a burst.
    debts: HashMap<Debtor, Pace>,
    /// When the latest datagram came.
    latest: Time,
    /// The legs that were freed and not claimed again, since this was last emptied.
    pub(super) released: FxHashSet<LegKey>,
    users: BTreeMap<(Socket, u64), LegKey>,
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
            routes: BTreeMap::new(),
            rates: LegRates::default(),
            debts: HashMap::new(),
            latest: Time::default(),
            released: FxHashSet::default(),
            users: BTreeMap::new(),
            user_hasher: RandomState::new(),
            freed: Default::default(),
        }
    }

    pub(super) fn lookup(&self, socket: Socket, remote: SocketAddr) -> Option<LegKey> {
        self.routes.get(&route(socket, remote)).map(|held| held.0)
    }

    /// Finds a datagram's leg, and whether that is within its rate.
    pub(super) fn admit(&mut self, socket: Socket, remote: SocketAddr, now: Time) -> Option<(LegKey, bool)> {
        let (key, pace) = self.routes.get_mut(&route(socket, remote))?;
        self.latest = now;
        let rate = match key.stream {
            _ if !socket.is_rtp() => self.rates.control,
            StreamId::VIDEO | StreamId::VIDEO2 => self.rates.video,
            _ => self.rates.audio,
        };
        Some((*key, pace.as_mut().is_none_or(|pace| pace.admit(rate, BURST, now))))
    }

    /// How many routes there are: about two for each leg.
    pub(super) fn routes(&self) -> usize {
        self.routes.len()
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
        let (user, origin) = match side {
            Side::Client(user, origin) => (Some(self.user_hasher.hash_one(user)), origin),
            _ => (None, None),
        };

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
            Some(Claim { key, rtp, user, bridged, origin, remotes }).filter(|claim| {
                may_face(&rtp)
                    && user.is_none_or(|user| free(self.users.get(&(rtp, user))))
                    && claim.routes().all(|route| free(self.routes.get(&route).map(|route| &route.0)))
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
        for route in claim.routes() {
            let own = self.routes.get(&route).filter(|held| held.0 == claim.key).and_then(|held| held.1);
            let pace = own.max(self.debts.get(&self.debtor(claim, route.2)).copied()).unwrap_or_default();
            self.routes.insert(route, (claim.key, (claim.user.is_some() || claim.bridged).then_some(pace)));
        }
        self.released.remove(&claim.key);
        self.users.extend(claim.user.map(|user| ((claim.rtp, user), claim.key)));
    }

    pub(super) fn free(&mut self, claim: &Claim) {
        self.released.insert(claim.key);
        for route in claim.routes() {
            if self.routes.get(&route).is_some_and(|held| held.0 == claim.key)
                && let Some((_, Some(pace))) = self.routes.remove(&route)
                && pace.is_ahead(self.latest)
            {
                self.note_debt(self.debtor(claim, route.2), pace);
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

    fn debtor(&self, claim: &Claim, socket: Socket) -> Debtor {
        (
            claim.user.unwrap_or_else(|| self.user_hasher.hash_one(claim.key)),
            claim.key.stream,
            socket.is_rtp(),
        )
    }

    fn note_debt(&mut self, debtor: Debtor, pace: Pace) {
        if self.debts.len() >= MAX_DEBTS {
            self.debts.retain(|_, debt| debt.is_ahead(self.latest));
            if self.debts.len() >= MAX_DEBTS / 2 {
                self.debts.clear();
            }
        }
        let debt = self.debts.entry(debtor).or_default();
        *debt = pace.max(*debt);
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
            && matches!(side, Side::Client(..) | Side::Foreign)
        {
            "it is one of the relay's own ports".to_owned()
        } else {
            return Ok(());
        };
        Err(Failure::Address(format!("the relay cannot send to {remote}: {problem}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_new_offer_nor_a_new_join_buys_a_burst() {
        let mut ports = Ports::new([127, 0, 0, 1].into(), 2000..2004, 2000..2004);
        let mut flood = |user, participant, port, seconds| {
            let key = LegKey {
                session: SessionId(1),
                participant: ParticipantId(participant),
                stream: StreamId::SPEECH,
            };
            let (remote, now) =
                (SocketAddr::from(([127, 0, 0, 2], port)), Time::default() + Duration::from_secs(seconds));
            let claim = ports.claim(key, Side::Client(user, None), (0, [remote; 3]), true).unwrap();
            let passed = (0..1000).filter(|_| ports.admit(claim.control(), remote, now).unwrap().1).count();
            ports.free(&claim);
            passed
        };
        assert_eq!(flood("mal", 1, 4000, 100), 501);
        assert_eq!(flood("mal", 1, 4000, 100), 0);
        assert_eq!(flood("mal", 2, 4002, 101), 50);
        assert_eq!(flood("ann", 3, 4002, 101), 501);
    }
}
