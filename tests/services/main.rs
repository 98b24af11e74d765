//! Tests through the real binaries, over real sockets, with real Redis and independent peers.
//!
//! `scripts/test` installs the peers and builds the binaries first. Each server has a loopback address of its own,
//! so tests run side by side.

mod api;
mod audio;
mod bench;
mod calls;
mod cluster;
mod commands;
mod compose;
mod console;
mod directory;
mod examples;
mod floor;
mod load;
mod message_floor;
mod message_limits;
mod messages;
mod moderation;
mod monitoring;
mod nat;
mod participating;
mod poc_box;
mod policies;
mod pre_established;
mod recovery;
mod redis_topologies;
mod reports;
mod security;
mod simultaneous;
mod sources;
mod srtp;
mod store;
mod stored_media;
mod streams;
mod support;
mod takeover;
mod tcp_peers;
mod voice_cases;
mod wireshark;
mod xdp;

/// Whether every server puts its Participating Function in each user's media path.
const IN_PATH: bool = false;
