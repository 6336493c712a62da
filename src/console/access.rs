//! Who may see the console: on loopback this machine's own pages, and elsewhere readers of the whole policy.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::StatusCode;
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;

use super::{Console, HttpError};
use crate::engine::Snapshot;
use crate::gate::{LivePolicy, Session};
use crate::request::host;

/// An authenticated client, and the policy that was serving when its request came.
#[derive(Clone)]
pub(super) struct Viewer {
    policy: Arc<LivePolicy>,
    /// `None` on loopback, where no token is needed.
    session: Option<Session>,
}

impl Viewer {
    /// The snapshot, if the viewer may read every resource's policy: the console shows them all. May block.
    pub(super) fn readable_snapshot(&self) -> Result<&Snapshot, HttpError> {
        let advice = "this token may not read the policy of every resource; roles/iap.admin on each root grants that";
        require(self.session.as_ref().is_none_or(Session::may_get_every_policy), advice)?;
        Ok(&self.policy.snapshot)
    }
}

/// Middleware that adds the [`Viewer`] to a request, or refuses it.
pub(super) async fn authenticate(
    console: State<Arc<Console>>,
    request: Request,
    next: Next,
) -> Result<Response, HttpError> {
    let (mut head, body) = request.into_parts();
    let policy = console.gate.policy.get();
    let session = if console.is_loopback && is_local(&head) {
        require_same_origin(&head)?;
        None
    } else if head.headers.contains_key(AUTHORIZATION) || console.gate.console_url_with_sign_in(&policy).is_none() {
        Some(Session::open(console.gate.console_credentials(&head), Arc::clone(&policy)).await?)
    } else {
        Some(console.gate.console_session(&head, Arc::clone(&policy)).await?)
    };
    head.extensions.insert(Viewer { policy, session });
    Ok(next.run(Request::from_parts(head, body)).await)
}

/// Middleware that requires a local `Host` on loopback: a site that points its own name at 127.0.0.1 still sends
/// that name. Any port will do, for port forwarding. The host of `--console-url` passes too.
pub(super) async fn require_local_host(
    console: State<Arc<Console>>,
    request: Request,
    next: Next,
) -> Result<Response, HttpError> {
    let (head, body) = request.into_parts();
    let is_published = || console.gate.console_url.as_ref().is_some_and(|url| url.host() == requested_host(&head));
    let advice = "on loopback, open the console as localhost, 127.0.0.1 or [::1]";
    require(!console.is_loopback || is_local(&head) || is_published(), advice)?;
    Ok(next.run(Request::from_parts(head, body)).await)
}

/// The request's normalised host, or an empty one if it is malformed.
pub(super) fn requested_host(head: &Parts) -> String {
    let normalise = |authority: Authority| Some(host::normalise(authority.as_str()).ok()?.into_owned());
    authority(head).and_then(normalise).unwrap_or_default()
}

/// A name below `localhost` does not count, since a proxy may publish the console under it.
fn is_local(head: &Parts) -> bool {
    authority(head).is_some_and(|authority| {
        let host = authority.host();
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        let is_loopback = host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback());
        is_loopback && !authority.as_str().contains('@')
    })
}

/// Refuses cross-origin requests. A program sends neither header, and a browser does not let a page forge them.
fn require_same_origin(head: &Parts) -> Result<(), HttpError> {
    let is_ours = |origin: &str| {
        let named = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        named.zip(authority(head)).is_some_and(|(named, ours)| ours == named)
    };
    let is_same = head.headers.get_all(ORIGIN).iter().all(|origin| origin.to_str().is_ok_and(is_ours))
        && head.headers.get_all("sec-fetch-site").iter().all(|site| site == "same-origin" || site == "none");
    require(is_same, "the console answers only its own page")
}

fn authority(head: &Parts) -> Option<Authority> {
    let mut hosts = head.headers.get_all(HOST).iter().map(|host| Authority::try_from(host.as_bytes()).ok());
    let first = head.uri.authority().cloned().or_else(|| hosts.next()?)?;
    hosts.all(|other| other.as_ref() == Some(&first)).then_some(first)
}

fn require(condition: bool, message: &str) -> Result<(), HttpError> {
    if condition { Ok(()) } else { Err(HttpError(StatusCode::FORBIDDEN, message.to_owned())) }
}
