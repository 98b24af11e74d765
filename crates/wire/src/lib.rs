//! Wire formats of the OMA PCPS 1.0 User Plane. Clause numbers are those of
//! OMA-PCPS-TS-User_Plane-V1_0-20170124-A.
//!
//! Nothing here does I/O, and no input makes a parser panic.

#![forbid(unsafe_code)]

pub mod amr;
mod codec;
pub mod evrc;
pub mod h264;
mod ids;
pub mod mbcp;
pub mod msrp;
pub mod rtcp;
pub mod rtp;
pub mod rtsp;
pub mod sdp;

pub use codec::{AmrFraming, Codec, UnknownCodec};
pub use ids::{NtpTimestamp, PayloadType, SequenceNumber, Ssrc};
