//! Taking connections. Browsers give a page the microphone only over HTTPS, or on loopback.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::extract::connect_info::Connected;
use axum::serve::IncomingStream;
use talkburst_service::{credentials, text};
use talkburst_tcp::Connection;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::Options;

/// How many handshakes may be under way, and how long each may take.
const HANDSHAKES: (usize, Duration) = (1024, Duration::from_secs(10));

pub(crate) fn tls(
    options: &Options,
    folder: Option<&Path>,
    ip: IpAddr,
) -> anyhow::Result<Option<TlsAcceptor>> {
    let own = folder.map(|folder| (folder.join(credentials::CERTIFICATE), folder.join(credentials::KEY)));
    let (chain, key) = match options.console_cert.clone().zip(options.console_key.clone()).or(own) {
        Some((chain, key)) => (text::read(&chain)?, text::read(&key)?),
        None if ip.is_loopback() => return Ok(None),
        None => {
            tracing::warn!(
                "the console's certificate is its own, so browsers will warn; give --console-cert"
            );
            rcgen::generate_simple_self_signed(["localhost".to_owned()])
                .map(|made| (made.cert.pem(), made.signing_key.serialize_pem()))?
        }
    };
    let config = || {
        let (chain, key) = (
            CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>()?,
            PrivateKeyDer::from_pem_slice(key.as_bytes())?,
        );
        let builder = ServerConfig::builder_with_provider(talkburst_tcp::algorithms())
            .with_safe_default_protocol_versions()?;
        anyhow::Ok(builder.with_no_client_auth().with_single_cert(chain, key)?)
    };
    Ok(Some(Arc::new(config().context("cannot use the console's certificate and key")?).into()))
}

/// The address of this host that a browser has reached.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reached(pub(crate) SocketAddr);

impl Connected<IncomingStream<'_, Listener>> for Reached {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        *stream.remote_addr()
    }
}

pub(crate) struct Listener {
    tcp: TcpListener,
    tls: Option<TlsAcceptor>,
    handshakes: JoinSet<io::Result<(Connection, Reached)>>,
}

impl Listener {
    pub(crate) fn new(tcp: TcpListener, tls: Option<TlsAcceptor>) -> Self {
        Self { tcp, tls, handshakes: JoinSet::new() }
    }
}

impl axum::serve::Listener for Listener {
    type Io = Connection;
    type Addr = Reached;

    async fn accept(&mut self) -> (Connection, Reached) {
        loop {
            tokio::select! {
                (socket, _) = axum::serve::Listener::accept(&mut self.tcp), if self.handshakes.len() < HANDSHAKES.0 => {
                    let tls = self.tls.clone();
                    self.handshakes.spawn(async move {
                        let reached = socket.set_nodelay(true).and(socket.local_addr()).map(Reached)?;
                        let Some(tls) = tls else { return Ok((Box::new(socket) as Connection, reached)) };
                        Ok((Box::new(tokio::time::timeout(HANDSHAKES.1, tls.accept(socket)).await??), reached))
                    });
                }
                Some(done) = self.handshakes.join_next() => if let Ok(Ok(accepted)) = done {
                    return accepted;
                },
            }
        }
    }

    fn local_addr(&self) -> io::Result<Reached> {
        self.tcp.local_addr().map(Reached)
    }
}
