//! TLS for both ports. Each connection gets the certificates that the files hold when it begins.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::serve::Listener;
use futures::{Stream, stream};
use prober_proto::internal::Reloaded;
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::Config;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) enum Port {
    Grpc,
    Http,
}

/// An acceptor for each port.
#[derive(Clone)]
pub(crate) struct Tls(Arc<Reloaded<[TlsAcceptor; 2], 3>>);

impl Tls {
    pub(crate) fn new(config: &Config) -> Result<Option<Self>, String> {
        if config.tls_cert.is_none() || config.tls_key.is_none() {
            return Ok(None);
        }
        let files = [
            ("--tls-cert", config.tls_cert.as_deref()),
            ("--tls-key", config.tls_key.as_deref()),
            ("--tls-client-ca", config.tls_client_ca.as_deref()),
        ];
        let acceptors = Reloaded::new(files, |[cert, key, client_ca]| {
            let (cert, key) = (cert.as_deref().unwrap_or_default(), key.as_deref().unwrap_or_default());
            let http = server_config(cert, key, client_ca.as_deref()).map_err(|cause| {
                format!("the TLS files are unusable ({cause}): give a certificate and its own key, in PEM")
            })?;
            let mut grpc = http.clone();
            grpc.alpn_protocols = vec![b"h2".into()];
            Ok([grpc, http].map(|config| Arc::new(config).into()))
        });
        Ok(Some(Self(Arc::new(acceptors?))))
    }

    pub(crate) fn listener(&self, tcp: TcpListener, port: Port) -> TlsListener {
        TlsListener { tcp, tls: self.clone(), port, handshakes: JoinSet::new() }
    }
}

fn server_config(
    cert: &[u8],
    key: &[u8],
    client_ca: Option<&[u8]>,
) -> Result<ServerConfig, Box<dyn std::error::Error>> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of aws-lc's time")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
    let builder = match client_ca {
        None => builder.with_no_client_auth(),
        Some(pem) => {
            let mut roots = RootCertStore::empty();
            for authority in CertificateDer::pem_slice_iter(pem) {
                roots.add(authority?)?;
            }
            builder
                .with_client_cert_verifier(WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build()?)
        }
    };
    let chain = CertificateDer::pem_slice_iter(cert).collect::<Result<_, _>>()?;
    Ok(builder.with_single_cert(chain, PrivateKeyDer::from_pem_slice(key)?)?)
}

/// Shakes hands with many clients at once, so that a silent one holds up no other.
pub(crate) struct TlsListener {
    tcp: TcpListener,
    tls: Tls,
    port: Port,
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl TlsListener {
    /// As tonic takes connections.
    pub(crate) fn incoming(self) -> impl Stream<Item = std::io::Result<TlsStream<TcpStream>>> {
        stream::unfold(self, |mut listener| async move { Some((Ok(listener.accept().await.0), listener)) })
    }
}

impl Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, Self::Addr) {
        loop {
            tokio::select! {
                (stream, peer) = Listener::accept(&mut self.tcp) => {
                    let _ = stream.set_nodelay(true);
                    let acceptor = &self.tls.0.get()[self.port as usize];
                    let handshake = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(accepted)) = finished {
                        return accepted;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<Self::Addr> {
        self.tcp.local_addr()
    }
}
