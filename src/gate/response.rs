//! What the proxy is to do: pass the request on with some headers changed, or answer it.

use std::sync::Arc;

use super::denial::Denial;
use super::{DenialPage, Gate, Outcome};
use crate::engine::Permit;
use crate::request::{Access, accepts_html};

const EMAIL: &str = "x-goog-authenticated-user-email";
const USER_ID: &str = "x-goog-authenticated-user-id";
const ASSERTION: &str = "x-goog-iap-jwt-assertion";
const RESERVED_PREFIXES: [&str; 2] = ["x-goog-authenticated-", "x-goog-iap-"];

pub(crate) enum Response {
    Allow(Permit, Allow),
    Deny(Deny),
}

/// The changes to an allowed request's headers. No name is both set and removed.
#[derive(Default)]
pub(crate) struct Allow {
    pub set: Vec<(&'static str, String)>,
    pub remove: Vec<String>,
}

/// The HTTP response that the client gets in place of the app's.
pub(crate) struct Deny {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
}

impl Response {
    pub(crate) fn status(&self) -> u16 {
        if let Self::Deny(deny) = self { deny.status } else { 200 }
    }
}

impl Gate {
    pub(super) fn response(&self, outcome: &Outcome<'_>) -> Response {
        match (outcome.verdict.decision.permit(), &outcome.verdict.access) {
            (Some(permit), Ok(access)) => Response::Allow(permit, self.header_changes(outcome, access)),
            _ => Response::Deny(self.denial(outcome)),
        }
    }

    fn header_changes(&self, outcome: &Outcome<'_>, access: &Access<'_>) -> Allow {
        let mut changes = Allow::default();
        let Some(http) = outcome.http() else { return changes };
        let token = outcome.verdict.token.filter(|_| access.web.is_some());
        let email = token.and_then(|token| token.caller.principal().email());
        let own = [
            (EMAIL, email.map(|email| ["accounts.google.com:", email].concat())),
            (USER_ID, token.map(|token| token.user_id.clone())),
            (ASSERTION, self.assertion(outcome, access).map(|jwt| (*jwt).to_owned())),
        ];
        let forged = http.headers.iter().map(|(name, _)| name).filter(|name| is_reserved(name));
        changes.remove.extend(forged.filter(|name| own.iter().all(|(own, _)| own != name)).map(str::to_owned));
        // The proxy may have hidden the client's copies from us, so one that we do not set is always removed.
        for (name, value) in own {
            match value {
                Some(value) => changes.set.push((name, value)),
                None => changes.remove.push(name.to_owned()),
            }
        }
        if outcome.verdict.is_token_in_proxy_authorization {
            changes.remove.push("proxy-authorization".to_owned());
        }
        changes
    }

    fn assertion(&self, outcome: &Outcome<'_>, access: &Access<'_>) -> Option<Arc<str>> {
        let Outcome { snapshot, verdict, .. } = outcome;
        let (asserter, web) = (self.asserter.as_ref()?.peek(), access.web.as_ref()?);
        let chosen = verdict.decision.resource?.assertion_audience.as_deref();
        // Two routes below one declared resource are two applications.
        let audience = chosen.or(snapshot.undeclared_name(access)).or(verdict.resource_name()).unwrap_or(&web.host);
        asserter.assert(&access.caller, verdict.token, audience, &snapshot.levels_met(access), access.time)
    }

    fn denial(&self, outcome: &Outcome<'_>) -> Deny {
        let verdict = &outcome.verdict;
        let challenge = match verdict.rejection {
            Some(_) => r#"Bearer realm="iamgate", error="invalid_token""#,
            None => r#"Bearer realm="iamgate""#,
        };
        let (status, advice) = match (verdict.decision.status, outcome.snapshot.identity().login_url.as_deref()) {
            (302, Some(url)) => (302, Some(("location", url))),
            (401, _) => (401, Some(("www-authenticate", challenge))),
            (407, _) => (407, Some(("proxy-authenticate", challenge))),
            (400, _) => (400, None),
            _ => (403, None),
        };
        // A TCP connection is only closed.
        if outcome.http().is_none() && verdict.access.is_ok() {
            return Deny { status, headers: Vec::new(), body: String::new() };
        }
        let denial = Denial { status, request_id: outcome.request_id(), principal: verdict.principal() };
        let accept = outcome.http().and_then(|http| http.headers.get("accept"));
        let (content_type, body) = match &self.denial_page {
            _ if !accept.is_some_and(|accept| accepts_html(&accept)) => ("application/json", denial.to_json()),
            Some(page) => ("text/html; charset=utf-8", page.peek().render(&denial)),
            None => ("text/html; charset=utf-8", DenialPage::built_in().render(&denial)),
        };
        let always =
            [("content-type", content_type), ("cache-control", "no-store"), ("x-goog-iap-generated-response", "true")];
        let headers = advice.into_iter().chain(always).map(|(name, value)| (name, value.to_owned())).collect();
        Deny { status, headers, body }
    }
}

/// CGI and its heirs turn `-` into `_`, and some turn any punctuation into it, so all spellings are one header.
fn is_reserved(name: &str) -> bool {
    let reads_as = |(given, wanted): (u8, u8)| match wanted {
        b'-' => !given.is_ascii_alphanumeric(),
        _ => given.to_ascii_lowercase() == wanted,
    };
    RESERVED_PREFIXES.iter().any(|prefix| name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(reads_as))
}
