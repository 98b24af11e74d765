//! The same floor scenarios again, with the Participating Function in every user's media path.

mod calls;
mod floor;
mod message_floor;
mod messages;
mod moderation;
mod policies;
mod reports;
mod stored_media;
mod streams;
#[allow(dead_code, unused_imports, unused_macros)]
mod support;
mod voice_cases;

const IN_PATH: bool = true;
