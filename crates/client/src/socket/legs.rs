//! The relay's ports as the latest answer has them, and SRTP to and from each (RFC 4568).

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use talkburst_srtp::{Receiver, Sender};
use talkburst_wire::Ssrc;
use talkburst_wire::sdp::{BoundStream, Crypto, Description, Security, StreamId, Suite};

use crate::Error;

/// What is offered, in order of preference.
const SUITES: [Suite; 2] = [Suite::Gcm128, Suite::Cm80];
/// How many datagrams that no key opens are kept for the next answer, and for how long.
const HELD: (usize, Duration) = (256, Duration::from_secs(2));

#[derive(Debug)]
pub(super) struct Legs {
    /// One for each suite. They last as long as the socket, since later offers repeat their keys.
    senders: Option<BTreeMap<StreamId, [Sender; 2]>>,
    legs: Vec<Leg>,
    sealed: VecDeque<(SocketAddr, Vec<u8>, Instant)>,
    opened: VecDeque<(SocketAddr, Vec<u8>)>,
    began: Instant,
}

#[derive(Debug)]
struct Leg {
    stream: StreamId,
    /// Each with whether it is for RTP.
    ports: Vec<(SocketAddr, bool)>,
    receiver: Option<Receiver>,
}

fn ports(bound: &BoundStream<'_>) -> Vec<(SocketAddr, bool)> {
    let floor = bound.floor.filter(|_| bound.is_first_on_floor).map(|floor| (floor.1.address, false));
    let own = [(bound.stream.address, true), (bound.stream.rtcp, false)];
    let mut ports: Vec<_> = own.into_iter().filter(|_| bound.id.is_continuous()).chain(floor).collect();
    ports.dedup();
    ports
}

impl Legs {
    pub(super) fn new(is_secure: bool) -> Self {
        let (legs, sealed, opened) = Default::default();
        Self { senders: is_secure.then(BTreeMap::new), legs, sealed, opened, began: Instant::now() }
    }

    pub(super) fn is_secure(&self) -> bool {
        self.senders.is_some()
    }

    pub(super) fn ports(&self) -> Vec<(SocketAddr, bool)> {
        self.legs.iter().flat_map(|leg| leg.ports.iter().copied()).collect()
    }

    pub(super) fn secure(&mut self, offer: &mut Description, source: Option<Ssrc>) {
        offer.secure(|bound| {
            let mut security = Security::default();
            let own = self
                .senders
                .as_mut()
                .map(|senders| senders.entry(bound.id).or_insert_with(|| SUITES.map(Sender::new)));
            security.crypto = (1..)
                .zip(own.into_iter().flatten())
                .map(|(tag, sender)| Crypto { tag, key: sender.key() })
                .collect();
            security.ssrc = source;
            security
        });
    }

    pub(super) fn follow(&mut self, answer: &Description) -> Result<(), Error> {
        let streams = answer.streams();
        let key =
            |bound: &BoundStream<'_>| bound.security()?.key().filter(|key| SUITES.contains(&key.suite()));
        let streams = || streams.iter().filter(|bound| bound.udp().is_some());
        if let Some(bound) = streams().find(|bound| self.is_secure() && key(bound).is_none()) {
            return Err(Error::Negotiation(format!("the server's answer has no SRTP key for {}", bound.id)));
        }
        let mut old: Vec<Receiver> = self.legs.drain(..).filter_map(|leg| leg.receiver).collect();
        for bound in streams() {
            let receiver = key(bound).map(|key| {
                old.extract_if(.., |old| old.key() == key).last().unwrap_or_else(|| Receiver::new(key))
            });
            self.legs.push(Leg { stream: bound.id, ports: ports(bound), receiver });
        }
        for (from, datagram, _) in
            std::mem::take(&mut self.sealed).into_iter().filter(|held| held.2.elapsed() < HELD.1)
        {
            let plain = self.try_to_open(from, &datagram).filter(|_| self.opened.len() < HELD.0);
            self.opened.extend(plain.map(|plain| (from, plain)));
        }
        Ok(())
    }

    fn leg(legs: &mut [Leg], port: SocketAddr) -> Option<&mut Leg> {
        legs.iter_mut().find(|leg| leg.ports.iter().any(|own| own.0 == port))
    }

    /// With SRTP, nothing leaves in the clear.
    pub(super) fn seal(&mut self, to: SocketAddr, datagram: Vec<u8>) -> Option<Vec<u8>> {
        let Some(senders) = &mut self.senders else { return Some(datagram) };
        let (leg, mut sealed) = (Self::leg(&mut self.legs, to)?, Vec::new());
        let suite = leg.receiver.as_ref()?.key().suite();
        let sender = senders.get_mut(&leg.stream)?.iter_mut().find(|sender| sender.key().suite() == suite)?;
        sender.seal(&datagram, self.began.elapsed(), &mut sealed).ok().map(|()| sealed)
    }

    pub(super) fn open(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        if !self.is_secure() {
            return Some(datagram.to_vec());
        }
        let plain = self.try_to_open(from, datagram);
        if plain.is_none() {
            self.sealed.drain(..self.sealed.len().saturating_sub(HELD.0 - 1));
            self.sealed.push_back((from, datagram.to_vec(), Instant::now()));
        }
        plain
    }

    fn try_to_open(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
        let mut plain = vec![0; datagram.len()];
        let opened = Self::leg(&mut self.legs, from)?.receiver.as_mut()?.open(datagram, &mut plain).ok()?;
        plain.truncate(opened.length);
        Some(plain)
    }

    /// What came ahead of the answer that opens it.
    pub(super) fn take_held(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.opened.pop_front()
    }
}
