//! The PoC Client (6.2).

mod floor;

pub use floor::{FloorClient, FloorOutput, FloorRequest, Notification, RequestError, State, Talker};
