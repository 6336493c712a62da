//! A `CONNECT` tunnel through the proxy, over HTTP/2 where it speaks that.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::upgrade::Upgraded;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::pki_types::ServerName;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, BufWriter, copy, copy_buf};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::options::bearer;
use super::{Proxy, TlsOptions, TokenOptions, login};
use crate::gate::ConsoleUrl;

const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
/// Keeps an idle tunnel alive through NATs, and notices a proxy that has gone.
const PING_INTERVAL: Duration = Duration::from_secs(30);
const BUFFER_BYTES: usize = 256 << 10;
/// What the proxy may send ahead of a slow reader.
const WINDOW_BYTES: u32 = 2 << 20;
const MAX_REFUSAL_BYTES: usize = 1 << 20;
/// Over HTTP/1.1 Envoy takes the end of our input for the end of the tunnel, so answers get this long to arrive.
const HTTP1_LINGER: Duration = Duration::from_secs(2);

/// Opens tunnels to one destination.
pub(crate) struct Dialer {
    proxy: Proxy,
    destination: String,
    token: TokenOptions,
    tls: TlsOptions,
    /// Absent for a proxy on loopback without TLS.
    connector: Option<TlsConnector>,
}

pub(crate) struct Tunnel {
    stream: TokioIo<Upgraded>,
    can_half_close: bool,
    request_id: String,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The proxy said no, at the start or later.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Failed(String),
}

impl From<String> for Error {
    fn from(message: String) -> Self {
        Self::Failed(message)
    }
}

impl Dialer {
    pub(crate) fn new(
        proxy: Proxy,
        destination: String,
        token: TokenOptions,
        tls: &TlsOptions,
    ) -> Result<Self, String> {
        let tls = login::saved_tls(&proxy, tls);
        let connector = (proxy.0.scheme() == "https").then(|| {
            let mut config = tls.settings()?.tls_config().map_err(|error| error.to_string())?;
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            Ok::<_, String>(Arc::new(config).into())
        });
        Ok(Self { proxy, destination, token, tls, connector: connector.transpose()? })
    }

    /// The token that the flags give, or else that of the saved login. A peer or `allUsers` may need none.
    pub(crate) async fn token(&self) -> Result<Option<String>, String> {
        match self.token.read()? {
            Some(token) => Ok(Some(token)),
            None => login::saved_token(&self.proxy, &self.tls, None).await,
        }
    }

    pub(crate) async fn open(&self) -> Result<Tunnel, Error> {
        let given = self.token.read()?;
        let is_saved = given.is_none();
        let mut token = if is_saved { login::saved_token(&self.proxy, &self.tls, None).await? } else { given };
        let mut response = self.connect(token.as_deref()).await?;
        // The provider's keys may have changed, or our clock may be wrong.
        if is_saved
            && response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED
            && let Some(refused) = &token
            && let Some(renewed) = login::saved_token(&self.proxy, &self.tls, Some(refused)).await?
        {
            response = self.connect(Some(token.insert(renewed))).await?;
        }
        let request_id =
            response.headers().get("x-request-id").and_then(|id| id.to_str().ok()).unwrap_or("unknown").to_owned();
        if !response.status().is_success() {
            return Err(self.explain(response, token.as_deref(), &request_id).await);
        }
        let can_half_close = response.version() == http::Version::HTTP_2;
        let stream =
            hyper::upgrade::on(response).await.map_err(|error| unreachable(&self.proxy, &error.to_string()))?;
        Ok(Tunnel { stream: TokioIo::new(stream), can_half_close, request_id })
    }

    async fn connect(&self, token: Option<&str>) -> Result<Response<Incoming>, String> {
        let mut request =
            Request::connect(&self.destination).body(Empty::<Bytes>::new()).map_err(|error| error.to_string())?;
        request.headers_mut().extend(token.map(bearer).transpose()?.map(|bearer| (PROXY_AUTHORIZATION, bearer)));
        let send = async {
            let host = self.proxy.0.host_str().unwrap_or_default().trim_matches(['[', ']']);
            let dial = async || {
                let stream = TcpStream::connect((host, self.proxy.0.port_or_known_default().unwrap_or(443))).await?;
                stream.set_nodelay(true).map(|()| BufReader::with_capacity(BUFFER_BYTES, stream))
            };
            let Some(connector) = &self.connector else {
                // Without TLS, only trying tells whether the proxy speaks HTTP/2.
                return match over_http2(dial().await?, request.clone()).await {
                    Err(_) => over_http1(dial().await?, request).await,
                    answered => answered,
                };
            };
            let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
            let stream = connector.connect(name, dial().await?).await?;
            match stream.get_ref().1.alpn_protocol() {
                Some(b"h2") => over_http2(stream, request).await,
                _ => over_http1(stream, request).await,
            }
        };
        let answered =
            timeout(OPEN_TIMEOUT, send).await.unwrap_or_else(|_| Err(io::Error::other("no answer within 30 s")));
        answered.map_err(|error| unreachable(&self.proxy, &error.to_string()))
    }

    async fn explain(&self, response: Response<Incoming>, token: Option<&str>, request_id: &str) -> Error {
        let (Self { proxy, destination, .. }, status) = (self, response.status());
        let body = timeout(OPEN_TIMEOUT, Limited::new(response.into_body(), MAX_REFUSAL_BYTES).collect()).await;
        let body = body.ok().and_then(Result::ok).map(|body| body.to_bytes()).unwrap_or_default();
        let denial: Value = serde_json::from_slice(&body).unwrap_or_default();
        let request = format!("request id {}", denial["requestId"].as_str().unwrap_or(request_id));
        let who = denial["principal"].as_str().map(str::to_owned).or(token.map(login::owner));
        let link = denial["requestAccessUrl"].as_str().filter(|link| ConsoleUrl::is_request_link(link));
        let offer = link.map(|link| format!("; request access at {link}")).unwrap_or_default();
        match (status.as_u16(), who) {
            (401 | 407, None) => {
                Error::Refused(format!("{destination} needs a login; run `iamgate login {proxy}` ({request})"))
            }
            (401 | 407, Some(who)) => Error::Refused(format!(
                "the token of {who} is expired or not accepted for {destination}; run `iamgate login {proxy}`, or give another ({request})"
            )),
            (403, who) if denial.is_object() => Error::Refused(format!(
                "{} may not connect to {destination} ({request}){offer}",
                who.as_deref().unwrap_or("you")
            )),
            (400..500, _) => Error::Refused(format!("{proxy} has no tunnel to {destination}: {status} ({request})")),
            _ => Error::Failed(format!(
                "{proxy} cannot reach {destination} or iamgate: {status}; try again, or tell whoever runs it ({request})"
            )),
        }
    }
}

impl Tunnel {
    /// Copies both ways until the far end has finished. The end of `input` is passed on.
    pub(crate) async fn relay(
        self,
        input: impl AsyncRead + Unpin,
        output: impl AsyncWrite + Unpin,
    ) -> Result<(), Error> {
        let (mut incoming, mut outgoing) = tokio::io::split(self.stream);
        let upload = async {
            // If the far end takes no more, what it still sends is wanted all the same.
            let _ = copy_buf(&mut BufReader::with_capacity(BUFFER_BYTES, input), &mut outgoing).await;
            if !self.can_half_close {
                sleep(HTTP1_LINGER).await;
            }
            let _ = outgoing.shutdown().await;
            std::future::pending().await
        };
        // HTTP/2 frames are small. `copy` flushes only when no more have arrived.
        let mut output = BufWriter::with_capacity(BUFFER_BYTES, output);
        let downloaded = tokio::select! {
            downloaded = copy(&mut incoming, &mut output) => downloaded,
            never = upload => never,
        };
        let _ = (output.flush().await, output.shutdown().await);
        match downloaded {
            // Only an error of the tunnel's wraps one of hyper's. The local side's means that its reader has gone.
            Err(error) if error.get_ref().is_some() => Err(Error::Refused(format!(
                "the proxy closed the tunnel: the access has ended, or a server on the way has stopped (request id {})",
                self.request_id
            ))),
            _ => Ok(()),
        }
    }
}

/// Words a failure to talk to the proxy, with what to do about it.
pub(super) fn unreachable(proxy: &Proxy, cause: &str) -> String {
    let advice = match cause.contains("certificate") {
        true => "check the address, or pass --ca with the authority that signed its certificate",
        false => "check the address, whether it needs https://, and your network",
    };
    format!("cannot reach {proxy}: {cause}; {advice}")
}

async fn over_http2(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Empty<Bytes>>,
) -> io::Result<Response<Incoming>> {
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
    builder.timer(TokioTimer::new()).keep_alive_interval(PING_INTERVAL).keep_alive_while_idle(true);
    let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(connection);
    sender.send_request(request).await.map_err(io::Error::other)
}

async fn over_http1(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    mut request: Request<Empty<Bytes>>,
) -> io::Result<Response<Incoming>> {
    let host = request.uri().to_string().try_into().map_err(io::Error::other)?;
    request.headers_mut().insert(HOST, host);
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    sender.send_request(request).await.map_err(io::Error::other)
}
