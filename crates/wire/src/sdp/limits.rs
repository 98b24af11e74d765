//! What a receiver can take, and so what every sender in its session must keep to (7.2, 7.3.3, 7.9).

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Format, Stream, parameters};

/// The Media Parameters that may differ between participants of one codec. An absent one limits nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Limits {
    /// AMR's `mode-set`.
    pub modes: Option<Modes>,
    /// `maxptime`, in milliseconds.
    pub maxptime: Option<u16>,
    /// EVRC's `maxinterleave`.
    pub max_interleave: Option<u8>,
    /// `b=AS`, in kbit/s.
    pub bandwidth: Option<u32>,
}

/// A set of AMR modes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Modes(u16);

impl Modes {
    /// Whether the set holds this mode.
    pub fn contains(self, mode: u8) -> bool {
        self.0.unbounded_shr(mode.into()) & 1 == 1
    }

    fn parse(text: &str) -> Option<Self> {
        let modes =
            text.split(',').filter_map(|mode| mode.trim().parse::<u8>().ok().filter(|&mode| mode <= 8));
        modes.map(|mode| 1 << mode).reduce(|all, mode| all | mode).map(Self)
    }
}

impl fmt::Display for Modes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let modes: Vec<String> =
            (0..=8).filter(|&mode| self.contains(mode)).map(|mode| mode.to_string()).collect();
        f.write_str(&modes.join(","))
    }
}

/// Those that are set, as in `mode-set=0,1 maxptime=200`.
impl fmt::Display for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.modes.map(|modes| format!("mode-set={modes}")),
            self.maxptime.map(|ms| format!("maxptime={ms}")),
            self.max_interleave.map(|most| format!("maxinterleave={most}")),
            self.bandwidth.map(|rate| format!("bandwidth={rate}")),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

impl Limits {
    /// What suits both, unless they have no AMR mode in common.
    pub fn meet(self, other: Self) -> Option<Self> {
        fn least<T: Ord>(a: Option<T>, b: Option<T>) -> Option<T> {
            a.into_iter().chain(b).min()
        }
        let modes = self.modes.into_iter().chain(other.modes).reduce(|a, b| Modes(a.0 & b.0));
        (modes != Some(Modes(0))).then_some(Self {
            modes,
            maxptime: least(self.maxptime, other.maxptime),
            max_interleave: least(self.max_interleave, other.max_interleave),
            bandwidth: least(self.bandwidth, other.bandwidth),
        })
    }
}

impl Stream {
    /// What the writer can take in this format.
    pub fn limits(&self, format: &Format) -> Limits {
        let fmtp = format.fmtp.as_deref().unwrap_or_default();
        let value =
            |wanted: &str| parameters(fmtp).find(|(name, _)| name == wanted).map(|parameter| parameter.1);
        Limits {
            modes: value("mode-set").filter(|_| format.codec.amr_framing().is_some()).and_then(Modes::parse),
            maxptime: self.maxptime,
            max_interleave: value("maxinterleave").and_then(|value| value.parse().ok()),
            bandwidth: self.bandwidth,
        }
    }

    /// Makes this answer ask for no more than `limits` in its format of that codec.
    pub fn restrict(&mut self, codec: &crate::Codec, limits: Limits) {
        let Some(index) = self.formats.iter().position(|format| format.codec == *codec) else { return };
        let own = self.limits(&self.formats[index]);
        let common = own.meet(limits).unwrap_or(limits);
        // No codec here has frames shorter than 20 ms.
        self.maxptime = common.maxptime.map(|ms| ms.max(20));
        self.ptime = self.ptime.map(|ms| ms.min(self.maxptime.unwrap_or(ms)));
        self.bandwidth = common.bandwidth;
        if let Some(modes) = common.modes.filter(|_| common.modes != own.modes) {
            self.formats[index].set("mode-set", modes);
        }
        if let Some(most) = common.max_interleave.filter(|_| common.max_interleave != own.max_interleave) {
            self.formats[index].set("maxinterleave", most);
        }
    }
}

impl Format {
    /// Replaces one `fmtp` parameter, and leaves the others as they were written.
    fn set(&mut self, name: &str, value: impl fmt::Display) {
        let written = self.fmtp.iter().flat_map(|fmtp| fmtp.split(';')).map(str::trim);
        let others =
            written.filter(|other| !other.is_empty() && parameters(other).all(|other| other.0 != name));
        self.fmtp =
            Some(others.map(str::to_owned).chain([format!("{name}={value}")]).collect::<Vec<_>>().join(";"));
    }
}
