//! What matters in the headers of a SETUP response.

use std::time::Duration;

/// RFC 2326 section 12.37.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

fn parameter<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    header.split(';').find_map(|parameter| parameter.trim().strip_prefix(key))
}

/// The id and the timeout in a Session header. A timeout beyond the default is not relied on.
pub(crate) fn session(header: &str) -> (&str, Duration) {
    let seconds = parameter(header, "timeout=").and_then(|seconds| seconds.trim().parse().ok());
    let timeout = seconds.map_or(DEFAULT_TIMEOUT, Duration::from_secs);
    (parameter(header, "").unwrap_or_default(), timeout.clamp(Duration::from_secs(1), DEFAULT_TIMEOUT))
}

/// The channels of RTP and RTCP in a Transport header.
pub(crate) fn channels(header: &str) -> Option<(u8, u8)> {
    let mut numbers =
        parameter(header, "interleaved=")?.split('-').map(|number| number.trim().parse::<u8>().ok());
    let first = numbers.next()??;
    Some((first, numbers.next().flatten().unwrap_or(first.wrapping_add(1))))
}
