//! The way of an RTP packet through a session.

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_wire::rtp;
use talkburst_wire::sdp::StreamId;

use super::Call;
use crate::reception::Reception;
use crate::relay::gate::Verdict;
use crate::relay::ports::LegKey;
use crate::relay::{Counter, Edge, MAX_DATAGRAM, Report, Wire};
use crate::{ParticipantId, Time};

/// How often one leg's media without permission is reported while the gate stays as it is.
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// How many packets of Local Granted Mode wait at a closed gate, and for how long.
const MAX_EARLY: (usize, Duration) = (32, Duration::from_millis(500));

/// A packet that a client in Local Granted Mode sent before its gate opened.
#[derive(Debug)]
pub(super) struct Early {
    key: LegKey,
    arrived: Time,
    datagram: Vec<u8>,
}

impl Call {
    /// The hot path: no allocation, and one send for each group of listeners.
    pub(in crate::relay) fn handle_rtp(
        &mut self,
        key: LegKey,
        from: SocketAddr,
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let active = self.members.get_mut(&key.participant).and_then(|member| member.leg_mut(key.stream));
        let active = active.filter(|active| active.leg.rtp == from).ok_or(Counter::Stranger)?;
        let rtp::Packet { header, payload } = rtp::Packet::parse(datagram).map_err(|_| Counter::Malformed)?;
        // A packet without payload only holds a NAT open (5.3). It may take a number of the talker's, or have its own source.
        if !payload.is_empty() || active.monitor.sent.is_some_and(|sent| sent.block(None).ssrc == header.ssrc)
        {
            Reception::count(&mut active.monitor.sent, &header, active.leg.clock_rate, now);
        }
        if payload.is_empty() {
            return Ok(());
        }
        if Some(header.payload_type) != active.leg.payload_type {
            return Err(Counter::PayloadType);
        }
        self.pass_gate(key, &header, datagram, now, wire)
    }

    fn pass_gate(
        &mut self,
        key: LegKey,
        header: &rtp::Header,
        datagram: &mut [u8],
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let owner = self.owner;
        let member = self.members.get_mut(&key.participant).ok_or(Counter::Stranger)?;
        let ordinary = member.ordinary;
        let active = member.leg_mut(key.stream).ok_or(Counter::Stranger)?;
        if let Some(id) = active.leg.floor {
            let floor = self.floors.get_mut(usize::from(id.0)).ok_or(Counter::Unpermitted)?;
            let sequence = active.leg.control.map(|_| header.sequence);
            // An edge travels to the owner and back, so whatever it causes follows this packet.
            match floor
                .gate
                .admit(key.participant, sequence, now, |edge| owner.report(wire, Report::Edge(id, edge)))
            {
                Verdict::Forward => {}
                Verdict::Late => return Err(Counter::Late),
                Verdict::Unpermitted => {
                    let generation = floor.gate.generation();
                    if !active
                        .reported
                        .is_some_and(|(then, at)| then == generation && now.since(at) < REPORT_INTERVAL)
                    {
                        active.reported = Some((generation, now));
                        owner.report(wire, Report::Edge(id, Edge::Unpermitted(key.participant, header.ssrc)));
                    }
                    floor.early.retain(|early| now.since(early.arrived) < MAX_EARLY.1);
                    if active.leg.local_grant
                        && floor.gate.burst().is_none()
                        && floor.early.len() < MAX_EARLY.0
                    {
                        floor.early.push(Early { key, arrived: now, datagram: datagram.to_vec() });
                        return Ok(());
                    }
                    return Err(Counter::Unpermitted);
                }
            }
            if let Some(buffer) = floor.gate.buffer() {
                let stored = buffer.push(key.stream, datagram, header.timestamp, active.leg.clock_rate, now);
                return if stored { Ok(()) } else { Err(Counter::BufferFull) };
            }
        } else if !active.leg.sends {
            return Err(Counter::Unpermitted);
        }
        active.monitor.last_heard = Some(now);
        self.fan_out(key.stream, (key.participant, ordinary), datagram, wire)
    }

    /// In 1-many-1, Ordinary Participants do not hear one another (6.4.4.3.4).
    fn fan_out(
        &mut self,
        stream: StreamId,
        (talker, ordinary): (ParticipantId, bool),
        datagram: &mut [u8],
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        if self.shed {
            return Err(Counter::Congestion);
        }
        for route in
            self.streams[stream.index()].listeners.routes().filter(|route| !(ordinary && route.variant.1))
        {
            rtp::set_payload_type(datagram, route.variant.0);
            let listeners = route.targets.iter().filter(|target| target.0 != talker);
            wire.send(
                route.socket,
                datagram,
                listeners.map(|target| target.1).inspect(|_| self.forwarded.0 += 1),
            );
        }
        // The talker's own trunk gets a copy too, so that its neighbours hear only what the gate has admitted.
        for route in self.streams[stream.index()].trunks.carriers() {
            rtp::set_payload_type(datagram, route.variant);
            wire.send(route.socket, datagram, route.targets.iter().map(|target| target.1));
            self.forwarded.0 += route.targets.len() as u64;
        }
        Ok(())
    }

    /// Lets through what a talker in Local Granted Mode sent ahead. It runs after the batch, so Taken goes first.
    pub(in crate::relay) fn admit_early(&mut self, now: Time, wire: &mut impl Wire) {
        for index in 0..self.floors.len() {
            let Some(talker) = self.floors[index].gate.talker() else { continue };
            for Early { key, arrived, mut datagram } in std::mem::take(&mut self.floors[index].early) {
                let header = rtp::Packet::parse(&datagram).map(|packet| packet.header).ok();
                let header = header.filter(|_| key.participant == talker && now.since(arrived) < MAX_EARLY.1);
                let passed = header
                    .ok_or(Counter::Unpermitted)
                    .and_then(|header| self.pass_gate(key, &header, &mut datagram, now, wire));
                passed.unwrap_or_else(|counter| wire.count(counter));
            }
        }
    }

    pub(super) fn drain_buffers(&mut self, now: Time, wire: &mut impl Wire) {
        let mut space = [0; MAX_DATAGRAM];
        for index in 0..self.floors.len() {
            while let Some(talker) = self.floors[index].gate.talker()
                && let Some((stream, datagram)) =
                    self.floors[index].gate.buffer().and_then(|buffer| buffer.pop(now, &mut space))
                && let Some(member) = self.members.get_mut(&talker)
            {
                member.leg_mut(stream).into_iter().for_each(|active| active.monitor.last_heard = Some(now));
                let source = (talker, member.ordinary);
                self.fan_out(stream, source, datagram, wire).unwrap_or_else(|counter| wire.count(counter));
            }
        }
    }
}
