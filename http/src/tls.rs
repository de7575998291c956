//! Certificates and keys: the files that name them, and what is made of those at each reload.
//!
//! The other end is trusted if an authority signed its certificate, or if that very certificate is
//! listed among the authorities, as a self-signed one is. Names and dates are checked either way.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    ClientConfig, ResolvesClientCert, verify_server_cert_signed_by_trust_anchor, verify_server_name,
};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, ServerConfig, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, InconsistentKeys,
    RootCertStore, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The PEM files for one end of a connection.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// The certificate to show, followed by its chain.
    pub cert: Option<PathBuf>,
    /// The private key. If there is no such file, the key is in `cert`.
    pub key: Option<PathBuf>,
    /// The authorities that may sign the other end's certificate, or that certificate itself.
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
    authorities: Authorities,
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
        Ok(Trust {
            authorities: self.authorities()?,
            with_system_roots,
            identity: self.identity()?,
        })
    }

    /// Makes a server's side of TLS, or `None` if there is no certificate. If `is_mutual`, clients
    /// must show a certificate that the `ca` signed.
    pub fn acceptor(&self, is_mutual: bool) -> Result<Option<TlsAcceptor>, TlsError> {
        let Some(identity) = self.identity()? else { return Ok(None) };
        let mut verifier = WebPkiClientVerifier::no_client_auth();
        if is_mutual && self.ca.is_some() {
            let authorities = self.authorities()?;
            let roots = authorities.roots.clone().into();
            let by_chain =
                WebPkiClientVerifier::builder_with_provider(roots, provider()).build()?;
            verifier = Arc::new(ClientVerifier { by_chain, authorities });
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

    fn authorities(&self) -> Result<Authorities, TlsError> {
        let mut authorities = Authorities::none();
        let Some(file) = &self.ca else { return Ok(authorities) };
        for certificate in certificates(file)? {
            let added = authorities.add(certificate);
            added.map_err(|cause| TlsError::NoAuthority { file: file.clone(), cause })?;
        }
        Ok(authorities)
    }
}

impl Trust {
    /// Makes a client's side of TLS. Reading the system's roots takes a while, so call this when
    /// TLS is first needed.
    pub fn client_config(&self) -> Result<ClientConfig, Error> {
        let mut authorities = self.authorities.clone();
        if self.with_system_roots {
            for certificate in rustls_native_certs::load_native_certs().certs {
                // A system's store may have certificates that are too old to read.
                _ = authorities.add(certificate);
            }
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(authorities));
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

/// The certificates that are trusted, both to sign others and to be shown themselves.
#[derive(Clone, Debug)]
struct Authorities {
    roots: RootCertStore,
    /// The certificate of each root, in the same order.
    listed: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Authorities {
    fn none() -> Self {
        let algorithms = provider().signature_verification_algorithms;
        Self { roots: RootCertStore::empty(), listed: Vec::new(), algorithms }
    }

    fn add(&mut self, certificate: CertificateDer<'static>) -> Result<(), Error> {
        self.roots.add(certificate.clone())?;
        self.listed.push(certificate);
        Ok(())
    }

    /// The subject of `shown`, if that very certificate is listed.
    fn listed_subject(&self, shown: &CertificateDer<'_>) -> Option<&[u8]> {
        let index = self.listed.iter().position(|listed| listed == shown)?;
        Some(&self.roots.roots.get(index)?.subject)
    }
}

/// Takes the outcome of verifying the chain of a listed certificate, and forgives what its being
/// listed makes up for: that its issuer is unknown, and that it calls itself an authority, as one
/// from `openssl req -x509` does. rustls reports the latter as `Other`, after it has checked the
/// dates.
fn forgive_issuer(outcome: Result<(), Error>) -> Result<(), Error> {
    match outcome {
        Err(Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::Other(_),
        )) => Ok(()),
        outcome => outcome,
    }
}

/// Whether a subject, in DER, has `name` as a common name.
fn has_common_name(subject: &[u8], name: &str) -> bool {
    /// The identifier 2.5.4.3. The type of the text, its length and the text follow.
    const COMMON_NAME: &[u8] = &[0x06, 0x03, 0x55, 0x04, 0x03];
    (0..subject.len()).any(|start| match subject[start..].strip_prefix(COMMON_NAME) {
        Some([_, length, rest @ ..]) => rest
            .get(..usize::from(*length))
            .is_some_and(|text| text.eq_ignore_ascii_case(name.as_bytes())),
        _ => false,
    })
}

impl ServerCertVerifier for Authorities {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(shown)?;
        let algorithms = self.algorithms.all;
        let verify_chain = |roots, chain| {
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, algorithms)
        };
        let subject = self.listed_subject(shown);
        let no_roots = RootCertStore::empty();
        match subject {
            Some(_) => forgive_issuer(verify_chain(&no_roots, &[]))?,
            None => verify_chain(&self.roots, chain)?,
        }
        match verify_server_name(&parsed, name) {
            // As in curl, a common name counts only where there is no alternative name.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if presented.is_empty()
                && subject.is_some_and(|subject| has_common_name(subject, &name.to_str())) => {}
            outcome => outcome?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, shown, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, shown, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Admits the clients that rustls would, and those whose own certificate is listed.
#[derive(Debug)]
struct ClientVerifier {
    by_chain: Arc<dyn ClientCertVerifier>,
    authorities: Authorities,
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.by_chain.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.authorities.listed_subject(shown).is_none() {
            return self.by_chain.verify_client_cert(shown, chain, now);
        }
        forgive_issuer(self.by_chain.verify_client_cert(shown, &[], now).map(drop))?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_chain.verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_chain.verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_chain.supported_verify_schemes()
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
