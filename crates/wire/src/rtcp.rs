//! RTCP packets (RFC 3550 section 6).
//!
//! The compound rules are not enforced, because MBCP does not follow them (6.5).
//!
//! ```text
//! |V=2|P|  count  |  packet type  |    length in words, less 1    |
//! |                             body                              |
//! ```

use crate::{NtpTimestamp, Ssrc};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
pub(crate) const APP: u8 = 204;
const BLOCK_SIZE: usize = 24;

/// Why a datagram, or its rest, is not RTCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad RTCP packet at octet {offset}: {problem}")]
pub struct Error {
    offset: usize,
    problem: &'static str,
}

/// One packet, whose version, length and padding have been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Packet<'a> {
    /// SR or RR.
    Report(Report<'a>),
    /// APP, which carries MBCP.
    App(App<'a>),
    /// SDES, BYE or anything else, by packet type.
    Other(u8),
}

/// A sender or receiver report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report<'a> {
    /// Who reports.
    pub ssrc: Ssrc,
    /// Present in a sender report.
    pub sender: Option<SenderInfo>,
    blocks: &'a [u8],
}

/// What a sender says of its own stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SenderInfo {
    /// When the report was sent.
    pub ntp: NtpTimestamp,
    /// The same instant in the stream's clock.
    pub rtp_timestamp: u32,
    /// Packets sent so far.
    pub packets: u32,
    /// Payload octets sent so far.
    pub octets: u32,
}

/// What a receiver says of one source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReportBlock {
    /// The source.
    pub ssrc: Ssrc,
    /// Loss since the last report, in 256ths.
    pub fraction_lost: u8,
    /// Packets lost in all; duplicates can make it negative.
    pub cumulative_lost: i32,
    /// The highest sequence number seen, extended by its wraps.
    pub highest_sequence: u32,
    /// Interarrival jitter, in the stream's clock.
    pub jitter: u32,
    /// The middle 32 bits of the NTP time of the source's last report.
    pub last_sender_report: u32,
    /// Time since that report, in 65536ths of a second.
    pub delay_since_last_sender_report: u32,
}

/// An application-defined packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct App<'a> {
    /// Five bits whose meaning depends on `name`.
    pub subtype: u8,
    /// The sender.
    pub ssrc: Ssrc,
    /// The application.
    pub name: [u8; 4],
    /// Application-dependent data.
    pub data: &'a [u8],
}

impl Report<'_> {
    /// The reception reports.
    pub fn blocks(&self) -> impl Iterator<Item = ReportBlock> {
        self.blocks.chunks_exact(BLOCK_SIZE).filter_map(words).map(
            |[ssrc, loss, highest, jitter, last, delay]| ReportBlock {
                ssrc: Ssrc(ssrc),
                fraction_lost: (loss >> 24) as u8,
                cumulative_lost: (loss << 8).cast_signed() >> 8,
                highest_sequence: highest,
                jitter,
                last_sender_report: last,
                delay_since_last_sender_report: delay,
            },
        )
    }
}

/// Writes a compound packet: a sender or receiver report with up to 31 blocks, and the reporter's CNAME.
pub fn write_report(ssrc: Ssrc, sender: Option<SenderInfo>, blocks: &[ReportBlock], cname: &str) -> Vec<u8> {
    let blocks = &blocks[..blocks.len().min(31)];
    let info = sender.iter().flat_map(|info| {
        [(info.ntp.0 >> 32) as u32, info.ntp.0 as u32, info.rtp_timestamp, info.packets, info.octets]
    });
    let reports = blocks.iter().flat_map(|block| {
        let lost = block.cumulative_lost.clamp(-0x80_0000, 0x7f_ffff).cast_unsigned() & 0xff_ffff;
        let loss = u32::from(block.fraction_lost) << 24 | lost;
        let delay = block.delay_since_last_sender_report;
        [block.ssrc.0, loss, block.highest_sequence, block.jitter, block.last_sender_report, delay]
    });
    let report: Vec<u8> = info.chain(reports).flat_map(u32::to_be_bytes).collect();
    let cname = &cname.as_bytes()[..cname.floor_char_boundary(255)];
    // At least one zero ends the list of items.
    let mut items = [&[1, cname.len() as u8], cname, &[0]].concat();
    items.resize(items.len().next_multiple_of(4), 0);

    let packet = |count: usize, packet_type: u8, body: &[u8]| {
        let length = (body.len() as u16 / 4 + 1).to_be_bytes();
        [&[0x80 | count as u8, packet_type], &length[..], &ssrc.0.to_be_bytes(), body].concat()
    };
    let report_type = if sender.is_some() { SENDER_REPORT } else { RECEIVER_REPORT };
    [packet(blocks.len(), report_type, &report), packet(1, SOURCE_DESCRIPTION, &items)].concat()
}

/// The packets of a datagram. Nothing follows an error.
pub fn packets(datagram: &[u8]) -> impl Iterator<Item = Result<Packet<'_>, Error>> {
    let mut rest = datagram;
    std::iter::from_fn(move || {
        let offset = datagram.len() - rest.len();
        let unread = Some(std::mem::take(&mut rest)).filter(|unread| !unread.is_empty())?;
        Some(match split(unread) {
            Ok((packet, after)) => {
                rest = after;
                Ok(packet)
            }
            Err(problem) => Err(Error { offset, problem }),
        })
    })
}

fn split(data: &[u8]) -> Result<(Packet<'_>, &[u8]), &'static str> {
    let (&[first, packet_type, high, low], rest) =
        data.split_first_chunk().ok_or("the header is cut short")?;
    if first >> 6 != 2 {
        return Err("the version is not 2");
    }
    let count = first & 0x1f;
    let mut size = 4 * usize::from(u16::from_be_bytes([high, low]));
    // Tables 15 and 16 draw Still-alive and its Acknowledgment one word shorter than their length says.
    if packet_type == APP && matches!(count, 16 | 17) && size == 12 && rest.len() == 8 {
        size = 8;
    }
    let (mut body, rest) = rest.split_at_checked(size).ok_or("the length runs past the datagram")?;
    if first & 0x20 != 0 {
        let padding = body.last().copied().filter(|&count| count > 0);
        let end = padding.and_then(|count| body.len().checked_sub(count.into()));
        body = &body[..end.ok_or("the padding count is wrong")?];
    }
    let packet = match packet_type {
        SENDER_REPORT | RECEIVER_REPORT => report(body, packet_type, count).map(Packet::Report),
        APP => words(body)
            .map(|[ssrc, name]| App {
                subtype: count,
                ssrc: Ssrc(ssrc),
                name: name.to_be_bytes(),
                data: &body[8..],
            })
            .map(Packet::App),
        other => Some(Packet::Other(other)),
    };
    Ok((packet.ok_or("the packet is too short for its type")?, rest))
}

fn report(body: &[u8], packet_type: u8, count: u8) -> Option<Report<'_>> {
    let [ssrc] = words(body)?;
    let (sender, blocks) = if packet_type == SENDER_REPORT {
        let [_, seconds, fraction, rtp_timestamp, packets, octets] = words(body)?;
        let ntp = NtpTimestamp(u64::from(seconds) << 32 | u64::from(fraction));
        (Some(SenderInfo { ntp, rtp_timestamp, packets, octets }), &body[24..])
    } else {
        (None, &body[4..])
    };
    Some(Report { ssrc: Ssrc(ssrc), sender, blocks: blocks.get(..BLOCK_SIZE * usize::from(count))? })
}

/// The first `N` 32-bit words.
fn words<const N: usize>(data: &[u8]) -> Option<[u32; N]> {
    data.as_chunks().0.first_chunk::<N>().map(|words| words.map(u32::from_be_bytes))
}
