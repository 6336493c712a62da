//! Who may see the console: on loopback this machine's own pages, and elsewhere readers of the whole policy.

use std::net::IpAddr;
use std::sync::Arc;

use http::StatusCode;
use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;

use super::HttpError;
use crate::gate::{Credentials, LivePolicy, Session, SessionError};

/// Requires a loopback `Host`, against DNS rebinding: a site that points its own name at 127.0.0.1 still sends
/// that name. Any port will do, for port forwarding.
pub(super) fn require_local_host(head: &Parts) -> Result<(), HttpError> {
    let is_local = |authority: Authority| {
        let host = authority.host();
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        let is_loopback = host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback());
        is_loopback && !authority.as_str().contains('@')
    };
    require(authority(head).is_some_and(is_local), "on loopback, open the console as localhost, 127.0.0.1 or [::1]")
}

/// Refuses cross-origin requests. A program sends neither header, and a browser does not let a page forge them.
pub(super) fn require_same_origin(head: &Parts) -> Result<(), HttpError> {
    let is_ours = |origin: &str| {
        let named = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        named.zip(authority(head)).is_some_and(|(named, ours)| ours == named)
    };
    let is_same = head.headers.get_all(ORIGIN).iter().all(|origin| origin.to_str().is_ok_and(is_ours))
        && head.headers.get_all("sec-fetch-site").iter().all(|site| site == "same-origin" || site == "none");
    require(is_same, "the console answers only its own page")
}

pub(super) async fn authenticate(head: &Parts, policy: Arc<LivePolicy>) -> Result<Session, HttpError> {
    Session::open(Credentials::of(head), policy).await.map_err(|error| match error {
        SessionError::Suspended(_) => HttpError(StatusCode::FORBIDDEN, error.to_string()),
        _ => HttpError(StatusCode::UNAUTHORIZED, error.to_string()),
    })
}

/// Requires the right to read every resource's policy, since the console shows them all.
pub(super) fn require_reader(session: &Session) -> Result<(), HttpError> {
    let advice = "this token may not read the policy of every resource; roles/iap.admin on each root grants that";
    require(session.may_get_every_policy(), advice)
}

fn authority(head: &Parts) -> Option<Authority> {
    let mut hosts = head.headers.get_all(HOST).iter().map(|host| Authority::try_from(host.as_bytes()).ok());
    let first = head.uri.authority().cloned().or_else(|| hosts.next()?)?;
    hosts.all(|other| other.as_ref() == Some(&first)).then_some(first)
}

fn require(condition: bool, message: &str) -> Result<(), HttpError> {
    if condition { Ok(()) } else { Err(HttpError(StatusCode::FORBIDDEN, message.to_owned())) }
}
