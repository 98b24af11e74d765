//! Whose a datagram is, and what it says.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_srtp::Head;
use talkburst_wire::rtcp;

use super::{Channel, Guarded, Guards, Slot};
use crate::Time;
use crate::relay::ports::Ports;
use crate::relay::{Counter, Socket, Wire};

/// How many guards one stranger's packet is tried on, by its source and then blindly.
const MAX_TRIALS: usize = 16;
/// How many blind trials a second a worker makes, so that strangers cannot keep it busy.
const TRIAL_RATE: u32 = 5000;

/// A datagram as the rest of the relay is to see it.
pub(in crate::relay) struct Admitted {
    /// The address in its leg's offer.
    pub(in crate::relay) from: SocketAddr,
    /// The length of its plain form, if it had to be decrypted.
    pub(in crate::relay) decrypted: Option<usize>,
}

/// What one guard makes of a datagram that is its leg's.
struct Match {
    slot: Slot,
    decrypted: Option<usize>,
    may_move: bool,
}

impl Guards {
    fn try_on(&mut self, slot: Slot, from: SocketAddr, datagram: &[u8], plain: &mut [u8]) -> Option<Match> {
        let guard = self.get(slot)?;
        let Some(receiver) = &mut guard.receiver else {
            let is_known = guard.offered.contains(&from) || guard.actual.contains(&Some(from));
            return (is_known || guard.protection.origin == Some(from.ip())).then_some(Match {
                slot,
                decrypted: None,
                may_move: false,
            });
        };
        let opened = receiver.open(datagram, plain).ok()?;
        Some(Match { slot, decrypted: Some(opened.length), may_move: opened.is_newest })
    }

    /// Finds the guard of a packet from an address that is nobody's.
    fn search(
        &mut self,
        ports: &Ports,
        (socket, from): (Socket, SocketAddr),
        datagram: &[u8],
        plain: &mut [u8],
        now: Time,
    ) -> Option<Match> {
        let (ssrc, pair) = (Head::parse(datagram).ok()?.ssrc, socket.rtp());
        let named = |guards: &Self, index: usize| guards.by_source.get(&(pair, ssrc))?.get(index).copied();
        let by_source = (0..MAX_TRIALS)
            .map_while(|index| Some(self.try_on(named(self, index)?, from, datagram, plain)))
            .flatten()
            .next();
        by_source.or_else(|| self.try_nameless(pair, from, datagram, plain, now)).or_else(|| {
            self.try_on(
                *self.by_leg.get(&ports.lookup(pair, SocketAddr::new(from.ip(), 0))?)?,
                from,
                datagram,
                plain,
            )
        })
    }

    fn try_nameless(
        &mut self,
        pair: Socket,
        from: SocketAddr,
        datagram: &[u8],
        plain: &mut [u8],
        now: Time,
    ) -> Option<Match> {
        let mut first = None;
        for _ in 0..MAX_TRIALS {
            let next = |start: Slot| self.nameless.range((pair.0, start)..=(pair.0, Slot::MAX)).next();
            let &(_, slot) = next(self.next_nameless).or_else(|| next(0))?;
            if first == Some(slot) || !self.trials.admit(TRIAL_RATE, Duration::from_millis(200), now) {
                break;
            }
            (first, self.next_nameless) = (first.or(Some(slot)), slot + 1);
            if let Some(found) = self.try_on(slot, from, datagram, plain) {
                return Some(found);
            }
        }
        None
    }
}

impl<W: Wire> Guarded<'_, W> {
    /// Takes a datagram on a socket that has guards. If it is decrypted, `plain` has the result.
    pub(in crate::relay) fn admit(
        &mut self,
        ports: &Ports,
        route: (Socket, SocketAddr),
        datagram: &[u8],
        plain: &mut [u8],
    ) -> Result<Admitted, Counter> {
        let (guards, (socket, from)) = (&mut *self.guards, route);
        let (holder, expected) = (ports.lookup(socket, from), guards.offered.get(&route).copied());
        let unguarded = Ok(Admitted { from, decrypted: None });
        if from.port() == 0 {
            return Err(Counter::Stranger);
        }
        // Offering the address where another client was found does not silence that client.
        let earlier = holder.and_then(|_| guards.try_on(*guards.found.get(&route)?, from, datagram, plain));
        let earlier = earlier.filter(|earlier| earlier.decrypted.is_some());
        if holder.is_some() && expected.is_none() && earlier.is_none() {
            return unguarded;
        }
        let expected = expected.or_else(|| guards.found.get(&route).copied());
        let matched = earlier.or_else(|| guards.try_on(expected?, from, datagram, plain));
        let Some(Match { slot, decrypted, may_move }) =
            matched.or_else(|| guards.search(ports, route, datagram, plain, self.now))
        else {
            return if expected.is_some() { Err(Counter::Forged) } else { unguarded };
        };
        let guard = guards.get(slot).ok_or(Counter::Stranger)?;
        let packet = decrypted.map_or(datagram, |length| &plain[..length]);
        let known = |channel: &Channel| guard.actual[*channel].unwrap_or(guard.offered[*channel]) == from;
        // Only a report without floor messages need be from the port for RTCP.
        let is_report = || {
            rtcp::packets(packet)
                .all(|packet| packet.is_ok_and(|packet| !matches!(packet, rtcp::Packet::App(_))))
        };
        let channel = if socket.is_rtp() {
            0
        } else {
            [2, 1].into_iter().find(known).unwrap_or_else(|| if is_report() { 1 } else { 2 })
        };
        let (leg, offered, before) = (guard.leg, guard.offered[channel], guard.actual[channel]);
        // An address that another leg has offered is never taken from it.
        let moves = before != Some(from)
            && (may_move || before.is_none())
            && holder.is_none_or(|holder| holder == leg);
        if decrypted.is_none() && before != Some(from) && !moves {
            return Err(Counter::Stranger);
        }
        let source = decrypted.and_then(|_| Head::parse(packet).ok()).map(|head| head.ssrc);
        let source =
            source.filter(|ssrc| guard.protection.ssrc != Some(*ssrc) && !guard.sources.contains(ssrc));
        if moves || source.is_some() {
            let mut unheard = Vec::new();
            guards.change(leg, |guard| {
                guard.sources.extend(source);
                for other in (0..3).filter(|&other| {
                    moves && (other == 0) == (channel == 0) && guard.offered[other] == offered
                }) {
                    guard.actual[other] = Some(from);
                }
                if guard.actual[2].is_some() {
                    unheard = std::mem::take(&mut guard.unheard);
                }
            });
            if !unheard.is_empty() && from != offered {
                self.send(socket, &unheard, std::iter::once(offered));
            }
        }
        Ok(Admitted { from: offered, decrypted })
    }
}
