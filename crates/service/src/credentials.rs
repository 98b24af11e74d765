//! A deployment's certificates and tokens. `docs/security.md` describes the folder that holds them.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::ensure;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};
use tonic::Status;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

/// The name by which services know each other's certificate, whatever their addresses.
pub const SERVICE_NAME: &str = "service.talkburst.internal";
/// The deployment's own authority.
pub const CA: &str = "ca.pem";
/// What every service shows, as a server and as a client.
pub const CERTIFICATE: &str = "service.pem";
/// Its key.
pub const KEY: &str = "service-key.pem";
/// What tokens are signed with.
pub const TOKEN_KEY: &str = "token.key";
/// HS256 needs 256 bits (RFC 7518 section 3.2).
const MIN_TOKEN_KEY: usize = 32;

/// What a token's bearer may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Take part as itself, in its own groups
    User,
    /// Also see and run every session
    Dispatcher,
    /// Anything, as anyone
    Administrator,
}

/// Who calls the public API. As a token's claims this is a format: rename nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    /// The PoC Address, or for an administrator any name.
    #[serde(rename = "sub")]
    pub user: String,
    /// What it may do.
    pub role: Role,
}

#[derive(Serialize)]
struct Claims<'a> {
    #[serde(flatten)]
    caller: &'a Caller,
    exp: u64,
}

/// Makes and checks tokens: JSON Web Tokens under HS256.
pub struct Tokens(EncodingKey, DecodingKey);

impl Tokens {
    /// From a credentials folder.
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let (path, key) = (folder.join(TOKEN_KEY), crate::text::read(&folder.join(TOKEN_KEY))?);
        let key = key.trim().as_bytes();
        ensure!(key.len() >= MIN_TOKEN_KEY, "{} is shorter than {MIN_TOKEN_KEY} characters", path.display());
        Ok(Self(EncodingKey::from_secret(key), DecodingKey::from_secret(key)))
    }

    /// A token that is good for this long.
    pub fn issue(&self, caller: &Caller, valid: Duration) -> anyhow::Result<String> {
        let exp = SystemTime::UNIX_EPOCH.elapsed()?.saturating_add(valid).as_secs();
        Ok(jsonwebtoken::encode(&Header::default(), &Claims { caller, exp }, &self.0)?)
    }

    /// Whose token this is.
    pub fn check(&self, token: &str) -> Result<Caller, Status> {
        let mut rules = Validation::default();
        (rules.leeway, rules.validate_nbf) = (0, true);
        jsonwebtoken::decode(token, &self.1, &rules).map(|token| token.claims).map_err(|error| {
            match error.kind() {
                ErrorKind::ExpiredSignature => Status::unauthenticated("the token has expired"),
                _ => Status::unauthenticated("the token is not one of this server's"),
            }
        })
    }
}

/// How a command reaches an API that has credentials.
#[derive(Clone, Debug, clap::Args)]
pub struct Access {
    /// The server's ca.pem. The API is then called over TLS
    #[arg(long, global = true, env = "TALKBURST_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A file that holds a token [default: the value of TALKBURST_TOKEN]
    #[arg(long, global = true, env = "TALKBURST_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Access {
    /// The certificate and the token, unless the API is to be called without TLS.
    pub fn read(&self) -> anyhow::Result<Option<(String, Option<String>)>> {
        let in_environment = std::env::var("TALKBURST_TOKEN").ok().filter(|token| !token.is_empty());
        let token = self.token_file.as_deref().map(crate::text::read).transpose()?.or(in_environment);
        ensure!(
            token.is_none() || self.ca.is_some(),
            "a token is sent only over TLS; give the server's ca.pem with --ca"
        );
        self.ca.as_deref().map(|ca| Ok((read_pem(ca)?, token))).transpose()
    }
}

fn read_pem(path: &Path) -> anyhow::Result<String> {
    let text = crate::text::read(path)?;
    ensure!(text.contains("-----BEGIN "), "{} is not a PEM file", path.display());
    Ok(text)
}

/// A service's side of TLS.
pub(crate) struct Credentials {
    pub(crate) folder: PathBuf,
    ca: Certificate,
    identity: Identity,
}

impl Credentials {
    pub(crate) fn load(folder: &Path) -> anyhow::Result<Self> {
        let read = |name| read_pem(&folder.join(name));
        let identity = Identity::from_pem(read(CERTIFICATE)?, read(KEY)?);
        Ok(Self { folder: folder.to_owned(), ca: Certificate::from_pem(read(CA)?), identity })
    }

    /// Unless the server `is_public`, a client must be a service.
    pub(crate) fn server(&self, is_public: bool) -> ServerTlsConfig {
        let config = ServerTlsConfig::new().identity(self.identity.clone()).timeout(Duration::from_secs(10));
        if is_public { config } else { config.client_ca_root(self.ca.clone()) }
    }

    pub(crate) fn client(&self) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .ca_certificate(self.ca.clone())
            .identity(self.identity.clone())
            .domain_name(SERVICE_NAME)
    }
}
