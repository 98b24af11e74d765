//! Talkburst's gRPC API: the code generated from `proto/`, and its conversions to and from the machines' types.
//!
//! Later releases add fields to the messages, so build them with `..Default::default()`.

#![forbid(unsafe_code)]

pub mod check;
mod relay;
mod settings;

pub use settings::{from_timestamp, to_timestamp};

/// The public API.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("talkburst.v1");

    /// The encoded `FileDescriptorSet`, for reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("public");
}

/// What the services say to each other. It may change in any release.
#[doc(hidden)]
pub mod internal {
    tonic::include_proto!("talkburst.internal.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("internal");
}

/// The largest reply, and the largest batch for a relay: room for a full session with the longest names.
pub const MAX_REPLY_SIZE: usize = 64 << 20;

/// The largest request.
pub const MAX_REQUEST_SIZE: usize = 4 << 20;
