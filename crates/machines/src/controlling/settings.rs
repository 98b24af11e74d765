//! What is chosen when a session is created.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use talkburst_wire::Codec;
use talkburst_wire::sdp::Scheme;

use crate::{QoeProfile, Timer, Timers};

/// The kind of a PoC Session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SessionKind {
    /// A Chat PoC Group: users come and go, and the session outlives T4.
    #[default]
    Chat,
    /// A Pre-arranged PoC Group.
    Prearranged,
    /// An Ad-hoc PoC Group.
    Adhoc,
    /// Two users.
    OneToOne,
    /// Everyone hears the initiator, and only the initiator hears the others.
    OneManyOne,
    /// The same around the Active PoC Dispatcher, whose role can be transferred.
    Dispatch,
}

impl SessionKind {
    /// Whether one participant is distinguished from the others.
    pub fn is_one_many_one(self) -> bool {
        matches!(self, Self::OneManyOne | Self::Dispatch)
    }

    /// Whether this is a call to a defined group.
    pub fn is_prearranged(self) -> bool {
        self == Self::Prearranged || self.is_one_many_one()
    }
}

/// A session's rules. Times are in whole seconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// The kind of session.
    pub kind: SessionKind,
    /// The speech codec, unless the first offer is to fix it.
    pub codec: Option<Codec>,
    /// Timer values.
    pub timers: Timers,
    /// How often Idle is repeated: the n of 6.4.4.2.3.
    pub idle_repeats: u8,
    /// Who gets the floor next (7.11).
    pub scheme: Scheme,
    /// Its place in the order of shedding.
    pub qoe: QoeProfile,
    /// Whether Taken and Idle carry the MBCP-sequence field.
    pub sequence_numbers: bool,
    /// The longest Requested Duration that is granted, if not T2.
    pub longest_request: Option<u16>,
    /// Whether a longer one is denied, instead of cut to that.
    pub deny_long_requests: bool,
    /// How long an invitation stands, and a caller waits for the first answer.
    pub answer_time: u16,
    /// When the session ends by itself.
    pub release: ReleasePolicy,
    /// Whether the NW PoC Box records it.
    pub record: bool,
    /// Whether each client must use SRTP, and TLS for its connections.
    pub require_srtp: bool,
}

/// When a session ends by itself. An absent rule follows the kind of session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReleasePolicy {
    /// When T4 expires.
    pub on_inactivity: Option<bool>,
    /// When the initiator leaves.
    pub with_initiator: bool,
    /// When a departure leaves fewer participants than this.
    pub min_participants: Option<u32>,
    /// This many seconds after it was created.
    pub max_duration: Option<u32>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kind: SessionKind::Chat,
            codec: None,
            timers: Timers::default(),
            // Eleven repeats reach the end of the series in 9.1.
            idle_repeats: 11,
            scheme: Scheme::default(),
            qoe: QoeProfile::default(),
            sequence_numbers: false,
            longest_request: None,
            deny_long_requests: false,
            answer_time: 30,
            release: ReleasePolicy::default(),
            record: false,
            require_srtp: false,
        }
    }
}

impl Settings {
    pub(super) fn releases_on_inactivity(&self) -> bool {
        self.release.on_inactivity.unwrap_or(self.kind != SessionKind::Chat)
    }

    pub(super) fn min_participants(&self) -> usize {
        self.release.min_participants.unwrap_or(match self.kind {
            SessionKind::Chat => 0,
            SessionKind::OneToOne => 2,
            _ => 1,
        }) as usize
    }

    pub(super) fn longest_request(&self) -> Duration {
        self.longest_request.map_or(self.timers.get(Timer::T2), |seconds| Duration::from_secs(seconds.into()))
    }
}
