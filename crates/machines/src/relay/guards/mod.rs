//! What stands between the network and a leg that has SRTP, or is behind a NAT.
//!
//! The rest of the relay knows such a leg by the addresses in its offer, and sees plain packets. Its guard decrypts and
//! encrypts, and swaps those addresses for the ones where the client really is.

mod inward;
mod outward;

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;

use rustc_hash::FxHashMap;
use talkburst_srtp::{Receiver, Sender};
use talkburst_wire::Ssrc;
use talkburst_wire::sdp::StreamId;

pub(super) use outward::Guarded;

use super::ports::{Claim, LegKey, Ports};
use super::{Keys, Protection, Socket};
use crate::{Pace, ParticipantId, SessionId};

/// How many of a leg's latest sources it can be found by, besides the one in its offer.
const MAX_SOURCES: usize = 3;

/// Which of a leg's addresses: RTP, RTCP or MBCP.
type Channel = usize;
/// A guard's place in [`Guards::slots`].
type Slot = u32;

#[derive(Debug, Default)]
pub(super) struct Guards {
    slots: Vec<Option<Box<Guard>>>,
    vacant: Vec<Slot>,
    by_leg: FxHashMap<LegKey, Slot>,
    // Clients choose the keys of these three, so they keep the keyed default hash.
    offered: HashMap<(Socket, SocketAddr), Slot>,
    /// Only where that is not the offered address.
    found: HashMap<(Socket, SocketAddr), Slot>,
    by_source: HashMap<(Socket, Ssrc), Vec<Slot>>,
    /// Those with a key and no known source, by RTP socket. A stranger's packet is tried on them in turn.
    nameless: BTreeSet<(u16, Slot)>,
    next_nameless: Slot,
    trials: Pace,
    /// How many there are on each pair of sockets. A pair without any costs nothing.
    counts: Vec<u32>,
    /// Legs whose keys were used up, and have been replaced.
    pub(super) rekeyed: Vec<LegKey>,
    room: outward::Room,
}

#[derive(Debug)]
struct Guard {
    sender: Option<Sender>,
    /// Where each channel has been heard from.
    actual: [Option<SocketAddr>; 3],
    offered: [SocketAddr; 3],
    leg: LegKey,
    socket: Socket,
    protection: Protection,
    receiver: Option<Receiver>,
    sources: Vec<Ssrc>,
    /// The latest floor message that was sent before the client had been heard, and so perhaps into the void.
    unheard: Vec<u8>,
}

impl Guard {
    fn socket(&self, channel: Channel) -> Socket {
        if channel == 0 { self.socket } else { self.socket.control() }
    }
}

impl Guards {
    fn get(&mut self, slot: Slot) -> Option<&mut Guard> {
        self.slots.get_mut(slot as usize)?.as_deref_mut()
    }

    pub(super) fn watches(&self, socket: Socket) -> bool {
        self.counts.get(usize::from(socket.0 / 2)).is_some_and(|&count| count > 0)
    }

    /// Brings the guards of a participant's legs into line. Returns whether any is new, or has a new key.
    pub(super) fn set<'a>(
        &mut self,
        claims: impl Iterator<Item = &'a Claim>,
        protections: &[Protection],
    ) -> bool {
        let mut is_new = false;
        for claim in claims {
            let old = self.remove(claim.key);
            let Some(&protection) =
                protections.iter().find(|protection| protection.stream == claim.key.stream)
            else {
                continue;
            };
            is_new |= old.is_none();
            let mut guard = old.unwrap_or_else(|| {
                let (sender, actual, receiver, sources, unheard) = Default::default();
                Box::new(Guard {
                    sender,
                    actual,
                    offered: claim.remotes,
                    leg: claim.key,
                    socket: claim.rtp,
                    protection,
                    receiver,
                    sources,
                    unheard,
                })
            });
            if (guard.offered, guard.socket, guard.protection) != (claim.remotes, claim.rtp, protection) {
                // Only the offered addresses, or the lack of a key, give reason to doubt where a client is.
                if guard.offered != claim.remotes || guard.socket != claim.rtp || protection.key.is_none() {
                    guard.actual = [None; _];
                }
                (guard.offered, guard.socket, guard.protection) = (claim.remotes, claim.rtp, protection);
            }
            if guard.receiver.as_ref().map(Receiver::key) != protection.key {
                guard.receiver = protection.key.map(Receiver::new);
            }
            let suite = protection.key.map(|key| key.suite());
            if guard.sender.as_ref().map(|sender| sender.key().suite()) != suite {
                (guard.sender, is_new) = (suite.map(Sender::new), true);
            }
            self.insert(guard);
        }
        is_new
    }

    /// Drops the guards of the legs that are gone.
    pub(super) fn follow(&mut self, ports: &mut Ports) {
        if !ports.released.is_empty() {
            std::mem::take(&mut ports.released).into_iter().for_each(|leg| drop(self.remove(leg)));
        }
    }

    pub(super) fn keys(&self, session: SessionId, participant: ParticipantId) -> Keys {
        let key = |stream| {
            let slot = *self.by_leg.get(&LegKey { session, participant, stream })?;
            Some((stream, self.slots[slot as usize].as_ref()?.sender.as_ref()?.key()))
        };
        StreamId::all().filter_map(key).collect()
    }

    fn insert(&mut self, guard: Box<Guard>) {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as Slot - 1
        });
        self.by_leg.insert(guard.leg, slot);
        for (channel, (&offered, actual)) in guard.offered.iter().zip(guard.actual).enumerate() {
            self.offered.insert((guard.socket(channel), offered), slot);
            self.found.extend(
                actual
                    .filter(|&actual| actual != offered)
                    .map(|actual| ((guard.socket(channel), actual), slot)),
            );
        }
        for &ssrc in guard.protection.ssrc.iter().chain(&guard.sources) {
            self.by_source.entry((guard.socket, ssrc)).or_default().push(slot);
        }
        if guard.receiver.is_some() && guard.protection.ssrc.is_none() && guard.sources.is_empty() {
            self.nameless.insert((guard.socket.0, slot));
        }
        let pair = usize::from(guard.socket.0 / 2);
        self.counts.resize(self.counts.len().max(pair + 1), 0);
        self.counts[pair] += 1;
        self.slots[slot as usize] = Some(guard);
    }

    fn remove(&mut self, leg: LegKey) -> Option<Box<Guard>> {
        let slot = self.by_leg.remove(&leg)?;
        let guard = self.slots[slot as usize].take()?;
        for (channel, (&offered, actual)) in guard.offered.iter().zip(guard.actual).enumerate() {
            for (table, address) in
                [(&mut self.offered, offered), (&mut self.found, actual.unwrap_or(offered))]
            {
                if table.get(&(guard.socket(channel), address)) == Some(&slot) {
                    table.remove(&(guard.socket(channel), address));
                }
            }
        }
        for &ssrc in guard.protection.ssrc.iter().chain(&guard.sources) {
            let slots = self.by_source.entry((guard.socket, ssrc)).or_default();
            slots.retain(|&other| other != slot);
            if slots.is_empty() {
                self.by_source.remove(&(guard.socket, ssrc));
            }
        }
        self.nameless.remove(&(guard.socket.0, slot));
        self.counts[usize::from(guard.socket.0 / 2)] -= 1;
        self.vacant.push(slot);
        Some(guard)
    }

    /// Changes what a guard is found by. It keeps its slot, which is the last to have been vacated.
    fn change(&mut self, leg: LegKey, change: impl FnOnce(&mut Guard)) {
        if let Some(mut guard) = self.remove(leg) {
            change(&mut guard);
            guard.sources.drain(..guard.sources.len().saturating_sub(MAX_SOURCES));
            self.insert(guard);
        }
    }
}
