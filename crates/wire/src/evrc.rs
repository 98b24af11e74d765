//! EVRC frames, from RTP payloads into a file (RFC 3558 sections 4 and 11).

/// How a file starts.
pub const MAGIC: &[u8] = b"#!EVRC\n";
/// How a file stores a frame that was lost.
pub const ERASURE: u8 = 5;
/// RTP timestamp units in one frame of 20 ms.
pub const TICKS_PER_FRAME: u32 = 160;

/// The octets in each type of frame: blank, eighth, quarter, half and full rate, and erasure.
const SIZES: [usize; 6] = [0, 2, 5, 10, 22, 0];

/// A payload's frames as a file stores them, and their number. `None` if it is malformed or interleaved.
///
/// `EVRC0` is `header_free`: one frame, whose size tells its rate.
pub fn to_stored(payload: &[u8], header_free: bool) -> Option<(Vec<u8>, u32)> {
    if header_free {
        let frame_type = SIZES.iter().position(|&size| size == payload.len())?;
        return Some(([&[frame_type as u8], payload].concat(), 1));
    }
    let (&[_, count], rest) = payload.split_first_chunk().filter(|header| header.0[0] & 0x38 == 0)?;
    let count = usize::from(count & 0x1f) + 1;
    let (contents, mut frames) = rest.split_at_checked(count.div_ceil(2))?;
    let mut stored = Vec::new();
    for frame_type in contents.iter().flat_map(|pair| [pair >> 4, pair & 0xf]).take(count) {
        stored.push(frame_type);
        stored.extend(frames.split_off(..*SIZES.get(usize::from(frame_type))?)?);
    }
    frames.is_empty().then_some((stored, count as u32))
}
