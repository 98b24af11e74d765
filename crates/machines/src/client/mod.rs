//! The PoC Client (6.2): an [`Endpoint`] and the machines in it.

mod endpoint;
mod floor;
mod moderator;
mod notification;
mod reports;

pub use endpoint::{Endpoint, Event, Media, Payload};
pub use floor::{FloorClient, State};
pub use moderator::{Decision, ModeratorNews, Waiting};
pub use notification::{FloorRequest, Notification, RequestError, Talker};
