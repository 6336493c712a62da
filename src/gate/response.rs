//! What the proxy is to do: pass the request on with some headers changed, or answer it.

use std::borrow::Cow;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::authentication::Source;
use super::denial::Page;
use super::sign_in::{APP_SESSION, Origin, SIGN_OUT_PATH, switch_account_link};
use super::{DenialPage, Gate, Http, LivePolicy, Outcome, cookies};
use crate::engine::Permit;
use crate::identity::TokenFailure;
use crate::request::{Access, accepts_html};

const EMAIL: &str = "x-goog-authenticated-user-email";
const USER_ID: &str = "x-goog-authenticated-user-id";
const GROUPS: &str = "x-goog-authenticated-user-groups";
const ASSERTION: &str = "x-goog-iap-jwt-assertion";
const RESERVED_PREFIXES: [&str; 2] = ["x-goog-authenticated-", "x-goog-iap-"];
/// All but the characters that RFC 3986 calls unreserved.
const ESCAPED_IN_URLS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const ESCAPED_IN_GROUPS: &AsciiSet = &ESCAPED_IN_URLS.remove(b'@').remove(b'/').remove(b':');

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

impl Deny {
    pub(super) fn json(status: u16, document: &Value) -> Self {
        Self::new(status, "application/json", format!("{document}\n"))
    }

    pub(super) fn redirect(location: String) -> Self {
        // The URL may hold a code or a state, which the next site is not to be told.
        Self::new(302, "text/plain", String::new()).with("location", location).with("referrer-policy", "no-referrer")
    }

    pub(super) fn with_cookies(self, cookies: impl IntoIterator<Item = String>) -> Self {
        cookies.into_iter().fold(self, |response, cookie| response.with("set-cookie", cookie))
    }

    fn html(status: u16, body: String) -> Self {
        Self::new(status, "text/html; charset=utf-8", body)
    }

    fn new(status: u16, content_type: &str, body: String) -> Self {
        let response = Self { status, headers: Vec::new(), body }.with("content-type", content_type);
        response.with("cache-control", "no-store").with("x-goog-iap-generated-response", "true")
    }

    fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }
}

/// A page of the sign-in, which is always the built-in one.
impl From<Page> for Deny {
    fn from(page: Page) -> Self {
        Self::html(page.status, DenialPage::built_in().render(&page)).with("referrer-policy", "no-referrer")
    }
}

impl Gate {
    pub(super) fn response(&self, policy: &LivePolicy, outcome: &Outcome<'_>) -> Response {
        match (outcome.verdict.decision.permit(), &outcome.verdict.access) {
            (Some(permit), Ok(access)) => Response::Allow(permit, self.header_changes(outcome, access)),
            _ => Response::Deny(self.denial(policy, outcome)),
        }
    }

    fn header_changes(&self, outcome: &Outcome<'_>, access: &Access<'_>) -> Allow {
        let mut changes = Allow::default();
        let Some(http) = outcome.http() else { return changes };
        let token = outcome.verdict.token.filter(|_| access.web.is_some());
        let email = token.and_then(|token| token.caller.principal().email());
        let identity = outcome.snapshot.identity();
        let forwards_groups = identity.forward_groups && access.web.is_some();
        let groups = Vec::from_iter(if forwards_groups {
            outcome.snapshot.groups_of(&access.caller)
        } else {
            Default::default()
        });
        let own = [
            (EMAIL, email.map(|email| ["accounts.google.com:", email].concat())),
            (USER_ID, token.map(|token| token.user_id.clone())),
            (ASSERTION, self.assertion(outcome, access, &groups).map(|jwt| (*jwt).to_owned())),
        ];
        let groups = groups.iter().map(|group| utf8_percent_encode(group, ESCAPED_IN_GROUPS).to_string());
        let groups = identity.forward_groups.then(|| (GROUPS, groups.reduce(|list, group| list + "," + &group)));
        let cookie =
            cookies::without_ours(&http.headers).map(|kept| ("cookie", Some(kept).filter(|it| !it.is_empty())));
        // The proxy may have hidden the client's copies from us, so one that we do not set is always removed.
        for (name, value) in own.into_iter().chain(groups).chain(cookie) {
            match value {
                Some(value) => changes.set.push((name, value)),
                None => changes.remove.push(name.to_owned()),
            }
        }
        let own_count = changes.remove.len();
        let forged = http.headers.iter().map(|(name, _)| name).filter(|name| is_reserved(name));
        let spent = (outcome.verdict.source == Some(Source::ProxyAuthorization)).then_some("proxy-authorization");
        for name in forged.chain(identity.headers.iter().map(String::as_str)).chain(spent) {
            let is_set = changes.set.iter().any(|(set, _)| *set == name);
            if !is_set && changes.remove.iter().take(own_count).all(|removed| removed != name) {
                changes.remove.push(name.to_owned());
            }
        }
        changes
    }

    fn assertion(&self, outcome: &Outcome<'_>, access: &Access<'_>, groups: &[Cow<'_, str>]) -> Option<Arc<str>> {
        let Outcome { snapshot, verdict, .. } = outcome;
        let (asserter, web) = (self.asserter.as_ref()?.peek(), access.web.as_ref()?);
        let chosen = verdict.decision.resource?.assertion_audience.as_deref();
        // Two routes below one declared resource are two applications.
        let audience = chosen.or(snapshot.undeclared_name(access)).or(verdict.resource_name()).unwrap_or(&web.host);
        asserter.assert(&access.caller, verdict.token, audience, &snapshot.levels_met(access), groups, access.time)
    }

    fn denial(&self, policy: &LivePolicy, outcome: &Outcome<'_>) -> Deny {
        let verdict = &outcome.verdict;
        let status = verdict.decision.status;
        // A TCP connection is only closed.
        if outcome.http().is_none() && verdict.access.is_ok() {
            return Deny { status, headers: Vec::new(), body: String::new() };
        }
        let mut page = Page::denial(status, outcome.request_id(), verdict.principal());
        page.request_access_url = (status == 403).then(|| self.request_access_link(policy, outcome)).flatten();
        let mut location = None;
        match outcome.http() {
            Some(http) if status == 302 => match self.redirect(policy, outcome, http) {
                Redirect::To(url) => location = Some(url),
                Redirect::SignIn(response) => return response,
                Redirect::Pointless(explained) => page = explained,
            },
            Some(http) if verdict.source == Some(Source::Session) && verdict.token.is_some() => {
                page = page.link("Sign out", SIGN_OUT_PATH.to_owned());
                page = page.link("Use another account", switch_account_link(http.target));
            }
            _ => {}
        }

        let accept = outcome.http().and_then(|http| http.headers.get("accept"));
        let response = match &self.denial_page {
            _ if !accept.is_some_and(|accept| accepts_html(&accept)) => Deny::json(page.status, &page.to_json()),
            Some(custom) if custom.peek().can_show(&page) => Deny::html(page.status, custom.peek().render(&page)),
            _ => Deny::html(page.status, DenialPage::built_in().render(&page)),
        };
        let challenge = match verdict.source {
            Some(_) => r#"Bearer realm="iamgate", error="invalid_token""#,
            None => r#"Bearer realm="iamgate""#,
        };
        match (page.status, location) {
            (_, Some(url)) => response.with("location", url),
            (401, _) => response.with("www-authenticate", challenge),
            (407, _) => response.with("proxy-authenticate", challenge),
            _ => response,
        }
    }

    /// Where to send an anonymous browser, unless it would only come back to be sent there again.
    fn redirect(&self, policy: &LivePolicy, outcome: &Outcome<'_>, http: &Http<'_>) -> Redirect {
        let verdict = &outcome.verdict;
        let page = Page::denial(401, outcome.request_id(), None);
        let cause = verdict.rejection.as_ref().map(|rejection| rejection.cause);
        let is_refused = matches!(cause, Some(TokenFailure::Email | TokenFailure::Claims | TokenFailure::Audience));
        let refused = |link| {
            page.clone()
                .message("You signed in, but this site does not accept that account.")
                .link("Use another account", link)
        };

        let Some(visit) = self.sign_in.visit(policy, http, APP_SESSION) else {
            let asked = Origin::of(http).map(|origin| origin.url(http.target)).unwrap_or_default();
            let asked = utf8_percent_encode(&asked, ESCAPED_IN_URLS).to_string();
            return match policy.snapshot.identity().login_url.as_ref().map(|url| url.replace("{{url}}", &asked)) {
                Some(url) if is_refused => Redirect::Pointless(refused(url)),
                Some(url) => Redirect::To(url),
                None => Redirect::Pointless(page),
            };
        };
        let audiences = verdict.decision.resource.map_or(&[][..], |resource| &resource.audiences);
        Redirect::Pointless(match verdict.source {
            _ if !visit.sessions.settings.is_meant_for(audiences) => {
                page.message("This site takes only tokens of its own, so signing in would not let you in.")
            }
            _ if http.is_in_background() => page,
            Some(Source::Session) if is_refused => refused(switch_account_link(http.target)),
            Some(Source::Authorization) if cause == Some(TokenFailure::Audience) => {
                return Redirect::SignIn(visit.start(http.target, false));
            }
            // A token in a header would hide the new session.
            Some(Source::ProxyAuthorization | Source::Authorization | Source::Header) => page,
            _ => return Redirect::SignIn(visit.start(http.target, false)),
        })
    }
}

enum Redirect {
    To(String),
    SignIn(Deny),
    Pointless(Page),
}

/// CGI and its heirs turn `-` into `_`, and some turn any punctuation into it, so all spellings are one header.
fn is_reserved(name: &str) -> bool {
    let reads_as = |(given, wanted): (u8, u8)| match wanted {
        b'-' => !given.is_ascii_alphanumeric(),
        _ => given.to_ascii_lowercase() == wanted,
    };
    RESERVED_PREFIXES.iter().any(|prefix| name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(reads_as))
}
