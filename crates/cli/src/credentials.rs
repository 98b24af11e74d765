//! `talkburst credentials`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use talkburst_service::credentials::{CA, CERTIFICATE, Caller, KEY, Role, SERVICE_NAME, TOKEN_KEY, Tokens};

use crate::output::Output;

const CA_KEY: &str = "ca-key.pem";
const FIRST_TOKEN: &str = "administrator.token";
const YEAR: Duration = Duration::from_secs(365 * 86_400);
/// How many years the authority's certificate lasts, and the services'.
const YEARS: (u32, u32) = (30, 10);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a folder of certificates and keys, with an administrator's token that lasts a year
    Init {
        folder: PathBuf,
        #[command(flatten)]
        hosts: Hosts,
    },
    /// Make the services' certificate anew, as for other names. Clients and tokens are not affected
    Renew {
        folder: PathBuf,
        #[command(flatten)]
        hosts: Hosts,
    },
    /// Print a token
    Token {
        folder: PathBuf,
        /// Its bearer's PoC Address
        #[arg(long, value_name = "URI")]
        user: String,
        /// What its bearer may do
        #[arg(long, value_enum, default_value = "user")]
        role: Role,
        /// How long it lasts
        #[arg(long, value_name = "TIME", default_value = "90d", value_parser = humantime::parse_duration)]
        valid: Duration,
    },
}

#[derive(clap::Args)]
pub(crate) struct Hosts {
    /// The names and addresses by which clients reach the API, besides loopback, with commas between
    #[arg(long, value_name = "HOSTS", value_delimiter = ',', value_parser = host)]
    host: Vec<String>,
}

fn host(text: &str) -> Result<String, &'static str> {
    let is_name = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-.*".contains(c));
    let is_host = is_name || text.parse::<std::net::IpAddr>().is_ok();
    is_host.then(|| text.to_owned()).ok_or("write a name or an IP address, without a port")
}

pub(crate) fn run(command: Command, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Init { folder, hosts } => {
            let taken = [CA, CA_KEY, CERTIFICATE, KEY, TOKEN_KEY, FIRST_TOKEN]
                .into_iter()
                .find(|name| folder.join(name).exists());
            ensure!(
                taken.is_none(),
                "{} holds credentials already; use `credentials renew`, or another folder",
                folder.display()
            );
            std::fs::create_dir_all(&folder).with_context(|| folder.display().to_string())?;
            let key = KeyPair::generate()?;
            write(&folder, CA_KEY, &key.serialize_pem(), true)?;
            write(&folder, CA, &authority().self_signed(&key)?.pem(), false)?;
            certify(&folder, key, hosts)?;
            write(
                &folder,
                TOKEN_KEY,
                &format!("{:032x}{:032x}\n", rand::random::<u128>(), rand::random::<u128>()),
                true,
            )?;
            let first = Caller { user: "administrator".to_owned(), role: Role::Administrator };
            write(&folder, FIRST_TOKEN, &(Tokens::load(&folder)?.issue(&first, YEAR)? + "\n"), true)?;
            let shown = folder.display();
            let text = format!(
                "Start each service with --credentials {shown}, and then:\n  export TALKBURST_CA={shown}/{CA} TALKBURST_TOKEN_FILE={shown}/{FIRST_TOKEN}"
            );
            output.value(&serde_json::json!({ "folder": shown.to_string() }), &text)
        }
        Command::Renew { folder, hosts } => {
            let key = KeyPair::from_pem(&talkburst_service::text::read(&folder.join(CA_KEY))?);
            certify(
                &folder,
                key.map_err(|error| anyhow!("{}: {error}", folder.join(CA_KEY).display()))?,
                hosts,
            )?;
            output.value(
                &serde_json::json!({ "folder": folder.display().to_string() }),
                "Restart each service to use the new certificate.",
            )
        }
        Command::Token { folder, user, role, valid } => {
            talkburst_api::check::user(&user).map_err(|status| anyhow!("{}", status.message()))?;
            let token = Tokens::load(&folder)?.issue(&Caller { user, role }, valid)?;
            output.value(&serde_json::json!({ "token": token }), &token)
        }
    }
}

/// Valid from yesterday, since clocks differ.
fn parameters(name: &str, years: u32) -> CertificateParams {
    let (mut parameters, now) = (CertificateParams::default(), SystemTime::now());
    parameters.distinguished_name.push(DnType::CommonName, name);
    (parameters.not_before, parameters.not_after) = ((now - YEAR / 365).into(), (now + YEAR * years).into());
    parameters
}

fn authority() -> CertificateParams {
    let mut authority = parameters("Talkburst authority", YEARS.0);
    (authority.is_ca, authority.key_usages) =
        (IsCa::Ca(BasicConstraints::Constrained(0)), vec![KeyUsagePurpose::KeyCertSign]);
    authority
}

fn certify(folder: &Path, authority_key: KeyPair, Hosts { host }: Hosts) -> anyhow::Result<()> {
    let names = [SERVICE_NAME, "localhost", "127.0.0.1", "::1"].map(str::to_owned).into_iter().chain(host);
    let (mut service, key) = (parameters("Talkburst service", YEARS.1), KeyPair::generate()?);
    service.subject_alt_names = CertificateParams::new(names.collect::<Vec<_>>())?.subject_alt_names;
    service.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    (service.is_ca, service.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
    let certificate = service.signed_by(&key, &Issuer::new(authority(), authority_key))?;
    write(folder, KEY, &key.serialize_pem(), true)?;
    write(folder, CERTIFICATE, &certificate.pem(), false)
}

/// Replaces a file whole. Only its owner can read a secret.
fn write(folder: &Path, name: &str, text: &str, is_secret: bool) -> anyhow::Result<()> {
    let written = || {
        let mut draft = match is_secret {
            true => tempfile::NamedTempFile::new_in(folder)?,
            false => tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?,
        };
        draft.write_all(text.as_bytes())?;
        draft.persist(folder.join(name)).map(drop).map_err(std::io::Error::from)
    };
    written().with_context(|| folder.join(name).display().to_string())
}
