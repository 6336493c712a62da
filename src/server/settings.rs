//! The flags of `iamgate serve`.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use http::Uri;

use crate::net::Address;
use crate::telemetry::{log, traces_url};
use crate::{api, console};

#[derive(clap::Args)]
pub(crate) struct Settings {
    /// A directory with iamgate.yaml, that file, one bare allow policy, or kube://NAMESPACE/NAME
    #[arg(long, env = "IAMGATE_POLICY", value_name = "PATH")]
    pub(super) policy: PathBuf,

    /// Where to serve ext_authz, ext_proc, gRPC health and reflection: HOST:PORT or unix:PATH
    #[arg(long, env = "IAMGATE_LISTEN", value_name = "ADDRESS", default_value = "127.0.0.1:9191")]
    pub(super) listen: Address,

    /// Where to serve /healthz, /readyz, /metrics, /status and the assertion's keys
    #[arg(long, env = "IAMGATE_ADMIN", value_name = "ADDRESS", default_value = "127.0.0.1:9192")]
    pub(super) admin: Address,

    /// A candidate policy that also judges each check, without changing any answer
    #[arg(long, env = "IAMGATE_SHADOW", value_name = "PATH")]
    pub(super) shadow: Option<PathBuf>,

    /// HTML for denied browsers, with {{status}}, {{error}}, {{requestId}}, {{principal}} and {{requestAccess}}
    #[arg(long, env = "IAMGATE_DENIAL_PAGE", value_name = "FILE")]
    pub(super) denial_page: Option<PathBuf>,

    /// Threads that answer checks [default: one for each processor]
    #[arg(long, env = "IAMGATE_THREADS", value_name = "N")]
    pub(super) threads: Option<NonZeroU16>,

    /// How long to keep answering after SIGTERM, while the proxies notice that we are not ready
    #[arg(long, env = "IAMGATE_SHUTDOWN_DELAY", value_name = "SECONDS", default_value = "5", value_parser = seconds)]
    pub(super) shutdown_delay: Duration,

    /// At shutdown, leave the tunnels and WebSockets that this replica watches open, and unwatched
    #[arg(long, env = "IAMGATE_KEEP_CONNECTIONS_AT_SHUTDOWN", value_parser = BoolishValueParser::new())]
    pub(super) keep_connections_at_shutdown: bool,

    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "IAMGATE_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = "TLS")]
    pub(super) tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, env = "IAMGATE_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = "TLS")]
    pub(super) tls_key: Option<PathBuf>,

    /// Require a client certificate from one of these PEM authorities
    #[arg(long, env = "IAMGATE_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert", help_heading = "TLS")]
    pub(super) tls_client_ca: Option<PathBuf>,

    /// PEM authorities to trust, beside the system's, when fetching keys or sending spans and webhooks
    #[arg(long, env = "IAMGATE_ISSUER_CA", value_name = "FILE", help_heading = "Identity")]
    pub(super) issuer_ca: Option<PathBuf>,

    /// Reach issuers, the trace collector and the webhook through HTTPS_PROXY, except the hosts in NO_PROXY
    #[arg(long, env = "IAMGATE_USE_PROXY_ENV", value_parser = BoolishValueParser::new(), help_heading = "Identity")]
    pub(super) use_proxy_env: bool,

    /// How often to fetch each issuer's keys
    #[arg(long, env = "IAMGATE_KEY_REFRESH", value_name = "SECONDS", help_heading = "Identity")]
    #[arg(default_value = "300", value_parser = interval)]
    pub(super) key_refresh: Duration,

    /// A directory from which an issuer's bearerFile may come, beside the policy's
    #[arg(long, env = "IAMGATE_BEARER_DIR", value_name = "DIRECTORY", help_heading = "Identity")]
    pub(super) bearer_dir: Option<PathBuf>,
    /// Trust the development issuer of `iamgate init` even off loopback
    #[arg(long, env = "IAMGATE_ALLOW_DEV_ISSUER", value_parser = BoolishValueParser::new(), help_heading = "Identity")]
    pub(super) allow_dev_issuer: bool,

    /// Sign x-goog-iap-jwt-assertion with this P-256 PEM key; further keys are only published
    #[arg(long, env = "IAMGATE_ASSERTION_KEY", value_name = "FILE", value_delimiter = ',', help_heading = "Identity")]
    pub(super) assertion_key: Vec<PathBuf>,

    /// The assertion's `iss`
    #[arg(long, env = "IAMGATE_ASSERTION_ISSUER", value_name = "TEXT", help_heading = "Identity")]
    #[arg(default_value = "iamgate")]
    pub(super) assertion_issuer: String,

    /// A file with the secret of identity.signIn's client; none for a public client
    #[arg(long, env = "IAMGATE_CLIENT_SECRET_FILE", value_name = "FILE", help_heading = "Sign-in")]
    pub(super) client_secret_file: Option<PathBuf>,
    /// A file of at least 32 random bytes that seals sessions; further keys only open them
    #[arg(long, env = "IAMGATE_SESSION_KEY", value_name = "FILE", value_delimiter = ',', help_heading = "Sign-in")]
    pub(super) session_key: Vec<PathBuf>,
    /// The address of --api as people reach it, which `iamgate login` is told
    #[arg(long, env = "IAMGATE_API_URL", value_name = "URL", help_heading = "Sign-in")]
    pub(super) api_url: Option<String>,

    /// Append a JSON line for each check to this file; - is standard output
    #[arg(long, env = "IAMGATE_DECISION_LOG", value_name = "FILE", help_heading = "Logs")]
    pub(super) decision_log: Option<PathBuf>,

    /// Send a span for each traced check to this OTLP/HTTP collector, such as http://localhost:4318
    #[arg(long, env = "IAMGATE_OTLP_ENDPOINT", value_name = "URL", value_parser = traces_url, help_heading = "Logs")]
    pub(super) otlp_endpoint: Option<Uri>,

    #[command(flatten)]
    pub(super) log: log::Options,

    #[command(flatten)]
    pub(super) api: api::Options,

    #[command(flatten)]
    pub(super) console: console::Options,
}

impl Settings {
    /// The first address off loopback on which a token is accepted.
    pub(super) fn exposed_address(&self) -> Option<&Address> {
        let addresses = [Some(&self.listen), self.api.address.as_ref(), self.console.address.as_ref()];
        addresses.into_iter().flatten().find(|address| !address.is_loopback())
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number =
        text.strip_suffix('s').unwrap_or(text).parse().ok().filter(|seconds| (0.0..=86_400.0).contains(seconds));
    number.map(Duration::from_secs_f64).ok_or("expected a number of seconds from 0 to 86400")
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    seconds(text).ok().filter(|interval| interval.as_secs() > 0).ok_or("expected a number of seconds from 1 to 86400")
}
