//! Talkburst's gRPC API: the code generated from `proto/`, and its conversions to and from the machines' types.
//!
//! Later releases add fields to the messages, so build them with `..Default::default()`.

#![forbid(unsafe_code)]

mod bridge;
pub mod check;
mod codec;
pub mod dial;
mod directory;
mod directory_file;
mod enums;
mod protection;
mod relay;
mod settings;

pub use directory::unique;
pub use directory_file::DirectoryFile;
pub use enums::{Word, read};
pub use settings::{from_duration, from_timestamp, to_duration, to_timestamp};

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
pub const MAX_REPLY_SIZE: usize = 632 << 20;

/// The largest request: room for a large directory.
const MAX_REQUEST_SIZE: usize = 4 << 20;

/// The names of the Controlling Function's services.
pub const SERVICES: &[&str] = &[
    v1::sessions_server::SERVICE_NAME,
    v1::directory_server::SERVICE_NAME,
    v1::cluster_server::SERVICE_NAME,
];

/// The routes of those services.
pub fn routes<
    S: v1::sessions_server::Sessions + v1::directory_server::Directory + v1::cluster_server::Cluster + Clone,
>(
    server: S,
) -> tonic::service::Routes {
    let sessions =
        v1::sessions_server::SessionsServer::new(server.clone()).max_decoding_message_size(MAX_REQUEST_SIZE);
    let directory = v1::directory_server::DirectoryServer::new(server.clone())
        .max_decoding_message_size(MAX_REQUEST_SIZE);
    tonic::service::Routes::new(sessions)
        .add_service(directory)
        .add_service(v1::cluster_server::ClusterServer::new(server))
}

/// How many items a page has, if this many are asked for.
#[doc(hidden)]
pub fn page_size(asked: u32) -> usize {
    if asked == 0 { 100 } else { asked.min(1000) as usize }
}
