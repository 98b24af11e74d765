//! A URL's user and password. They go only to the server that the URL names, and only when it asks.

use http_auth::{PasswordClient, PasswordParams};
use percent_encoding::percent_decode_str;
use tonic::Status;
use url::Url;

use crate::dial::failure;

/// Where a request goes, and what answers a challenge there.
pub(crate) struct Target {
    /// Without user and password.
    pub(crate) url: Url,
    /// What errors name. Where a redirect leads may hold secrets that cannot be recognised.
    pub(crate) asked: Url,
    credentials: Option<(String, String)>,
    challenge: Option<PasswordClient>,
}

impl Target {
    pub(crate) fn new(url: &Url) -> Self {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let given = !url.username().is_empty() || url.password().is_some();
        let credentials = given.then(|| (decode(url.username()), decode(url.password().unwrap_or_default())));
        Self { url: bare(url.clone()), asked: url.clone(), credentials, challenge: None }
    }

    /// Follows a Location header, within the same family of schemes.
    pub(crate) fn redirected(self, location: Option<&str>) -> Result<Self, Status> {
        let next = location.and_then(|location| self.url.join(location).ok());
        let family = |url: &Url| url.scheme().trim_end_matches('s').to_owned();
        let next = next.filter(|next| next.has_host() && family(next) == family(&self.url));
        let next = Self::new(
            &next.ok_or_else(|| failure(&self.asked, "the server redirects to a URL that cannot be used"))?,
        );
        let origin = |url: &Url| (url.scheme().to_owned(), url.host_str().map(str::to_owned), url.port());
        let kept = self.credentials.filter(|_| origin(&next.url) == origin(&self.url));
        Ok(Self { credentials: next.credentials.clone().or(kept), asked: self.asked, ..next })
    }

    /// Takes the WWW-Authenticate headers of a 401. Digest is preferred to Basic.
    pub(crate) fn challenged<'a>(&mut self, headers: impl Iterator<Item = &'a str>) -> Result<(), Status> {
        if self.credentials.is_none() {
            return Err(failure(
                &self.asked,
                "the server asks for a user and a password; put them in the URL",
            ));
        }
        let challenge =
            headers.fold(PasswordClient::builder(), |builder, header| builder.challenges(header)).build();
        self.challenge = Some(challenge.map_err(|_| {
            failure(&self.asked, "the server offers neither Basic nor Digest authentication")
        })?);
        Ok(())
    }

    /// The Authorization header, once the server has asked for one.
    pub(crate) fn authorization(&mut self, method: &str, uri: &str) -> Option<String> {
        let (username, password) = self.credentials.as_ref()?;
        self.challenge
            .as_mut()?
            .respond(&PasswordParams { username, password, uri, method, body: Some(&[]) })
            .ok()
    }

    /// The error for a status. The server's own words are left out, since they may repeat the URL.
    pub(crate) fn refusal(&self, code: u16) -> Status {
        match code {
            401 => failure(&self.asked, "the server refuses the user or the password"),
            403 => failure(&self.asked, "the server forbids it (403)"),
            404 => failure(&self.asked, "the server has no such media (404)"),
            code => failure(&self.asked, format_args!("the server answers with status {code}")),
        }
    }
}

pub(crate) fn bare(mut url: Url) -> Url {
    let _ = (url.set_password(None), url.set_username(""));
    url.set_fragment(None);
    url
}
