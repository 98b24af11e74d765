//! The load generator and the benchmarks. They drive real binaries through the public API, and count deliveries at the far end.

#![forbid(unsafe_code)]

#[cfg(target_os = "linux")]
pub mod bench;
mod client;
pub mod coordinator;
mod group;
mod html;
pub mod report;
pub mod scenario;
mod tally;
pub mod worker;

use std::net::{Ipv4Addr, UdpSocket};

use anyhow::Context;

/// A range of `count` free UDP ports on loopback, as `--media-ports` takes it.
pub fn free_ports(count: u16) -> anyhow::Result<String> {
    // Below the ephemeral ports, and from a place that another process is unlikely to try at the same moment.
    let candidates = (0..1000).map(|_| rand::random_range(5000..10_000) * 2);
    let is_free = |first: &u16| {
        (*first..first + count).all(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
    };
    let first = { candidates }.find(is_free).context("there are no free UDP ports on loopback")?;
    Ok(format!("{first}-{}", first + count - 1))
}
