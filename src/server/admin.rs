//! The admin listener: `/healthz`, `/readyz`, `/status`, `/metrics` and the assertion's public keys.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Router;
use axum::extract::{self, Request};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde::Serialize;

use super::state::State;
use crate::identity::Asserter;
use crate::telemetry::metrics::{self, Format};

type ServerState = extract::State<Arc<State>>;

pub(super) fn router(state: Arc<State>) -> Router {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/status", get(async |state: ServerState| json(&state.status())))
        .route("/metrics", get(scrape))
        .route("/.well-known/jwks.json", get(key_set))
        // Where Google's libraries look, below a host of the caller's choice.
        .route("/iap/verify/public_key-jwk", get(key_set))
        .route("/iap/verify/public_key", get(async |state: ServerState| public_keys(&state, Asserter::pem_map)))
        .fallback((StatusCode::NOT_FOUND, "try /healthz, /readyz, /status, /metrics or /.well-known/jwks.json\n"))
        .layer(from_fn(read_only))
        .with_state(state)
}

/// Middleware that admits only GET and HEAD, and adds the headers that every response has.
async fn read_only(request: Request, next: Next) -> Response {
    let mut response = match *request.method() {
        Method::GET | Method::HEAD => next.run(request).await,
        _ => (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "GET, HEAD")], "only GET and HEAD\n").into_response(),
    };
    response.headers_mut().entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

async fn readiness(state: ServerState) -> (StatusCode, &'static str) {
    let is_ready = state.is_ready.load(Ordering::Relaxed);
    if is_ready { (StatusCode::OK, "ready\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "not ready\n") }
}

async fn scrape(state: ServerState, headers: HeaderMap) -> Response {
    let format = Format::accepted(headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default());
    let text = metrics::render(&state.telemetry.metrics, &state.gate, &state.fetcher, &state.reloadables(), format);
    ([(CONTENT_TYPE, format.content_type())], text).into_response()
}

async fn key_set(state: ServerState) -> Response {
    public_keys(&state, Asserter::key_set)
}

fn public_keys<T: Serialize>(state: &State, form: fn(&Asserter) -> T) -> Response {
    match &state.gate.asserter {
        Some(asserter) => ([(CACHE_CONTROL, "max-age=300")], json(&form(&asserter.get()))).into_response(),
        None => (StatusCode::NOT_FOUND, "no keys: the server has no --assertion-key\n").into_response(),
    }
}

fn json(document: &impl Serialize) -> Response {
    match serde_json::to_string_pretty(document) {
        Ok(text) => ([(CONTENT_TYPE, "application/json")], text + "\n").into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
