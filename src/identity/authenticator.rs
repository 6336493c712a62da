//! Verifies tokens against a policy's issuers, and caches those that pass.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use serde::Serialize;

use super::claims::{audiences, has_email};
use super::jwt::UnverifiedToken;
use super::keyring::KeyRing;
use super::{KeyFetcher, Rejection, Sessions, TokenFailure, VerifiedToken};
use crate::policy::{Identity, Issuer};
use crate::request::{JsonMap, Millis};

const CACHE_BYTES: u64 = 80 << 20;

/// The issuers of one policy, with their keys.
pub(crate) struct Authenticator {
    /// Without their places in the file.
    issuers: Vec<(Issuer, Arc<KeyRing>)>,
    /// Present with `signIn`.
    pub sessions: Option<Sessions>,
    /// By the whole token. Only a verified token enters, so forgeries cannot push others out.
    cache: TokenCache<CachedToken>,
    fetcher: Arc<KeyFetcher>,
}

pub(super) type TokenCache<T> = Cache<Box<str>, T, ByTokenSize, foldhash::quality::RandomState>;

/// An issuer, as `/status` shows it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct IssuerStatus {
    pub issuer: String,
    pub keys: usize,
    pub error: Option<String>,
}

#[derive(Clone)]
struct CachedToken {
    token: Arc<VerifiedToken>,
    issuer: usize,
    key_generation: u64,
}

#[derive(Clone)]
pub(super) struct ByTokenSize;

impl<T> Weighter<Box<str>, T> for ByTokenSize {
    fn weight(&self, token: &Box<str>, _: &T) -> u64 {
        // The text, the caller's member names, and the claims once a condition or the log has had them parsed.
        1024 + 5 * token.len() as u64
    }
}

pub(super) fn token_cache<T: Clone>() -> TokenCache<T> {
    Cache::with(16_384, CACHE_BYTES, ByTokenSize, Default::default(), DefaultLifecycle::default())
}

impl Authenticator {
    /// Reuses an `earlier` one whose settings are equal, or else the keys that they have fetched.
    pub(crate) fn new(identity: &Identity, fetcher: &Arc<KeyFetcher>, earlier: &[&Arc<Self>]) -> Arc<Self> {
        let wanted: Vec<_> = identity.issuers.iter().map(Issuer::without_spans).collect();
        let is_same = |other: &Self| {
            other.issuers.iter().map(|(issuer, _)| issuer).eq(&wanted)
                && other.sessions.as_ref().map(|sessions| &sessions.settings) == identity.sign_in.as_ref()
        };
        if let Some(same) = earlier.iter().find(|earlier| is_same(earlier)) {
            return Arc::clone(same);
        }
        let mut issuers = Vec::with_capacity(wanted.len());
        for issuer in wanted {
            let mut known = earlier.iter().flat_map(|earlier| &earlier.issuers).chain(&issuers);
            let ring = match known.find(|(known, _)| has_same_keys(known, &issuer)) {
                Some((_, ring)) => Arc::clone(ring),
                None => Arc::new(KeyRing::new(&issuer, fetcher)),
            };
            issuers.push((issuer, ring));
        }
        let sessions = identity.sign_in.as_ref().and_then(|sign_in| {
            let (issuer, ring) = issuers.get(sign_in.entry_in(identity.issuers.iter())?)?.clone();
            Some(Sessions::new(sign_in.clone(), issuer, ring))
        });
        Arc::new(Self { issuers, sessions, cache: token_cache(), fetcher: Arc::clone(fetcher) })
    }

    /// `None` for text that is no JWT. One of an unlisted issuer is rejected with [`TokenFailure::Issuer`].
    pub(crate) fn verify(&self, token: &str, now: Millis) -> Option<Result<Arc<VerifiedToken>, Rejection>> {
        if let Some(cached) = self.cache.get(token) {
            let (_, ring) = self.issuers.get(cached.issuer)?;
            if ring.current().generation == cached.key_generation && cached.token.check_time(now).is_ok() {
                return Some(Ok(cached.token));
            }
            self.cache.remove(token);
        }
        let Some(unverified) = UnverifiedToken::parse(token) else {
            // Passed over, it would leave its bearer with the rights of the peer that relays it.
            let is_ours = self.issuers.iter().any(|(issuer, _)| UnverifiedToken::mentions(token, &issuer.issuer));
            return is_ours.then(|| Err(TokenFailure::Malformed.into()));
        };
        let entry = self.entry_for(unverified.issuer()?, unverified.untrusted_claims());
        Some(entry.and_then(|(position, (issuer, ring))| {
            let current = ring.current();
            self.fetcher.verifications.inc();
            let verified = unverified.verify(&current.keys);
            let verified = verified.and_then(|(claims, kept)| VerifiedToken::read(issuer, &claims, kept, now));
            let verified = Arc::new(verified.map_err(|cause| ring.reject(cause))?);
            let cached =
                CachedToken { token: Arc::clone(&verified), issuer: position, key_generation: current.generation };
            self.cache.insert(token.into(), cached);
            Ok(verified)
        }))
    }

    /// Applies today's settings to the claims of a token that was verified earlier. Its expiry no longer matters.
    pub(crate) fn readmit(&self, claims: &JsonMap) -> Option<VerifiedToken> {
        let (_, (issuer, _)) = self.entry_for(claims.get("iss")?.as_str()?, claims).ok()?;
        let audiences = audiences(claims, &issuer.audience_claim);
        VerifiedToken::of_claims(issuer, claims, claims.clone().into(), audiences, Millis::MAX).ok()
    }

    /// Returns once each issuer's keys were fetched, or could not be.
    pub(crate) async fn keys_tried(&self) {
        for (_, ring) in &self.issuers {
            ring.tried().await;
        }
    }

    pub(crate) fn status(&self) -> Vec<IssuerStatus> {
        let status = |(issuer, ring): &(Issuer, Arc<KeyRing>)| IssuerStatus {
            issuer: issuer.issuer.clone(),
            keys: ring.current().keys.len(),
            error: ring.error(),
        };
        self.issuers.iter().map(status).collect()
    }

    /// The entry whose audience the token has. If an issuer's two both do, a token with an address is a person's.
    ///
    /// This comes before the signature, since an app's own token may be one that only its audience can verify.
    fn entry_for(&self, named: &str, claims: &JsonMap) -> Result<(usize, &(Issuer, Arc<KeyRing>)), Rejection> {
        let entries = || self.issuers.iter().enumerate().filter(|(_, (issuer, _))| issuer.issuer == named);
        let sent = |issuer: &Issuer| audiences(claims, &issuer.audience_claim);
        let fitting = entries().filter(|(_, (issuer, _))| sent(issuer).iter().any(|it| issuer.audiences.contains(it)));
        let rank = |issuer: &Issuer| match issuer.pool {
            None if has_email(issuer, claims) => 0,
            Some(_) => 1,
            None => 2,
        };
        fitting.min_by_key(|(_, (issuer, _))| rank(issuer)).ok_or_else(|| match entries().next() {
            Some(_) => {
                let sent = entries().map(|(_, (issuer, _))| sent(issuer)).find(|sent| !sent.is_empty());
                Rejection::audience(&sent.unwrap_or_default(), entries().flat_map(|(_, (it, _))| &it.audiences))
            }
            None => TokenFailure::Issuer.into(),
        })
    }
}

fn has_same_keys(one: &Issuer, other: &Issuer) -> bool {
    (&one.issuer, &one.keys, &one.bearer_file, one.allow_plain_http)
        == (&other.issuer, &other.keys, &other.bearer_file, other.allow_plain_http)
}
