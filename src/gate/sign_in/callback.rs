//! `/_iamgate/callback`: from the provider's code to a session.

use std::borrow::Cow;
use std::time::Duration;

use oauth2::basic::BasicErrorResponseType;
use oauth2::{AuthorizationCode, PkceCodeVerifier, RequestTokenError};
use tokio::time::timeout;

use super::{Flow, Visit, nonce_of, switch_account_link};
use crate::gate::{Deny, cookies};
use crate::identity::oidc::Provider;
use crate::identity::{Rejection, Site, StartError};
use crate::policy::CALLBACK_PATH;
use crate::system::now;

/// With the wait for a new key, this stays within the 5 s that the manual tells Envoy to wait.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(3);
/// What a provider's answer may hold, and so all that is passed on.
const RESPONSE_PARAMETERS: [&str; 4] = ["code", "state", "iss", "error"];
const MAX_ERROR_CODE_CHARS: usize = 64;

/// Why a callback starts no session. No text here holds a secret.
enum Failure {
    /// The callback does not belong to a sign-in that this browser has under way.
    Invalid(String),
    /// The provider says that the person did not sign in.
    Declined(String),
    Unavailable(String),
    AccountRefused(&'static str),
    TooLarge,
}

impl Visit<'_> {
    pub(super) async fn callback(&self) -> Deny {
        let Some(flow) = self.flow() else {
            return self.refuse(Failure::Invalid("the state is not one of ours".to_owned()), self.home());
        };
        if flow.origin.url("") != self.origin.url("") {
            return self.relay(&flow);
        }
        let cookie = self.flow_cookie(&flow.id);
        let response = match self.finish(&flow, &cookie).await {
            Ok(session) => {
                self.sign_in.successes.inc();
                Deny::redirect(flow.origin.url(&flow.target)).with_cookies(session)
            }
            Err(failure) => self.refuse(failure, &flow.target),
        };
        response.with_cookies([cookies::delete(&cookie)])
    }

    fn flow(&self) -> Option<Flow> {
        let text = self.sign_in.secrets.peek().keys.open(&self.state_context(), &self.parameter("state")?)?;
        serde_json::from_slice(&text).ok().filter(|flow: &Flow| flow.kind == self.kind)
    }

    /// On `redirectUrl`'s host, passes the answer on to the host that holds the verifier.
    fn relay(&self, flow: &Flow) -> Deny {
        let is_here = |url: &url::Url| url.host_str() == Some(&self.origin.host);
        let is_relay = self.sessions.settings.redirect_url.as_ref().is_some_and(is_here);
        if !(is_relay && flow.is_relayed && self.may_relay_to(&flow.origin)) {
            return self.refuse(Failure::Invalid("the sign-in began on another host".to_owned()), self.home());
        }
        let pairs = RESPONSE_PARAMETERS.iter().flat_map(|name| self.parameters(name).map(move |value| (name, value)));
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        Deny::redirect(flow.origin.url(&format!("{CALLBACK_PATH}?{query}")))
    }

    /// Gives the cookies of the new session.
    async fn finish(&self, flow: &Flow, cookie: &str) -> Result<Vec<String>, Failure> {
        let invalid = |cause: &str| Failure::Invalid(cause.to_owned());
        if now() >= flow.expires {
            return Err(invalid("the sign-in took too long"));
        }
        let verifier = cookies::values(&self.http.headers, cookie).find(|verifier| nonce_of(verifier) == flow.nonce);
        let verifier = verifier.ok_or_else(|| invalid("the browser lacks the cookie of this sign-in"))?;
        let provider = self.sessions.provider().map_err(Failure::Unavailable)?;
        let issuers: Vec<_> = self.parameters("iss").collect();
        if issuers.iter().any(|it| *it != self.sessions.settings.issuer)
            || (issuers.is_empty() && provider.sends_issuer)
        {
            return Err(invalid("the answer does not name our issuer"));
        }
        if let Some(error) = self.parameters("error").next() {
            return Err(Failure::Declined(error_code(&error)));
        }
        let code = self.parameter("code").ok_or_else(|| invalid("the answer has no code"))?;
        let id_token = self.exchange(&provider, flow, &code, verifier).await?;

        let secrets = self.sign_in.secrets.get();
        let site = Site { kind: self.kind, host: &self.origin.host };
        let start = || self.sessions.start(&id_token, &flow.nonce, site, &secrets.keys, now());
        let started = match start() {
            Err(StartError::Invalid(Rejection { fetch: Some(fetch), .. })) => {
                fetch.finished().await;
                start()
            }
            started => started,
        };
        let sealed = started.map_err(|error| match error {
            StartError::Invalid(rejection) => {
                Failure::Invalid(format!("the ID token failed: {}", rejection.cause.as_str()))
            }
            StartError::Refused(cause) => Failure::AccountRefused(cause.as_str()),
        })?;
        let life = self.sessions.settings.session_duration;
        cookies::set_session(&self.http.headers, self.kind, &sealed, life).ok_or(Failure::TooLarge)
    }

    /// Redeems the code for an ID token.
    async fn exchange(&self, provider: &Provider, flow: &Flow, code: &str, verifier: &str) -> Result<String, Failure> {
        let client =
            provider.client(&self.sessions.settings.client_id, self.sign_in.secrets.get().client_secret.as_deref());
        let request = client
            .exchange_code(AuthorizationCode::new(code.to_owned()))
            .set_pkce_verifier(PkceCodeVerifier::new(verifier.to_owned()))
            .set_redirect_uri(Cow::Owned(self.redirect_url(flow).map_err(Failure::Invalid)?));
        let answer = timeout(EXCHANGE_TIMEOUT, async {
            let _permit = self.sign_in.exchanges.acquire().await;
            request.request_async(&*self.sign_in.client).await
        });
        let unavailable = |cause: &str| Failure::Unavailable(format!("the token endpoint: {cause}"));
        match answer.await.map_err(|_| unavailable("no answer within 3 s"))? {
            Ok(tokens) => tokens.id_token.map(|token| token.into_secret()).ok_or_else(|| unavailable("no ID token")),
            Err(RequestTokenError::ServerResponse(refusal)) => Err(match refusal.error() {
                BasicErrorResponseType::InvalidGrant => Failure::Invalid("the provider refused the code".to_owned()),
                other => unavailable(&error_code(other.as_ref())),
            }),
            Err(RequestTokenError::Request(error)) => Err(unavailable(&error.to_string())),
            // These may quote the answer, and so a token.
            Err(RequestTokenError::Parse(..) | RequestTokenError::Other(_)) => {
                Err(unavailable("the answer is not OAuth's"))
            }
        }
    }

    fn refuse(&self, failure: Failure, target: &str) -> Deny {
        let retry = |status, message: &str| {
            self.page(status, "Sign-in failed", message).link("Try again", self.origin.url(target))
        };
        match failure {
            Failure::Invalid(cause) => self.failed(
                &cause,
                retry(
                    400,
                    "This sign-in has expired, was used already, or began elsewhere. It also needs cookies and HTTPS.",
                ),
            ),
            Failure::Declined(code) => {
                let page = retry(403, &format!("The identity provider did not sign you in ({code})."));
                self.failed(
                    &format!("the provider answered {code}"),
                    page.link("Use another account", switch_account_link(target)),
                )
            }
            Failure::Unavailable(cause) => self.unavailable(&cause, target),
            Failure::AccountRefused(cause) => {
                let page = self.page(
                    403,
                    "Account not accepted",
                    "You signed in, but this site does not accept that account.",
                );
                self.failed(
                    &format!("the account is refused: {cause}"),
                    page.link("Use another account", switch_account_link(target)),
                )
            }
            Failure::TooLarge => {
                let page = self.page(
                    403,
                    "Sign-in failed",
                    "Your account has more groups or other claims than fit in a session.",
                );
                self.failed("the ID token's claims do not fit in the cookies", page)
            }
        }
    }
}

/// An OAuth error code, which anyone can put in a link, without anything that could pass for our own words.
fn error_code(text: &str) -> String {
    text.chars()
        .take_while(|character| character.is_ascii_lowercase() || *character == '_')
        .take(MAX_ERROR_CODE_CHARS)
        .collect()
}
