//! One session in the relay: its legs and its gates.

mod control;
mod media;

use rustc_hash::FxHashMap;
use talkburst_wire::mbcp::Dialect;
use talkburst_wire::sdp::StreamId;
use talkburst_wire::{PayloadType, Ssrc};

use super::fanout::Fanout;
use super::gate::Gate;
use super::ports::{Claim, LegKey, Ports, Side};
use super::trunks::Trunks;
use super::{
    Edge, Failure, GateCommand, LatestBurst, Leg, LinkId, Notice, Party, Protection, Recipients, Report, Wire,
};
use crate::{FloorId, ParticipantId, QoeProfile, SessionId, Time};

/// Where a session's notices go.
#[derive(Clone, Copy, Debug)]
pub(super) struct Owner {
    pub(super) link: LinkId,
    pub(super) session: SessionId,
}

impl Owner {
    pub(super) fn report(self, wire: &mut impl Wire, report: Report) {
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
    /// Copies of RTP sent, and how many of them the last review of the load had seen.
    pub(super) forwarded: (u64, u64),
    /// Its media is discarded because of congestion.
    pub(super) shed: bool,
    ssrc: Ssrc,
    qoe: QoeProfile,
    members: FxHashMap<ParticipantId, Member>,
    streams: [StreamSide; StreamId::COUNT],
    /// By floor id. Each floor has a stream, so there are no more floors than streams.
    floors: [FloorSide; StreamId::COUNT],
}

#[derive(Debug, Default)]
struct StreamSide {
    /// By payload type, and by whether they are Ordinary Participants.
    listeners: Fanout<(PayloadType, bool)>,
    trunks: Trunks,
    reports: control::ForwardedReports,
}

#[derive(Debug, Default)]
struct FloorSide {
    gate: Gate,
    clients: Fanout<Dialect>,
    early: Vec<media::Early>,
}

#[derive(Debug, Default)]
struct Member {
    shown_as: Box<str>,
    ordinary: bool,
    legs: Vec<ActiveLeg>,
    reserved: Vec<Claim>,
}

#[derive(Debug)]
struct ActiveLeg {
    leg: Leg,
    claim: Claim,
    /// The gate's generation and the time when media without permission was last reported.
    reported: Option<(u32, Time)>,
    monitor: control::Monitor,
}

impl Call {
    pub(super) fn new(owner: Owner) -> Self {
        Self {
            owner,
            epoch: 0,
            expires: None,
            scheduled: None,
            forwarded: (0, 0),
            shed: false,
            ssrc: Ssrc::UNKNOWN,
            qoe: QoeProfile::default(),
            members: FxHashMap::default(),
            streams: Default::default(),
            floors: Default::default(),
        }
    }

    pub(super) fn open(&mut self, ssrc: Ssrc, qoe: QoeProfile, ports: &mut Ports) {
        (self.ssrc, self.qoe) = (ssrc, qoe);
        self.remove_all(ports);
    }

    fn key(&self, participant: ParticipantId, leg: &Leg) -> LegKey {
        LegKey { session: self.owner.session, participant, stream: leg.stream }
    }

    pub(super) fn reserve(&mut self, party: &Party, ports: &mut Ports) -> Result<Vec<u16>, Failure> {
        let mut chosen = Vec::new();
        for leg in &party.legs {
            let claim = ports.claim(self.key(party.id, leg), side(party, leg), leg.ends(), true)?;
            self.members.entry(party.id).or_default().reserved.push(claim);
            chosen.push(ports.port(claim.rtp));
        }
        Ok(chosen)
    }

    /// A leg that cannot have its port is left out, and the others are set.
    pub(super) fn set(&mut self, party: &Party, ports: &mut Ports, now: Time) -> Result<(), Failure> {
        let before = self.remove(party.id, ports).unwrap_or_default();
        let mut member = Member {
            shown_as: party.shown_as.as_str().into(),
            ordinary: party.ordinary,
            ..Member::default()
        };
        let mut result = Ok(());
        for &leg in &party.legs {
            let claim = match ports.claim(self.key(party.id, &leg), side(party, &leg), leg.ends(), false) {
                Ok(claim) => claim,
                Err(failure) => {
                    result = Err(failure);
                    continue;
                }
            };
            let receives = leg.payload_type.filter(|_| leg.receives);
            let StreamSide { listeners, trunks, .. } = &mut self.streams[leg.stream.index()];
            match (receives, party.trunk) {
                (Some(number), Some(trunk)) => trunks.add(trunk, party.id, (claim.rtp, number, leg.rtp)),
                (Some(number), None) => listeners.add(party.id, claim.rtp, (number, party.ordinary), leg.rtp),
                (None, _) => {}
            }
            let control = leg.control.filter(|control| !control.address.ip().is_unspecified());
            if let Some((control, floor)) = control.zip(leg.floor.and_then(|floor| self.floor(floor))) {
                floor.clients.add(party.id, claim.control(), control.dialect, control.address);
            }
            let mut monitor = before.leg(leg.stream).map(|active| active.monitor).unwrap_or_default();
            monitor.listening_since = receives.map(|_| monitor.listening_since.unwrap_or(now));
            member.legs.push(ActiveLeg { leg, claim, reported: None, monitor });
        }
        member.legs.shrink_to_fit();
        self.members.insert(party.id, member);
        result
    }

    pub(super) fn claims(&self, id: ParticipantId) -> impl Iterator<Item = &Claim> {
        self.members.get(&id).into_iter().flat_map(|member| &member.legs).map(|active| &active.claim)
    }

    /// Whether a join or an update of this participant is under way.
    pub(super) fn has_reserved(&self, id: ParticipantId) -> bool {
        self.members.get(&id).is_some_and(|member| !member.reserved.is_empty())
    }

    pub(super) fn forget(&mut self, id: ParticipantId, ports: &mut Ports) {
        self.remove(id, ports);
    }

    fn remove(&mut self, id: ParticipantId, ports: &mut Ports) -> Option<Member> {
        let member = self.members.remove(&id)?;
        member.legs.iter().map(|leg| &leg.claim).chain(&member.reserved).for_each(|claim| ports.free(claim));
        for stream in &mut self.streams {
            stream.listeners.remove(id);
            stream.trunks.remove(id);
        }
        self.floors.iter_mut().for_each(|floor| floor.clients.remove(id));
        Some(member)
    }

    pub(super) fn remove_all(&mut self, ports: &mut Ports) {
        for id in self.members.keys().copied().collect::<Vec<_>>() {
            self.remove(id, ports);
        }
    }

    fn floor(&mut self, id: FloorId) -> Option<&mut FloorSide> {
        self.floors.get_mut(usize::from(id.0))
    }

    /// A vital burst lifts its session to the highest profile.
    pub(super) fn profile(&self) -> QoeProfile {
        if self.floors.iter().any(|floor| floor.gate.is_vital()) {
            QoeProfile::GovernmentUse
        } else {
            self.qoe
        }
    }

    pub(super) fn is_on_air(&self) -> bool {
        !self.shed && self.floors.iter().any(|floor| floor.gate.burst().is_some())
    }

    /// Discards the session's media from now on, and tells the owner of each burst (6.4.4.3.9).
    pub(super) fn start_shedding(&mut self, wire: &mut impl Wire) {
        self.shed = true;
        for (id, floor) in (0..).map(FloorId).zip(&self.floors) {
            floor
                .gate
                .burst()
                .into_iter()
                .for_each(|burst| self.owner.report(wire, Report::Edge(id, Edge::Congested(burst))));
        }
    }

    pub(super) fn work_gate(&mut self, id: FloorId, command: GateCommand, now: Time, wire: &mut impl Wire) {
        let owner = self.owner;
        if let Some(floor) = self.floor(id) {
            floor.gate.apply(command, now, |edge| owner.report(wire, Report::Edge(id, edge)));
        }
    }

    pub(super) fn bursts(&self) -> Vec<LatestBurst> {
        let used = (0..).map(FloorId).zip(&self.floors).filter(|floor| floor.1.gate.latest > 0);
        used.map(|(floor, side)| LatestBurst { floor, burst: side.gate.latest, talker: side.gate.talker() })
            .collect()
    }

    pub(super) fn resume(&mut self, id: FloorId) {
        self.floor(id).into_iter().for_each(|floor| floor.gate.resume());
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

    pub(super) fn deadline(&self) -> Option<Time> {
        self.floors.iter().filter_map(|floor| floor.gate.deadline()).chain(self.expires).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Time, wire: &mut impl Wire) {
        self.drain_buffers(now, wire);
        for (id, floor) in (0..).map(FloorId).zip(&mut self.floors) {
            floor.gate.handle_timeout(now, |edge| self.owner.report(wire, Report::Edge(id, edge)));
        }
    }
}

fn side<'a>(party: &'a Party, leg: &Leg) -> Side<'a> {
    if party.bridged {
        Side::Participating
    } else {
        Side::Client(&party.user, Protection::sole_origin(&party.protections, leg.stream))
    }
}

impl Member {
    fn leg(&self, stream: StreamId) -> Option<&ActiveLeg> {
        self.legs.iter().find(|active| active.leg.stream == stream)
    }

    fn leg_mut(&mut self, stream: StreamId) -> Option<&mut ActiveLeg> {
        self.legs.iter_mut().find(|active| active.leg.stream == stream)
    }
}
