//! What every service shares: configuration, telemetry, health, gRPC plumbing and shutdown.

#![forbid(unsafe_code)]

mod channel;
pub mod config;
mod connections;
pub mod credentials;
pub mod grpc;
mod http;
mod process;
pub mod relay;
pub mod text;
pub mod trace;

pub use channel::Parting;
pub use connections::{Connections, allow_many_files};
pub use process::{CommonOptions, Process, Readiness, main, stop_signal};
