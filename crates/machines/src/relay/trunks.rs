//! PoC Media Traffic Optimisation at the Controlling Function (7.10): the listeners behind one Participating
//! Function share one copy of a stream, which goes to the leg of whoever has been there longest.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use rustc_hash::FxHashMap;
use talkburst_wire::PayloadType;

use super::Socket;
use super::fanout::{Fanout, Route};
use crate::ParticipantId;

#[derive(Debug, Default)]
pub(super) struct Trunks {
    listeners: BTreeMap<(u64, ParticipantId), (Socket, PayloadType, SocketAddr)>,
    trunk_of: FxHashMap<ParticipantId, u64>,
    /// The first listener of each trunk.
    carriers: Fanout<PayloadType>,
}

impl Trunks {
    pub(super) fn carriers(&self) -> impl Iterator<Item = &Route<PayloadType>> {
        self.carriers.routes()
    }

    pub(super) fn listeners(&self) -> impl Iterator<Item = ParticipantId> {
        self.listeners.keys().map(|key| key.1)
    }

    pub(super) fn add(&mut self, trunk: u64, id: ParticipantId, leg: (Socket, PayloadType, SocketAddr)) {
        self.trunk_of.insert(id, trunk);
        self.change(trunk, |trunks| _ = trunks.listeners.insert((trunk, id), leg));
    }

    pub(super) fn remove(&mut self, id: ParticipantId) {
        if let Some(trunk) = self.trunk_of.remove(&id) {
            self.change(trunk, |trunks| _ = trunks.listeners.remove(&(trunk, id)));
        }
    }

    fn change(&mut self, trunk: u64, change: impl FnOnce(&mut Self)) {
        let carrier = |trunks: &Self| {
            let first = trunks.listeners.range((trunk, ParticipantId(0))..).next();
            first.filter(|(key, _)| key.0 == trunk).map(|(key, &leg)| (key.1, leg))
        };
        carrier(self).into_iter().for_each(|(id, _)| self.carriers.remove(id));
        change(self);
        if let Some((id, (socket, payload_type, address))) = carrier(self) {
            self.carriers.add(id, socket, payload_type, address);
        }
    }
}
