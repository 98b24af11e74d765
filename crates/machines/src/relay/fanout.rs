//! The receivers of one stream or floor, grouped so that each group takes one system call.

use std::net::SocketAddr;

use rustc_hash::FxHashMap;

use super::Socket;
use crate::ParticipantId;

/// `V` is what makes one group's datagram differ from another's.
#[derive(Debug)]
pub(super) struct Fanout<V> {
    routes: Vec<Route<V>>,
    /// Each receiver's route, and its place there.
    places: FxHashMap<ParticipantId, (u32, u32)>,
}

#[derive(Debug)]
pub(super) struct Route<V> {
    pub(super) socket: Socket,
    pub(super) variant: V,
    pub(super) targets: Vec<(ParticipantId, SocketAddr)>,
}

impl<V> Default for Fanout<V> {
    fn default() -> Self {
        Self { routes: Vec::new(), places: FxHashMap::default() }
    }
}

impl<V: Copy + PartialEq> Fanout<V> {
    pub(super) fn routes(&self) -> impl Iterator<Item = &Route<V>> {
        self.routes.iter().filter(|route| !route.targets.is_empty())
    }

    pub(super) fn find(&self, id: ParticipantId) -> Option<(&Route<V>, SocketAddr)> {
        let &(route, place) = self.places.get(&id)?;
        let route = &self.routes[route as usize];
        Some((route, route.targets[place as usize].1))
    }

    pub(super) fn add(&mut self, id: ParticipantId, socket: Socket, variant: V, address: SocketAddr) {
        self.remove(id);
        let existing =
            self.routes.iter().position(|route| route.socket == socket && route.variant == variant);
        let index = existing.unwrap_or_else(|| {
            self.routes.push(Route { socket, variant, targets: Vec::new() });
            self.routes.len() - 1
        });
        let targets = &mut self.routes[index].targets;
        self.places.insert(id, (index as u32, targets.len() as u32));
        targets.push((id, address));
    }

    pub(super) fn remove(&mut self, id: ParticipantId) {
        let Some((route, place)) = self.places.remove(&id) else { return };
        let targets = &mut self.routes[route as usize].targets;
        targets.swap_remove(place as usize);
        if let Some(&(moved, _)) = targets.get(place as usize) {
            self.places.insert(moved, (route, place));
        }
    }
}
