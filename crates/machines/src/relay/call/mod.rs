//! One session in the relay: its legs, its gates, and the way of a packet through them.

use std::net::SocketAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use talkburst_wire::mbcp::{self, Dialect};
use talkburst_wire::sdp::StreamId;
use talkburst_wire::{PayloadType, rtcp, rtp};

use super::fanout::Fanout;
use super::gate::{Gate, Verdict};
use super::ports::{Claim, LegKey, Ports};
use super::{Counter, Edge, Failure, GateCommand, Leg, LinkId, Notice, Party, Recipients, Report, Wire};
use crate::{FloorId, ParticipantId, SessionId, Time};

/// How often one leg's media without permission is reported while the gate stays as it is.
const REPORT_INTERVAL: Duration = Duration::from_millis(250);

/// Where a session's notices go.
#[derive(Clone, Copy, Debug)]
pub(super) struct Owner {
    pub(super) link: LinkId,
    pub(super) session: SessionId,
}

impl Owner {
    fn report(self, wire: &mut impl Wire, report: Report) {
        wire.notify(self.link, self.session, Notice::Report(report));
    }
}

#[derive(Debug)]
pub(super) struct Call {
    pub(super) owner: Owner,
    pub(super) epoch: u64,
    /// When the session is forgotten, unless an owner returns.
    pub(super) expires: Option<Time>,
    /// The deadline that the switch has queued for this session.
    pub(super) scheduled: Option<Time>,
    members: FxHashMap<ParticipantId, Member>,
    streams: [Fanout<PayloadType>; StreamId::COUNT],
    /// By floor id. Each floor has a stream, so there are no more floors than streams.
    floors: [FloorSide; StreamId::COUNT],
}

#[derive(Debug, Default)]
struct FloorSide {
    gate: Gate,
    clients: Fanout<Dialect>,
}

#[derive(Debug, Default)]
struct Member {
    legs: Vec<ActiveLeg>,
    reserved: Vec<Claim>,
}

#[derive(Debug)]
struct ActiveLeg {
    leg: Leg,
    claim: Claim,
    /// The gate's generation and the time when media without permission was last reported.
    reported: Option<(u32, Time)>,
}

impl Call {
    pub(super) fn new(owner: Owner) -> Self {
        Self {
            owner,
            epoch: 0,
            expires: None,
            scheduled: None,
            members: FxHashMap::default(),
            streams: Default::default(),
            floors: Default::default(),
        }
    }

    fn key(&self, participant: ParticipantId, leg: &Leg) -> LegKey {
        LegKey { session: self.owner.session, participant, stream: leg.stream }
    }

    pub(super) fn reserve(&mut self, party: &Party, ports: &mut Ports) -> Result<Vec<u16>, Failure> {
        let mut chosen = Vec::new();
        for leg in &party.legs {
            let claim = ports.claim(self.key(party.id, leg), &party.user, leg, true)?;
            self.members.entry(party.id).or_default().reserved.push(claim);
            chosen.push(ports.port(claim.rtp));
        }
        Ok(chosen)
    }

    /// A leg that cannot have its port is left out, and the others are set.
    pub(super) fn set(&mut self, party: &Party, ports: &mut Ports) -> Result<(), Failure> {
        self.remove(party.id, ports);
        let (mut member, mut result) = (Member::default(), Ok(()));
        for &leg in &party.legs {
            let claim = match ports.claim(self.key(party.id, &leg), &party.user, &leg, false) {
                Ok(claim) => claim,
                Err(failure) => {
                    result = Err(failure);
                    continue;
                }
            };
            if let Some(payload_type) = leg.payload_type.filter(|_| leg.receives) {
                self.streams[leg.stream.index()].add(party.id, claim.rtp, payload_type, leg.rtp);
            }
            let control = leg.control.filter(|control| !control.address.ip().is_unspecified());
            if let Some((control, floor)) = control.zip(leg.floor.and_then(|floor| self.floor(floor))) {
                floor.clients.add(party.id, claim.control(), control.dialect, control.address);
            }
            member.legs.push(ActiveLeg { leg, claim, reported: None });
        }
        member.legs.shrink_to_fit();
        self.members.insert(party.id, member);
        result
    }

    pub(super) fn remove(&mut self, id: ParticipantId, ports: &mut Ports) {
        let Some(member) = self.members.remove(&id) else { return };
        member.legs.iter().map(|leg| &leg.claim).chain(&member.reserved).for_each(|claim| ports.free(claim));
        self.streams.iter_mut().for_each(|stream| stream.remove(id));
        self.floors.iter_mut().for_each(|floor| floor.clients.remove(id));
    }

    pub(super) fn remove_all(&mut self, ports: &mut Ports) {
        for id in self.members.keys().copied().collect::<Vec<_>>() {
            self.remove(id, ports);
        }
    }

    fn floor(&mut self, id: FloorId) -> Option<&mut FloorSide> {
        self.floors.get_mut(usize::from(id.0))
    }

    pub(super) fn work_gate(&mut self, id: FloorId, command: GateCommand, now: Time, wire: &mut impl Wire) {
        let owner = self.owner;
        if let Some(floor) = self.floor(id) {
            floor.gate.apply(command, now, |edge| owner.report(wire, Report::Edge(id, edge)));
        }
    }

    pub(super) fn send(
        &mut self,
        id: FloorId,
        to: &Recipients,
        [mbcp, tbcp]: [&[u8]; 2],
        wire: &mut impl Wire,
    ) {
        let Some(floor) = self.floor(id) else { return };
        let datagram = |dialect| if dialect == Dialect::Mbcp { mbcp } else { tbcp };
        if let Recipients::One(id) = to {
            if let Some((route, address)) = floor.clients.find(*id) {
                wire.send(route.socket, datagram(route.variant), std::iter::once(address));
            }
            return;
        }
        for route in floor.clients.routes() {
            let targets = route.targets.iter().filter(|target| to.includes(target.0));
            wire.send(route.socket, datagram(route.variant), targets.map(|target| target.1));
        }
    }

    /// The hot path: no allocation, and one send for each group of listeners.
    pub(super) fn handle_rtp(
        &mut self,
        key: LegKey,
        from: SocketAddr,
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let owner = self.owner;
        let active = active_leg(&mut self.members, key)
            .filter(|active| active.leg.rtp == from)
            .ok_or(Counter::Stranger)?;
        let packet = rtp::Packet::parse(datagram).map_err(|_| Counter::Malformed)?;
        // A packet without payload only holds a NAT open (5.3).
        if packet.payload.is_empty() {
            return Ok(());
        }
        if Some(packet.header.payload_type) != active.leg.payload_type {
            return Err(Counter::PayloadType);
        }
        if let Some(id) = active.leg.floor {
            let gate = &mut self.floors.get_mut(usize::from(id.0)).ok_or(Counter::Unpermitted)?.gate;
            let sequence = active.leg.control.map(|_| packet.header.sequence);
            // An edge travels to the owner and back, so whatever it causes follows this packet.
            match gate
                .admit(key.participant, sequence, now, |edge| owner.report(wire, Report::Edge(id, edge)))
            {
                Verdict::Forward => {}
                Verdict::Late => return Err(Counter::Late),
                Verdict::Unpermitted => {
                    let fresh =
                        |(generation, at)| generation == gate.generation() && now.since(at) < REPORT_INTERVAL;
                    if !active.reported.is_some_and(fresh) {
                        active.reported = Some((gate.generation(), now));
                        owner.report(wire, Report::Edge(id, Edge::Unpermitted(key.participant)));
                    }
                    return Err(Counter::Unpermitted);
                }
            }
        }
        for route in self.streams[key.stream.index()].routes() {
            rtp::set_payload_type(datagram, route.variant);
            let listeners = route.targets.iter().filter(|target| target.0 != key.participant);
            wire.send(route.socket, datagram, listeners.map(|target| target.1));
        }
        Ok(())
    }

    /// Passes floor messages to the owner. Other RTCP, and the empty RTP that holds a NAT open, end here (5.4).
    pub(super) fn handle_control(
        &mut self,
        key: LegKey,
        from: SocketAddr,
        datagram: &[u8],
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let leg = active_leg(&mut self.members, key).ok_or(Counter::Stranger)?.leg;
        let floor = leg.floor.filter(|_| leg.control.is_some_and(|control| control.address == from));
        if floor.is_none() && leg.rtcp != from {
            return Err(Counter::Stranger);
        }
        let is_floor_message = |packet| matches!(packet, rtcp::Packet::App(app) if app.name == mbcp::NAME);
        if rtcp::packets(datagram).flatten().any(is_floor_message) {
            let floor = floor.ok_or(Counter::Stranger)?;
            self.owner.report(
                wire,
                Report::Control { participant: key.participant, floor, datagram: datagram.to_vec() },
            );
            return Ok(());
        }
        let is_rtcp = rtcp::packets(datagram).next().is_some_and(|first| first.is_ok());
        let is_keep_alive = || rtp::Packet::parse(datagram).is_ok_and(|packet| packet.payload.is_empty());
        if is_rtcp || is_keep_alive() { Ok(()) } else { Err(Counter::Malformed) }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.floors.iter().filter_map(|floor| floor.gate.deadline()).chain(self.expires).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Time, wire: &mut impl Wire) {
        for (id, floor) in (0..).map(FloorId).zip(&mut self.floors) {
            floor.gate.handle_timeout(now, |edge| self.owner.report(wire, Report::Edge(id, edge)));
        }
    }
}

fn active_leg(members: &mut FxHashMap<ParticipantId, Member>, key: LegKey) -> Option<&mut ActiveLeg> {
    members.get_mut(&key.participant)?.legs.iter_mut().find(|active| active.leg.stream == key.stream)
}
