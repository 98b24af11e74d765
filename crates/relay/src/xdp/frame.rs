//! A UDP datagram as an Ethernet frame.

use std::net::{IpAddr, SocketAddr};

use crate::sys::FRAME_SIZE;

/// The destination's address, and then the source's.
pub(crate) type Macs = [u8; 12];

const HOP_LIMIT: u8 = 64;
const UDP: u8 = 17;

/// The sum of 32-bit words, which folds to that of 16-bit ones (RFC 1071).
fn sum(octets: &[u8]) -> u64 {
    let (words, rest) = octets.as_chunks();
    let rest = rest.iter().zip([24, 16, 8]).map(|(&octet, shift)| u64::from(octet) << shift);
    words.iter().map(|&word| u64::from(u32::from_be_bytes(word))).chain(rest).sum()
}

fn checksum(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    !(sum as u16)
}

/// Returns the frame's length. Both addresses are of one IP version, and the payload fits.
pub(super) fn write(
    frame: &mut [u8; FRAME_SIZE],
    macs: &Macs,
    (from, to): (SocketAddr, SocketAddr),
    id: u16,
    payload: &[u8],
) -> usize {
    let length = 8 + payload.len() as u16;
    frame[..12].copy_from_slice(macs);
    let (addresses, at) = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let ([high, low], [id_high, id_low]) = ((20 + length).to_be_bytes(), id.to_be_bytes());
            frame[12..26]
                .copy_from_slice(&[8, 0, 0x45, 0, high, low, id_high, id_low, 0, 0, HOP_LIMIT, UDP, 0, 0]);
            frame[26..30].copy_from_slice(&from.octets());
            frame[30..34].copy_from_slice(&to.octets());
            let header = checksum(sum(&frame[14..34]));
            frame[24..26].copy_from_slice(&header.to_be_bytes());
            (sum(&frame[26..34]), 34)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let [high, low] = length.to_be_bytes();
            frame[12..22].copy_from_slice(&[0x86, 0xdd, 0x60, 0, 0, 0, high, low, UDP, HOP_LIMIT]);
            frame[22..38].copy_from_slice(&from.octets());
            frame[38..54].copy_from_slice(&to.octets());
            (sum(&frame[22..54]), 54)
        }
        _ => return 0,
    };
    let fields = [from.port(), to.port(), length, length, UDP.into()].map(u64::from).iter().sum::<u64>();
    // 0 would mean that there is none (RFC 768).
    let checksum =
        Some(checksum(addresses + fields + sum(payload))).filter(|&sum| sum != 0).unwrap_or(0xffff);
    frame[at..at + 8]
        .copy_from_slice([from.port(), to.port(), length, checksum].map(u16::to_be_bytes).as_flattened());
    frame[at + 8..at + usize::from(length)].copy_from_slice(payload);
    at + usize::from(length)
}
