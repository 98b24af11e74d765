//! One relay worker's sessions and ports.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::call::{Call, Owner};
use super::exchange::Exchange;
use super::load::{Load, Verdict};
use super::ports::{LegKey, Ports};
use super::{Batch, BridgeCommand, Command, Failure, GateCommand, Notice, Reply, Socket};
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
    /// Its session, or its listener, is being shed.
    Congestion,
    /// Its listener hears another session.
    Unselected,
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
    /// One for each Participating Function, so there are few.
    exchanges: Vec<Exchange>,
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
            exchanges: Vec::new(),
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
        let key = self.ports.lookup(socket, from);
        let Some((key, call)) = key.and_then(|key| Some((key, self.calls.get_mut(&key.session)?))) else {
            return self
                .bridge(key, (socket, from), datagram, now, wire)
                .unwrap_or_else(|counter| wire.count(counter));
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

    /// Takes a datagram that is no call's.
    fn bridge(
        &mut self,
        key: Option<LegKey>,
        route: (Socket, SocketAddr),
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let mut exchanges = self.exchanges.iter_mut();
        let Some(key) = key else {
            let port = self.ports.port(route.0);
            let kept = exchanges.map(|exchange| exchange.keep(port, route, datagram, now)).max();
            return if kept == Some(true) { Ok(()) } else { Err(Counter::Stranger) };
        };
        let exchange =
            exchanges.find(|exchange| exchange.owner.session == key.session).ok_or(Counter::Stranger)?;
        let result = exchange.handle_datagram(key, route, datagram, now, wire);
        self.load.add(std::mem::take(&mut exchange.forwarded), now);
        result
    }

    fn run_bridge(
        &mut self,
        owner: Owner,
        commands: Vec<Command>,
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<Reply, Failure> {
        let opens = commands.first() == Some(&Command::Bridge(BridgeCommand::Open));
        if opens && self.exchanges.iter().all(|exchange| exchange.owner.session != owner.session) {
            self.exchanges.push(Exchange::new(owner));
        }
        let is_its = |exchange: &&mut Exchange| {
            exchange.owner.session == owner.session
                && (exchange.owner.link == owner.link || (opens && exchange.owner.link.0 < owner.link.0))
        };
        let exchange = self.exchanges.iter_mut().find(is_its).ok_or(Failure::UnknownSession)?;
        exchange.owner = owner;
        let (mut reply, mut outcome) = (Reply::default(), Ok(()));
        for command in commands {
            if let Command::Bridge(command) = command {
                outcome = outcome.and(exchange.run(command, &mut reply, &mut self.ports, now, wire));
            }
        }
        exchange.admit_early(&self.ports, now, wire);
        outcome.map(|()| reply)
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
        let is_exchange = self.exchanges.iter().any(|exchange| exchange.owner.session == batch.session);
        if is_exchange || matches!(batch.commands.first(), Some(Command::Bridge(_))) {
            return self.run_bridge(owner, batch.commands, now, wire);
        }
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
                Command::Bridge(_) => failure = Some(Failure::UnknownSession),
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
        for exchange in self.exchanges.iter_mut().filter(|exchange| exchange.owner.link == link) {
            exchange.expires = Some(now + ORPHAN_TIME);
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn deadline(&self) -> Option<Time> {
        let exchanges = self.exchanges.iter().filter_map(Exchange::deadline);
        exchanges.chain(self.schedule.first().map(|entry| entry.0)).chain(self.load.deadline()).min()
    }

    /// Fires the timers that are due.
    pub fn handle_timeout(&mut self, now: Time, wire: &mut impl Wire) {
        match self.load.review(now) {
            Some(Verdict::Overloaded { excess, up_to }) => self.shed(excess, up_to, wire),
            Some(Verdict::Recovered) => {
                self.calls.values_mut().for_each(|call| call.shed = false);
                self.exchanges.iter_mut().flat_map(Exchange::take_load).for_each(|(.., shed)| *shed = false);
            }
            None => {}
        }
        self.exchanges.retain_mut(|exchange| exchange.handle_timeout(&mut self.ports, now));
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
        enum Busy<'a> {
            Call(&'a mut Call),
            /// One listener behind a Participating Function (7.7.2).
            Listener(&'a mut bool),
        }
        let mut calls: Vec<_> = self.calls.values_mut().collect();
        calls.sort_by_key(|call| call.owner.session);
        let calls = calls.into_iter().map(|call| {
            let sent = call.forwarded.0 - std::mem::replace(&mut call.forwarded.1, call.forwarded.0);
            (call.profile(), sent, Busy::Call(call))
        });
        let listeners = self.exchanges.iter_mut().flat_map(Exchange::take_load);
        let all = calls.chain(listeners.map(|(profile, sent, shed)| (profile, sent, Busy::Listener(shed))));
        let mut busy: Vec<_> = all.filter(|&(profile, sent, _)| sent > 0 && Some(profile) <= up_to).collect();
        busy.sort_by_key(|&(profile, sent, _)| (profile, std::cmp::Reverse(sent)));
        for (profile, sent, load) in busy {
            if excess == 0 {
                return;
            }
            excess = excess.saturating_sub(sent);
            self.load.note_shed(profile);
            match load {
                Busy::Call(call) => call.start_shedding(wire),
                Busy::Listener(shed) => *shed = true,
            }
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
