//! The state machines of the OMA PCPS 1.0 User Plane, and the relay's forwarding logic.
//!
//! No machine touches a socket or a clock. Each takes an input and the time, queues outputs, and names its
//! next deadline, so services, the client and tests in simulated time all drive the same code.

#![forbid(unsafe_code)]

pub mod client;
pub mod controlling;
mod ids;
pub mod participating;
mod qoe;
mod reception;
pub mod relay;
mod time;
mod timers;

pub use ids::{FloorId, ParticipantId, SessionId};
pub use qoe::QoeProfile;
pub use time::{Pace, Time};
pub use timers::{Timer, TimerError, Timers, format_duration, parse_duration};
