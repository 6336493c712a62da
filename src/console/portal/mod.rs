//! `/me`: the page on which anyone who is signed in sees their own access, asks for more, and approves requests.
//!
//! Only the console's session counts here: neither loopback nor a bearer does.

mod overview;
mod reach;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::{MethodRouter, any, get, post};
use http::StatusCode;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::request::Parts;
use serde_json::json;
use tokio::sync::Semaphore;

use super::{Console, HttpError, JSON, access, read_body, run_on, wrong_method};
use crate::api::{Api, GrantAction};
use crate::gate::{Deny, PORTAL_PATH, Session};

/// The sign-in's pages carry their style, and have no script.
const SIGN_IN_PAGE_POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) struct Portal {
    /// Without it, this server changes no grants.
    api: Option<Arc<Api>>,
    /// Workers of its own, so that those who read the policy never wait behind everyone else.
    overview_worker: Arc<Semaphore>,
    reach_worker: Arc<Semaphore>,
}

impl Portal {
    pub(super) fn new(api: Option<Arc<Api>>) -> Self {
        Self { api, overview_worker: Arc::new(Semaphore::new(2)), reach_worker: Arc::new(Semaphore::new(1)) }
    }
}

pub(super) fn router() -> Router<Arc<Console>> {
    let only_post = |route: MethodRouter<_>| route.fallback(async || wrong_method("POST"));
    let change = |action| only_post(post(move |State(console), head, body| change_grant(console, action, head, body)));
    Router::new()
        .route(PORTAL_PATH, get(page).fallback(async || wrong_method("GET, HEAD")))
        .route("/_iamgate/{*page}", any(sign_in_page))
        .route("/me/viewer", only_post(post(viewer)))
        .route("/me/overview", only_post(post(overview)))
        .route("/me/reach", only_post(post(reach)))
        .route("/me/request", change(GrantAction::Request))
        .route("/me/approve", change(GrantAction::Approve))
        .route("/me/deny", change(GrantAction::Deny))
        .route("/me/revoke", change(GrantAction::Revoke))
}

async fn page(State(console): State<Arc<Console>>, head: Parts) -> Response {
    match console.gate.console_sign_in_redirect(&head, &access::requested_host(&head)) {
        Some(redirect) => respond(redirect),
        None => ([(CONTENT_TYPE, "text/html; charset=utf-8")], include_str!("../page/me.html")).into_response(),
    }
}

async fn sign_in_page(State(console): State<Arc<Console>>, head: Parts) -> Result<Response, HttpError> {
    console.gate.console_sign_in_page(&head).await.map(respond).ok_or_else(no_sign_in)
}

/// Tells the console's main page whether it can offer to sign in, and who has.
async fn viewer(State(console): State<Arc<Console>>, head: Parts) -> Response {
    let policy = console.gate.policy.get();
    let url = console.gate.console_url_with_sign_in(&policy).map(ToString::to_string);
    let session = console.gate.console_session(&head, policy).await.ok();
    let document = json!({"url": url, "principal": session.as_ref().map(Session::name)});
    ([(CONTENT_TYPE, JSON)], document.to_string()).into_response()
}

async fn overview(State(console): State<Arc<Console>>, head: Parts) -> Result<Response, HttpError> {
    let session = signed_in(&console, &head).await?;
    let can_write = console.portal.api.is_some();
    run_on(Arc::clone(&console.portal.overview_worker), move || Ok(overview::of(&session, can_write))).await
}

async fn reach(State(console): State<Arc<Console>>, head: Parts) -> Result<Response, HttpError> {
    let session = signed_in(&console, &head).await?;
    run_on(Arc::clone(&console.portal.reach_worker), move || Ok(reach::of(&session))).await
}

async fn change_grant(
    console: Arc<Console>,
    action: GrantAction,
    head: Parts,
    body: Body,
) -> Result<Response, HttpError> {
    let body = Body::from(read_body(body).await?);
    let session = console.gate.console_session(&head, console.gate.policy.get()).await;
    let Some(api) = console.portal.api.clone() else {
        session?;
        return Err(HttpError(
            StatusCode::NOT_IMPLEMENTED,
            "this server changes no grants: it has no --api".to_owned(),
        ));
    };
    Ok(api.change_grant(action, session, head, body).await)
}

async fn signed_in(console: &Console, head: &Parts) -> Result<Session, HttpError> {
    let policy = console.gate.policy.get();
    console.gate.console_url_with_sign_in(&policy).ok_or_else(no_sign_in)?;
    Ok(console.gate.console_session(head, policy).await?)
}

fn no_sign_in() -> HttpError {
    HttpError::not_found("nobody can sign in here: that needs identity.signIn in the policy, and --console-url")
}

fn respond(Deny { status, headers, body }: Deny) -> Response {
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    (status, [(CONTENT_SECURITY_POLICY, SIGN_IN_PAGE_POLICY)], AppendHeaders(headers), Body::from(body)).into_response()
}
