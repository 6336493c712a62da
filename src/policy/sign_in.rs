//! `identity.signIn`: the OpenID Connect client that signs browsers in.

use url::Url;

use super::record::record;
use super::{Diagnostics, Issuer, KeySource, Spanned, did_you_mean, each};
use crate::condition::literal;
use crate::request::Millis;

pub(crate) const CALLBACK_PATH: &str = "/_iamgate/callback";
const DEFAULT_SCOPES: [&str; 3] = ["openid", "email", "profile"];
const DEFAULT_SESSION: Millis = 8 * 3_600_000;
const MAX_SESSION: Millis = 720 * 3_600_000;

record! {
    /// The OpenID Connect client that signs browsers in.
    SignInSettings "signIn" {
        /// One of `issuers`, whose keys come from discovery.
        issuer: Spanned<String>,
        /// One of that issuer's audiences.
        client_id: Spanned<String>,
        /// openid, email and profile by default.
        scopes: Option<Spanned<Vec<Spanned<String>>>>,
        /// One redirect URI for all apps: https://HOST/_iamgate/callback.
        redirect_url: Option<Spanned<String>>,
        /// From 1s to 720h; 8h by default.
        session_duration: Option<Spanned<String>>,
        /// A public client for `iamgate login`, also one of the issuer's audiences.
        cli_client_id: Option<Spanned<String>>,
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SignIn {
    pub issuer: String,
    pub client_id: String,
    pub scopes: Vec<String>,
    pub redirect_url: Option<Url>,
    pub session_duration: Millis,
    pub cli_client_id: Option<String>,
}

impl SignIn {
    /// Whether a session counts where a token needs one of these audiences, or any if there are none.
    pub(crate) fn is_meant_for(&self, audiences: &[String]) -> bool {
        audiences.is_empty() || audiences.contains(&self.client_id)
    }

    /// The position of the entry that sessions are judged by. If there are two, it is that for people.
    pub(crate) fn entry_in<'a>(&self, issuers: impl Iterator<Item = &'a Issuer>) -> Option<usize> {
        let entries = issuers.enumerate().filter(|(_, entry)| entry.issuer == self.issuer);
        entries.min_by_key(|(_, entry)| entry.pool.is_some()).map(|(position, _)| position)
    }
}

impl SignInSettings {
    pub(super) fn validate(&self, issuers: &[Issuer], diagnostics: &mut Diagnostics) -> SignIn {
        let read_url = |text: &str| {
            let is_callback = |url: &Url| url.as_str() == url.origin().ascii_serialization() + CALLBACK_PATH;
            Url::parse(text).ok().filter(|url| url.scheme() == "https" && is_callback(url))
        };
        let read_duration = |text: &str| {
            Some(literal::duration(text)?.num_milliseconds()).filter(|millis| (1000..=MAX_SESSION).contains(millis))
        };
        let read_scope = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic()).then(|| text.to_owned());
        let duration = each(self.session_duration.as_slice(), "a duration from 1s to 720h", diagnostics, read_duration);
        let sign_in = SignIn {
            issuer: self.issuer.value.clone(),
            client_id: self.client_id.value.clone(),
            scopes: match &self.scopes {
                Some(scopes) => each(scopes, "one scope to an item", diagnostics, read_scope),
                None => DEFAULT_SCOPES.map(str::to_owned).into(),
            },
            redirect_url: each(self.redirect_url.as_slice(), "https://HOST/_iamgate/callback", diagnostics, read_url)
                .pop(),
            session_duration: duration.first().copied().unwrap_or(DEFAULT_SESSION),
            cli_client_id: self.cli_client_id.as_ref().map(|id| id.value.clone()),
        };
        if let Some(scopes) = self.scopes.as_ref().filter(|_| sign_in.scopes.iter().all(|scope| scope != "openid")) {
            diagnostics.error(scopes.span, "without the scope openid, there is no ID token").hint("add openid");
        }

        let Some(issuer) = sign_in.entry_in(issuers.iter()).and_then(|position| issuers.get(position)) else {
            let hint = did_you_mean(&self.issuer, issuers.iter().map(|issuer| &issuer.issuer));
            let hint = hint.unwrap_or("add it under identity.issuers".to_owned());
            diagnostics.error(self.issuer.span, "signIn names an issuer that is not listed").hint(hint);
            return sign_in;
        };
        if issuer.keys != KeySource::Discovery {
            let hint = "remove its jwksFile or jwksUri";
            diagnostics.error(self.issuer.span, "signIn needs an issuer that uses discovery").hint(hint);
        }
        for client in [&self.client_id].into_iter().chain(&self.cli_client_id) {
            if !issuer.audiences.contains(client) {
                let message = format!("{:?} is not among the issuer's audiences", client.value);
                diagnostics.error(client.span, message).hint("add it there");
            }
        }
        sign_in
    }
}
