//! The parameters of `a=fmtp:TBCP`. Every spelling is in this file.

use std::fmt;

use serde::{Deserialize, Serialize};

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
    /// `imp_mb_req`: whether joining is a request for the floor (6.4.2). If absent, the kind of session decides.
    pub implicit_request: Option<bool>,
    /// `tb_granted`: in an offer, the answer may grant the floor; in an answer, it does.
    pub granted: bool,
    /// `MB_seg_Preload`: how many packets may be sent before Granted (7.8).
    pub preload: Option<u16>,
    /// `local_grant`: media may follow Request at once (6.2.5.10).
    pub local_grant: bool,
    /// `still_alive`: a client that falls silent is removed (T22, T23).
    pub still_alive: bool,
    /// `moderator`: in an offer, the client can moderate; in an answer, it does (10).
    pub moderator: bool,
    /// `mbc_scheme`: in an answer, the session's scheme (7.11).
    pub scheme: Option<Scheme>,
    /// `fast_setup`: a Pre-established Session takes Setup and keep-alives (6.2.4B).
    pub fast_setup: bool,
    /// `poc_sess_priority`: one of several Simultaneous PoC Sessions, and whether the primary one (7.5).
    pub primary: Option<bool>,
    /// `poc_lock`: whether the user is locked onto this one of them.
    pub locked: Option<bool>,
}

/// A Media Burst Control Scheme: a policy for who gets the floor next (7.11).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    /// By priority, then by time stamp or arrival.
    #[default]
    Priority,
    /// By arrival alone.
    Fifo,
    /// By priority, then whoever has gone longest without talking.
    Fair,
    /// Nobody waits, though a pre-emptive request still takes the floor.
    NoQueue,
}

impl Scheme {
    const NAMES: [(&str, Self); 4] = [
        ("priority", Self::Priority),
        ("fifo", Self::Fifo),
        ("fair", Self::Fair),
        ("no-queue", Self::NoQueue),
    ];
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
            let on = value == "1";
            match name.as_str() {
                "queuing" => parsed.queuing = on,
                "tb_priority" | "priority" => {
                    parsed.max_priority = value.parse().ok().and_then(Priority::from_level)
                }
                "timestamp" => parsed.timestamp = on,
                "multimedia" => parsed.multimedia = on,
                "imp_mb_req" => parsed.implicit_request = Some(on),
                "tb_granted" => parsed.granted = on,
                "mb_seg_preload" | "tb_seg_preload" => {
                    parsed.preload = value.parse().ok().filter(|&count| count > 0)
                }
                "local_grant" => parsed.local_grant = on,
                "still_alive" => parsed.still_alive = on,
                "moderator" => parsed.moderator = on,
                "fast_setup" => parsed.fast_setup = on,
                "poc_sess_priority" => parsed.primary = Some(on),
                "poc_lock" => parsed.locked = Some(on),
                "mbc_scheme" => {
                    parsed.scheme = Scheme::NAMES
                        .iter()
                        .find(|named| named.0.eq_ignore_ascii_case(value))
                        .map(|named| named.1);
                }
                _ => {}
            }
        }
        parsed
    }
}

impl fmt::Display for FloorParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "queuing={}", u8::from(self.queuing))?;
        let flag = |on: bool| on.then_some(1);
        let numbers = [
            ("tb_priority", self.max_priority.map(|priority| priority as u16)),
            ("timestamp", flag(self.timestamp)),
            ("multimedia", flag(self.multimedia)),
            ("imp_mb_req", self.implicit_request.map(u16::from)),
            ("tb_granted", flag(self.granted)),
            ("MB_seg_Preload", self.preload),
            ("local_grant", flag(self.local_grant)),
            ("still_alive", flag(self.still_alive)),
            ("moderator", flag(self.moderator)),
            ("fast_setup", flag(self.fast_setup)),
            ("poc_sess_priority", self.primary.map(u16::from)),
            ("poc_lock", self.locked.map(u16::from)),
        ];
        for (name, value) in numbers {
            value.map_or(Ok(()), |value| write!(f, ";{name}={value}"))?;
        }
        let scheme = Scheme::NAMES.iter().find(|named| Some(named.1) == self.scheme);
        scheme.map_or(Ok(()), |named| write!(f, ";mbc_scheme={}", named.0))
    }
}
