//! Tests through the real binaries, over real sockets, with real Redis and independent peers.
//!
//! `scripts/test` installs the peers and builds the binaries first. Each server has a loopback address of its own,
//! so tests run side by side.

mod api;
mod audio;
mod calls;
mod commands;
mod directory;
mod floor;
mod moderation;
mod participating;
mod poc_box;
mod policies;
mod pre_established;
mod recovery;
mod reports;
mod simultaneous;
mod store;
mod streams;
mod support;
mod voice_cases;
mod wireshark;

/// Whether every server puts its Participating Function in each user's media path.
const IN_PATH: bool = false;
