//! The admin listener: `/healthz`, `/readyz`, `/status`, `/metrics` and `/.well-known/jwks.json`.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::Full;
use serde::Serialize;

use super::state::State;
use crate::telemetry::metrics::{self, Format};

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) fn respond(state: &State, request: &http::request::Parts) -> Response<Full<Bytes>> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        let mut refusal = response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "only GET and HEAD\n");
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return refusal;
    }
    match request.uri.path() {
        "/healthz" => response(StatusCode::OK, TEXT, "ok\n"),
        "/readyz" if state.is_ready.load(Ordering::Relaxed) => response(StatusCode::OK, TEXT, "ready\n"),
        "/readyz" => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready\n"),
        "/status" => json(&state.status()),
        "/metrics" => {
            let accept = request.headers.get("accept").and_then(|accept| accept.to_str().ok());
            let format = Format::accepted(accept.unwrap_or_default());
            let text =
                metrics::render(&state.telemetry.metrics, &state.gate, &state.fetcher, &state.reloadables(), format);
            response(StatusCode::OK, format.content_type(), text)
        }
        "/.well-known/jwks.json" => match &state.gate.asserter {
            Some(asserter) => {
                let mut keys = json(&asserter.get().key_set());
                keys.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("max-age=300"));
                keys
            }
            None => response(StatusCode::NOT_FOUND, TEXT, "no keys: the server has no --assertion-key\n"),
        },
        _ => response(
            StatusCode::NOT_FOUND,
            TEXT,
            "try /healthz, /readyz, /status, /metrics or /.well-known/jwks.json\n",
        ),
    }
}

fn json(document: &impl Serialize) -> Response<Full<Bytes>> {
    match serde_json::to_string_pretty(document) {
        Ok(text) => response(StatusCode::OK, "application/json", text + "\n"),
        Err(error) => response(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
    }
}

fn response(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    for (name, value) in
        [(CONTENT_TYPE, content_type), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")]
    {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
