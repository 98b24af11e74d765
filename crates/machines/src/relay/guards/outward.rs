//! Sending to legs that may have guards.

use std::net::SocketAddr;
use std::ops::Range;

use talkburst_srtp::{Error, MAX_OVERHEAD, Sender};
use talkburst_wire::rtcp;

use super::Guards;
use crate::relay::{Counter, LinkId, Notice, Socket, Wire};
use crate::{SessionId, Time};

/// How many copies are made before they are sent, and how many octets they may take.
const BATCH: (usize, usize) = (256, 64 << 10);

/// Where copies wait to be sent.
#[derive(Debug)]
pub(super) struct Room {
    plain: Vec<SocketAddr>,
    sealed: Vec<(SocketAddr, Range<usize>)>,
    octets: Vec<u8>,
}

impl Default for Room {
    fn default() -> Self {
        Self {
            plain: Vec::with_capacity(BATCH.0),
            sealed: Vec::with_capacity(BATCH.0),
            octets: Vec::with_capacity(BATCH.1),
        }
    }
}

impl Room {
    fn flush(&mut self, socket: Socket, datagram: &[u8], wire: &mut impl Wire) {
        wire.send(socket, datagram, self.plain.drain(..));
        wire.send_each(socket, self.sealed.drain(..).map(|(to, range)| (to, &self.octets[range])));
        self.octets.clear();
    }
}

/// The wire as calls and exchanges see it.
pub(in crate::relay) struct Guarded<'a, W> {
    pub(in crate::relay) guards: &'a mut Guards,
    pub(in crate::relay) wire: &'a mut W,
    pub(in crate::relay) now: Time,
}

impl<W: Wire> Wire for Guarded<'_, W> {
    fn send(&mut self, socket: Socket, datagram: &[u8], to: impl Iterator<Item = SocketAddr>) {
        if !self.guards.watches(socket) {
            return self.wire.send(socket, datagram, to);
        }
        let Guards { slots, offered, rekeyed, room, .. } = &mut *self.guards;
        let is_floor_message =
            !socket.is_rtp() && matches!(rtcp::packets(datagram).next(), Some(Ok(rtcp::Packet::App(_))));
        for address in to {
            if room.plain.len() + room.sealed.len() >= BATCH.0
                || room.octets.len() + datagram.len() + MAX_OVERHEAD > BATCH.1
            {
                room.flush(socket, datagram, self.wire);
            }
            let Some(guard) =
                offered.get(&(socket, address)).and_then(|&slot| slots[slot as usize].as_deref_mut())
            else {
                room.plain.push(address);
                continue;
            };
            let actual =
                guard.actual[if socket.is_rtp() { 0 } else { 1 + usize::from(address == guard.offered[2]) }];
            if is_floor_message && actual.is_none() {
                datagram.clone_into(&mut guard.unheard);
            }
            let (to, start) = (actual.unwrap_or(address), room.octets.len());
            let Some(sender) = &mut guard.sender else {
                room.plain.push(to);
                continue;
            };
            let mut sealed = sender.seal(datagram, self.now.since_epoch(), &mut room.octets);
            if sealed == Err(Error::Exhausted) {
                *sender = Sender::new(sender.key().suite());
                rekeyed.push(guard.leg);
                sealed = sender.seal(datagram, self.now.since_epoch(), &mut room.octets);
            }
            match sealed {
                Ok(()) => room.sealed.push((to, start..room.octets.len())),
                Err(Error::Repeated) => self.wire.count(Counter::Late),
                Err(_) => self.wire.count(Counter::Malformed),
            }
        }
        room.flush(socket, datagram, self.wire);
    }

    fn serve(&mut self, session: SessionId) {
        self.wire.serve(session);
    }

    fn notify(&mut self, link: LinkId, session: SessionId, notice: Notice) {
        self.wire.notify(link, session, notice);
    }

    fn count(&mut self, counter: Counter) {
        self.wire.count(counter);
    }
}
