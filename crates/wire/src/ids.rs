//! Numbers that must not be mistaken for one another.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A synchronization source (RFC 3550 section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ssrc(pub u32);

impl Ssrc {
    /// Stands in for a talker's SSRC that the server does not know (6.5.7).
    pub const UNKNOWN: Self = Self(u32::MAX);

    /// Makes a usable SSRC from random bits: all ones is reserved (5.3).
    pub fn from_random(bits: u32) -> Self {
        Self(bits.min(u32::MAX - 1))
    }
}

/// An RTP sequence number. It wraps, so it has no `Ord`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SequenceNumber(pub u16);

impl SequenceNumber {
    /// How many packets after `other` this one is; negative if before.
    pub fn since(self, other: Self) -> i16 {
        self.0.wrapping_sub(other.0).cast_signed()
    }

    /// The number of the following packet.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// An RTP payload type number, 0 to 127.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PayloadType(pub u8);

impl fmt::Display for PayloadType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Seconds since 1900 in 32.32 fixed point (RFC 1305).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NtpTimestamp(pub u64);

impl NtpTimestamp {
    /// Converts a time since the Unix epoch.
    pub fn from_unix(time: Duration) -> Self {
        const SECONDS_1900_TO_1970: u64 = 2_208_988_800;
        let fraction = (u64::from(time.subsec_nanos()) << 32) / 1_000_000_000;
        Self(time.as_secs().wrapping_add(SECONDS_1900_TO_1970) << 32 | fraction)
    }

    /// The middle 32 bits, by which a receiver report names a sender report.
    pub fn middle(self) -> u32 {
        (self.0 >> 16) as u32
    }

    /// Whether this is later than `other`, also across the wrap of 2036.
    pub fn is_after(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }
}
