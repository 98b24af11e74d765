//! The real client, controlling and relay logic, driven in virtual time.

mod floor;
mod world;
