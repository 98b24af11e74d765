//! The SDP of a DESCRIBE response. Cameras break its grammar freely, so only the lines that matter are read.

use std::time::Duration;

use talkburst_wire::rtsp::parse_range;
use talkburst_wire::{Codec, PayloadType};
use url::Url;

use crate::credentials::bare;

/// The payload types of RFC 3551 that need no `rtpmap`.
const STATIC_FORMATS: [(&str, &str); 6] = [
    ("0", "PCMU/8000"),
    ("3", "GSM/8000"),
    ("8", "PCMA/8000"),
    ("9", "G722/8000"),
    ("14", "MPA/90000"),
    ("26", "JPEG/90000"),
];

#[derive(Debug)]
pub(crate) struct Presentation {
    /// For PLAY, PAUSE and TEARDOWN.
    pub(crate) control: Url,
    pub(crate) duration: Option<Duration>,
    /// At most one of sound, and one of video.
    pub(crate) media: Vec<Medium>,
}

#[derive(Debug)]
pub(crate) struct Medium {
    pub(crate) kind: &'static str,
    pub(crate) control: Url,
    pub(crate) payload_type: PayloadType,
    pub(crate) codec: Codec,
    pub(crate) fmtp: String,
}

impl Presentation {
    pub(crate) fn parse(text: &str, base: &Url) -> Self {
        let mut sections = vec![Vec::new()];
        for line in text.split(['\r', '\n']).map(str::trim).filter(|line| !line.contains(char::is_control)) {
            sections.extend(line.starts_with("m=").then(Vec::new));
            sections.last_mut().into_iter().for_each(|section| section.push(line));
        }
        let all: Vec<Medium> =
            sections[1..].iter().filter_map(|section| Medium::parse(section, base)).collect();
        let (mut audio, mut video): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|medium| medium.kind == "audio");
        // Of several, the first that our own client can save.
        let is_rare =
            |medium: &Medium, stream| !talkburst_client::Recorder::codecs(stream).contains(&medium.codec);
        audio.sort_by_key(|medium| is_rare(medium, talkburst_client::StreamId::AUDIO));
        video.sort_by_key(|medium| is_rare(medium, talkburst_client::StreamId::VIDEO));
        let ends = sections.iter().filter_map(|section| parse_range(value(section, "a=range:")?)?.1);
        Self {
            control: resolve(base, value(&sections[0], "a=control:")),
            duration: ends.max().filter(|end| !end.is_zero()),
            media: video.into_iter().take(1).chain(audio.into_iter().take(1)).collect(),
        }
    }
}

impl Medium {
    fn parse(section: &[&str], base: &Url) -> Option<Self> {
        let words: Vec<&str> = value(section, "m=")?.split_whitespace().collect();
        let [kind, _, protocol, number, ..] = words[..] else { return None };
        let kind = ["audio", "video"].into_iter().find(|known| known.eq_ignore_ascii_case(kind))?;
        // An ONVIF back channel goes to the camera.
        (protocol.starts_with("RTP/AVP") && !section.contains(&"a=sendonly")).then_some(())?;
        let known = STATIC_FORMATS.iter().find(|format| format.0 == number).map(|format| format.1);
        // An rtpmap overrules the table: one camera sends PCMU as 8.
        let rtpmap = value(section, &format!("a=rtpmap:{number} ")).or(known)?;
        let fmtp = value(section, &format!("a=fmtp:{number} ")).unwrap_or_default();
        let mut codec: Codec = format!("{rtpmap};{fmtp}").parse().ok()?;
        if codec == "h264;packetization-mode=0".parse().ok()? {
            codec = "h264".parse().ok()?;
        }
        let (control, payload_type) =
            (resolve(base, value(section, "a=control:")), PayloadType(number.parse().ok()?));
        Some(Self { kind, control, payload_type, codec, fmtp: fmtp.to_owned() })
    }
}

fn value<'a>(section: &[&'a str], start: &str) -> Option<&'a str> {
    section.iter().find_map(|line| line.strip_prefix(start)).map(str::trim)
}

/// Servers expect a relative URL to be appended to the base, query and all, and not resolved as RFC 3986 has it.
fn resolve(base: &Url, control: Option<&str>) -> Url {
    let url = match control.filter(|control| !["", "*"].contains(control)) {
        Some(absolute) if absolute.contains("://") => absolute.to_owned(),
        Some(relative) => {
            format!("{}/{}", base.as_str().trim_end_matches('/'), relative.trim_start_matches('/'))
        }
        None => return base.clone(),
    };
    url.parse().map_or_else(|_| base.clone(), bare)
}
