//! Certificates and keys in PEM, and the listeners' TLS settings.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::store::{Directory, Error, Reloadable, Subject, read_file};

impl Subject for TlsAcceptor {}

pub(crate) fn open(
    certificate: &Path,
    key: &Path,
    client_authorities: Option<&Path>,
) -> Result<Reloadable<TlsAcceptor>, Error> {
    let (certificate, key) = (certificate.to_owned(), key.to_owned());
    let client_authorities = client_authorities.map(Path::to_owned);
    Reloadable::open("tls", Directory::read_only(), move |files, _| {
        let chain = read_file(files, "--tls-cert", &certificate, read_certificates)?;
        let clients = match &client_authorities {
            Some(path) => read_file(files, "--tls-client-ca", path, client_verifier)?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        read_file(files, "--tls-key", &key, |pem| {
            let key = read_private_key(pem)?;
            let config = ServerConfig::builder_with_provider(default_provider().into())
                .with_safe_default_protocol_versions()
                .and_then(|config| config.with_client_cert_verifier(clients).with_single_cert(chain, key));
            let mut config =
                config.map_err(|error| format!("it does not go with {}: {error}", certificate.display()))?;
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            Ok(Arc::new(config).into())
        })
    })
}

pub(crate) fn read_certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if certificates.is_empty() => Err("no PEM certificate".to_owned()),
        read => read.map_err(|_| "a PEM certificate is damaged".to_owned()),
    }
}

pub(crate) fn read_private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(pem).map_err(|_| "no unencrypted PEM private key".to_owned())
}

pub(crate) fn read_authorities(pem: &[u8]) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for authority in read_certificates(pem)? {
        roots.add(authority).map_err(|error| error.to_string())?;
    }
    Ok(roots)
}

fn client_verifier(pem: &[u8]) -> Result<Arc<dyn ClientCertVerifier>, String> {
    WebPkiClientVerifier::builder_with_provider(read_authorities(pem)?.into(), default_provider().into())
        .build()
        .map_err(|error| error.to_string())
}
