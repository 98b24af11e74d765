//! Talkburst's client library: the API, a PoC Client over UDP, and audio files in and out.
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
mod departure;
mod error;
mod media;
mod offer;
mod participant;
mod talk;

pub use client::Client;
pub use departure::Departure;
pub use error::Error;
pub use media::{Clip, Payload, Recorder, Recording};
pub use offer::JoinOptions;
pub use participant::{Event, Media, Participant};
pub use talk::Progress;
pub use talkburst_api::v1;
pub use talkburst_machines::client::{FloorRequest, Notification, RequestError, Talker};
pub use talkburst_wire::Codec;
pub use talkburst_wire::mbcp::{DenyReason, Priority, RevokeReason};
pub use talkburst_wire::sdp::StreamId;
