//! The API's enums as the machines' types, and as the words that people type.

use talkburst_machines::QoeProfile;
use talkburst_machines::controlling::{Role, SessionKind};
use talkburst_wire::mbcp::Priority;
use talkburst_wire::sdp::Scheme;
use tonic::Status;

use crate::settings::invalid;
use crate::v1;

/// An enum of the API whose values have names on the command line and in files.
pub trait Word: Copy + PartialEq + 'static {
    /// What it is, for an error.
    const WHAT: &str;
    /// Each value but the unspecified one, with its name.
    const WORDS: &[(Self, &str)];

    /// Its name, or `-` if it is unspecified.
    fn word(self) -> &'static str {
        Self::WORDS.iter().find(|named| named.0 == self).map_or("-", |named| named.1)
    }

    /// The value of this name, in any case.
    fn from_word(word: &str) -> Result<Self, String> {
        let found =
            Self::WORDS.iter().find(|named| named.1.eq_ignore_ascii_case(&word.trim().replace('_', "-")));
        found.map(|named| named.0).ok_or_else(|| {
            let words: Vec<&str> = Self::WORDS.iter().map(|named| named.1).collect();
            format!("{word:?} is not a {}: use {}", Self::WHAT, words.join(", "))
        })
    }
}

macro_rules! words {
    ($($message:ident = $own:ident, $what:literal { $($variant:ident $word:literal)* })*) => {$(
        impl Word for v1::$message {
            const WHAT: &str = $what;
            const WORDS: &[(Self, &str)] = &[$((Self::$variant, $word)),*];
        }

        impl From<$own> for v1::$message {
            fn from(value: $own) -> Self {
                match value { $($own::$variant => Self::$variant,)* }
            }
        }

        impl From<v1::$message> for Option<$own> {
            fn from(value: v1::$message) -> Self {
                match value { v1::$message::Unspecified => None, $(v1::$message::$variant => Some($own::$variant),)* }
            }
        }
    )*};
}

words! {
    SessionType = SessionKind, "session type" {
        Chat "chat" Prearranged "prearranged" Adhoc "adhoc" OneToOne "one-to-one" OneManyOne "one-many-one" Dispatch "dispatch"
    }
    Priority = Priority, "priority" { Normal "normal" High "high" Preemptive "preemptive" ReceiveOnly "receive-only" }
    Scheme = Scheme, "scheme" { Priority "priority" Fifo "fifo" Fair "fair" NoQueue "no-queue" }
    QoeProfile = QoeProfile, "QoE profile" { Basic "basic" Premium "premium" Professional "professional" GovernmentUse "government-use" }
    Role = Role, "role" { Dispatcher "dispatcher" Moderator "moderator" }
}

impl v1::session_event::released::Reason {
    /// Why the session ended, in words.
    pub fn text(self) -> &'static str {
        match self {
            Self::Unspecified | Self::Requested => "the session was released",
            Self::Inactivity => "the session was released: nobody talked for T4",
            Self::Unanswered => "the session was released: nobody answered",
            Self::Declined => "the session was released: the call was declined",
            Self::Busy => "the session was released: the called user is busy",
            Self::InitiatorLeft => "the session was released: its initiator left",
            Self::DispatcherLeft => "the session was released: its dispatcher left",
            Self::TooFewParticipants => "the session was released: too few participants remained",
            Self::TimeLimit => "the session was released: it reached its time limit",
        }
    }
}

/// Reads a field of the enum `M`. Unspecified is `None`, and an unknown number is `INVALID_ARGUMENT`.
pub fn read<M: Word + TryFrom<i32> + Into<Option<T>>, T>(number: i32) -> Result<Option<T>, Status> {
    M::try_from(number).map(Into::into).map_err(|_| invalid(format_args!("there is no {} {number}", M::WHAT)))
}
