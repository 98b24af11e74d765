//! What must hold of anything that a content server says.

use url::Url;

use crate::credentials::Target;
use crate::feed::MAX_PAYLOAD;
use crate::h264::Repacketizer;
use crate::rtsp::describe::Presentation;
use crate::rtsp::parameters;

const ASKED: &str = "rtsp://ann:secret@camera.example/live?channel=1";

/// The body of a DESCRIBE response, and then the RTP payloads of each medium.
pub fn description(sdp: &str, payloads: &[&[u8]]) {
    let base = Target::new(&ASKED.parse().expect("it is a URL")).url;
    let Presentation { control, media, .. } = Presentation::parse(sdp, &base);
    for url in media.iter().map(|medium| &medium.control).chain([&control]) {
        assert!(!url.as_str().contains(char::is_control), "{url:?} would break a request");
    }
    for medium in media {
        let mut repacketizer = Repacketizer::new(&medium.fmtp);
        for payload in payloads {
            let parts = repacketizer.push(payload, payload.len() % 7 == 0);
            assert!(parts.iter().all(|part| (1..=MAX_PAYLOAD).contains(&part.len())));
        }
    }
}

/// The value of a Session, Transport, WWW-Authenticate or Location header.
pub fn header(value: &str) {
    assert!(!parameters::session(value).1.is_zero());
    _ = parameters::channels(value);

    let asked: Url = ASKED.parse().expect("it is a URL");
    let answer = |target: &mut Target, challenge| {
        target
            .challenged([challenge].into_iter())
            .ok()
            .and_then(|()| target.authorization("DESCRIBE", "/live"))
    };
    let mut target = Target::new(&asked);
    assert!(answer(&mut target, value).is_none_or(|answer| !answer.contains(['\r', '\n'])));
    let password = answer(&mut target, "Basic realm=\"a\"");
    assert!(password.is_some());
    if let Ok(mut next) = target.redirected(Some(value))
        && (next.url.host(), next.url.port()) != (asked.host(), asked.port())
        // A Location may bring credentials of its own.
        && !value.contains('@')
    {
        assert_ne!(answer(&mut next, "Basic realm=\"a\""), password, "the password goes to {}", next.url);
    }
}
