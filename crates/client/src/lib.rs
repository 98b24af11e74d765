//! Talkburst's client library: the API, a PoC Client over UDP, and media files in and out.
//!
//! ```no_run
//! use talkburst_client::{Client, Clip, FloorRequest, JoinOptions};
//!
//! # async fn example() -> Result<(), talkburst_client::Error> {
//! let clip = Clip::open("hello.wav".as_ref())?;
//! let mut options = JoinOptions::new("sip:ann@example.com");
//! options.codecs = clip.codecs();
//! let mut ann = Client::new("127.0.0.1:7400")?.join("crew", options).await?;
//! ann.talk(&clip, &FloorRequest::default(), |_progress| {}).await?;
//! ann.leave().await
//! # }
//! ```

#![forbid(unsafe_code)]

mod client;
mod control;
mod error;
mod invitations;
mod media;
mod messages;
mod monitor;
mod offer;
mod on_demand;
mod participant;
mod permission;
mod socket;
mod standby;
mod talk;
mod watch;

pub use client::{Bearer, Client, Transport};
pub use control::Command;
pub use error::Error;
pub use invitations::{Invitations, Ring};
pub use media::{Clip, Recorder, Recording};
pub use messages::{Delivery, Inbox, Message, Sending};
pub use monitor::Monitor;
pub use offer::{Binding, JoinOptions};
pub use participant::Participant;
pub use standby::{Callee, Incoming, Standby};
pub use talk::Progress;
pub use talkburst_api::v1;
pub use talkburst_machines::client::{
    Decision, Event, FloorRequest, Media, ModeratorNews, Notification, Payload, Received, RequestError,
    Talker, Waiting,
};
pub use talkburst_wire::Codec;
pub use talkburst_wire::mbcp::{Connect, DenyReason, Priority, RevokeReason};
pub use talkburst_wire::msrp::{Leg, LegState, ProgressKind, Summary};
pub use talkburst_wire::sdp::StreamId;
pub use watch::Departure;
