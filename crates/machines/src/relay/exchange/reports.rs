//! RTCP through the Participating Function, corrected for the media that it has discarded (7.1.3, 7.5.2).

use talkburst_wire::rtcp::{self, ReportBlock, SenderInfo};
use talkburst_wire::{Ssrc, rtp};

use super::{Exchange, end, send_to};
use crate::participating::address::ANONYMOUS;
use crate::relay::ports::LegKey;
use crate::relay::{Counter, Wire};

/// What became of one stream's two latest sources, on the way to one client. A report may follow the next burst's
/// first packet.
#[derive(Debug, Default)]
pub(super) struct Tallies([Option<Tally>; 2]);

#[derive(Clone, Copy, Debug)]
struct Tally {
    ssrc: Ssrc,
    passed: bool,
    /// Packets and octets.
    discarded: (u32, u32),
    /// Discarded between two packets that passed, which the client takes for loss; and since the last that did.
    gaps: (u32, u32),
}

impl Tallies {
    pub(super) fn count(&mut self, packet: &rtp::Packet<'_>, passes: bool) {
        let ssrc = packet.header.ssrc;
        if self.0[0].is_none_or(|tally| tally.ssrc != ssrc) {
            self.0 = [self.find(ssrc), self.0[0]];
        }
        let tally = self.0[0].get_or_insert(Tally { ssrc, passed: false, discarded: (0, 0), gaps: (0, 0) });
        if passes {
            (tally.passed, tally.gaps) = (true, (tally.gaps.0.wrapping_add(tally.gaps.1), 0));
        } else {
            let (packets, octets) = tally.discarded;
            tally.discarded = (packets.wrapping_add(1), octets.wrapping_add(packet.payload.len() as u32));
            tally.gaps.1 = tally.gaps.1.wrapping_add(tally.passed.into());
        }
    }

    fn find(&self, ssrc: Ssrc) -> Option<Tally> {
        self.0.into_iter().flatten().find(|tally| tally.ssrc == ssrc)
    }

    /// A receiver's report, less the loss that was this function's choice.
    fn corrected(&self, block: ReportBlock) -> ReportBlock {
        let gaps = self.find(block.ssrc).map_or(0, |tally| tally.gaps.0.min(i32::MAX as u32).cast_signed());
        if gaps == 0 || block.cumulative_lost <= 0 {
            return block;
        }
        let lost = (block.cumulative_lost - gaps).max(0);
        let fraction = i64::from(block.fraction_lost) * i64::from(lost) / i64::from(block.cumulative_lost);
        ReportBlock { cumulative_lost: lost, fraction_lost: fraction as u8, ..block }
    }
}

fn first_report(datagram: &[u8]) -> Option<rtcp::Report<'_>> {
    if let Ok(rtcp::Packet::Report(report)) = rtcp::packets(datagram).next()? { Some(report) } else { None }
}

impl Exchange {
    pub(super) fn report_to_server(
        &self,
        key: LegKey,
        datagram: &[u8],
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let stay = self.lines.get(&key.participant).and_then(|line| line.stay.as_ref());
        let server = stay.and_then(|stay| end(&self.uplinks.get(&stay.uplink)?.ends, key.stream));
        let Some((stay, server)) = stay.zip(server) else { return Ok(()) };
        let tallies = &stay.streams[key.stream.index()].tallies;
        let report = first_report(datagram)
            .filter(|report| report.blocks().any(|block| tallies.corrected(block) != block));
        let corrected = report.map(|report| {
            let blocks: Vec<_> = report.blocks().map(|block| tallies.corrected(block)).collect();
            rtcp::write_report(report.ssrc, report.sender, &blocks, &format!("{:08x}", report.ssrc.0))
        });
        send_to(wire, server.claim.control(), corrected.as_deref().unwrap_or(datagram), server.path.rtcp);
        Ok(())
    }

    pub(super) fn report_to_client(
        &self,
        key: LegKey,
        datagram: &[u8],
        wire: &mut impl Wire,
    ) -> Result<(), Counter> {
        let uplink = self.uplinks.get(&key.participant).ok_or(Counter::Stranger)?;
        let line = uplink.line.and_then(|id| self.lines.get(&id));
        let Some((stay, client)) = line.and_then(|line| line.stay.as_ref().zip(end(&line.ends, key.stream)))
        else {
            return Ok(());
        };
        let mut corrected = None;
        if let Some((report, info)) = first_report(datagram).and_then(|report| Some((report, report.sender?)))
        {
            // Only those who heard some of a burst get its sender's report.
            let tally = stay.streams[key.stream.index()].tallies.find(report.ssrc);
            let Some(Tally { discarded, .. }) = tally.filter(|tally| tally.passed) else { return Ok(()) };
            let (packets, octets) =
                (info.packets.saturating_sub(discarded.0), info.octets.saturating_sub(discarded.1));
            // A foreign server may have left a private talker's own CNAME in it.
            corrected = (uplink.foreign || discarded.0 > 0).then(|| {
                let (blocks, name) =
                    (report.blocks().collect::<Vec<_>>(), uplink.talker.as_deref().unwrap_or(ANONYMOUS));
                rtcp::write_report(report.ssrc, Some(SenderInfo { packets, octets, ..info }), &blocks, name)
            });
        } else if uplink.foreign {
            let Some(report) = first_report(datagram) else { return Ok(()) };
            corrected =
                Some(rtcp::write_report(report.ssrc, None, &report.blocks().collect::<Vec<_>>(), ANONYMOUS));
        }
        send_to(wire, client.claim.control(), corrected.as_deref().unwrap_or(datagram), client.path.rtcp);
        Ok(())
    }
}
