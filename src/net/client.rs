//! The HTTP client: limited in time and size, and following no redirect.

use std::error::Error;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, Uri};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use reqwest::{NoProxy, Proxy, redirect};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

pub(crate) struct ClientSettings {
    pub authorities: RootCertStore,
    /// Whether the system's authorities count too.
    pub trusts_system: bool,
    /// A client certificate's chain and key.
    pub identity: Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>,
    /// Whether `HTTPS_PROXY` and `NO_PROXY` apply.
    pub uses_proxy_env: bool,
    /// Where to connect, whatever host a URL names.
    pub unix_socket: Option<PathBuf>,
    pub timeout: Duration,
    pub max_response_bytes: usize,
}

#[derive(Default)]
pub(crate) struct HttpClient {
    settings: ClientSettings,
    /// Built on first use: reading the system's authorities takes longer than the rest of a start.
    client: OnceLock<Result<reqwest::Client, String>>,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            authorities: RootCertStore::empty(),
            trusts_system: true,
            identity: None,
            uses_proxy_env: false,
            unix_socket: None,
            timeout: Duration::from_secs(5),
            max_response_bytes: 1 << 20,
        }
    }
}

impl ClientSettings {
    pub(crate) fn tls_config(&self) -> Result<ClientConfig, rustls::Error> {
        let mut roots = self.authorities.clone();
        if self.trusts_system {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()));
        let builder = builder.with_safe_default_protocol_versions()?.with_root_certificates(roots);
        match &self.identity {
            Some((chain, key)) => builder.with_client_auth_cert(chain.clone(), key.clone_key()),
            None => Ok(builder.with_no_client_auth()),
        }
    }

    fn build(&self) -> Result<reqwest::Client, Box<dyn Error>> {
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(self.tls_config()?)
            .user_agent(concat!("iamgate/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            // Calls are rare, and a reused connection may have been dropped in silence.
            .pool_max_idle_per_host(0)
            .no_proxy();
        let mut proxies = ["HTTPS_PROXY", "https_proxy"].into_iter().filter_map(|name| std::env::var(name).ok());
        if let Some(url) = proxies.find(|url| self.uses_proxy_env && !url.is_empty()) {
            builder =
                builder.proxy(Proxy::https(url).map_err(|_| "HTTPS_PROXY is no URL")?.no_proxy(NoProxy::from_env()));
        }
        if let Some(path) = &self.unix_socket {
            builder = builder.unix_socket(path.clone());
        }
        Ok(builder.build()?)
    }
}

impl HttpClient {
    pub(crate) fn new(settings: ClientSettings) -> Self {
        Self { settings, client: OnceLock::new() }
    }

    /// Gives the response whatever its status. An error never quotes the URL, which may hold a secret.
    pub(crate) async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Bytes>, String> {
        let ClientSettings { timeout, max_response_bytes, .. } = self.settings;
        let client = self.client.get_or_init(|| self.settings.build().map_err(|error| describe(&*error))).clone()?;
        let exchange = async {
            let sent = async { client.execute(request.try_into()?).await };
            let (head, body) = Response::from(sent.await.map_err(|error| describe(&error.without_url()))?).into_parts();
            match Limited::new(body, max_response_bytes).collect().await {
                Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => {
                    Err(format!("the answer is larger than {} MiB", max_response_bytes >> 20))
                }
                Err(error) => Err(describe(&*error)),
            }
        };
        let finished = tokio::time::timeout(timeout, exchange).await;
        finished.unwrap_or_else(|_| Err(format!("no answer within {} s", timeout.as_secs())))
    }

    /// Gives the body of a response. Any status but 2xx is an error.
    pub(crate) async fn fetch(&self, request: http::Result<Request<Vec<u8>>>) -> Result<Bytes, String> {
        let response = self.send(request.map_err(|error| error.to_string())?).await?;
        match response.status() {
            status if status.is_success() => Ok(response.into_body()),
            status => Err(format!("the answer is {status}")),
        }
    }
}

/// Whether a URL names this machine, without asking a resolver.
pub(crate) fn is_loopback(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}

/// The innermost cause. reqwest's own messages only say which step failed.
fn describe(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error).to_string()
}
