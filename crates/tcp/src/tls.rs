//! TLS with a self-signed certificate, which the SDP answer vouches for by its fingerprint (RFC 4975 section 14.4).

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::Connection;

/// A server's certificate and key, which last as long as its process.
#[derive(Clone)]
pub(crate) struct Certificate {
    acceptor: TlsAcceptor,
    fingerprint: String,
}

/// The algorithms of every TLS connection.
#[allow(deprecated, reason = "it lacks post-quantum key exchange, but builds with a C compiler alone")]
pub fn algorithms() -> Arc<CryptoProvider> {
    crypto::ring::default_provider().into()
}

fn fingerprint(certificate: &CertificateDer<'_>) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, certificate);
    let octets: Vec<String> = digest.as_ref().iter().map(|octet| format!("{octet:02X}")).collect();
    format!("sha-256 {}", octets.join(":"))
}

impl Certificate {
    /// Makes a new one.
    pub(crate) fn generate() -> io::Result<Self> {
        let made =
            rcgen::generate_simple_self_signed(["talkburst.invalid".to_owned()]).map_err(io::Error::other)?;
        let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
        let config = ServerConfig::builder_with_provider(algorithms()).with_safe_default_protocol_versions();
        let config = config.and_then(|config| {
            config.with_no_client_auth().with_single_cert(vec![made.cert.der().clone()], key)
        });
        Ok(Self {
            acceptor: Arc::new(config.map_err(io::Error::other)?).into(),
            fingerprint: fingerprint(made.cert.der()),
        })
    }

    /// The value of `a=fingerprint`.
    pub(crate) fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    /// Answers a client's handshake.
    pub(crate) async fn accept(&self, socket: TcpStream) -> io::Result<Connection> {
        Ok(Box::new(self.acceptor.accept(socket).await?))
    }
}

pub(crate) async fn connect(socket: TcpStream, fingerprint: Option<&str>) -> io::Result<Connection> {
    let fingerprint =
        fingerprint.ok_or_else(|| io::Error::other("the answer has no a=fingerprint"))?.to_owned();
    let pinned = Pinned { fingerprint, algorithms: algorithms().signature_verification_algorithms };
    let config = ClientConfig::builder_with_provider(algorithms()).with_safe_default_protocol_versions();
    let config =
        config.map_err(io::Error::other)?.dangerous().with_custom_certificate_verifier(Arc::new(pinned));
    let name = ServerName::from(socket.peer_addr()?.ip());
    Ok(Box::new(TlsConnector::from(Arc::new(config.with_no_client_auth())).connect(name, socket).await?))
}

#[derive(Debug)]
struct Pinned {
    fingerprint: String,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match fingerprint(certificate).eq_ignore_ascii_case(&self.fingerprint) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(Error::General(
                "the certificate does not have the answer's SHA-256 fingerprint".to_owned(),
            )),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
