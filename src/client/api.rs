//! One REST call to a server's `--api` port.

use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, StatusCode, Uri};
use rustls::RootCertStore;
use serde_json::Value;

use crate::net::{ClientSettings, HttpClient, tls};
use crate::policy::decode;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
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

pub(crate) struct Answer {
    pub status: StatusCode,
    pub document: Value,
}

impl Connection {
    /// A POST of `body`, or without it a GET.
    pub(crate) fn call(&self, path: &str, body: Option<Value>) -> Result<Answer, String> {
        let address = self.api.as_deref().ok_or("say where the server is, with --api or IAMGATE_API_URL")?;
        let (bearer, mut settings) = (self.bearer()?, self.client_settings()?);
        let send = || -> Result<Answer, String> {
            let origin = self.origin(address, &mut settings)?;
            let request = Request::builder()
                .method(if body.is_some() { Method::POST } else { Method::GET })
                .uri(format!("{origin}{path}"))
                .header(AUTHORIZATION, bearer)
                .header(CONTENT_TYPE, "application/json")
                .body(body.map(|body| body.to_string().into_bytes()).unwrap_or_default());
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let client = HttpClient::new(settings);
            let sent = client.send(request.map_err(|error| error.to_string())?);
            let response = runtime.map_err(|error| error.to_string())?.block_on(sent).map_err(|error| {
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
        send().map_err(|error| format!("--api {address}: {error}"))
    }

    fn bearer(&self) -> Result<HeaderValue, String> {
        let token = match &self.token_file {
            Some(path) => read("--token-file", path, |bytes| decode(bytes).map_err(|error| error.to_string()))?,
            None => self.token.clone().ok_or("give your token, with IAMGATE_TOKEN, --token-file or --token")?,
        };
        format!("Bearer {}", token.trim()).try_into().map_err(|_| "the token is not one line of text".to_owned())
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

    fn client_settings(&self) -> Result<ClientSettings, String> {
        let authorities = self.ca.as_ref().map(|path| read("--ca", path, tls::read_authorities)).transpose()?;
        let identity = self.cert.as_ref().map(|certificate| {
            let key = read("--key", self.key.as_ref().unwrap_or(certificate), tls::read_private_key)?;
            Ok::<_, String>((read("--cert", certificate, tls::read_certificates)?, key))
        });
        Ok(ClientSettings {
            trusts_system: authorities.is_none(),
            authorities: authorities.unwrap_or_else(RootCertStore::empty),
            identity: identity.transpose()?,
            timeout: TIMEOUT,
            max_response_bytes: MAX_ANSWER_BYTES,
            ..ClientSettings::default()
        })
    }
}

fn read<T>(flag: &str, path: &Path, parse: impl FnOnce(&[u8]) -> Result<T, String>) -> Result<T, String> {
    let parsed = std::fs::read(path).map_err(|error| error.to_string()).and_then(|bytes| parse(&bytes));
    parsed.map_err(|problem| format!("{flag} {}: {problem}", path.display()))
}
