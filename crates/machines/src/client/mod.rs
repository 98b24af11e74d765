//! The PoC Client (6.2): an [`Endpoint`] and the machines in it.

mod endpoint;
mod floor;
mod moderator;
mod notification;
mod poc_box;
mod pre_established;
mod reports;
mod simultaneous;

pub use endpoint::{Endpoint, Event, Media, Payload, Received};
pub use floor::{FloorClient, State};
pub use moderator::{Decision, ModeratorNews, Waiting};
pub use notification::{FloorRequest, Notification, RequestError, Talker};
pub use poc_box::PocBox;
pub use pre_established::{CallNews, PreEstablished};
pub use simultaneous::{Reception, Simultaneous};
