//! What arrives for an uplink before its Controlling Function's answer does: the greeting Idle or Taken, and perhaps a
//! call's first words.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use talkburst_wire::sdp::StreamId;

use super::Exchange;
use super::media::Receivers;
use crate::relay::ports::Ports;
use crate::relay::{Counter, Socket, Wire};
use crate::{ParticipantId, Time};

/// How many datagrams of each kind wait, and for how long.
const MAX_WAITING: (usize, Duration) = (2048, Duration::from_secs(2));

#[derive(Debug, Default)]
pub(super) struct Early {
    expected: FxHashMap<ParticipantId, Expected>,
    /// Each with the socket that it came to, and its source.
    strangers: VecDeque<Waiting<(Socket, SocketAddr)>>,
    /// Media that came over another's uplink, each with its bundle, stream and codec.
    bundled: VecDeque<Waiting<(u64, StreamId, u64)>>,
    /// The lines that this batch has put into a bundle, and since when each was expected.
    arrivals: Vec<(ParticipantId, u64, Time)>,
}

#[derive(Debug)]
struct Expected {
    ports: Vec<u16>,
    topic: u64,
    since: Time,
}

#[derive(Debug)]
struct Waiting<T> {
    arrived: Time,
    what: T,
    datagram: Vec<u8>,
}

/// Returns whether there was room.
fn push<T>(queue: &mut VecDeque<Waiting<T>>, what: T, datagram: &[u8], now: Time) -> bool {
    while queue.pop_front_if(|waiting| now.since(waiting.arrived) >= MAX_WAITING.1).is_some() {}
    let has_room = queue.len() < MAX_WAITING.0;
    queue.extend(has_room.then(|| Waiting { arrived: now, what, datagram: datagram.to_vec() }));
    has_room
}

impl Early {
    pub(super) fn expect(&mut self, id: ParticipantId, ports: Vec<u16>, topic: u64, since: Time) {
        self.expected.insert(id, Expected { ports, topic, since });
    }

    /// An uplink is expected no longer. It may have brought a line into a bundle.
    pub(super) fn settle(&mut self, id: ParticipantId, joined: Option<(ParticipantId, u64)>) {
        let arrival = self.expected.remove(&id).zip(joined);
        self.arrivals.extend(arrival.map(|(expected, (line, bundle))| (line, bundle, expected.since)));
    }

    pub(super) fn keep_media(&mut self, topic: u64, what: (u64, StreamId, u64), datagram: &[u8], now: Time) {
        if self.expected.values().any(|expected| expected.topic == topic) {
            push(&mut self.bundled, what, datagram, now);
        }
    }
}

impl Exchange {
    /// Returns whether a stranger's datagram was kept for an uplink that is expected.
    pub(in crate::relay) fn keep(
        &mut self,
        port: u16,
        route: (Socket, SocketAddr),
        datagram: &[u8],
        now: Time,
    ) -> bool {
        let is_expected = self.early.expected.values().any(|expected| expected.ports.contains(&(port & !1)));
        is_expected && push(&mut self.early.strangers, route, datagram, now)
    }

    /// Passes on what has waited. It runs after the batch, so Connect goes first; then Taken, and then the media.
    pub(in crate::relay) fn admit_early(&mut self, ports: &Ports, now: Time, wire: &mut impl Wire) {
        let is_fresh = |arrived: Time| now.since(arrived) < MAX_WAITING.1;
        let (mut media, mut bundled) = (Vec::new(), std::mem::take(&mut self.early.bundled));
        for mut waiting in std::mem::take(&mut self.early.strangers) {
            let (socket, from) = waiting.what;
            let key = ports.lookup(socket, from);
            match key.filter(|key| {
                key.session == self.owner.session && self.uplinks.contains_key(&key.participant)
            }) {
                _ if !is_fresh(waiting.arrived) => wire.count(Counter::Stranger),
                Some(key) if socket.is_rtp() => media.push((key, waiting.datagram)),
                Some(key) => self
                    .handle_datagram(key, waiting.what, &mut waiting.datagram, now, wire)
                    .unwrap_or_else(|counter| wire.count(counter)),
                None if self.early.expected.is_empty() => wire.count(Counter::Stranger),
                None => self.early.strangers.push_back(waiting),
            }
        }
        for (line, bundle, since) in std::mem::take(&mut self.early.arrivals) {
            let is_its = |waiting: &&mut Waiting<(u64, _, _)>| {
                waiting.what.0 == bundle && waiting.arrived >= since && is_fresh(waiting.arrived)
            };
            for Waiting { what: (_, stream, codec), datagram, .. } in bundled.iter_mut().filter(is_its) {
                self.deliver(Receivers::Line(line), (*stream, *codec), datagram, now, wire);
            }
        }
        if !self.early.expected.is_empty() {
            self.early.bundled = bundled;
        }
        for (key, mut datagram) in media {
            self.media_to_clients(key, &mut datagram, now, wire)
                .unwrap_or_else(|counter| wire.count(counter));
        }
    }
}
