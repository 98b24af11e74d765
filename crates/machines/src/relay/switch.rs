//! One relay worker's sessions and ports.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::call::{Call, Owner};
use super::ports::Ports;
use super::{Batch, Command, Failure, Notice, Reply, Socket};
use crate::{SessionId, Time};

/// How long a session keeps forwarding with no owner connected.
const ORPHAN_TIME: Duration = Duration::from_secs(60);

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
}

/// The world outside a [`Switch`].
pub trait Wire {
    /// Sends one datagram from `socket` to each address.
    fn send(&mut self, socket: Socket, datagram: &[u8], to: impl Iterator<Item = SocketAddr>);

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
    ports: Ports,
    calls: FxHashMap<SessionId, Call>,
    /// At most one entry for each session, no later than its true deadline. A packet only moves T1 later, so it
    /// leaves this alone.
    schedule: BTreeSet<(Time, SessionId)>,
}

impl Switch {
    /// A switch at `ip` with the ports `own`: whole pairs, the first even. `all` are the whole relay's.
    pub fn new(ip: IpAddr, own: Range<u32>, all: Range<u32>) -> Self {
        Self { ports: Ports::new(ip, own, all), calls: FxHashMap::default(), schedule: BTreeSet::new() }
    }

    /// How many sessions it holds.
    pub fn sessions(&self) -> usize {
        self.calls.len()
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
        let Some((key, call)) =
            self.ports.lookup(socket, from).and_then(|key| Some((key, self.calls.get_mut(&key.session)?)))
        else {
            return wire.count(Counter::Stranger);
        };
        let result = if socket.is_rtp() {
            call.handle_rtp(key, from, datagram, now, wire)
        } else {
            call.handle_control(key, from, datagram, wire)
        };
        match result {
            Ok(()) => reschedule(&mut self.schedule, call),
            Err(counter) => wire.count(counter),
        }
    }

    /// Carries out a batch that came over `link`.
    pub fn handle_batch(&mut self, link: LinkId, batch: Batch, now: Time, wire: &mut impl Wire) {
        let (session, call) = (batch.session, batch.call);
        let result = self.run(link, batch, now, wire);
        if call != 0 || result.is_err() {
            wire.notify(link, session, Notice::Done { call, result });
        }
    }

    fn run(&mut self, link: LinkId, batch: Batch, now: Time, wire: &mut impl Wire) -> Result<Reply, Failure> {
        let owner = Owner { link, session: batch.session };
        if matches!(batch.commands.first(), Some(Command::Open)) {
            self.calls.entry(batch.session).or_insert_with(|| Call::new(owner));
        }
        let call = self.calls.get_mut(&batch.session).ok_or(Failure::UnknownSession)?;
        if batch.epoch < call.epoch {
            return Err(Failure::StaleEpoch);
        }
        // Links are numbered as they connect, so a batch still queued from a dead link cannot claim the session back.
        if batch.epoch > call.epoch || link.0 > call.owner.link.0 {
            (call.epoch, call.owner, call.expires) = (batch.epoch, owner, None);
        } else if link != call.owner.link {
            return Err(Failure::UnknownSession);
        }

        let (mut reply, mut failure) = (Reply::default(), None);
        for command in batch.commands {
            match command {
                Command::Open => call.remove_all(&mut self.ports),
                Command::Close => {
                    self.close(batch.session);
                    return Ok(reply);
                }
                Command::Reserve(party) => match call.reserve(&party, &mut self.ports) {
                    Ok(ports) => reply.ports = ports,
                    Err(error) => failure = Some(error),
                },
                Command::Set(party) => failure = call.set(&party, &mut self.ports).err().or(failure),
                Command::Remove(id) => call.remove(id, &mut self.ports),
                Command::Gate(floor, command) => call.work_gate(floor, command, now, wire),
                Command::Send { floor, to, mbcp, tbcp } => call.send(floor, &to, [&mbcp, &tbcp], wire),
            }
        }
        reschedule(&mut self.schedule, call);
        failure.map_or(Ok(reply), Err)
    }

    /// An owner's connection is gone. Its sessions carry on for a while, for it or another owner to find.
    pub fn handle_link_down(&mut self, link: LinkId, now: Time) {
        for call in self.calls.values_mut().filter(|call| call.owner.link == link) {
            call.expires = Some(now + ORPHAN_TIME);
            reschedule(&mut self.schedule, call);
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        self.schedule.first().map(|entry| entry.0)
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Time, wire: &mut impl Wire) {
        while self.deadline().is_some_and(|deadline| deadline <= now)
            && let Some((_, session)) = self.schedule.pop_first()
        {
            let Some(call) = self.calls.get_mut(&session) else { continue };
            call.scheduled = None;
            if call.expires.is_some_and(|expires| expires <= now) {
                self.close(session);
            } else {
                call.handle_timeout(now, wire);
                reschedule(&mut self.schedule, call);
            }
        }
    }

    fn close(&mut self, session: SessionId) {
        if let Some(mut call) = self.calls.remove(&session) {
            call.remove_all(&mut self.ports);
            call.scheduled.map(|deadline| self.schedule.remove(&(deadline, session)));
        }
    }
}

fn reschedule(schedule: &mut BTreeSet<(Time, SessionId)>, call: &mut Call) {
    let session = call.owner.session;
    if let Some(deadline) =
        call.deadline().filter(|&deadline| call.scheduled.is_none_or(|queued| deadline < queued))
    {
        call.scheduled.replace(deadline).map(|queued| schedule.remove(&(queued, session)));
        schedule.insert((deadline, session));
    }
}
