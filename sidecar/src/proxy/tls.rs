//! TLS towards clients and towards the service. Its files are read again when they change.

use std::{
    error, fs,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use crate::{Error, background};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

type Cause = Box<dyn error::Error>;

/// What was last made of some files. Connections that are open keep what they began with.
#[derive(Clone)]
pub(crate) struct Reloading<T>(Arc<Mutex<T>>);

impl<T: Clone + Send + 'static> Reloading<T> {
    /// `files` come with their flags.
    fn start<const N: usize>(
        files: [(&'static str, &Path); N],
        remedy: &'static str,
        make: fn(&[Vec<u8>]) -> Result<T, Cause>,
    ) -> Result<Self, Error> {
        let files = files.map(|(flag, path)| (format!("{flag} {}", path.display()), PathBuf::from(path)));
        let names = files.each_ref().map(|(name, _)| name.as_str()).join(" and ");
        let read = move || -> Result<Vec<Vec<u8>>, String> {
            files
                .iter()
                .map(|(name, path)| fs::read(path).map_err(|error| format!("cannot read {name}: {error}")))
                .collect()
        };
        let reloaded = format!("now using the new {names}");
        let load = move |contents: &Result<Vec<Vec<u8>>, String>| {
            make(contents.as_ref()?).map_err(|cause| format!("cannot use {names} ({cause}): {remedy}"))
        };
        let mut contents = read();
        let current = Arc::new(Mutex::new(load(&contents).map_err(Error::Settings)?));
        let watched = Arc::downgrade(&current);
        background::spawn("certificates", move || {
            while let Some(current) = watched.upgrade() {
                thread::sleep(CHECK_INTERVAL);
                let latest = read();
                if latest != contents {
                    contents = latest;
                    match load(&contents).map(|made| *current.lock() = made) {
                        Ok(()) => tracing::info!("{reloaded}"),
                        Err(cause) => tracing::warn!("{cause}; what was read before stays in use"),
                    }
                }
            }
        })?;
        Ok(Self(current))
    }

    pub(super) fn get(&self) -> T {
        self.0.lock().clone()
    }
}

/// How the proxy shows itself to clients.
pub(crate) fn identity(certificate: &Path, key: &Path) -> Result<Reloading<ServerConfig>, Error> {
    let remedy = "give a certificate and its own key, in PEM";
    Reloading::start([("--tls-cert", certificate), ("--tls-key", key)], remedy, |files| {
        let chain = CertificateDer::pem_slice_iter(&files[0]).collect::<Result<_, _>>()?;
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        Ok(builder.with_no_client_auth().with_single_cert(chain, PrivateKeyDer::from_pem_slice(&files[1])?)?)
    })
}

/// Whom the proxy believes about a service: the authorities in a file, or else the system's.
pub(crate) fn trust(authorities: Option<&Path>) -> Result<Reloading<ClientConfig>, Error> {
    let Some(path) = authorities else {
        let unusable =
            |cause| Error::Settings(format!("cannot use the system's authorities ({cause}): give --upstream-ca"));
        let config = trusting(rustls_native_certs::load_native_certs().certs).map_err(unusable)?;
        return Ok(Reloading(Arc::new(Mutex::new(config))));
    };
    Reloading::start([("--upstream-ca", path)], "give the certificate of the service's authority, in PEM", |files| {
        trusting(CertificateDer::pem_slice_iter(&files[0]).collect::<Result<_, _>>()?)
    })
}

fn trusting(authorities: Vec<CertificateDer>) -> Result<ClientConfig, Cause> {
    let mut roots = RootCertStore::empty();
    if let (0, _) = roots.add_parsable_certificates(authorities) {
        return Err("no certificate was found".into());
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of aws-lc's time")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
