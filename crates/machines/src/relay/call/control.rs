//! What arrives on a leg's second port: floor messages for the owner, and RTCP, which the relay translates and
//! monitors (7.1.4).

use std::net::SocketAddr;
use std::time::Duration;

use talkburst_wire::mbcp::{self, moderation};
use talkburst_wire::rtcp::{self, ReportBlock, SenderInfo};
use talkburst_wire::{Ssrc, rtp};

use super::Call;
use crate::reception::Reception;
use crate::relay::ports::LegKey;
use crate::relay::{Counter, Flow, Quality, Report, Wire};
use crate::{ParticipantId, Time};

/// How many of a leg's sender reports are passed on in a second. Each is multiplied by the size of the group.
const MAX_REPORTS: u8 = 5;
const SERVER_CNAME: &str = "talkburst";

/// What is known of one leg's network path.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Monitor {
    /// What arrives from it.
    pub(super) sent: Option<Reception>,
    /// When its media was last forwarded.
    pub(super) last_heard: Option<Time>,
    pub(super) listening_since: Option<Time>,
    /// What it last said of what reaches it.
    received: Option<Flow>,
    round_trip: Option<Duration>,
    /// The start of the current second, and its sender reports since.
    reports: (Time, u8),
}

/// When a stream's latest sender reports left, each under the name that a receiver report gives it.
#[derive(Debug, Default)]
pub(super) struct ForwardedReports([Option<(u32, Time)>; 4]);

impl Call {
    pub(in crate::relay) fn handle_control(
        &mut self,
        key: LegKey,
        from: SocketAddr,
        datagram: &[u8],
        congested: bool,
        now: Time,
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let leg = self
            .members
            .get(&key.participant)
            .and_then(|member| member.leg(key.stream))
            .ok_or(Counter::Stranger)?
            .leg;
        let floor = leg.floor.filter(|_| leg.control.is_some_and(|control| control.address == from));
        if floor.is_none() && leg.rtcp != from {
            return Err(Counter::Stranger);
        }
        let packets = || rtcp::packets(datagram).flatten();
        // Empty RTP holds a NAT open here too (5.4).
        if packets().next().is_none() {
            let is_keep_alive = rtp::Packet::parse(datagram).is_ok_and(|packet| packet.payload.is_empty());
            return if is_keep_alive { Ok(()) } else { Err(Counter::Malformed) };
        }
        if let Some(rtcp::Packet::Report(report)) = packets().next() {
            report.blocks().last().into_iter().for_each(|block| self.note_reception(key, &block, now));
            report
                .sender
                .into_iter()
                .for_each(|info| self.pass_sender_report(key, report.ssrc, info, now, wire));
        }
        if packets().any(|packet| matches!(packet, rtcp::Packet::App(app) if [mbcp::NAME, moderation::NAME].contains(&app.name))) {
            let (participant, floor) = (key.participant, floor.ok_or(Counter::Stranger)?);
            self.owner.report(wire, Report::Control { participant, floor, datagram: datagram.to_vec(), congested });
        }
        Ok(())
    }

    /// A receiver report ends here. The relay knows when it sent the report that this one answers.
    fn note_reception(&mut self, key: LegKey, block: &ReportBlock, now: Time) {
        let Some(active) =
            self.members.get_mut(&key.participant).and_then(|member| member.leg_mut(key.stream))
        else {
            return;
        };
        active.monitor.received = Some(flow(block, active.leg.clock_rate));
        let forwarded = &self.streams[key.stream.index()].reports.0;
        if let Some((_, sent)) =
            forwarded.iter().flatten().find(|report| report.0 == block.last_sender_report)
        {
            let held = Duration::from_secs(block.delay_since_last_sender_report.into()) / 65536;
            active.monitor.round_trip = Some(now.since(*sent).saturating_sub(held));
        }
    }

    /// Passes on the report of the present or the latest talker to those who heard it, and answers it.
    fn pass_sender_report(
        &mut self,
        key: LegKey,
        ssrc: Ssrc,
        info: SenderInfo,
        now: Time,
        wire: &mut impl Wire,
    ) {
        let Some(active) =
            self.members.get_mut(&key.participant).and_then(|member| member.leg_mut(key.stream))
        else {
            return;
        };
        let gate =
            active.leg.floor.and_then(|floor| self.floors.get(usize::from(floor.0))).map(|floor| &floor.gate);
        let (second, count) = &mut active.monitor.reports;
        if now.since(*second) >= Duration::from_secs(1) {
            (*second, *count) = (now, 0);
        }
        if *count >= MAX_REPORTS || gate.is_some_and(|gate| !gate.is_recent(key.participant)) {
            return;
        }
        *count += 1;
        let (monitor, way_back) = (active.monitor, (active.claim.control(), active.leg.rtcp));
        if let Some(sent) = monitor.sent.filter(|_| !way_back.1.ip().is_unspecified()) {
            let answer = rtcp::write_report(
                self.ssrc,
                None,
                &[sent.block(Some((info.ntp.middle(), Duration::ZERO)))],
                SERVER_CNAME,
            );
            wire.send(way_back.0, &answer, std::iter::once(way_back.1));
        }

        // Written anew, so that it names the sender as Taken does and carries nothing else of the client's (8.1).
        let (Some(sender), Some(last_heard)) = (self.members.get(&key.participant), monitor.last_heard)
        else {
            return;
        };
        let report = rtcp::write_report(ssrc, Some(info), &[], &sender.shown_as);
        let stream = &mut self.streams[key.stream.index()];
        stream.reports.0.rotate_right(1);
        stream.reports.0[0] = Some((info.ntp.middle(), now));
        let heard = |id: ParticipantId| {
            let active = self.members.get(&id).filter(|_| id != key.participant)?.leg(key.stream)?;
            active.monitor.listening_since.is_some_and(|since| since <= last_heard).then_some(active)
        };
        for route in stream.listeners.routes().filter(|route| !(sender.ordinary && route.variant.1)) {
            let legs = route.targets.iter().filter_map(|target| heard(target.0));
            wire.send(route.socket.control(), &report, legs.map(|active| active.leg.rtcp));
        }
        for active in stream.trunks.listeners().filter_map(heard) {
            wire.send(active.claim.control(), &report, std::iter::once(active.leg.rtcp));
        }
    }

    pub(in crate::relay) fn quality(&self) -> Vec<Quality> {
        let legs =
            self.members.iter().flat_map(|(&id, member)| member.legs.iter().map(move |active| (id, active)));
        let known =
            legs.filter(|(_, active)| active.monitor.sent.is_some() || active.monitor.received.is_some());
        let quality = known.map(|(participant, active)| Quality {
            participant,
            stream: active.leg.stream,
            sent: active.monitor.sent.map(|sent| flow(&sent.block(None), active.leg.clock_rate)),
            received: active.monitor.received,
            round_trip: active.monitor.round_trip,
        });
        quality.collect()
    }
}

fn flow(block: &ReportBlock, clock_rate: u32) -> Flow {
    Flow {
        lost: block.cumulative_lost.try_into().unwrap_or(0),
        fraction_lost: block.fraction_lost,
        jitter: Duration::from_secs(block.jitter.into()) / clock_rate.max(1),
    }
}
