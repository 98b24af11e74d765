//! Noticing congestion, and choosing what to shed (7.7.3).
//!
//! The longer an overload lasts, the higher the QoE Profiles that may be shed. That gives the relay's other workers
//! time to shed their lower ones first. The highest profile is never shed.

use std::time::Duration;

use crate::{QoeProfile, Time};

const WINDOW: Duration = Duration::from_millis(250);
const WINDOWS_PER_SECOND: u64 = 4;
/// How many windows with room to spare end the congestion.
const CALM_WINDOWS: u8 = 8;
/// What may be shed after 2, 3, and 4 or more overloaded windows in a row. One alone may be a hiccup.
const ESCALATION: [QoeProfile; 3] = [QoeProfile::Basic, QoeProfile::Premium, QoeProfile::Professional];

#[derive(Debug, Default)]
pub(super) struct Load {
    /// The most packets to send in a window.
    budget: Option<u64>,
    window_end: Option<Time>,
    sent: u64,
    overrun: bool,
    overloaded_windows: usize,
    calm_windows: u8,
    /// The highest profile that has been shed. No new burst starts at or below it.
    refused: Option<QoeProfile>,
}

pub(super) enum Verdict {
    /// Shed this many packets a window, from profiles up to this one.
    Overloaded { excess: u64, up_to: Option<QoeProfile> },
    /// The congestion is over.
    Recovered,
}

impl Load {
    pub(super) fn limit(&mut self, packets_per_second: u64) {
        self.budget = Some(packets_per_second / WINDOWS_PER_SECOND);
    }

    pub(super) fn add(&mut self, sent: u64, now: Time) {
        self.sent += sent;
        if sent > 0 {
            self.window_end.get_or_insert(now + WINDOW);
        }
    }

    pub(super) fn note_overrun(&mut self) {
        self.overrun = true;
    }

    pub(super) fn note_shed(&mut self, profile: QoeProfile) {
        self.refused = self.refused.max(Some(profile));
    }

    /// A session that is on the air at the boundary profile has kept its share, and may change talker.
    pub(super) fn refuses(&self, profile: QoeProfile, on_air: bool) -> bool {
        self.refused.is_some_and(|refused| profile < refused || (profile == refused && !on_air))
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.window_end
    }

    pub(super) fn review(&mut self, now: Time) -> Option<Verdict> {
        self.window_end.take_if(|end| *end <= now)?;
        let (sent, overrun) = (std::mem::take(&mut self.sent), std::mem::take(&mut self.overrun));
        // An overrun does not say by how much, so a fifth is shed at a time.
        let excess = self.budget.map_or(0, |budget| sent.saturating_sub(budget)).max(if overrun {
            sent.div_ceil(5)
        } else {
            0
        });
        if excess > 0 || self.refused.is_some() {
            self.window_end = Some(now + WINDOW);
        }
        self.overloaded_windows = if excess > 0 { self.overloaded_windows + 1 } else { 0 };
        let has_room = excess == 0 && self.budget.is_none_or(|budget| sent <= budget - budget / 5);
        self.calm_windows = if has_room { self.calm_windows.saturating_add(1) } else { 0 };
        if excess > 0 {
            let up_to = ESCALATION.into_iter().take(self.overloaded_windows - 1).next_back();
            return Some(Verdict::Overloaded { excess, up_to });
        }
        self.refused.take_if(|_| self.calm_windows >= CALM_WINDOWS).map(|_| Verdict::Recovered)
    }
}
