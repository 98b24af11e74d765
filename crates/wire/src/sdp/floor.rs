//! The parameters of `a=fmtp:TBCP`. Every spelling is in this file.

use std::fmt;

use crate::mbcp::{Dialect, Priority};

/// The optional features of floor control. An absent one is off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorParameters {
    /// `queuing`: a request waits while the floor is taken.
    pub queuing: bool,
    /// `tb_priority`: the highest priority allowed.
    pub max_priority: Option<Priority>,
    /// `timestamp`: a request's time stamp orders the queue.
    pub timestamp: bool,
    /// `multimedia`: the peer speaks MBCP, not TBCP.
    pub multimedia: bool,
}

impl FloorParameters {
    /// The protocol that these parameters select.
    pub fn dialect(&self) -> Dialect {
        if self.multimedia { Dialect::Mbcp } else { Dialect::Tbcp }
    }

    /// Ignores what it does not know, so an answer does not echo it.
    pub(super) fn parse(fmtp: &str) -> Self {
        let mut parsed = Self::default();
        for (name, value) in super::parameters(fmtp) {
            match name.as_str() {
                "queuing" => parsed.queuing = value == "1",
                "tb_priority" | "priority" => {
                    parsed.max_priority = value.parse().ok().and_then(Priority::from_level);
                }
                "timestamp" => parsed.timestamp = value == "1",
                "multimedia" => parsed.multimedia = value == "1",
                _ => {}
            }
        }
        parsed
    }
}

impl fmt::Display for FloorParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "queuing={}", u8::from(self.queuing))?;
        if let Some(priority) = self.max_priority {
            write!(f, ";tb_priority={}", priority as u8)?;
        }
        if self.timestamp {
            f.write_str(";timestamp=1")?;
        }
        if self.multimedia {
            f.write_str(";multimedia=1")?;
        }
        Ok(())
    }
}
