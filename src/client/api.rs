//! One REST call to a server's `--api` port.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use crate::identity::read_certificates;
use crate::policy::decode;

const TIME_LIMIT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 64 << 20;

type Fault = Box<dyn Error>;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Connection {
    /// The server's --api: https://HOST:PORT, or without TLS HOST:PORT or unix:PATH
    #[arg(long, global = true, env = "IAMGATE_API_URL", value_name = "ADDRESS")]
    api: Option<String>,
    /// Your token. Others can see a command line, so prefer the variable or --token-file
    #[arg(long, global = true, env = "IAMGATE_TOKEN", hide_env_values = true, value_name = "JWT")]
    token: Option<String>,
    /// A file that holds your token, in place of --token
    #[arg(long, global = true, env = "IAMGATE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// PEM authorities to trust in place of the system's
    #[arg(long, global = true, env = "IAMGATE_API_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A PEM client certificate, for a server with --tls-client-ca
    #[arg(long, global = true, env = "IAMGATE_API_CERT", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// That certificate's PEM private key, unless it is in the same file
    #[arg(long, global = true, env = "IAMGATE_API_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
    /// Send the token off loopback without TLS, because a mesh encrypts it
    #[arg(long, global = true)]
    allow_plaintext: bool,
}

pub(super) struct Answer {
    pub status: StatusCode,
    pub document: Value,
}

impl Connection {
    /// A POST of `body`, or without it a GET.
    pub(super) fn call(&self, path: &str, body: Option<Value>) -> Result<Answer, String> {
        let address = self.api.as_deref().ok_or("say where the server is, with --api or IAMGATE_API_URL")?;
        let request = Request::builder()
            .method(if body.is_some() { Method::POST } else { Method::GET })
            .uri(path)
            .header(AUTHORIZATION, self.bearer()?)
            .header(CONTENT_TYPE, "application/json")
            .body(Full::from(body.map(|body| body.to_string()).unwrap_or_default()));
        let send = || -> Result<Answer, Fault> {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(async {
                let answer = tokio::time::timeout(TIME_LIMIT, self.send(address, request?)).await;
                answer.map_err(|_| "no answer in time; `iamgate grant list` shows whether the call took effect")?
            })
        };
        send().map_err(|error| format!("--api {address}: {error}"))
    }

    fn bearer(&self) -> Result<HeaderValue, String> {
        let token = match &self.token_file {
            Some(path) => read("--token-file", path, |bytes| decode(bytes).map_err(|error| error.to_string()))?,
            None => self.token.clone().ok_or("give your token, with IAMGATE_TOKEN, --token-file or --token")?,
        };
        format!("Bearer {}", token.trim()).try_into().map_err(|_| "the token is not one line of text".to_owned())
    }

    async fn send(&self, address: &str, request: Request<Full<Bytes>>) -> Result<Answer, Fault> {
        if let Some(path) = address.strip_prefix("unix:") {
            let stream = UnixStream::connect(path.strip_prefix("//").unwrap_or(path)).await?;
            return exchange(stream, "localhost", request).await;
        }
        let (scheme, rest) = address.split_once("://").unwrap_or(("http", address));
        let authority =
            rest.trim_end_matches('/').parse::<Authority>().ok().filter(|_| matches!(scheme, "http" | "https"));
        let authority = authority.ok_or("expected https://HOST:PORT, HOST:PORT or unix:PATH")?;
        let host = authority.host().trim_matches(['[', ']']);
        let connect = |default_port| TcpStream::connect((host, authority.port_u16().unwrap_or(default_port)));
        if scheme == "https" {
            let handshake = self.tls()?.connect(ServerName::try_from(host.to_owned())?, connect(443).await?).await;
            let stream =
                handshake.map_err(|error| format!("TLS failed (does the server have --tls-cert?): {error}"))?;
            return exchange(stream, authority.as_str(), request).await;
        }
        let stream = connect(80).await?;
        if !stream.peer_addr()?.ip().to_canonical().is_loopback() && !self.allow_plaintext {
            return Err(
                "your token would cross the network in the clear; write https://, or pass --allow-plaintext".into()
            );
        }
        exchange(stream, authority.as_str(), request).await
    }

    fn tls(&self) -> Result<TlsConnector, Fault> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.ca {
            Some(path) => read("--ca", path, read_certificates)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let builder = ClientConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_safe_default_protocol_versions()?.with_root_certificates(roots);
        let Some(certificate) = &self.cert else { return Ok(Arc::new(builder.with_no_client_auth()).into()) };
        let key = read("--key", self.key.as_ref().unwrap_or(certificate), |pem| {
            PrivateKeyDer::from_pem_slice(pem).map_err(|_| "no unencrypted PEM private key".to_owned())
        })?;
        Ok(Arc::new(builder.with_client_auth_cert(read("--cert", certificate, read_certificates)?, key)?).into())
    }
}

fn read<T>(flag: &str, path: &Path, parse: impl FnOnce(&[u8]) -> Result<T, String>) -> Result<T, String> {
    let parsed = std::fs::read(path).map_err(|error| error.to_string()).and_then(|bytes| parse(&bytes));
    parsed.map_err(|problem| format!("{flag} {}: {problem}", path.display()))
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    host: &str,
    mut request: Request<Full<Bytes>>,
) -> Result<Answer, Fault> {
    request.headers_mut().insert(HOST, host.try_into()?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let response = sender.send_request(request).await.map_err(|error| {
        format!("{error}; is this the --api port, and does it need https:// or a client certificate?")
    })?;
    let status = response.status();
    let body =
        Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await.map_err(|error| error.to_string())?;
    let document = serde_json::from_slice(&body.to_bytes());
    Ok(Answer {
        status,
        document: document.map_err(|_| format!("the answer, {status}, is not that of iamgate's API"))?,
    })
}
