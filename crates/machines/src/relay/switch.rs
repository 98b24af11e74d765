//! One relay worker's sessions and ports.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::call::{Call, Owner};
use super::load::{Load, Verdict};
use super::ports::Ports;
use super::{Batch, Command, Failure, GateCommand, Notice, Reply, Socket};
use crate::{QoeProfile, SessionId, Time};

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
    /// Its burst is buffered, and there is no more room.
    BufferFull,
    /// Its session is being shed.
    Congestion,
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
    load: Load,
}

impl Switch {
    /// A switch at `ip` with the ports `own`: whole pairs, the first even. `all` are the whole relay's.
    pub fn new(ip: IpAddr, own: Range<u32>, all: Range<u32>) -> Self {
        Self {
            ports: Ports::new(ip, own, all),
            calls: FxHashMap::default(),
            schedule: BTreeSet::new(),
            load: Load::default(),
        }
    }

    /// Takes more than this many copies of RTP a second to be congestion.
    pub fn limit_rate(&mut self, packets_per_second: u64) {
        self.load.limit(packets_per_second);
    }

    /// Notes that the driver cannot keep up. If that lasts, it is congestion.
    pub fn note_overrun(&mut self) {
        self.load.note_overrun();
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
        let before = call.forwarded.0;
        let result = if socket.is_rtp() {
            call.handle_rtp(key, from, datagram, now, wire)
        } else {
            let congested = self.load.refuses(call.profile(), call.is_on_air());
            call.handle_control(key, from, datagram, congested, now, wire)
        };
        self.load.add(call.forwarded.0 - before, now);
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
        if matches!(batch.commands.first(), Some(Command::Open { .. })) {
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
                Command::Open { ssrc, qoe } => call.open(ssrc, qoe, &mut self.ports),
                Command::Close => {
                    self.close(batch.session);
                    return Ok(reply);
                }
                Command::Reserve(party) => match call.reserve(&party, &mut self.ports) {
                    Ok(ports) => reply.ports = ports,
                    Err(error) => failure = Some(error),
                },
                Command::Set(party) => failure = call.set(&party, &mut self.ports, now).err().or(failure),
                Command::Remove(id) => call.forget(id, &mut self.ports),
                Command::Measure => reply.quality = call.quality(),
                Command::Gate(floor, command @ GateCommand::Open { .. }) => {
                    // A burst can start without a Request that the relay has seen, as from the queue.
                    let on_air = call.is_on_air();
                    call.work_gate(floor, command, now, wire);
                    call.shed = false;
                    if self.load.refuses(call.profile(), on_air) {
                        call.start_shedding(wire);
                    }
                }
                Command::Gate(floor, command) => call.work_gate(floor, command, now, wire),
                Command::Send { floor, to, mbcp, tbcp } => call.send(floor, &to, [&mbcp, &tbcp], wire),
            }
        }
        call.admit_early(now, wire);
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
        self.schedule.first().map(|entry| entry.0).into_iter().chain(self.load.deadline()).min()
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Time, wire: &mut impl Wire) {
        match self.load.review(now) {
            Some(Verdict::Overloaded { excess, up_to }) => self.shed(excess, up_to, wire),
            Some(Verdict::Recovered) => self.calls.values_mut().for_each(|call| call.shed = false),
            None => {}
        }
        while self.schedule.first().is_some_and(|entry| entry.0 <= now)
            && let Some((_, session)) = self.schedule.pop_first()
        {
            let Some(call) = self.calls.get_mut(&session) else { continue };
            call.scheduled = None;
            if call.expires.is_some_and(|expires| expires <= now) {
                self.close(session);
            } else {
                let before = call.forwarded.0;
                call.handle_timeout(now, wire);
                self.load.add(call.forwarded.0 - before, now);
                reschedule(&mut self.schedule, call);
            }
        }
    }

    /// Sheds the lowest profiles first, and in each the heaviest sessions, so that as few calls as possible are cut.
    fn shed(&mut self, mut excess: u64, up_to: Option<QoeProfile>, wire: &mut impl Wire) {
        let mut busy = Vec::new();
        for call in self.calls.values_mut() {
            let sent = call.forwarded.0 - std::mem::replace(&mut call.forwarded.1, call.forwarded.0);
            if sent > 0 && Some(call.profile()) <= up_to {
                busy.push((sent, call));
            }
        }
        busy.sort_by_key(|(sent, call)| (call.profile(), std::cmp::Reverse(*sent), call.owner.session));
        for (sent, call) in busy {
            if excess == 0 {
                return;
            }
            excess = excess.saturating_sub(sent);
            self.load.note_shed(call.profile());
            call.start_shedding(wire);
        }
        // Lower profiles must not start bursts while a higher one is overloaded.
        up_to.filter(|_| excess > 0).into_iter().for_each(|profile| self.load.note_shed(profile));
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
