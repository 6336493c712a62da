//! Writes the `CheckResponse`. Field numbers are those of `proto/envoy/authorization.proto`.

use std::sync::Arc;

use tonic::Code;

use super::denial::Denial;
use super::wire::Writer;
use super::{Check, DenialPage, Judgement};
use crate::engine::Snapshot;
use crate::identity::Asserter;
use crate::request::{Access, accepts_html};

const EMAIL: &str = "x-goog-authenticated-user-email";
const USER_ID: &str = "x-goog-authenticated-user-id";
const ASSERTION: &str = "x-goog-iap-jwt-assertion";
const RESERVED_PREFIXES: [&str; 2] = ["x-goog-authenticated-", "x-goog-iap-"];

/// A judged check, and what its answer is made from.
pub(crate) struct Reply<'a> {
    pub check: Option<&'a Check<'a>>,
    pub judgement: &'a Judgement<'a>,
    pub snapshot: &'a Snapshot,
    /// Only a denial shows it.
    pub request_id: &'a str,
    pub asserter: Option<&'a Asserter>,
    pub denial_page: &'a DenialPage,
}

impl Reply<'_> {
    /// Appends the response to `buffer`, and returns the HTTP status that it stands for.
    pub(crate) fn write(&self, buffer: &mut Vec<u8>) -> u16 {
        let mut out = Writer(buffer);
        let status = match (self.check, &self.judgement.access) {
            (Some(check), Ok(access)) if self.judgement.is_allowed() => {
                out.nested(1, |_| {});
                if check.http.is_some() {
                    out.nested(3, |out| self.write_header_changes(out, check, access));
                }
                200
            }
            _ => self.write_denial(&mut out),
        };
        let metadata = [
            ("principal", self.judgement.principal()),
            ("resource", self.judgement.resource_name()),
            ("reason", Some(self.judgement.decision.reason.as_str())),
            ("version", Some(self.snapshot.version())),
        ];
        out.nested(4, |out| {
            for (key, value) in metadata.into_iter().filter_map(|(key, value)| Some((key, value?))) {
                out.nested(1, |entry| {
                    entry.text(1, key);
                    entry.nested(2, |out| out.text(3, value));
                });
            }
        });
        status
    }

    fn write_header_changes(&self, out: &mut Writer<'_>, check: &Check<'_>, access: &Access<'_>) {
        let token = self.judgement.token.filter(|_| access.web.is_some());
        let assertion = self.assertion(access);
        let own = [
            (EMAIL, "accounts.google.com:", token.and_then(|token| token.caller.principal().email())),
            (USER_ID, "", token.map(|token| token.user_id.as_str())),
            (ASSERTION, "", assertion.as_deref()),
        ];
        // Envoy may have hidden the client's copies from us. It removes after it sets, so no name gets both.
        for (name, prefix, value) in own {
            match value {
                Some(value) => write_header(out, name, &[prefix, value]),
                None => out.text(5, name),
            }
        }
        for (name, _) in check.header_entries() {
            if is_reserved(name) && !own.iter().any(|(own, ..)| own.eq_ignore_ascii_case(name)) {
                out.text(5, &name.to_ascii_lowercase());
            }
        }
        if self.judgement.is_token_in_proxy_authorization {
            out.text(5, "proxy-authorization");
        }
    }

    fn assertion(&self, access: &Access<'_>) -> Option<Arc<str>> {
        let (asserter, web) = (self.asserter?, access.web.as_ref()?);
        let chosen = self.judgement.decision.resource?.assertion_audience.as_deref();
        let declared = self.judgement.resource_name();
        // Two routes below one declared resource are two applications.
        let below = self.snapshot.undeclared_name(access);
        let audience = chosen.or(below).or(declared).unwrap_or(&web.host);
        asserter.assert(&access.caller, self.judgement.token, audience, &self.snapshot.levels_met(access), access.time)
    }

    fn write_denial(&self, out: &mut Writer<'_>) -> u16 {
        let http = self.check.and_then(|check| check.http.as_ref());
        let mut accepted = self.check.into_iter().flat_map(Check::header_entries);
        let is_browser = accepted.any(|(name, value)| name.eq_ignore_ascii_case("accept") && accepts_html(value));
        let login_url = self.snapshot.identity().login_url.as_deref();
        let challenge = match self.judgement.rejection {
            Some(_) => r#"Bearer realm="iamgate", error="invalid_token""#,
            None => r#"Bearer realm="iamgate""#,
        };
        let (status, code, advice) = match (self.judgement.decision.status, login_url) {
            (302, Some(url)) => (302, Code::Unauthenticated, Some(("location", url))),
            (401, _) => (401, Code::Unauthenticated, Some(("www-authenticate", challenge))),
            (407, _) => (407, Code::Unauthenticated, Some(("proxy-authenticate", challenge))),
            (400, _) => (400, Code::InvalidArgument, None),
            _ => (403, Code::PermissionDenied, None),
        };
        out.nested(1, |out| out.number(1, code as u64));
        out.nested(2, |out| {
            out.nested(1, |out| out.number(1, status.into()));
            // The network filter only closes the connection.
            if http.is_none() && self.judgement.access.is_ok() {
                return;
            }
            let content_type = if is_browser { "text/html; charset=utf-8" } else { "application/json" };
            let always = [
                ("content-type", content_type),
                ("cache-control", "no-store"),
                ("x-goog-iap-generated-response", "true"),
            ];
            for (name, value) in advice.into_iter().chain(always) {
                write_header(out, name, &[value]);
            }
            let denial = Denial { status, request_id: self.request_id, principal: self.judgement.principal() };
            out.nested(3, |body| match is_browser {
                true => self.denial_page.write(&denial, body.0),
                false => denial.write_json(body.0),
            });
        });
        status
    }
}

/// A denial that depends on nothing, for when even a proper one cannot be made.
pub(crate) fn write_bare_denial(buffer: &mut Vec<u8>) {
    Writer(buffer).nested(1, |out| out.number(1, Code::PermissionDenied as u64));
}

fn write_header(out: &mut Writer<'_>, name: &str, value: &[&str]) {
    const OVERWRITE_IF_EXISTS_OR_ADD: u64 = 2;
    out.nested(2, |option| {
        option.nested(1, |header| {
            header.text(1, name);
            header.joined(2, value);
        });
        option.number(3, OVERWRITE_IF_EXISTS_OR_ADD);
    });
}

/// CGI and its heirs turn `-` into `_`, and some turn any punctuation into it, so all spellings are one header.
fn is_reserved(name: &str) -> bool {
    let reads_as = |(given, wanted): (u8, u8)| match wanted {
        b'-' => !given.is_ascii_alphanumeric(),
        _ => given.to_ascii_lowercase() == wanted,
    };
    RESERVED_PREFIXES.iter().any(|prefix| name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(reads_as))
}
