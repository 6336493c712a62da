//! Finds the token in a request and verifies it, remembering those that passed.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use serde::Serialize;

use super::jwt::UnverifiedToken;
use super::keyring::KeyRing;
use super::{KeyFetcher, KeyWait, TokenFailure, VerifiedToken};
use crate::policy::{Issuer, KeySource};
use crate::request::{Headers, Millis};

const CACHE_BYTES: u64 = 80 << 20;

/// The issuers of one policy, with their keys.
pub(crate) struct Authenticator {
    issuers: Vec<(Issuer, Arc<KeyRing>)>,
    /// Keyed by the whole token. Only a verified token enters, so forgeries cannot push others out.
    cache: Cache<Box<str>, CachedToken, ByTokenSize, foldhash::quality::RandomState>,
    fetcher: Arc<KeyFetcher>,
}

/// The token that a request carries.
pub(crate) struct PresentedToken {
    pub outcome: Result<Arc<VerifiedToken>, Rejection>,
    pub is_in_proxy_authorization: bool,
}

pub(crate) struct Rejection {
    pub cause: TokenFailure,
    /// A fetch is under way that may bring the token's key.
    pub fetch: Option<KeyWait>,
}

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
struct ByTokenSize;

impl Weighter<Box<str>, CachedToken> for ByTokenSize {
    fn weight(&self, token: &Box<str>, _: &CachedToken) -> u64 {
        // The text, the caller's member names, and the claims once a condition or the log has had them parsed.
        1024 + 5 * token.len() as u64
    }
}

impl Authenticator {
    /// Takes over what still holds from `earlier` ones: all of one with equal settings, else fetched keys.
    pub(crate) fn new(issuers: &[Issuer], fetcher: &Arc<KeyFetcher>, earlier: &[&Arc<Self>]) -> Arc<Self> {
        if let Some(same) = earlier.iter().find(|earlier| earlier.has_settings(issuers)) {
            return Arc::clone(same);
        }
        let ring = |issuer: &Issuer| {
            let mut known = earlier.iter().flat_map(|earlier| &earlier.issuers);
            let kept = known.find(|(known, _)| same_keys(known, issuer));
            kept.map_or_else(|| Arc::new(KeyRing::new(issuer, fetcher)), |(_, ring)| Arc::clone(ring))
        };
        Arc::new(Self {
            issuers: issuers.iter().map(|issuer| (issuer.clone(), ring(issuer))).collect(),
            cache: Cache::with(16_384, CACHE_BYTES, ByTokenSize, Default::default(), DefaultLifecycle::default()),
            fetcher: Arc::clone(fetcher),
        })
    }

    /// The first JWT that names one of the issuers: in `Proxy-Authorization`, `Authorization`, then `cookies`.
    pub(crate) fn find(&self, headers: &Headers<'_>, cookies: &[String], now: Millis) -> Option<PresentedToken> {
        if self.issuers.is_empty() {
            return None;
        }
        let in_header = |name| self.verify(bearer(&headers.get(name)?)?, now);
        if let Some(outcome) = in_header("proxy-authorization") {
            return Some(PresentedToken { outcome, is_in_proxy_authorization: true });
        }
        let outcome = in_header("authorization").or_else(|| {
            let jar = headers.get("cookie")?;
            cookies.iter().flat_map(|name| cookie_values(&jar, name)).find_map(|value| self.verify(value, now))
        })?;
        Some(PresentedToken { outcome, is_in_proxy_authorization: false })
    }

    /// `None` for text that is no JWT of one of the issuers.
    pub(crate) fn verify(&self, token: &str, now: Millis) -> Option<Result<Arc<VerifiedToken>, Rejection>> {
        if let Some(remembered) = self.cache.get(token) {
            let (_, ring) = self.issuers.get(remembered.issuer)?;
            if ring.current().generation == remembered.key_generation && remembered.token.check_time(now).is_ok() {
                return Some(Ok(remembered.token));
            }
            self.cache.remove(token);
        }
        let Some(unverified) = UnverifiedToken::parse(token) else {
            // Passed over, it would leave its bearer with the rights of the peer that relays it.
            let is_ours = self.issuers.iter().any(|(issuer, _)| UnverifiedToken::mentions(token, &issuer.issuer));
            return is_ours.then_some(Err(Rejection { cause: TokenFailure::Malformed, fetch: None }));
        };
        let named = unverified.issuer()?;
        let (index, (issuer, ring)) =
            self.issuers.iter().enumerate().find(|(_, (issuer, _))| issuer.issuer == named)?;
        let current = ring.current();
        self.fetcher.verifications.inc();
        Some(
            match unverified
                .verify(&current.keys)
                .and_then(|(claims, kept)| VerifiedToken::read(issuer, &claims, kept, now))
            {
                Ok(verified) => {
                    let verified = Arc::new(verified);
                    let remembered =
                        CachedToken { token: Arc::clone(&verified), issuer: index, key_generation: current.generation };
                    self.cache.insert(token.into(), remembered);
                    Ok(verified)
                }
                Err(cause @ TokenFailure::UnknownKey) => Err(Rejection { cause, fetch: ring.ask_for_fetch() }),
                Err(cause) => Err(Rejection { cause, fetch: None }),
            },
        )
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

    fn has_settings(&self, issuers: &[Issuer]) -> bool {
        self.issuers.len() == issuers.len()
            && self.issuers.iter().zip(issuers).all(|((own, _), other)| same_keys(own, other) && same_rules(own, other))
    }
}

fn same_keys(one: &Issuer, other: &Issuer) -> bool {
    one.issuer == other.issuer
        && match (&one.keys, &other.keys) {
            (KeySource::File { document: one, .. }, KeySource::File { document: other, .. }) => one == other,
            (KeySource::Uri(one), KeySource::Uri(other)) => one == other,
            (KeySource::Discovery, KeySource::Discovery) => true,
            _ => false,
        }
}

fn same_rules(one: &Issuer, other: &Issuer) -> bool {
    // Without `..`, so that a new setting cannot be forgotten here.
    let Issuer {
        issuer: _,
        span: _,
        keys: _,
        audiences,
        email_domains,
        email_claim,
        email_verified_claim,
        groups_claim,
        group_prefix,
        required_claims,
        trust_email,
        pool,
        attributes,
    } = one;
    (audiences, email_domains, email_claim, email_verified_claim, trust_email)
        == (&other.audiences, &other.email_domains, &other.email_claim, &other.email_verified_claim, &other.trust_email)
        && (groups_claim, group_prefix, required_claims, pool, attributes)
            == (&other.groups_claim, &other.group_prefix, &other.required_claims, &other.pool, &other.attributes)
}

fn bearer(value: &str) -> Option<&str> {
    let (scheme, token) = value.trim_ascii().split_at_checked("bearer".len())?;
    (scheme.eq_ignore_ascii_case("bearer") && token.starts_with([' ', '\t'])).then(|| token.trim_ascii_start())
}

/// Envoy joins two HTTP/1.1 `Cookie` headers with a comma, which no JWT contains.
fn cookie_values<'a>(jar: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = jar.split(';').flat_map(|part| part.split(','));
    pairs.filter_map(move |pair| Some(pair.trim_ascii().strip_prefix(name)?.strip_prefix('=')?.trim_matches('"')))
}
