//! The Controlling PoC Function (6.4): a [`Session`] and its floors.

mod directory;
mod floor;
mod session;
mod settings;

pub use directory::{Group, GroupMember, Rights, Role, User};
pub use floor::{BurstEnd, FloorEvent, FloorState, FloorView, Phase, QueuedRequest};
pub use session::{
    Event, Invited, Join, LeaveReason, Output, ParticipantRecord, Plan, RECORDER, Refusal, ReleaseReason,
    Session, SessionRecord, StreamRecord,
};
pub use settings::{ReleasePolicy, SessionKind, Settings};
