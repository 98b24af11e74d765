//! What two participants must share to hear each other, since nothing is transcoded (7.9).

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::sdp::parameters;

/// An encoding and its framing.
///
/// As text it is an `rtpmap` value and, for AMR, the framing parameters: `PCMU/8000`,
/// `AMR-WB/16000;octet-align=1`. Bare names such as `pcmu`, `opus`, `amr-wb` and `h264`
/// parse too. AMR is then octet-aligned, and H.264 has packetization mode 1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Codec {
    /// In upper case.
    name: String,
    clock_rate: u32,
    channels: u8,
    amr: Option<AmrFraming>,
    /// The value of its parameter in [`LAYOUTS`].
    layout: Option<String>,
}

/// For other codecs, the parameter that changes the payload's layout, and its default (RFC 6184, RFC 4788).
const LAYOUTS: [(&str, &str, &str); 3] =
    [("H264", "packetization-mode", "0"), ("EVRC1", "fixedrate", "0.5"), ("EVRCB1", "fixedrate", "0.5")];

/// The parameters that change the layout of an AMR payload (RFC 4867 section 8.3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AmrFraming {
    /// Octet-aligned, not bandwidth-efficient.
    pub octet_aligned: bool,
    /// Frames carry a CRC.
    pub crc: bool,
    /// Octets are sorted by sensitivity.
    pub robust_sorting: bool,
    /// The largest interleaving group.
    pub interleaving: Option<u16>,
}

/// Text that names no codec.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a codec: use pcmu, pcma, opus, amr, amr-wb, evrc, or NAME/RATE as in an SDP rtpmap")]
pub struct UnknownCodec(String);

impl Codec {
    /// Reads the value of an `rtpmap` attribute and the parameters of its `fmtp`.
    pub(crate) fn from_sdp(rtpmap: &str, fmtp: &str) -> Option<Self> {
        let mut parts = rtpmap.split('/').map(str::trim);
        let name = parts.next()?.to_ascii_uppercase();
        let is_token = name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.+".contains(&c));
        if !is_token || !(1..=32).contains(&name.len()) {
            return None;
        }
        let clock_rate = parts.next()?.parse().ok().filter(|&rate| rate > 0)?;
        let channels = parts.next().map_or(Some(1), |n| n.parse().ok())?;
        // RFC 7587 fixes both for Opus, whatever is sent.
        let (clock_rate, channels) = if name == "OPUS" { (48_000, 2) } else { (clock_rate, channels) };
        let amr = matches!(name.as_str(), "AMR" | "AMR-WB").then(|| AmrFraming::from_fmtp(fmtp));
        let layout = LAYOUTS.iter().find(|layout| layout.0 == name).map(|&(_, parameter, default)| {
            let value = parameters(fmtp).find(|given| given.0 == parameter).map(|given| given.1);
            value.filter(|value| ["0", "0.5", "1", "2"].contains(value)).unwrap_or(default).to_owned()
        });
        Some(Self { name, clock_rate, channels, amr, layout })
    }

    /// The encoding name, in upper case.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// RTP timestamp units per second.
    pub fn clock_rate(&self) -> u32 {
        self.clock_rate
    }

    /// The framing, if this is AMR or AMR-WB.
    pub fn amr_framing(&self) -> Option<AmrFraming> {
        self.amr
    }

    /// Whether this carries tones, comfort noise or redundancy beside a real codec.
    pub(crate) fn is_auxiliary(&self) -> bool {
        matches!(self.name(), "TELEPHONE-EVENT" | "CN" | "RED" | "RTX" | "ULPFEC")
    }

    pub(crate) fn rtpmap(&self) -> String {
        let name = if self.name == "OPUS" { "opus" } else { &self.name };
        match self.channels {
            1 => format!("{name}/{}", self.clock_rate),
            channels => format!("{name}/{}/{channels}", self.clock_rate),
        }
    }

    pub(crate) fn fmtp(&self) -> Option<String> {
        if let Some((value, layout)) =
            self.layout.as_ref().zip(LAYOUTS.iter().find(|layout| layout.0 == self.name))
        {
            return Some(format!("{}={value}", layout.1));
        }
        let framing = self.amr?;
        let mut text = format!("octet-align={}", u8::from(framing.octet_aligned));
        text.extend(framing.crc.then_some(";crc=1"));
        text.extend(framing.robust_sorting.then_some(";robust-sorting=1"));
        text.extend(framing.interleaving.map(|size| format!(";interleaving={size}")));
        Some(text)
    }

    /// The codec for an error message, with AMR's framing in words.
    pub fn describe(&self) -> String {
        match self.amr {
            Some(AmrFraming { octet_aligned: true, .. }) => format!("{self} (octet-aligned)"),
            Some(_) => format!("{self} (bandwidth-efficient)"),
            None => self.to_string(),
        }
    }
}

impl AmrFraming {
    fn from_fmtp(fmtp: &str) -> Self {
        let mut framing = Self::default();
        for (name, value) in parameters(fmtp) {
            // Some stacks write a bare `octet-align`.
            let on = matches!(value, "1" | "");
            match name.as_str() {
                "octet-align" => framing.octet_aligned = on,
                "crc" => framing.crc = on,
                "robust-sorting" => framing.robust_sorting = on,
                "interleaving" => framing.interleaving = value.parse().ok(),
                _ => {}
            }
        }
        // Each of the other options implies octet alignment (RFC 4867 section 8.1).
        framing.octet_aligned |= framing.crc || framing.robust_sorting || framing.interleaving.is_some();
        framing
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.rtpmap())?;
        self.fmtp().map_or(Ok(()), |fmtp| write!(f, ";{fmtp}"))
    }
}

impl FromStr for Codec {
    type Err = UnknownCodec;

    fn from_str(text: &str) -> Result<Self, UnknownCodec> {
        let (rtpmap, fmtp) = text.split_once(';').map_or((text, None), |(rtpmap, fmtp)| (rtpmap, Some(fmtp)));
        let (rtpmap, default_fmtp) = match rtpmap.trim().to_ascii_lowercase().as_str() {
            "pcmu" => ("PCMU/8000", ""),
            "pcma" => ("PCMA/8000", ""),
            "opus" => ("opus/48000/2", ""),
            "amr" | "amr-nb" => ("AMR/8000", "octet-align=1"),
            "amr-wb" => ("AMR-WB/16000", "octet-align=1"),
            "g722" => ("G722/8000", ""),
            "gsm" => ("GSM/8000", ""),
            "evrc" => ("EVRC/8000", ""),
            "h264" => ("H264/90000", "packetization-mode=1"),
            _ => (rtpmap, ""),
        };
        Self::from_sdp(rtpmap, fmtp.unwrap_or(default_fmtp))
            .ok_or_else(|| UnknownCodec(text.chars().take(64).collect()))
    }
}

impl TryFrom<String> for Codec {
    type Error = UnknownCodec;

    fn try_from(text: String) -> Result<Self, UnknownCodec> {
        text.parse()
    }
}

impl From<Codec> for String {
    fn from(codec: Codec) -> Self {
        codec.to_string()
    }
}
