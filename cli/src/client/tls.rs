//! What the commands trust and show, from the files that the `-ca`, `-cert` and `-key` flags name.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use cellway_router::TlsFiles;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};

pub(super) struct Tls {
    provider: Arc<CryptoProvider>,
    authorities: RootCertStore,
    identity: Option<Arc<SingleCertAndKey>>,
}

impl Tls {
    pub(super) fn load(files: &TlsFiles) -> anyhow::Result<Self> {
        #[allow(deprecated, reason = "the routers use ring too, as it builds in seconds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut authorities = RootCertStore::empty();
        if let Some(file) = &files.ca {
            for certificate in certificates(file)? {
                authorities.add(certificate).with_context(|| {
                    format!("{} cannot be used; give the authority's certificate", file.display())
                })?;
            }
        }
        let identity = match (&files.cert, &files.key) {
            (Some(cert), key) => Some(identity(cert, key.as_ref().unwrap_or(cert), &provider)?),
            (None, Some(key)) => {
                bail!("{} has no certificate to go with it; give --origin-cert too", key.display())
            }
            (None, None) => None,
        };
        Ok(Self { provider, authorities, identity })
    }

    /// Reading the system's roots takes a while, so a client that needs no TLS does without.
    pub(super) fn config(&self, with_system_roots: bool) -> anyhow::Result<ClientConfig> {
        let mut trusted = self.authorities.clone();
        if with_system_roots {
            trusted.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let builder = ClientConfig::builder_with_provider(self.provider.clone());
        let builder = builder.with_safe_default_protocol_versions()?;
        let mut config = builder.with_root_certificates(trusted).with_no_client_auth();
        if let Some(identity) = &self.identity {
            config.client_auth_cert_resolver = identity.clone();
        }
        Ok(config)
    }
}

fn identity(
    cert: &Path,
    key: &Path,
    provider: &CryptoProvider,
) -> anyhow::Result<Arc<SingleCertAndKey>> {
    let chain = certificates(cert)?;
    let private = PrivateKeyDer::from_pem_slice(read_pem(key)?.as_bytes()).with_context(|| {
        format!("{} has no private key; give an unencrypted one with --origin-key", key.display())
    })?;
    let pair = CertifiedKey::from_der(chain, private, provider).with_context(|| {
        format!("{} cannot be used with its key; give a pair that belong together", cert.display())
    })?;
    Ok(Arc::new(pair.into()))
}

fn certificates(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let pem = read_pem(file)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => bail!("{} has no readable certificate; give a PEM file", file.display()),
    }
}

/// A PEM file's text, even if an editor has indented it or saved it as UTF-16.
fn read_pem(file: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(file)
        .with_context(|| format!("cannot read {}; check the path", file.display()))?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    Ok(text.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect())
}
