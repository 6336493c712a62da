//! Signs browsers in with OpenID Connect's authorization code flow. The server keeps nothing between requests.
//!
//! A sign-in under way is a cookie with its PKCE verifier, and a sealed `state` that names the cookie and the page to
//! return to. The callback needs both, and deletes the cookie.

mod callback;
mod origin;

use std::borrow::Cow;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use oauth2::{CsrfToken, PkceCodeChallenge, RedirectUrl, Scope};
use prometheus_client::metrics::counter::Counter;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;

use super::denial::Page;
use super::{Deny, Http, LivePolicy, PORTAL_PATH, cookies};
use crate::identity::{SealingKeys, Sessions};
use crate::net::HttpClient;
use crate::policy::CALLBACK_PATH;
use crate::request::{Millis, PathReadings};
use crate::store::{Reloadable, Subject};
use crate::system::{now, random_u64};
pub(super) use origin::Origin;

/// The kind of session that apps have, which is also part of its cookies' names.
pub(super) const APP_SESSION: &str = "session";
pub(super) const CONSOLE_SESSION: &str = "console";
pub(super) const SIGN_OUT_PATH: &str = "/_iamgate/sign-out";
const SIGN_IN_PATH: &str = "/_iamgate/sign-in";
const FLOW_LIFE: Millis = 15 * 60_000;
/// Sign-ins that one browser may have under way on a host. A further one displaces the oldest.
const MAX_FLOWS: usize = 10;
const MAX_CONCURRENT_EXCHANGES: usize = 128;

/// What signing in needs beside the policy.
pub(crate) struct SignIn {
    pub secrets: Arc<Reloadable<Secrets>>,
    client: Arc<HttpClient>,
    /// What `/_iamgate/client` tells the command line.
    api_url: Option<String>,
    exchanges: Semaphore,
    pub successes: Counter,
    pub failures: Counter,
}

pub(crate) struct Secrets {
    pub keys: SealingKeys,
    pub client_secret: Option<String>,
}

/// One request of a browser, under one policy.
pub(super) struct Visit<'a> {
    pub sign_in: &'a SignIn,
    pub policy: &'a LivePolicy,
    pub sessions: &'a Sessions,
    pub http: &'a Http<'a>,
    pub origin: Origin,
    /// The kind of session that it is after.
    pub kind: &'static str,
}

/// What `state` holds.
#[derive(Serialize, Deserialize)]
struct Flow {
    /// Ends the name of the cookie with the verifier.
    id: String,
    kind: String,
    nonce: String,
    origin: Origin,
    /// The path and query to return to.
    target: String,
    /// Whether the provider answers at `redirectUrl`, and not at the origin's own callback.
    is_relayed: bool,
    expires: Millis,
}

impl Subject for Secrets {}

impl SignIn {
    pub(crate) fn new(secrets: Reloadable<Secrets>, client: Arc<HttpClient>, api_url: Option<String>) -> Self {
        Self {
            secrets: Arc::new(secrets),
            client,
            api_url,
            exchanges: Semaphore::new(MAX_CONCURRENT_EXCHANGES),
            successes: Counter::default(),
            failures: Counter::default(),
        }
    }

    /// `None` without `signIn`, or for a request whose host is malformed.
    pub(super) fn visit<'a>(
        &'a self,
        policy: &'a LivePolicy,
        http: &'a Http<'a>,
        kind: &'static str,
    ) -> Option<Visit<'a>> {
        let sessions = policy.authenticator.sessions.as_ref()?;
        Some(Visit { sign_in: self, policy, sessions, http, origin: Origin::of(http)?, kind })
    }
}

/// Whether any back end could read the request's path as one below `/_iamgate/`.
pub(super) fn is_own_path(http: &Http<'_>) -> bool {
    let is_own =
        |path: &str| path.strip_prefix("/_iamgate").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    // Most paths have neither, and are spared being read twice.
    (http.target.contains('%') || http.target.contains("_iamgate"))
        && PathReadings::of(http.method, http.target)
            .is_ok_and(|path| is_own(path.as_sent()) || path.others().any(is_own))
}

/// A link that starts signing in again, at which the provider asks for the account.
pub(super) fn switch_account_link(target: &str) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).append_pair("rd", target).finish();
    format!("{SIGN_IN_PATH}?{query}")
}

impl Visit<'_> {
    /// Answers a request for one of our own paths.
    pub(super) async fn route(&self) -> Deny {
        match (self.http.method, self.http.target.split(['?', '#']).next().unwrap_or_default()) {
            ("GET", CALLBACK_PATH) => self.callback().await,
            ("GET", SIGN_IN_PATH) => self.start(self.parameter("rd").as_deref().unwrap_or(self.home()), true),
            ("GET" | "POST", SIGN_OUT_PATH) => self.sign_out(),
            ("GET", "/_iamgate/client") => self.describe_client(),
            _ => self.page(404, "Not found", "There is no such page.").into(),
        }
    }

    /// Sends the browser to the provider, to come back to `target` on this origin.
    pub(super) fn start(&self, target: &str, asks_for_account: bool) -> Deny {
        let settings = &self.sessions.settings;
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let flow = Flow {
            // It begins with the time, so that the names sort by age.
            id: format!("{:011x}{:08x}", now(), random_u64() as u32),
            kind: self.kind.to_owned(),
            nonce: nonce_of(verifier.secret()),
            origin: self.origin.clone(),
            target: origin::return_target(target),
            is_relayed: self.may_relay_to(&self.origin),
            expires: now() + FLOW_LIFE,
        };
        let keys = &self.sign_in.secrets.peek().keys;
        let state = serde_json::to_vec(&flow).ok().and_then(|text| keys.seal(&self.state_context(), text));
        let prepared = self.sessions.provider().and_then(|provider| {
            Ok((provider, self.redirect_url(&flow)?, state.ok_or("the state could not be sealed")?))
        });
        let (provider, redirect_url, state) = match prepared {
            Ok(prepared) => prepared,
            Err(cause) => return self.unavailable(&cause, &flow.target),
        };
        let client = provider.client(&settings.client_id, None);
        let mut request = client
            .authorize_url(|| CsrfToken::new(state))
            .add_scopes(settings.scopes.iter().cloned().map(Scope::new))
            .set_pkce_challenge(challenge)
            .set_redirect_uri(Cow::Owned(redirect_url))
            .add_extra_param("nonce", &flow.nonce);
        if asks_for_account {
            request = request.add_extra_param("prompt", provider.account_prompt);
        }

        let prefix = self.flow_cookie("");
        let mut under_way: Vec<_> = cookies::with_prefix(&self.http.headers, &prefix).collect();
        under_way.sort_unstable();
        let displaced = under_way.iter().rev().skip(MAX_FLOWS - 1).map(|name| cookies::delete(name));
        let own = cookies::set(&self.flow_cookie(&flow.id), verifier.secret(), FLOW_LIFE);
        Deny::redirect(request.url().0.into()).with_cookies(displaced.chain([own]))
    }

    /// The session at the provider goes on, so the next visit may sign the person in again without a question.
    fn sign_out(&self) -> Deny {
        let page = self.page(
            200,
            "Signed out",
            "You are signed out of this site. You may still be signed in at your identity provider.",
        );
        Deny::from(page.link("Sign in again", switch_account_link(self.home())))
            .with_cookies(cookies::delete_all(&self.http.headers, self.kind))
    }

    /// Where a sign-in leads that has no page to return to.
    fn home(&self) -> &'static str {
        if self.kind == CONSOLE_SESSION { PORTAL_PATH } else { "/" }
    }

    fn describe_client(&self) -> Deny {
        let settings = &self.sessions.settings;
        let Some(client_id) = &settings.cli_client_id else {
            return Deny::json(404, &json!({"status": 404, "error": "The policy has no identity.signIn.cliClientId"}));
        };
        let mut client = json!({"issuer": settings.issuer, "clientId": client_id, "scopes": settings.scopes});
        if let Some(url) = &self.sign_in.api_url {
            client["apiUrl"] = json!(url);
        }
        Deny::json(200, &client)
    }

    /// Whoever controls a host gets the session that begins there. The provider vouches only for `redirectUrl`, so
    /// the code is passed on only to a host that the policy lists by name.
    fn may_relay_to(&self, origin: &Origin) -> bool {
        self.kind == APP_SESSION
            && self
                .sessions
                .settings
                .redirect_url
                .as_ref()
                .is_some_and(|url| origin.https_port() == url.port_or_known_default())
            && self.policy.snapshot.selectors.hosts.contains_key(origin.host.as_str())
    }

    fn redirect_url(&self, flow: &Flow) -> Result<RedirectUrl, String> {
        match self.sessions.settings.redirect_url.as_ref().filter(|_| flow.is_relayed) {
            Some(url) => Ok(RedirectUrl::from_url(url.clone())),
            None => RedirectUrl::new(flow.origin.url(CALLBACK_PATH)).map_err(|error| error.to_string()),
        }
    }

    /// A parameter of the query, unless it is missing or repeated.
    fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        let mut values = self.parameters(name);
        values.next().filter(|_| values.next().is_none())
    }

    fn parameters(&self, name: &str) -> impl Iterator<Item = Cow<'_, str>> {
        let query = self.http.target.split_once('?').map_or("", |(_, query)| query);
        url::form_urlencoded::parse(query.as_bytes()).filter(move |(key, _)| key == name).map(|(_, value)| value)
    }

    fn flow_cookie(&self, id: &str) -> String {
        format!("{}{}-flow-{id}", cookies::PREFIX, self.kind)
    }

    fn state_context(&self) -> [&str; 3] {
        ["state", &self.sessions.settings.issuer, &self.sessions.settings.client_id]
    }

    fn page(&self, status: u16, title: &'static str, message: &str) -> Page {
        Page::new(status, title, self.http.request_id().unwrap_or_default()).message(message)
    }

    fn unavailable(&self, cause: &str, target: &str) -> Deny {
        let message = "The identity provider did not answer as it should. Try again in a moment.";
        self.failed(cause, self.page(503, "Sign-in is unavailable", message).link("Try again", self.origin.url(target)))
    }

    /// `cause` is logged, so it must hold no code, token or cookie.
    fn failed(&self, cause: &str, page: Page) -> Deny {
        self.sign_in.failures.inc();
        let cause = crate::policy::printable(cause);
        tracing::info!(host = self.origin.host, request_id = self.http.request_id(), cause, "a sign-in failed");
        page.into()
    }
}

/// Derived from the verifier, so that the ID token is bound to the browser's cookie too.
fn nonce_of(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, format!("nonce {verifier}").as_bytes()))
}
