//! The Controlling PoC Function (6.4): a [`Session`] and its floors.

mod floor;
mod session;
mod settings;

pub use floor::{BurstEnd, FloorEvent, FloorState, FloorView, Phase, QueuedRequest};
pub use session::{
    Event, Join, LeaveReason, Output, ParticipantRecord, Plan, Refusal, ReleaseReason, Session,
    SessionRecord, StreamRecord,
};
pub use settings::{SessionKind, Settings};
