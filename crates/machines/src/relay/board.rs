//! The calls and exchanges of a [`Switch`](super::Switch), behind its guards: plain packets and offered addresses.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::call::{Call, Owner};
use super::exchange::Exchange;
use super::guards::Guarded;
use super::load::{Load, Verdict};
use super::ports::{LegKey, Ports};
use super::{
    Batch, BridgeCommand, Command, Counter, Failure, GateCommand, LinkId, Reply, Report, Socket, Wire,
};
use crate::{QoeProfile, SessionId, Time};

/// How long a session keeps forwarding with no owner connected.
const ORPHAN_TIME: Duration = Duration::from_secs(60);
/// How many closed sessions are remembered.
const MAX_CLOSED: usize = 1 << 14;

#[derive(Debug)]
pub(super) struct Board {
    pub(super) ports: Ports,
    /// The epoch that each of the latest sessions was closed in, so that an earlier owner cannot open it again.
    closed: (FxHashMap<SessionId, u64>, VecDeque<SessionId>),
    /// Boxed, since the table keeps room for up to four times as many.
    pub(super) calls: FxHashMap<SessionId, Box<Call>>,
    /// One for each Participating Function, so there are few.
    exchanges: Vec<Exchange>,
    /// At most one entry for each session, no later than its true deadline. A packet only moves T1 later, so it
    /// leaves this alone.
    schedule: BTreeSet<(Time, SessionId)>,
    pub(super) load: Load,
}

impl Board {
    pub(super) fn new(ports: Ports) -> Self {
        let (calls, closed, exchanges, schedule, load) = Default::default();
        Self { ports, closed, calls, exchanges, schedule, load }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let exchanges = self.exchanges.iter().filter_map(Exchange::deadline);
        exchanges.chain(self.schedule.first().map(|entry| entry.0)).chain(self.load.deadline()).min()
    }

    /// Drops the guards of legs that are gone, and tells owners of new keys.
    pub(super) fn settle(&mut self, wire: &mut Guarded<'_, impl Wire>) {
        wire.guards.follow(&mut self.ports);
        while let Some(LegKey { session, participant, .. }) = wire.guards.rekeyed.pop() {
            let exchange =
                self.exchanges.iter().map(|exchange| exchange.owner).find(|owner| owner.session == session);
            if let Some(owner) = self.calls.get(&session).map(|call| call.owner).or(exchange) {
                owner.report(wire, Report::Rekeyed(participant, wire.guards.keys(session, participant)));
            }
        }
    }

    pub(super) fn handle_datagram(
        &mut self,
        socket: Socket,
        from: SocketAddr,
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) {
        let (key, is_allowed) = self.ports.admit(socket, from, now).unzip();
        key.into_iter().for_each(|key| wire.serve(key.session));
        if is_allowed == Some(false) {
            return wire.count(Counter::Flood);
        }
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
        (owner, epoch): (Owner, u64),
        commands: Vec<Command>,
        now: Time,
        wire: &mut Guarded<'_, impl Wire>,
    ) -> Result<Reply, Failure> {
        let opens = commands.first() == Some(&Command::Bridge(BridgeCommand::Open));
        if opens && self.exchanges.iter().all(|exchange| exchange.owner.session != owner.session) {
            self.exchanges.push(Exchange::new(owner));
        }
        let exchange = self
            .exchanges
            .iter_mut()
            .find(|exchange| exchange.owner.session == owner.session)
            .ok_or(Failure::UnknownSession)?;
        if epoch < exchange.epoch {
            return Err(Failure::StaleEpoch);
        } else if opens && (epoch, owner.link.0) >= (exchange.epoch, exchange.owner.link.0) {
            (exchange.epoch, exchange.owner, exchange.expires) = (epoch, owner, None);
        } else if owner.link != exchange.owner.link {
            return Err(Failure::UnknownSession);
        }
        let (mut reply, mut outcome) = (Reply::default(), Ok(()));
        for command in commands {
            if let Command::Bridge(command) = command {
                outcome = outcome.and(exchange.run(command, &mut reply, &mut self.ports, now, wire));
                wire.guards.follow(&mut self.ports);
            }
        }
        exchange.admit_early(&self.ports, now, wire);
        outcome.map(|()| reply)
    }

    pub(super) fn run(
        &mut self,
        link: LinkId,
        batch: Batch,
        now: Time,
        wire: &mut Guarded<'_, impl Wire>,
    ) -> Result<Reply, Failure> {
        let owner = Owner { link, session: batch.session };
        wire.serve(batch.session);
        let is_exchange = self.exchanges.iter().any(|exchange| exchange.owner.session == batch.session);
        if is_exchange || matches!(batch.commands.first(), Some(Command::Bridge(_))) {
            return self.run_bridge((owner, batch.epoch), batch.commands, now, wire);
        }
        if self.closed.0.get(&batch.session).is_some_and(|&epoch| batch.epoch < epoch) {
            return Err(Failure::StaleEpoch);
        }
        let opens = matches!(batch.commands.first(), Some(Command::Open { .. }));
        if opens {
            self.calls.entry(batch.session).or_insert_with(|| Call::new(owner).into());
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
                    let (epochs, order) = &mut self.closed;
                    order
                        .extend(epochs.insert(batch.session, batch.epoch).is_none().then_some(batch.session));
                    order
                        .drain(..order.len().saturating_sub(MAX_CLOSED))
                        .for_each(|oldest| _ = epochs.remove(&oldest));
                    return Ok(reply);
                }
                Command::Reserve(party) => match call.reserve(&party, &mut self.ports) {
                    Ok(ports) => reply.ports.extend(ports),
                    Err(error) => failure = Some(error),
                },
                Command::Set(party) => {
                    // Whoever has reserved is about to ask for the keys.
                    let will_ask = call.has_reserved(party.id);
                    failure = call.set(&party, &mut self.ports, now).err().or(failure);
                    if wire.guards.set(call.claims(party.id), &party.protections) && !will_ask {
                        owner.report(
                            wire,
                            Report::Rekeyed(party.id, wire.guards.keys(batch.session, party.id)),
                        );
                    }
                }
                Command::Keys(id) => reply.keys = wire.guards.keys(batch.session, id),
                Command::Remove(id) => call.forget(id, &mut self.ports),
                Command::Measure => (reply.quality, reply.bursts) = (call.quality(), call.bursts()),
                Command::Gate(floor, command @ GateCommand::Open { .. }) => {
                    // A burst can start without a Request that the relay has seen, as from the queue.
                    let on_air = call.is_on_air();
                    call.work_gate(floor, command, now, wire);
                    if opens {
                        call.resume(floor);
                    }
                    call.shed = false;
                    if self.load.refuses(call.profile(), on_air) {
                        call.start_shedding(wire);
                    }
                }
                Command::Gate(floor, command) => call.work_gate(floor, command, now, wire),
                Command::Send { floor, to, mbcp, tbcp } => call.send(floor, &to, [&mbcp, &tbcp], wire),
                Command::Bridge(_) => failure = Some(Failure::UnknownSession),
            }
            // A rebuild takes every leg away, and its guard must still be there when it is set again.
            if !opens {
                wire.guards.follow(&mut self.ports);
            }
        }
        call.admit_early(now, wire);
        reschedule(&mut self.schedule, call);
        failure.map_or(Ok(reply), Err)
    }

    pub(super) fn handle_link_down(&mut self, link: LinkId, now: Time) {
        for call in self.calls.values_mut().filter(|call| call.owner.link == link) {
            call.expires = Some(now + ORPHAN_TIME);
            reschedule(&mut self.schedule, call);
        }
        for exchange in self.exchanges.iter_mut().filter(|exchange| exchange.owner.link == link) {
            exchange.expires = Some(now + ORPHAN_TIME);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Time, wire: &mut impl Wire) {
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
                wire.serve(session);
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
