//! The Controlling PoC Function (6.4): a [`Session`] and its floors.

mod directory;
pub mod distribution;
mod floor;
mod session;
mod settings;

pub use directory::{Group, GroupMember, Rights, Role, User};
pub use floor::{BurstEnd, FloorEvent, FloorState, FloorView, Phase, QueuedRequest};
pub use session::{
    Addresses, EMCS, Event, Invited, Join, Key, LeaveReason, Move, Output, ParticipantRecord, Plan, Playback,
    RECORDER, RETRIEVAL_PAYLOAD_TYPE, Refusal, ReleaseReason, Retrieval, RetrievalEnd, Session,
    SessionRecord, StreamRecord,
};
pub use settings::{ReleasePolicy, SessionKind, Settings};
