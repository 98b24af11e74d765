//! One medium's packets, from the server to the feed.

use talkburst_wire::{SequenceNumber, Ssrc, rtcp, rtp};

use super::describe::Medium;
use crate::feed::{Feed, MAX_PAYLOAD};
use crate::h264::Repacketizer;

const BYE: u8 = 203;
/// How far a packet may be from the one expected, and still belong to the same run (RFC 3550 appendix A.1).
const IN_RUN: std::ops::Range<i16> = -100..3000;
/// 120 ms of G.711, which some cameras exceed.
const G711_PAYLOAD: usize = 960;
const _: () = assert!(G711_PAYLOAD <= MAX_PAYLOAD);

pub(super) struct Track {
    pub(super) medium: Medium,
    /// Those of RTP and RTCP.
    pub(super) channels: (u8, u8),
    pub(super) has_ended: bool,
    pub(super) expected: Option<(Ssrc, SequenceNumber)>,
    h264: Option<Repacketizer>,
}

impl Track {
    pub(super) fn new(medium: Medium, channels: (u8, u8)) -> Self {
        let h264 = ("h264".parse().as_ref() == Ok(&medium.codec)).then(|| Repacketizer::new(&medium.fmtp));
        Self { medium, channels, has_ended: false, expected: None, h264 }
    }

    /// Returns whether it was media. Without a feed, it is dropped.
    pub(super) async fn handle_rtp(&mut self, datagram: &[u8], feed: Option<(&mut Feed, usize)>) -> bool {
        let packet = rtp::Packet::parse(datagram)
            .ok()
            .filter(|packet| packet.header.payload_type == self.medium.payload_type);
        let Some(rtp::Packet { header, payload }) = packet else { return false };
        let Some((feed, index)) = feed else { return true };
        let gap = self.expected.map(|(ssrc, expected)| (ssrc, header.sequence.since(expected)));
        let lost = match gap {
            Some((ssrc, gap)) if ssrc != header.ssrc || !IN_RUN.contains(&gap) => {
                feed.restart();
                0
            }
            // Its place has been passed.
            Some((_, ..0)) => return true,
            gap => gap.map_or(0, |gap| gap.1.cast_unsigned()),
        };
        self.expected = Some((header.ssrc, header.sequence.next()));
        feed.skip(index, lost);
        if let Some(h264) = &mut self.h264 {
            let payloads = h264.push(payload, lost > 0 || gap.is_none());
            for (number, part) in (1..).zip(&payloads) {
                feed.send(index, (header.timestamp, header.marker && number == payloads.len()), part).await;
            }
        } else {
            let size =
                if ["PCMU", "PCMA"].contains(&self.medium.codec.name()) { G711_PAYLOAD } else { usize::MAX };
            for (number, part) in (0..).zip(payload.chunks(size)) {
                let timestamp = header.timestamp.wrapping_add(number * G711_PAYLOAD as u32);
                feed.send(index, (timestamp, header.marker && number == 0), part).await;
            }
        }
        true
    }

    pub(super) async fn handle_rtcp(&mut self, datagram: &[u8], feed: Option<(&mut Feed, usize)>) {
        for packet in rtcp::packets(datagram).flatten().collect::<Vec<_>>() {
            match (packet, &feed) {
                (rtcp::Packet::Report(rtcp::Report { sender: Some(info), .. }), Some((feed, index))) => {
                    feed.report(*index, info).await
                }
                (rtcp::Packet::Other(BYE), _) => self.has_ended = true,
                _ => {}
            }
        }
    }
}
