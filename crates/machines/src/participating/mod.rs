//! The Participating PoC Function (6.3). The forwarding of 6.3.5 is in [`relay`](crate::relay).

pub mod address;
mod layout;
mod pre_established;
pub(crate) mod selection;

pub use layout::{Layout, Ports, Preference};
pub use pre_established::{Output, PreEstablished, Saved};
