//! The limits on text in requests. Each check returns `INVALID_ARGUMENT` with the cause.

use talkburst_wire::rtsp::Url;
use tonic::Status;

/// The longest session name, in bytes.
const MAX_NAME: usize = 128;
/// What an SDES item holds (6.5.7).
const MAX_ITEM: usize = 255;
const MAX_URL: usize = 2048;

/// A session's name.
pub fn name(name: &str) -> Result<(), Status> {
    text("the session name", name, MAX_NAME)?;
    if name.is_empty() || name.trim() != name {
        return Err(Status::invalid_argument("the session name is empty, or starts or ends with a space"));
    }
    Ok(())
}

/// A PoC Address.
pub fn user(user: &str) -> Result<(), Status> {
    text("the user", user, MAX_ITEM)?;
    let is_scheme = |scheme: &str| {
        scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    let is_uri = user.split_once(':').is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.is_empty());
    if !is_uri || user.contains(char::is_whitespace) {
        return Err(Status::invalid_argument(format!(
            "the user {user:?} is not a URI such as sip:ann@example.com"
        )));
    }
    Ok(())
}

/// A Nick Name, which may be empty.
pub fn nick_name(nick_name: &str) -> Result<(), Status> {
    text("the nick name", nick_name, MAX_ITEM)
}

/// The URL of stored media. The error does not repeat it, since it may hold a password.
pub fn url(url: &str) -> Result<Url, Status> {
    let invalid = |problem: &dyn std::fmt::Display| {
        Status::invalid_argument(format!("the URL cannot be used: {problem}"))
    };
    if url.len() > MAX_URL {
        return Err(invalid(&format_args!("it is longer than {MAX_URL} bytes")));
    }
    let url = Url::parse(url).map_err(|error| invalid(&error))?;
    match url.scheme() {
        "rtsp" | "rtsps" | "http" | "https" if url.has_host() => Ok(url),
        _ => Err(invalid(&"it must start with rtsp://, rtsps://, http:// or https://")),
    }
}

/// What an invitation says.
pub fn details(details: &crate::v1::InvitationDetails) -> Result<(), Status> {
    let texts = [
        ("the subject", &details.subject),
        ("alert_info", &details.alert_info),
        ("call_info", &details.call_info),
    ];
    texts.into_iter().try_for_each(|(what, given)| text(what, given, MAX_ITEM))
}

fn text(what: &str, text: &str, max: usize) -> Result<(), Status> {
    if text.len() > max {
        Err(Status::invalid_argument(format!("{what} is {} bytes long; the limit is {max}", text.len())))
    } else if text.contains(char::is_control) {
        Err(Status::invalid_argument(format!("{what} {text:?} holds a control character")))
    } else {
        Ok(())
    }
}
