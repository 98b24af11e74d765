//! The same floor scenarios again, with the Participating Function in every user's media path.

mod calls;
mod floor;
mod moderation;
mod policies;
mod reports;
mod streams;
#[allow(dead_code, unused_imports, unused_macros)]
mod support;
mod voice_cases;

const IN_PATH: bool = true;
