//! The console: a read-only page that shows who can reach what, and why someone was refused.

mod access;
mod assets;
mod explain;
mod paging;
mod recent;
mod routes;
mod rules;
mod snippets;
mod tree;
mod week;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clap::builder::BoolishValueParser;
use http::header::{ALLOW, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::gate::Gate;
use crate::net::{Address, Listeners};
use crate::system::now;
use crate::telemetry::Telemetry;
use recent::Recent;
use routes::Warnings;

const MAX_BODY_BYTES: usize = 64 << 10;
const WORKER_WAIT_TIMEOUT: Duration = Duration::from_secs(20);
const JSON: &str = "application/json";

const HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

#[derive(clap::Args)]
#[group(id = "console-options")]
pub(crate) struct Options {
    /// Where to serve the console; off loopback it asks for a token that may read the policy
    #[arg(id = "console", long = "console", env = "IAMGATE_CONSOLE", value_name = "ADDRESS", help_heading = "Console")]
    pub address: Option<Address>,

    /// Serve the console off loopback without TLS, because a mesh encrypts it
    #[arg(long, env = "IAMGATE_CONSOLE_ALLOW_PLAINTEXT", value_parser = BoolishValueParser::new())]
    #[arg(help_heading = "Console")]
    console_allow_plaintext: bool,
}

struct Console {
    gate: Arc<Gate>,
    /// The document at `/status`.
    server_status: Box<dyn Fn() -> Value + Send + Sync>,
    is_loopback: bool,
    recent: Arc<Recent>,
    warnings: Warnings,
    /// One permit each for quick and slow queries, so that a quick one never waits behind a slow one.
    quick_worker: Arc<Semaphore>,
    slow_worker: Arc<Semaphore>,
}

/// An error response: its status, and a message for the person at the page.
#[derive(Debug)]
struct HttpError(StatusCode, String);

/// Starts the console if it has an address. Called on the control runtime before the server turns ready.
pub(crate) fn start(
    options: &Options,
    listeners: &Listeners,
    gate: &Arc<Gate>,
    telemetry: &Telemetry,
    server_status: impl Fn() -> Value + Send + Sync + 'static,
) -> Result<(), String> {
    let Some(address) = &options.address else { return Ok(()) };
    let listener = listeners.bind_for_tokens("console", address, options.console_allow_plaintext)?;
    let console = Arc::new(Console {
        gate: Arc::clone(gate),
        server_status: Box::new(server_status),
        is_loopback: address.is_loopback(),
        recent: Arc::new(Recent::new(now())),
        warnings: Warnings::default(),
        quick_worker: Arc::new(Semaphore::new(1)),
        slow_worker: Arc::new(Semaphore::new(1)),
    });
    let recent = Arc::clone(&console.recent);
    telemetry.observer.get_or_init(|| Box::new(move |record| recent.add(record)));
    listener.serve_http(move |request| {
        let answer = Arc::clone(&console).answer(request);
        async { answer.await.unwrap_or_else(HttpError::into_response) }
    });
    Ok(())
}

impl Console {
    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, HttpError> {
        let (head, body) = request.into_parts();
        if self.is_loopback {
            access::require_local_host(&head)?;
        }
        let Some(route) = head.uri.path().strip_prefix("/api/").map(str::to_owned) else {
            let (content_type, text) =
                assets::find(head.uri.path()).ok_or(HttpError::not_found("there is no such page"))?;
            return match head.method {
                Method::GET | Method::HEAD => Ok(response(StatusCode::OK, content_type, text)),
                _ => Ok(wrong_method("GET, HEAD")),
            };
        };

        let live = self.gate.policy.get();
        let session = if self.is_loopback {
            access::require_same_origin(&head)?;
            None
        } else {
            Some(access::authenticate(&head, Arc::clone(&live)).await?)
        };
        // With POST, what people search for stays out of URLs, and so out of proxies' logs.
        if head.method != Method::POST {
            return Ok(wrong_method("POST"));
        }
        let too_large = format!("the question is cut short, or larger than {} KiB", MAX_BODY_BYTES >> 10);
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await;
        let body = body.map_err(|_| HttpError(StatusCode::PAYLOAD_TOO_LARGE, too_large))?.to_bytes();

        let worker = if routes::is_slow(&route) { &self.slow_worker } else { &self.quick_worker };
        let worker = timeout(WORKER_WAIT_TIMEOUT, Arc::clone(worker).acquire_owned()).await;
        let worker =
            worker.map_err(|_| HttpError(StatusCode::SERVICE_UNAVAILABLE, "the console is busy".to_owned()))?;
        let work = spawn_blocking(move || {
            // Held here, since the work goes on when the client hangs up.
            let _worker = worker;
            session.as_ref().map_or(Ok(()), access::require_reader)?;
            Ok(response(StatusCode::OK, JSON, self.route(&route, &body, &live.snapshot)?.to_string()))
        });
        work.await.map_err(|_| HttpError(StatusCode::INTERNAL_SERVER_ERROR, "this met a bug in iamgate".to_owned()))?
    }
}

impl HttpError {
    fn bad_request(message: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, message.to_string())
    }

    fn not_found(message: impl ToString) -> Self {
        Self(StatusCode::NOT_FOUND, message.to_string())
    }

    fn into_response(self) -> Response<Full<Bytes>> {
        let mut response = response(self.0, JSON, json!({"error": self.1}).to_string());
        if self.0 == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

fn wrong_method(allowed: &'static str) -> Response<Full<Bytes>> {
    let mut response = HttpError(StatusCode::METHOD_NOT_ALLOWED, format!("only {allowed}")).into_response();
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

fn response(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
