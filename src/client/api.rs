//! One REST call to a server's `--api` port.

use std::net::ToSocketAddrs;
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{Method, Request, StatusCode, Uri};
use serde_json::Value;

use super::options::bearer;
use super::saved::Login;
use super::{Proxy, TlsOptions, TokenOptions, login};
use crate::net::{ClientSettings, HttpClient};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The server's --api: https://HOST:PORT, or without TLS HOST:PORT or unix:PATH [default: that of the saved login]
    #[arg(long, global = true, env = "IAMGATE_API_URL", value_name = "ADDRESS")]
    api: Option<String>,
    #[command(flatten)]
    token: TokenOptions,
    #[command(flatten)]
    tls: TlsOptions,
    /// Send the token off loopback without TLS, because a mesh encrypts it
    #[arg(long, global = true)]
    allow_plaintext: bool,
}

pub(crate) struct Answer {
    pub status: StatusCode,
    pub document: Value,
}

impl Connection {
    /// A POST of `body`, or without it a GET.
    pub(crate) async fn call(&self, path: &str, body: Option<Value>) -> Result<Answer, String> {
        let (address, token, tls) = match self.token.read()? {
            Some(token) => {
                let address = self.api.clone().ok_or("say where the server is, with --api or IAMGATE_API_URL")?;
                (address, token, self.tls.clone())
            }
            None => self.saved_login().await?,
        };
        let mut settings = ClientSettings { timeout: TIMEOUT, max_response_bytes: MAX_ANSWER_BYTES, ..tls.settings()? };
        let send = async {
            let request = Request::builder()
                .method(if body.is_some() { Method::POST } else { Method::GET })
                .uri(self.origin(&address, &mut settings)? + path)
                .header(AUTHORIZATION, bearer(&token)?)
                .header(CONTENT_TYPE, "application/json")
                .body(body.map(|body| body.to_string().into_bytes()).unwrap_or_default());
            let response = HttpClient::new(settings).send(request.map_err(|error| error.to_string())?).await;
            let response = response.map_err(|error| {
                format!(
                    "{error}; is this the --api port, and does it need https://, --ca or a client certificate? \
                     `iamgate grant list` shows whether a call took effect"
                )
            })?;
            let status = response.status();
            let document = serde_json::from_slice(response.body());
            Ok(Answer {
                status,
                document: document.map_err(|_| format!("the answer, {status}, is not that of iamgate's API"))?,
            })
        };
        send.await.map_err(|error: String| format!("--api {address}: {error}"))
    }

    /// The API's address, token and TLS options of the one login that is for this API. No other's token goes there.
    async fn saved_login(&self) -> Result<(String, String, TlsOptions), String> {
        let origin_of = |url: &str| url.parse::<Proxy>().ok();
        let fitting = Login::all().into_iter().filter_map(|login| {
            let (proxy, api) = (origin_of(&login.origin)?, login.client.api_url.as_deref().and_then(origin_of));
            match &self.api {
                // Without a scheme, the address is one of plain HTTP.
                Some(wanted) => {
                    origin_of(&if wanted.contains("://") { wanted.clone() } else { format!("http://{wanted}") })
                        .filter(|wanted| *wanted == proxy || Some(wanted) == api.as_ref())
                }
                None => api,
            }
            .map(|api| (proxy, api))
        });
        let no_token = "give your token, with IAMGATE_TOKEN, --token-file or --token, or run `iamgate login` on a proxy that names this API";
        let fitting: Vec<_> = fitting.collect();
        let (proxy, api) = fitting.first().ok_or(no_token)?;
        if fitting.iter().any(|(_, other)| other != api) {
            return Err("your logins name several APIs; pick one with --api or IAMGATE_API_URL".to_owned());
        }
        let token = login::saved_token(proxy, &self.tls, None).await?.ok_or(no_token)?;
        Ok((api.to_string(), token, login::saved_tls(proxy, &self.tls)))
    }

    /// The start of each URL. For a Unix socket, `settings` get its path.
    fn origin(&self, address: &str, settings: &mut ClientSettings) -> Result<String, String> {
        if let Some(path) = address.strip_prefix("unix:") {
            settings.unix_socket = Some(path.strip_prefix("//").unwrap_or(path).into());
            return Ok("http://localhost".to_owned());
        }
        let (scheme, authority) = address.split_once("://").unwrap_or(("http", address));
        let origin = format!("{scheme}://{}", authority.trim_end_matches('/'));
        let uri = origin.parse().ok().filter(|uri: &Uri| matches!(scheme, "http" | "https") && uri.path() == "/");
        let uri = uri.ok_or("expected https://HOST:PORT, HOST:PORT or unix:PATH")?;
        if scheme == "http" && !self.allow_plaintext {
            let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
            let mut addresses = (host, 0).to_socket_addrs().map_err(|error| error.to_string())?;
            if !addresses.all(|address| address.ip().to_canonical().is_loopback()) {
                return Err(
                    "your token would cross the network in the clear; write https://, or pass --allow-plaintext".into(),
                );
            }
        }
        Ok(origin)
    }
}
