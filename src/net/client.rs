//! A small HTTP client for JSON: one request a connection, limited in time and size, following no redirect.

use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, HOST, USER_AGENT};
use http::{Method, Request, Uri};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper_util::rt::TokioIo;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1 << 20;

type Failure = Box<dyn Error + Send + Sync>;

#[derive(Default)]
pub(crate) struct HttpClient {
    extra_authorities: Vec<CertificateDer<'static>>,
    /// Built on first use: reading the system's authorities takes longer than the rest of a start.
    tls: OnceLock<Result<TlsConnector, rustls::Error>>,
}

impl HttpClient {
    /// A client that trusts the authorities in `pem` beside the system's.
    pub(crate) fn trusting(pem: &[u8]) -> Result<Self, String> {
        let extra_authorities = read_certificates(pem)?;
        for authority in &extra_authorities {
            RootCertStore::empty().add(authority.clone()).map_err(|error| error.to_string())?;
        }
        Ok(Self { extra_authorities, tls: OnceLock::new() })
    }

    /// A POST of `json`, or without it a GET. Any status but 2xx is an error.
    pub(crate) async fn send(&self, uri: &Uri, json: Option<Vec<u8>>) -> Result<Bytes, String> {
        match tokio::time::timeout(TIME_LIMIT, self.connect_and_send(uri, json)).await {
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err("the answer is larger than 1 MiB".to_owned()),
            Ok(outcome) => outcome.map_err(|error| error.to_string()),
            Err(_) => Err(format!("no answer within {} s", TIME_LIMIT.as_secs())),
        }
    }

    async fn connect_and_send(&self, uri: &Uri, json: Option<Vec<u8>>) -> Result<Bytes, Failure> {
        let host = uri.host().ok_or("the URL has no host")?;
        let mut request = Request::builder()
            .uri(uri.query().map_or_else(|| uri.path().to_owned(), |query| format!("{}?{query}", uri.path())))
            .header(HOST, uri.port().map_or_else(|| host.to_owned(), |port| format!("{host}:{port}")))
            .header(ACCEPT, "application/json, application/jwk-set+json")
            .header(USER_AGENT, concat!("iamgate/", env!("CARGO_PKG_VERSION")));
        if json.is_some() {
            request = request.method(Method::POST).header(CONTENT_TYPE, "application/json");
        }
        let request = request.body(Full::from(json.unwrap_or_default()))?;
        let host = host.trim_matches(['[', ']']);
        let connect = |default_port| TcpStream::connect((host, uri.port_u16().unwrap_or(default_port)));
        match uri.scheme_str() {
            Some("http") => exchange(connect(80).await?, request).await,
            Some("https") => {
                let name = ServerName::try_from(host.to_owned())?;
                exchange(self.tls()?.connect(name, connect(443).await?).await?, request).await
            }
            _ => Err("the URL is neither http nor https".into()),
        }
    }

    fn tls(&self) -> Result<&TlsConnector, rustls::Error> {
        let built = self.tls.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots.add_parsable_certificates(self.extra_authorities.iter().cloned());
            let config =
                ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions()?;
            Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
        });
        built.as_ref().map_err(Clone::clone)
    }
}

pub(crate) fn read_certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if certificates.is_empty() => Err("no PEM certificate".to_owned()),
        read => read.map_err(|_| "a PEM certificate is damaged".to_owned()),
    }
}

async fn exchange(io: impl AsyncRead + AsyncWrite + Unpin, request: Request<Full<Bytes>>) -> Result<Bytes, Failure> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(io)).await?;
    let answer = async {
        let response = sender.send_request(request).await?;
        if !response.status().is_success() {
            return Err(format!("the answer is {}", response.status()).into());
        }
        Ok(Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await?.to_bytes())
    };
    // The connection may end before the body is collected; its errors surface in the answer.
    let drive = async {
        let _ = connection.await;
        std::future::pending().await
    };
    tokio::select! {
        answer = answer => answer,
        never = drive => never,
    }
}
