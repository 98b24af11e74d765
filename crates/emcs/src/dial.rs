//! Connecting to a content server, if the allow-list admits it.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use talkburst_tcp::Connection;
use talkburst_wire::rtsp::without_secrets;
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tonic::Status;
use url::Url;

use crate::Options;
use crate::credentials::Target;

/// The most redirects followed for one URL.
pub(crate) const MAX_REDIRECTS: usize = 5;

pub(crate) struct Dialer {
    pub(crate) options: Options,
    own_roots: RootCertStore,
    /// The system's certificates are read when they are first needed.
    connector: OnceCell<TlsConnector>,
}

/// A connection, and its two ends.
pub(crate) struct Dialled {
    pub(crate) connection: Connection,
    pub(crate) local: SocketAddr,
    pub(crate) remote: SocketAddr,
}

/// Why a source cannot be played. Every error that names a URL is made here.
pub(crate) fn failure(url: &Url, problem: impl Display) -> Status {
    Status::failed_precondition(format!("{}: {problem}", without_secrets(url)))
}

impl Dialer {
    pub(crate) fn new(options: &Options) -> anyhow::Result<Self> {
        let mut own_roots = RootCertStore::empty();
        if let Some(path) = &options.emcs_ca {
            let text = talkburst_service::text::read(path)?;
            for certificate in CertificateDer::pem_slice_iter(text.as_bytes()) {
                let added = certificate
                    .map_err(anyhow::Error::from)
                    .and_then(|certificate| Ok(own_roots.add(certificate)?));
                added.with_context(|| format!("--emcs-ca {}", path.display()))?;
            }
            ensure!(!own_roots.is_empty(), "--emcs-ca {} holds no PEM certificate", path.display());
        }
        Ok(Self { options: options.clone(), own_roots, connector: OnceCell::new() })
    }

    /// Fails if `step` takes longer than a content server may.
    pub(crate) async fn within<T, E: Display>(
        &self,
        url: &Url,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Status> {
        let outcome =
            tokio::time::timeout(self.options.emcs_timeout, step).await.map_err(|_| self.stalled(url))?;
        outcome.map_err(|error| failure(url, error))
    }

    pub(crate) fn stalled(&self, url: &Url) -> Status {
        let time = talkburst_machines::format_duration(self.options.emcs_timeout);
        failure(url, format_args!("the server has sent nothing for {time}"))
    }

    /// The address that is checked is the one connected to, so a second answer from DNS changes nothing.
    pub(crate) async fn dial(&self, Target { url, asked, .. }: &Target) -> Result<Dialled, Status> {
        let (name, tls) =
            (url.host_str().unwrap_or_default().trim_matches(['[', ']']), url.scheme().ends_with('s'));
        let port = url.port_or_known_default().unwrap_or(if tls { 322 } else { 554 });
        let allowed = &self.options.emcs_allow;
        let refused = |advice: &str| {
            Status::permission_denied(format!("{name}, port {port}, is not on the EMCS allow-list; {advice}"))
        };
        if !allowed.iter().any(|entry| entry.may_admit(name, port)) {
            return Err(refused("add it to --emcs-allow"));
        }
        let found = self.within(asked, tokio::net::lookup_host((name, port))).await?;
        let admitted: Vec<SocketAddr> =
            found.filter(|&address| allowed.iter().any(|entry| entry.admits(name, address))).collect();
        if admitted.is_empty() {
            return Err(refused(
                "add its address to --emcs-allow, where a name admits only public addresses",
            ));
        }
        let connecting = async {
            let socket = TcpStream::connect(&admitted[..]).await?;
            socket.set_nodelay(true)?;
            let (local, remote) = (socket.local_addr()?, socket.peer_addr()?);
            let connection: Connection = if tls {
                let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
                Box::new(
                    self.connector
                        .get_or_try_init(|| self.make_connector())
                        .await?
                        .connect(name, socket)
                        .await?,
                )
            } else {
                Box::new(socket)
            };
            io::Result::Ok(Dialled { connection, local, remote })
        };
        self.within(asked, connecting).await
    }

    async fn make_connector(&self) -> io::Result<TlsConnector> {
        let mut roots = self.own_roots.clone();
        roots.add_parsable_certificates(
            tokio::task::spawn_blocking(rustls_native_certs::load_native_certs).await?.certs,
        );
        let config = ClientConfig::builder_with_provider(talkburst_tcp::algorithms())
            .with_safe_default_protocol_versions();
        Ok(Arc::new(config.map_err(io::Error::other)?.with_root_certificates(roots).with_no_client_auth())
            .into())
    }
}
