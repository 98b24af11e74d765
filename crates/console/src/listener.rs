//! Taking connections. Browsers give a page the microphone only over HTTPS, or on loopback.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use talkburst_service::{credentials, text};
use talkburst_tcp::Connection;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tower::ServiceExt;

use crate::Options;

/// How many connections there may be besides the pages' sockets, and how long each may last.
const CONNECTIONS: (usize, Duration) = (1024, Duration::from_secs(120));
/// How long a handshake or the next request may take to come.
const IDLE_TIME: Duration = Duration::from_secs(10);
const MAX_HEAD: usize = 64 << 10;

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

/// A connection counts against the limit until it ends or becomes a page's socket.
pub(crate) async fn serve(mut tcp: TcpListener, tls: Option<TlsAcceptor>, routes: Router) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            (socket, _) = axum::serve::Listener::accept(&mut tcp), if connections.len() < CONNECTIONS.0 => {
                connections.spawn(timeout(CONNECTIONS.1, answer(socket, tls.clone(), routes.clone())));
            }
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn answer(socket: TcpStream, tls: Option<TlsAcceptor>, routes: Router) -> anyhow::Result<()> {
    let reached = socket.set_nodelay(true).and(socket.local_addr()).map(Reached)?;
    let connection: Connection = match tls {
        Some(tls) => Box::new(timeout(IDLE_TIME, tls.accept(socket)).await??),
        None => Box::new(socket),
    };
    let service = hyper::service::service_fn(move |mut request| {
        request.extensions_mut().insert(reached);
        routes.clone().oneshot(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(MAX_HEAD);
    Ok(http.serve_connection(TokioIo::new(connection), service).with_upgrades().await?)
}
