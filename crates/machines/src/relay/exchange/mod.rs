//! All that one Participating Function has in a relay (6.3.5).
//!
//! A bundle spans users and a selection spans sessions, so they all live in one worker, where neither needs a lock.

mod control;
mod early;
mod media;
mod protocol;
mod reports;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use talkburst_wire::Ssrc;
use talkburst_wire::sdp::StreamId;

pub use protocol::{BridgeCommand, Line, Path, Uplink};

use super::call::Owner;
use super::guards::Guarded;
use super::ports::{Claim, LegKey, Ports, Side};
use super::{Counter, Failure, Protection, Reply, Socket, Wire};
use crate::participating::selection::{Selection, Signal};
use crate::{ParticipantId, QoeProfile, Time};

/// How long a removed uplink still takes what was on its way to the rest of its bundle.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Exchange {
    pub(super) owner: Owner,
    pub(super) epoch: u64,
    /// When it is forgotten, unless its owner returns.
    pub(super) expires: Option<Time>,
    /// Copies of RTP sent, and not yet counted in the load.
    pub(super) forwarded: u64,
    lines: BTreeMap<ParticipantId, LineState>,
    uplinks: FxHashMap<ParticipantId, UplinkState>,
    /// The lines of each bundle.
    bundles: FxHashMap<u64, BTreeSet<ParticipantId>>,
    selections: FxHashMap<u64, Selection>,
    user_hasher: RandomState,
    early: early::Early,
    /// What its owner has not set again since taking it over.
    stale: BTreeSet<ParticipantId>,
    /// Removed uplinks, each with when it is forgotten.
    lingering: VecDeque<(Time, ParticipantId)>,
    /// Room for the receivers of one packet.
    targets: Vec<(u16, u8, SocketAddr)>,
}

#[derive(Debug)]
struct End {
    path: Path,
    claim: Claim,
}

#[derive(Debug)]
struct LineState {
    /// Stands for the user.
    user: u64,
    pre_established: bool,
    ends: Vec<End>,
    keep_alive_reported: Option<Time>,
    stay: Option<Stay>,
}

/// A line's time in one session.
#[derive(Debug)]
struct Stay {
    uplink: ParticipantId,
    qoe: QoeProfile,
    /// Packets since the last review of the load.
    sent: u64,
    shed: bool,
    streams: [StreamState; StreamId::COUNT],
}

#[derive(Debug, Default)]
struct StreamState {
    /// The session has this stream for the user.
    accepted: bool,
    /// The source of what the client sends, which a bundle must not bring back to it (6.3.5).
    own: Option<Ssrc>,
    /// On a floor's stream: the Taken of the burst that is going on, as the client got it.
    taken: Option<Vec<u8>>,
    /// Media was discarded since the last packet that passed.
    interrupted: bool,
    tallies: reports::Tallies,
}

#[derive(Debug)]
struct UplinkState {
    line: Option<ParticipantId>,
    bundle: Option<u64>,
    topic: u64,
    foreign: bool,
    t14: Duration,
    ends: Vec<End>,
    /// The address in the latest Taken that went to the client.
    talker: Option<String>,
}

fn end(ends: &[End], stream: StreamId) -> Option<&End> {
    ends.iter().find(|end| end.path.stream == stream)
}

fn send_to(wire: &mut impl Wire, socket: Socket, datagram: &[u8], to: SocketAddr) {
    wire.send(socket, datagram, Some(to).filter(|to| !to.ip().is_unspecified()).into_iter());
}

impl Exchange {
    pub(super) fn new(owner: Owner) -> Self {
        Self {
            owner,
            expires: None,
            forwarded: 0,
            lines: BTreeMap::new(),
            uplinks: FxHashMap::default(),
            bundles: FxHashMap::default(),
            selections: FxHashMap::default(),
            user_hasher: RandomState::new(),
            early: early::Early::default(),
            stale: BTreeSet::new(),
            epoch: 0,
            lingering: VecDeque::new(),
            targets: Vec::new(),
        }
    }

    pub(super) fn run(
        &mut self,
        command: BridgeCommand,
        reply: &mut Reply,
        ports: &mut Ports,
        now: Time,
        wire: &mut Guarded<'_, impl Wire>,
    ) -> Result<(), Failure> {
        match command {
            BridgeCommand::Sweep => {
                std::mem::take(&mut self.stale).into_iter().for_each(|id| self.remove(id, ports, now))
            }
            BridgeCommand::Close => self.expires = Some(now),
            BridgeCommand::Open => {
                self.stale = self.lines.keys().chain(self.uplinks.keys()).copied().collect();
                reply.ports = ports.all_rtp();
            }
            BridgeCommand::SetLine(line) => {
                let (id, protections) = (line.id, line.protections.clone());
                reply.ports = self.set_line(line, ports)?;
                wire.guards.set(self.lines[&id].ends.iter().map(|end| &end.claim), &protections);
                reply.keys = wire.guards.keys(self.owner.session, id);
            }
            BridgeCommand::Expect { id, ports: expected, topic } => {
                // What comes to these ports from now on may be another session's.
                let is_in_the_way = |(_, id): &(Time, ParticipantId)| {
                    self.uplinks
                        .get(id)
                        .is_some_and(|uplink| uplink.ends.iter().any(|end| expected.contains(&end.path.port)))
                };
                let (old, kept): (Vec<_>, Vec<_>) = self.lingering.iter().copied().partition(is_in_the_way);
                self.lingering = kept.into();
                old.into_iter().for_each(|(_, id)| self.forget(id, ports));
                self.early.expect(id, expected, topic, now);
                self.stale.remove(&id);
            }
            BridgeCommand::SetUplink(uplink) => self.set_uplink(uplink, ports, now)?,
            BridgeCommand::Remove(id) => self.remove(id, ports, now),
            BridgeCommand::Prefer(id, asked) => {
                let selection = self.lines.get(&id).and_then(|line| self.selections.get_mut(&line.user));
                if selection.is_some_and(|selection| !selection.prefer(id, asked.primary, asked.locked, now))
                {
                    return Err(Failure::Talking);
                }
            }
            BridgeCommand::Send(id, datagram) => {
                let mut ends = self.lines.get(&id).into_iter().flat_map(|line| &line.ends);
                if let Some((claim, control)) = ends.find_map(|end| Some((end.claim, end.path.control?))) {
                    send_to(wire, claim.control(), &datagram, control.address);
                }
            }
        }
        Ok(())
    }

    fn clear(&mut self, ports: &mut Ports) {
        let lines = self.lines.values().map(|line| &line.ends);
        lines
            .chain(self.uplinks.values().map(|uplink| &uplink.ends))
            .flatten()
            .for_each(|end| ports.free(&end.claim));
        *self = Self::new(self.owner);
    }

    /// Swaps `old` for new claims, or keeps it.
    fn claim<'a>(
        &self,
        id: ParticipantId,
        (old, paths): (&[End], Vec<Path>),
        side: impl Fn(StreamId) -> Side<'a>,
        ports: &mut Ports,
    ) -> Result<Vec<End>, Failure> {
        old.iter().for_each(|end| ports.free(&end.claim));
        let mut ends: Vec<End> = Vec::new();
        for path in paths {
            let key = LegKey { session: self.owner.session, participant: id, stream: path.stream };
            let side = side(path.stream);
            match ports.claim(key, side, (path.port, path.remotes()), matches!(side, Side::Client(..))) {
                Ok(claim) => ends.push(End { path, claim }),
                Err(failure) => {
                    ends.iter().for_each(|end| ports.free(&end.claim));
                    old.iter().for_each(|end| ports.hold(&end.claim));
                    return Err(failure);
                }
            }
        }
        Ok(ends)
    }

    fn set_line(&mut self, line: Line, ports: &mut Ports) -> Result<Vec<u16>, Failure> {
        let Line { id, user, pre_established, paths, protections } = line;
        self.stale.remove(&id);
        let old = self.lines.get(&id).map_or(&[][..], |line| &line.ends);
        let ends = self.claim(
            id,
            (old, paths),
            |stream| Side::Client(&user, Protection::sole_origin(&protections, stream)),
            ports,
        )?;
        let chosen = ends.iter().map(|end| ports.port(end.claim.rtp)).collect();
        let stay = self.lines.remove(&id).and_then(|line| line.stay);
        let key = self.user_hasher.hash_one(&user);
        self.lines
            .insert(id, LineState { user: key, pre_established, ends, keep_alive_reported: None, stay });
        self.monitor(id);
        self.targets.reserve(self.lines.len());
        Ok(chosen)
    }

    fn set_uplink(&mut self, uplink: Uplink, ports: &mut Ports, now: Time) -> Result<(), Failure> {
        let Uplink { id, line, bundle, topic, foreign, t14, qoe, granted, paths } = uplink;
        self.stale.remove(&id);
        let old = self.uplinks.get(&id).map_or(&[][..], |uplink| &uplink.ends);
        let ends =
            self.claim(id, (old, paths), |_| if foreign { Side::Foreign } else { Side::Controlling }, ports)?;
        let line = line.filter(|line| self.lines.contains_key(line));
        if self.uplinks.get(&id).is_some_and(|old| (old.line, old.bundle) != (line, bundle)) {
            self.detach(id);
        }
        let displaced = line.and_then(|line| Some(self.lines.get(&line)?.stay.as_ref()?.uplink));
        displaced.into_iter().filter(|&other| other != id).for_each(|other| self.detach(other));

        if let Some(state) = line.and_then(|line| self.lines.get_mut(&line)) {
            let fresh = || Stay { uplink: id, qoe, sent: 0, shed: false, streams: Default::default() };
            let stay = state.stay.get_or_insert_with(fresh);
            stay.qoe = qoe;
            for (stream, state) in StreamId::all().zip(&mut stay.streams) {
                state.accepted = end(&ends, stream).is_some_and(|end| end.path.receives);
            }
        }
        self.early.settle(id, line.zip(bundle).filter(|_| !self.uplinks.contains_key(&id)));
        let talker = self.uplinks.remove(&id).and_then(|old| old.talker);
        self.uplinks.insert(id, UplinkState { line, bundle, topic, foreign, t14, ends, talker });
        if let Some(line) = line {
            bundle.into_iter().for_each(|bundle| _ = self.bundles.entry(bundle).or_default().insert(line));
            self.monitor(line);
            if granted {
                self.note(line, StreamId::SPEECH, Signal::Granted, now);
            }
        }
        Ok(())
    }

    /// Keeps a line's entry in its user's selection up to date.
    fn monitor(&mut self, id: ParticipantId) -> Option<()> {
        let line = self.lines.get(&id)?;
        let t14 = self.uplinks.get(&line.stay.as_ref()?.uplink)?.t14;
        let on_hold = !line.ends.iter().any(|end| end.path.receives);
        self.selections.entry(line.user).or_default().set(id, t14, on_hold);
        Some(())
    }

    fn note(&mut self, id: ParticipantId, floor: StreamId, signal: Signal, now: Time) {
        let selection = self.lines.get(&id).and_then(|line| self.selections.get_mut(&line.user));
        selection.into_iter().for_each(|selection| selection.note(id, floor, signal, now));
    }

    /// Parts an uplink from its line: the first stage of release (6.3.3).
    fn detach(&mut self, id: ParticipantId) {
        let Some(uplink) = self.uplinks.get_mut(&id) else { return };
        let Some((id, line)) = uplink.line.take().and_then(|id| Some((id, self.lines.get_mut(&id)?))) else {
            return;
        };
        line.stay = None;
        if self.selections.get_mut(&line.user).is_some_and(|selection| !selection.remove(id)) {
            self.selections.remove(&line.user);
        }
        if let Some((bundle, lines)) =
            uplink.bundle.and_then(|bundle| Some((bundle, self.bundles.get_mut(&bundle)?)))
            && lines.remove(&id)
            && lines.is_empty()
        {
            self.bundles.remove(&bundle);
        }
    }

    fn remove(&mut self, id: ParticipantId, ports: &mut Ports, now: Time) {
        self.detach(self.lines.get(&id).and_then(|line| line.stay.as_ref()).map_or(id, |stay| stay.uplink));
        self.early.settle(id, None);
        match self.uplinks.get(&id).and_then(|uplink| uplink.bundle) {
            Some(bundle) if self.bundles.contains_key(&bundle) => {
                self.lingering.push_back((now + LINGER, id))
            }
            _ => self.forget(id, ports),
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.lingering.front().map(|entry| entry.0).into_iter().chain(self.expires).min()
    }

    /// Returns whether the exchange goes on.
    pub(super) fn handle_timeout(&mut self, ports: &mut Ports, now: Time) -> bool {
        while let Some((_, id)) = self.lingering.pop_front_if(|entry| entry.0 <= now) {
            self.forget(id, ports);
        }
        let has_expired = self.expires.is_some_and(|expires| expires <= now);
        if has_expired {
            self.clear(ports);
        }
        !has_expired
    }

    fn forget(&mut self, id: ParticipantId, ports: &mut Ports) {
        let line = self.lines.remove(&id).map(|line| line.ends);
        let ends = line.or_else(|| self.uplinks.remove(&id).map(|uplink| uplink.ends));
        ends.iter().flatten().for_each(|end| ports.free(&end.claim));
    }

    pub(super) fn handle_datagram(
        &mut self,
        key: LegKey,
        (socket, from): (Socket, SocketAddr),
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        match (self.uplinks.contains_key(&key.participant), socket.is_rtp()) {
            (true, true) => self.media_to_clients(key, datagram, now, wire),
            (true, false) => self.control_to_client(key, from, datagram, now, wire),
            (false, true) => self.media_to_server(key, datagram, now, wire),
            (false, false) => self.control_to_server(key, from, datagram, now, wire),
        }
    }

    /// Each listener's profile, its packets since the last call, and its switch for being shed (7.7.2).
    pub(super) fn take_load(&mut self) -> impl Iterator<Item = (QoeProfile, u64, &mut bool)> {
        let stays = self.lines.values_mut().filter_map(|line| line.stay.as_mut());
        stays.map(|stay| (stay.qoe, std::mem::take(&mut stay.sent), &mut stay.shed))
    }
}
