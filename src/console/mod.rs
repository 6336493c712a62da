//! The console: a read-only page that shows who can reach what and why someone was refused, and each person's own page.

mod access;
mod assets;
mod connections;
mod entitlements;
mod explain;
mod members;
mod paging;
mod portal;
mod recent;
mod review;
mod routes;
mod rules;
mod scope;
mod snippets;
mod tree;
mod week;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, post};
use axum::{Extension, Router, body};
use clap::builder::BoolishValueParser;
use http::header::{ALLOW, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::api::Api;
use crate::engine::Snapshot;
use crate::gate::{ConsoleUrl, Gate, SessionError};
use crate::net::{Address, Listeners};
use crate::system::now;
use crate::telemetry::Telemetry;
use access::Viewer;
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

    /// The console's address as people reach it. With identity.signIn, they sign in there, and request and approve access
    #[arg(id = "console-url", long = "console-url", env = "IAMGATE_CONSOLE_URL", value_name = "URL")]
    #[arg(help_heading = "Console")]
    pub url: Option<ConsoleUrl>,

    /// Serve the console off loopback without TLS, because a mesh encrypts it
    #[arg(long, env = "IAMGATE_CONSOLE_ALLOW_PLAINTEXT", value_parser = BoolishValueParser::new())]
    #[arg(help_heading = "Console")]
    console_allow_plaintext: bool,
}

struct Console {
    gate: Arc<Gate>,
    /// The document at `/status`.
    server_status: Box<dyn Fn() -> Value + Send + Sync>,
    /// Only this machine reaches it: it listens on loopback, and `--console-url` does not say that a proxy publishes it.
    is_loopback: bool,
    portal: portal::Portal,
    recent: Arc<Recent>,
    warnings: Warnings,
    /// One permit each for quick and slow queries, so that a quick one never waits behind a slow one.
    quick_worker: Arc<Semaphore>,
    slow_worker: Arc<Semaphore>,
}

#[derive(Clone, Copy)]
enum Worker {
    Quick,
    Slow,
}

/// Computes an endpoint's JSON from the request's body. May block.
type Query = fn(&Console, &Snapshot, &[u8]) -> Result<Value, HttpError>;

/// An error response: its status, and a message for the person at the page.
#[derive(Debug)]
struct HttpError(StatusCode, String);

/// Starts the console if it has an address. Called on the control runtime before the server turns ready.
pub(crate) fn start(
    options: &Options,
    listeners: &Listeners,
    gate: &Arc<Gate>,
    api: Option<Arc<Api>>,
    telemetry: &Telemetry,
    server_status: impl Fn() -> Value + Send + Sync + 'static,
) -> Result<(), String> {
    let Some(address) = &options.address else { return Ok(()) };
    let listener = listeners.bind_for_tokens("console", address, options.console_allow_plaintext)?;
    let console = Arc::new(Console {
        gate: Arc::clone(gate),
        server_status: Box::new(server_status),
        is_loopback: address.is_loopback() && options.url.as_ref().is_none_or(ConsoleUrl::is_local),
        portal: portal::Portal::new(api),
        recent: Arc::new(Recent::new(now())),
        warnings: Warnings::default(),
        quick_worker: Arc::new(Semaphore::new(1)),
        slow_worker: Arc::new(Semaphore::new(1)),
    });
    let recent = Arc::clone(&console.recent);
    telemetry.observer.get_or_init(|| Box::new(move |record| recent.add(record)));
    let router = Router::new()
        .merge(assets::router())
        .merge(portal::router())
        .merge(routes::router().route_layer(from_fn_with_state(Arc::clone(&console), access::authenticate)))
        .fallback(async || HttpError::not_found("there is no such page"))
        .layer(from_fn_with_state(Arc::clone(&console), access::require_local_host))
        .layer(map_response(add_security_headers));
    listener.serve_http(router.with_state(console));
    Ok(())
}

/// A route that runs `query` on a worker, for a viewer who may read the policy.
///
/// It takes POST, so that what people search for stays out of URLs, and so out of proxies' logs.
fn endpoint(worker: Worker, query: Query) -> MethodRouter<Arc<Console>> {
    let handler = move |State(console), Extension(viewer), body| run_query(console, viewer, body, worker, query);
    post(handler).fallback(async || wrong_method("POST"))
}

async fn run_query(
    console: Arc<Console>,
    viewer: Viewer,
    body: body::Body,
    worker: Worker,
    query: Query,
) -> Result<Response, HttpError> {
    let body = read_body(body).await?;
    let worker = match worker {
        Worker::Quick => &console.quick_worker,
        Worker::Slow => &console.slow_worker,
    };
    run_on(Arc::clone(worker), move || query(&console, viewer.readable_snapshot()?, &body)).await
}

async fn read_body(body: body::Body) -> Result<body::Bytes, HttpError> {
    let too_large = format!("the request is cut short, or larger than {} KiB", MAX_BODY_BYTES >> 10);
    body::to_bytes(body, MAX_BODY_BYTES).await.map_err(|_| HttpError(StatusCode::PAYLOAD_TOO_LARGE, too_large))
}

/// Responds with the JSON that `compute` gives, once the worker is free.
async fn run_on(
    worker: Arc<Semaphore>,
    compute: impl FnOnce() -> Result<Value, HttpError> + Send + 'static,
) -> Result<Response, HttpError> {
    let permit = timeout(WORKER_WAIT_TIMEOUT, worker.acquire_owned()).await;
    let permit = permit.map_err(|_| HttpError(StatusCode::SERVICE_UNAVAILABLE, "the console is busy".to_owned()))?;
    let work = spawn_blocking(move || {
        // Held here, since the work goes on when the client hangs up.
        let _permit = permit;
        Ok(([(CONTENT_TYPE, JSON)], compute()?.to_string()).into_response())
    });
    work.await.map_err(|_| HttpError(StatusCode::INTERNAL_SERVER_ERROR, "this met a bug in iamgate".to_owned()))?
}

impl HttpError {
    fn bad_request(message: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, message.to_string())
    }

    fn not_found(message: impl ToString) -> Self {
        Self(StatusCode::NOT_FOUND, message.to_string())
    }
}

impl From<SessionError> for HttpError {
    fn from(error: SessionError) -> Self {
        Self(
            if error.is_unauthenticated() { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN },
            error.to_string(),
        )
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let challenge = (self.0 == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, [(CONTENT_TYPE, JSON)], json!({"error": self.1}).to_string()).into_response()
    }
}

fn wrong_method(allowed: &'static str) -> Response {
    ([(ALLOW, allowed)], HttpError(StatusCode::METHOD_NOT_ALLOWED, format!("only {allowed}"))).into_response()
}

/// Adds those that the response does not set for itself.
async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
