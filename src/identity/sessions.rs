//! Sessions: the claims of a verified ID token, sealed for one host. The issuer's settings judge them on every use.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::authenticator::{TokenCache, token_cache};
use super::claims::{audiences, validity};
use super::jwt::UnverifiedToken;
use super::keyring::KeyRing;
use super::oidc::Provider;
use super::{Rejection, SealingKeys, TokenFailure, VerifiedToken};
use crate::policy::{Issuer, SignIn};
use crate::request::{JsonMap, Millis};

/// Claims that bind an ID token to one exchange, and say nothing of the person.
const EXCHANGE_CLAIMS: [&str; 4] = ["nonce", "at_hash", "c_hash", "s_hash"];

/// The sessions of one `signIn`.
pub(crate) struct Sessions {
    pub settings: SignIn,
    issuer: Issuer,
    ring: Arc<KeyRing>,
    /// By the sealed text. Only a session that opened enters, so forgeries cannot push others out.
    cache: TokenCache<CachedSession>,
}

/// Where a session holds.
#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    /// Keeps the sessions of apps apart from any other kind.
    pub kind: &'static str,
    pub host: &'a str,
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    started: Millis,
    ends: Millis,
    claims: JsonMap,
}

#[derive(Clone)]
struct CachedSession {
    token: Arc<VerifiedToken>,
    kind: &'static str,
    host: Arc<str>,
    keys: u64,
}

/// Why an ID token starts no session.
pub(crate) enum StartError {
    /// It is not the answer to this sign-in.
    Invalid(Rejection),
    /// It is, but the issuer's settings do not accept the account.
    Refused(TokenFailure),
}

impl Sessions {
    pub(super) fn new(settings: SignIn, issuer: Issuer, ring: Arc<KeyRing>) -> Self {
        Self { settings, issuer, ring, cache: token_cache() }
    }

    pub(crate) fn provider(&self) -> Result<Provider, String> {
        self.ring.provider()
    }

    /// Verifies an ID token as OpenID Connect Core 3.1.3.7 says, and gives the sealed session.
    pub(crate) fn start(
        &self,
        id_token: &str,
        nonce: &str,
        site: Site<'_>,
        keys: &SealingKeys,
        now: Millis,
    ) -> Result<String, StartError> {
        let mut claims =
            self.verify(id_token, nonce, now).map_err(|cause| StartError::Invalid(self.ring.reject(cause)))?;
        claims.retain(|name, _| !EXCHANGE_CLAIMS.contains(&name.as_str()));
        let session = Sealed { started: now, ends: now + self.settings.session_duration, claims };
        let sealed = serde_json::to_vec(&session).ok().and_then(|text| keys.seal(&self.context(site), text));
        self.token(session).map_err(StartError::Refused)?;
        sealed.ok_or(StartError::Invalid(TokenFailure::Malformed.into()))
    }

    /// The session as a token for the client id. `None` if the text is no session of this site.
    pub(crate) fn open(
        &self,
        sealed: &str,
        site: Site<'_>,
        keys: &SealingKeys,
        now: Millis,
    ) -> Option<Result<Arc<VerifiedToken>, Rejection>> {
        let fits =
            |cached: &CachedSession| cached.keys == keys.id && cached.kind == site.kind && *cached.host == *site.host;
        let token = match self.cache.get(sealed).filter(fits) {
            Some(cached) => Ok(cached.token),
            None => {
                let session = serde_json::from_slice(&keys.open(&self.context(site), sealed)?).ok()?;
                self.token(session).map(Arc::new).inspect(|token| {
                    let token = Arc::clone(token);
                    self.cache.insert(
                        sealed.into(),
                        CachedSession { token, kind: site.kind, host: site.host.into(), keys: keys.id },
                    );
                })
            }
        };
        Some(token.and_then(|token| token.check_time(now).map(|()| token)).map_err(Rejection::from))
    }

    /// Applies today's settings to the claims of a session that was opened earlier, for `client_id`.
    pub(crate) fn readmit(&self, claims: &JsonMap, client_id: &str) -> Option<VerifiedToken> {
        let is_ours = client_id == self.settings.client_id && claims.get("iss")? == self.issuer.issuer.as_str();
        let endless = Sealed { started: Millis::MAX, ends: Millis::MAX, claims: claims.clone() };
        self.token(endless).ok().filter(|_| is_ours)
    }

    fn verify(&self, id_token: &str, nonce: &str, now: Millis) -> Result<JsonMap, TokenFailure> {
        let unverified = UnverifiedToken::parse(id_token).ok_or(TokenFailure::Malformed)?;
        let (claims, _) = unverified.verify(&self.ring.current().keys)?;
        let text = |name: &str| claims.get(name).and_then(|value| value.as_str());
        if text("iss") != Some(&self.issuer.issuer) {
            return Err(TokenFailure::Issuer);
        }
        let (client_id, audiences) = (&self.settings.client_id, audiences(&claims, "aud"));
        let needs_azp = audiences.len() > 1 || claims.contains_key("azp");
        if !audiences.contains(client_id) || (needs_azp && text("azp") != Some(client_id)) {
            return Err(TokenFailure::Audience);
        }
        validity(&claims, now)?;
        if text("nonce") != Some(nonce) || text("sub").is_none_or(str::is_empty) || !claims.contains_key("iat") {
            return Err(TokenFailure::Claims);
        }
        Ok(claims)
    }

    /// A shorter `sessionDuration` applies to sessions that exist; a longer one does not.
    fn token(&self, Sealed { started, ends, claims }: Sealed) -> Result<VerifiedToken, TokenFailure> {
        let ends = ends.min(started.saturating_add(self.settings.session_duration));
        VerifiedToken::of_claims(
            &self.issuer,
            &claims,
            claims.clone().into(),
            vec![self.settings.client_id.clone()],
            ends,
        )
    }

    fn context<'a>(&'a self, site: Site<'a>) -> [&'a str; 5] {
        ["session", site.kind, site.host, &self.settings.issuer, &self.settings.client_id]
    }
}
