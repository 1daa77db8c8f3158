//! TLS towards clients and towards the service. Its files are read again when they change.

use std::{error, path::Path, sync::Arc, thread, time::Duration};

use parking_lot::Mutex;
use prober_proto::internal::Reloaded;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use crate::{Error, background};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

type Cause = Box<dyn error::Error>;

/// What was last made of some files. A thread of its own reads them, so that a slow disk holds up no call.
#[derive(Clone)]
pub(crate) struct Reloading<T>(Arc<Mutex<T>>);

impl<T: Clone + Send + 'static> Reloading<T> {
    /// `files` come with their flags.
    fn start<const N: usize>(
        files: [(&'static str, &Path); N],
        remedy: &'static str,
        make: fn([&[u8]; N]) -> Result<T, Cause>,
    ) -> Result<Self, Error> {
        let names = files.map(|(flag, path)| format!("{flag} {}", path.display())).join(" and ");
        let files = Reloaded::new(files.map(|(flag, path)| (flag, Some(path))), move |contents| {
            let contents = contents.each_ref().map(|content| content.as_deref().unwrap_or_default());
            make(contents).map_err(|cause| format!("cannot use {names} ({cause}): {remedy}"))
        });
        let files = files.map_err(Error::Settings)?;
        let current = Arc::new(Mutex::new(files.get()));
        let watched = Arc::downgrade(&current);
        background::spawn("certificates", move || {
            while let Some(current) = watched.upgrade() {
                thread::sleep(CHECK_INTERVAL);
                let latest = files.get();
                *current.lock() = latest;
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
    Reloading::start([("--tls-cert", certificate), ("--tls-key", key)], remedy, |[certificate, key]| {
        let chain = CertificateDer::pem_slice_iter(certificate).collect::<Result<_, _>>()?;
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        Ok(builder.with_no_client_auth().with_single_cert(chain, PrivateKeyDer::from_pem_slice(key)?)?)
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
    Reloading::start([("--upstream-ca", path)], "give the certificate of the service's authority, in PEM", |[pem]| {
        trusting(CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?)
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
