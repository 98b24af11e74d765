//! One relay worker's sessions and ports.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::board::Board;
use super::guards::{Guarded, Guards};
use super::ports::Ports;
use super::{Batch, LegRates, MAX_DATAGRAM, Notice, Socket};
use crate::{SessionId, Time};

/// One connection from an owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId(pub u64);

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Its source is not a leg's address.
    Stranger,
    /// It is not what its port carries.
    Malformed,
    /// Its payload type is not the negotiated one.
    PayloadType,
    /// Its sender does not hold the floor.
    Unpermitted,
    /// Its burst is over.
    Late,
    /// Its burst is buffered, and there is no more room.
    BufferFull,
    /// Its session, or its listener, is being shed.
    Congestion,
    /// Its listener hears another session.
    Unselected,
    /// It is not authentic, or has come before.
    Forged,
    /// Its leg sends more than it may.
    Flood,
}

/// The world outside a [`Switch`].
pub trait Wire {
    /// Sends one datagram from `socket` to each address.
    fn send(&mut self, socket: Socket, datagram: &[u8], to: impl Iterator<Item = SocketAddr>);

    /// Sends each address a datagram of its own.
    fn send_each<'a>(&mut self, socket: Socket, datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>) {
        datagrams.for_each(|(to, datagram)| self.send(socket, datagram, std::iter::once(to)));
    }

    /// Says whose the datagrams are that are sent from now on. Only those of one session need keep their order.
    fn serve(&mut self, _session: SessionId) {}

    /// Tells a session's owner something.
    fn notify(&mut self, link: LinkId, session: SessionId, notice: Notice);

    /// Counts a dropped datagram.
    fn count(&mut self, counter: Counter);
}

/// Forwards the packets of many sessions over one range of ports.
///
/// Feed it datagrams and batches, and call [`handle_timeout`](Self::handle_timeout) at
/// [`deadline`](Self::deadline). Its outputs go straight to the [`Wire`]. Feed waiting datagrams before waiting
/// batches, so that a Release does not cut off media that arrived before it on another socket.
#[derive(Debug)]
pub struct Switch {
    board: Board,
    guards: Guards,
    /// Room for a decrypted datagram.
    plain: Box<[u8]>,
}

impl Switch {
    /// A switch at `ip` with the ports `own`: whole pairs, the first even. `all` are the whole relay's.
    pub fn new(ip: IpAddr, own: Range<u32>, all: Range<u32>) -> Self {
        Self {
            board: Board::new(Ports::new(ip, own, all)),
            guards: Guards::default(),
            plain: vec![0; MAX_DATAGRAM].into(),
        }
    }

    /// Takes more than this many copies of RTP a second to be congestion.
    pub fn limit_rate(&mut self, packets_per_second: u64) {
        self.board.load.limit(packets_per_second);
    }

    /// Drops what a leg sends beyond these.
    pub fn limit_legs(&mut self, rates: LegRates) {
        self.board.ports.rates = rates;
    }

    /// Notes that the driver cannot keep up. If that lasts, it is congestion.
    pub fn note_overrun(&mut self) {
        self.board.load.note_overrun();
    }

    /// How many sessions it holds.
    pub fn sessions(&self) -> usize {
        self.board.calls.len()
    }

    /// About how many legs they have.
    pub fn legs(&self) -> usize {
        self.board.ports.routes() / 2
    }

    /// Takes a datagram from the network. It may be changed in place.
    pub fn handle_datagram(
        &mut self,
        socket: Socket,
        from: SocketAddr,
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) {
        let wire = &mut Guarded { guards: &mut self.guards, wire, now };
        if !wire.guards.watches(socket) {
            self.board.handle_datagram(socket, from, datagram, now, wire);
        } else {
            match wire.admit(&self.board.ports, (socket, from), datagram, &mut self.plain) {
                Ok(admitted) => {
                    let datagram = admitted.decrypted.map_or(datagram, |length| &mut self.plain[..length]);
                    self.board.handle_datagram(socket, admitted.from, datagram, now, wire);
                }
                Err(counter) => wire.count(counter),
            }
        }
        self.board.settle(wire);
    }

    /// Carries out a batch that came over `link`.
    pub fn handle_batch(&mut self, link: LinkId, batch: Batch, now: Time, wire: &mut impl Wire) {
        let (session, call, wire) =
            (batch.session, batch.call, &mut Guarded { guards: &mut self.guards, wire, now });
        let result = self.board.run(link, batch, now, wire);
        self.board.settle(wire);
        if call != 0 || result.is_err() {
            wire.notify(link, session, Notice::Done { call, result });
        }
    }

    /// An owner's connection is gone. Its sessions carry on for a while, for it or another owner to find.
    pub fn handle_link_down(&mut self, link: LinkId, now: Time) {
        self.board.handle_link_down(link, now);
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        self.board.deadline()
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Time, wire: &mut impl Wire) {
        let wire = &mut Guarded { guards: &mut self.guards, wire, now };
        self.board.handle_timeout(now, wire);
        self.board.settle(wire);
    }
}
