//! Certificates and keys: the files that name them, and what is made of those at each reload.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::{ClientConfig, ResolvesClientCert};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ServerConfig, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{Error, InconsistentKeys, RootCertStore};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The PEM files for one end of a connection.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// The certificate to show, followed by its chain.
    pub cert: Option<PathBuf>,
    /// The private key. If there is no such file, the key is in `cert`.
    pub key: Option<PathBuf>,
    /// The authorities that may sign the other end's certificate.
    pub ca: Option<PathBuf>,
}

/// Why certificates or keys cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum TlsError {
    #[error("cannot read {file}: {cause}; check the path")]
    Unreadable { file: PathBuf, cause: std::io::Error },
    #[error("{0} has no readable certificate; give a PEM file with BEGIN CERTIFICATE")]
    NoCertificate(PathBuf),
    #[error("{0} has no private key; give an unencrypted PEM key with the -key flag")]
    NoKey(PathBuf),
    #[error("{0} has no certificate to go with it; give its -cert flag too")]
    KeyAlone(PathBuf),
    #[error(
        "the key in {key} is not that of the first certificate in {cert}; give the pair, with \
         the chain after"
    )]
    KeyMismatch { key: PathBuf, cert: PathBuf },
    #[error(
        "{cert} and its key cannot be used: {cause}; give an X.509 v3 certificate with an RSA \
         (2,048 bits or more), ECDSA or Ed25519 key"
    )]
    Unusable { cert: PathBuf, cause: Error },
    #[error("{file}: {cause}; give the authority's certificate")]
    NoAuthority { file: PathBuf, cause: Error },
    #[error(transparent)]
    Verifier(#[from] rustls::server::VerifierBuilderError),
    #[error(transparent)]
    Settings(#[from] Error),
}

/// The authorities that a client trusts, and the certificate that it shows.
#[derive(Clone)]
pub struct Trust {
    roots: RootCertStore,
    with_system_roots: bool,
    identity: Option<Arc<SingleCertAndKey>>,
}

/// A client's TLS settings, which differ only in the protocol that they ask for.
pub(crate) struct Connectors {
    pub(crate) http1: TlsConnector,
    pub(crate) http2: TlsConnector,
}

impl TlsFiles {
    /// What a client with these files trusts and shows.
    pub fn trust(&self, with_system_roots: bool) -> Result<Trust, TlsError> {
        Ok(Trust { roots: self.roots()?, with_system_roots, identity: self.identity()? })
    }

    /// Makes a server's side of TLS, or `None` if there is no certificate. If `is_mutual`, clients
    /// must show a certificate that the `ca` signed.
    pub fn acceptor(&self, is_mutual: bool) -> Result<Option<TlsAcceptor>, TlsError> {
        let Some(identity) = self.identity()? else { return Ok(None) };
        let mut verifier = WebPkiClientVerifier::no_client_auth();
        if is_mutual && self.ca.is_some() {
            let builder =
                WebPkiClientVerifier::builder_with_provider(self.roots()?.into(), provider());
            verifier = builder.build()?;
        }
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity);
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        Ok(Some(Arc::new(config).into()))
    }

    fn identity(&self) -> Result<Option<Arc<SingleCertAndKey>>, TlsError> {
        let Some(cert) = self.cert.clone() else {
            return self.key.clone().map_or(Ok(None), |key| Err(TlsError::KeyAlone(key)));
        };
        let chain = certificates(&cert)?;
        let key_file = self.key.as_ref().unwrap_or(&cert).clone();
        let Ok(key) = PrivateKeyDer::from_pem_slice(&read(&key_file)?) else {
            return Err(TlsError::NoKey(key_file));
        };
        match CertifiedKey::from_der(chain, key, &provider()) {
            Ok(identity) => Ok(Some(Arc::new(identity.into()))),
            Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
                Err(TlsError::KeyMismatch { key: key_file, cert })
            }
            Err(cause) => Err(TlsError::Unusable { cert, cause }),
        }
    }

    fn roots(&self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        let Some(file) = &self.ca else { return Ok(roots) };
        for root in certificates(file)? {
            roots.add(root).map_err(|cause| TlsError::NoAuthority { file: file.clone(), cause })?;
        }
        Ok(roots)
    }
}

impl Trust {
    /// Makes a client's side of TLS. Reading the system's roots takes a while, so call this when
    /// TLS is first needed.
    pub fn client_config(&self) -> Result<ClientConfig, Error> {
        let mut roots = self.roots.clone();
        if self.with_system_roots {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        Ok(match self.identity.clone() {
            Some(identity) => {
                builder.with_client_cert_resolver(identity as Arc<dyn ResolvesClientCert>)
            }
            None => builder.with_no_client_auth(),
        })
    }

    /// Makes a connector for each version of HTTP.
    pub(crate) fn connectors(&self) -> Result<Connectors, Error> {
        let http1 = self.client_config()?;
        let mut http2 = http1.clone();
        http2.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Connectors { http1: Arc::new(http1).into(), http2: Arc::new(http2).into() })
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(file)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| TlsError::NoCertificate(file.to_owned()))
}

/// The file's lines, however an editor has saved or indented them.
fn read(file: &Path) -> Result<Vec<u8>, TlsError> {
    let bytes = std::fs::read(file)
        .map_err(|cause| TlsError::Unreadable { file: file.to_owned(), cause })?;
    let plain: Vec<_> = bytes.into_iter().filter(|&byte| byte.is_ascii() && byte != 0).collect();
    let lines = plain.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
    Ok(lines.collect::<Vec<_>>().join(&b'\n'))
}
