//! The console's address, and the sessions that it starts. They are of a kind of their own, which no app takes.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use http::header::ORIGIN;
use http::request::Parts;
use url::Url;

use super::call::Call;
use super::session::ConsoleCookie;
use super::sign_in::{CONSOLE_SESSION, Origin, switch_account_link};
use super::{Credentials, Deny, Gate, Http, LivePolicy, Outcome, Request, Session, SessionError, cookies};
use crate::engine::Snapshot;
use crate::engine::model::Entitlement;
use crate::policy::Grant;
use crate::request::permission::REQUEST_GRANT;
use crate::request::{Headers, Malformed, host};
use crate::system::{now, random_id};

/// The page on which people ask for access and approve it.
pub(crate) const PORTAL_PATH: &str = "/me";
const MAX_LINK_BYTES: usize = 400;

/// The console's origin, as browsers write it. It is on TLS or on this machine.
#[derive(Clone)]
pub(crate) struct ConsoleUrl {
    text: String,
    origin: Origin,
}

impl FromStr for ConsoleUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let expected = "expected https://HOST or https://HOST:PORT, with no path";
        let url = Url::parse(text).map_err(|_| expected)?;
        let text = url.origin().ascii_serialization();
        let is_bare = url.as_str() == format!("{text}/") && matches!(url.scheme(), "http" | "https");
        let (scheme, authority) = text.split_once("://").filter(|_| is_bare).ok_or(expected)?;
        let origin = Origin::new(scheme, authority).ok_or(expected)?;
        if scheme == "http" && !origin.is_local() {
            return Err("sessions would cross the network in the clear; write https://");
        }
        Ok(Self { text, origin })
    }
}

impl fmt::Display for ConsoleUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl ConsoleUrl {
    /// Normalised, and without the port.
    pub(crate) fn host(&self) -> &str {
        &self.origin.host
    }

    /// Whether only this machine reaches it.
    pub(crate) fn is_local(&self) -> bool {
        self.origin.is_local()
    }

    /// Refuses a policy that lists the console's host for an app.
    pub(crate) fn require_own_host(&self, snapshot: &Snapshot) -> Result<(), String> {
        match snapshot.selectors.hosts.contains_key(self.host()) {
            true => Err(format!(
                "--console-url {self} is on a host that the policy lists for an app, which could then set the \
                 console's cookies, whatever the port; give the console a host of its own"
            )),
            false => Ok(()),
        }
    }

    /// The page on which a pending grant is approved, if a session counts for that.
    pub(crate) fn approval_link(&self, snapshot: &Snapshot, grant: &Grant) -> Option<String> {
        let (sign_in, entitlement) = (snapshot.identity().sign_in.as_ref()?, snapshot.entitlement_behind(grant)?);
        sign_in.is_meant_for(&entitlement.audiences).then(|| self.link("grant", &grant.id))
    }

    /// Whether text from elsewhere has the very form of a link to ask for an entitlement, and so is safe to print.
    pub(crate) fn is_request_link(text: &str) -> bool {
        let rebuilt = || {
            let url = Url::parse(text).ok()?;
            let console = Self::from_str(&url.origin().ascii_serialization()).ok()?;
            Some(console.request_link(&url.query_pairs().next()?.1))
        };
        text.len() <= MAX_LINK_BYTES && rebuilt().is_some_and(|link| link == text)
    }

    fn request_link(&self, entitlement: &str) -> String {
        self.link("entitlement", entitlement)
    }

    fn link(&self, name: &str, value: &str) -> String {
        let query = url::form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish();
        format!("{self}{PORTAL_PATH}?{query}")
    }

    /// The request as one to this address, whatever its `Host` says.
    fn request<'a>(&'a self, head: &'a Parts, id: &'a str) -> Http<'a> {
        let (scheme, host) = self.text.split_once("://").unwrap_or_default();
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        Http { id, method: head.method.as_str(), scheme, host, target, headers: Headers::from(&head.headers) }
    }
}

impl Gate {
    /// The console's address, if people can sign in there under this policy.
    pub(crate) fn console_url_with_sign_in(&self, policy: &LivePolicy) -> Option<&ConsoleUrl> {
        self.console_url.as_ref().filter(|_| policy.authenticator.sessions.is_some())
    }

    /// With `--console-url`, only `trustedProxies` can tell the caller's address.
    pub(crate) fn console_credentials(&self, head: &Parts) -> Credentials {
        Credentials::of(head).proxied_if(self.console_url.is_some())
    }

    /// The person who is signed in to the console.
    ///
    /// A browser sends the cookie for any page of the same site, apps included, so it counts only with the console's
    /// own `Origin`.
    pub(crate) async fn console_session(&self, head: &Parts, policy: Arc<LivePolicy>) -> Result<Session, SessionError> {
        let url = self.console_url_with_sign_in(&policy).ok_or(SessionError::NotSignedIn)?;
        let cookie = self.console_cookie(url, head).ok_or(SessionError::NotSignedIn)?;
        if !head.headers.get_all(ORIGIN).iter().eq([&url.text]) {
            return Err(SessionError::ForeignOrigin(url.to_string()));
        }
        Session::open(self.console_credentials(head).with_cookie(cookie), policy).await
    }

    /// Answers a request to the console for a path below `/_iamgate/`.
    pub(crate) async fn console_sign_in_page(&self, head: &Parts) -> Option<Deny> {
        let (policy, id) = (self.policy.get(), random_id());
        let http = self.console_url.as_ref()?.request(head, &id);
        Some(self.sign_in.visit(&policy, &http, CONSOLE_SESSION)?.route().await)
    }

    /// Sends a browser that has no console session to sign in. `host` is the one that it asked for.
    pub(crate) fn console_sign_in_redirect(&self, head: &Parts, host: &str) -> Option<Deny> {
        let (policy, id) = (self.policy.get(), random_id());
        let url = self.console_url_with_sign_in(&policy)?;
        let token = self.console_cookie(url, head).and_then(|cookie| cookie.open(&policy, now()));
        if token.is_some_and(|token| token.is_ok()) {
            return None;
        }
        let http = url.request(head, &id);
        // The sign-in's cookie must be set on the host of its callback.
        if host != url.host() {
            return Some(Deny::redirect(format!("{url}{}", switch_account_link(http.target))));
        }
        Some(self.sign_in.visit(&policy, &http, CONSOLE_SESSION)?.start(http.target, false))
    }

    /// Where a refused caller can ask for a grant that would let them in.
    pub(super) fn request_access_link(&self, policy: &LivePolicy, outcome: &Outcome<'_>) -> Option<String> {
        let snapshot = &policy.snapshot;
        let url = self.console_url.as_ref().filter(|_| !snapshot.entitlements.is_empty())?;
        let (sign_in, access) = (snapshot.identity().sign_in.as_ref()?, outcome.verdict.access.as_ref().ok()?);
        let call = Call { snapshot, caller: &access.caller, origin: access.origin, time: access.time };
        let may_request = |entitlement: &Entitlement| {
            sign_in.is_meant_for(&entitlement.audiences)
                && call.is_unrestricted(&snapshot.resources[entitlement.resource], REQUEST_GRANT)
        };
        Some(url.request_link(&snapshot.entitlement_allowing(access, may_request)?.written.name))
    }

    /// Whether the proxy asks about a web request to the console's host.
    pub(super) fn is_for_console(&self, request: &Result<Request<'_>, Malformed>) -> bool {
        let (Some(url), Ok(Request { http: Some(http), .. })) = (&self.console_url, request) else { return false };
        !http.is_tunnel() && host::normalise(http.host).is_ok_and(|host| host == url.host())
    }

    fn console_cookie(&self, url: &ConsoleUrl, head: &Parts) -> Option<ConsoleCookie> {
        let sealed = cookies::session(&Headers::from(&head.headers), CONSOLE_SESSION)?.into_owned();
        Some(ConsoleCookie { sealed, host: url.host().to_owned(), secrets: self.sign_in.secrets.get() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_is_an_origin_as_browsers_write_it() {
        for (text, expected) in [
            ("https://Console.example.com:443/", Some("https://console.example.com")),
            ("http://console.localhost:9194", Some("http://console.localhost:9194")),
            ("http://[::1]:9194", Some("http://[::1]:9194")),
            ("http://console.example.com", None),
            ("https://example.com/console", None),
            ("https://ana@example.com", None),
            ("ftp://example.com", None),
            ("example.com", None),
        ] {
            assert_eq!(text.parse::<ConsoleUrl>().ok().map(|url| url.to_string()).as_deref(), expected, "{text}");
        }
    }

    #[test]
    fn only_a_link_of_our_own_form_is_printed() {
        assert!(ConsoleUrl::is_request_link("https://example.com:8443/me?entitlement=prod-ssh"));
        for text in [
            "http://example.com/me?entitlement=a",
            "https://example.com/other?entitlement=a",
            "https://example.com@other.example/me?entitlement=a",
            "https://example.com/me?entitlement=a and run this",
            "https://example.com/me?entitlement=a\u{1b}[2J",
            "https://example.com/me?entitlement=a&b=c",
            "https://$(id).example.com/me?entitlement=a",
            "file:///me?entitlement=a",
            &format!("https://example.com/me?entitlement={}", "a".repeat(MAX_LINK_BYTES)),
        ] {
            assert!(!ConsoleUrl::is_request_link(text), "{text}");
        }
    }
}
