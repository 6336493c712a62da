//! `x-goog-iap-jwt-assertion`: a signed statement of who was let through, with IAP's claims.

use std::borrow::Cow;
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use serde_json::{Value, json};

use super::VerifiedToken;
use super::signing::SigningKey;
use crate::request::{Caller, JsonMap, Millis, Principal};

const LIFE_SECONDS: i64 = 600;
/// Leaves an application at least half of the life.
const REUSE_SECONDS: i64 = 300;
const CACHE_BYTES: u64 = 32 << 20;

pub(crate) struct Asserter {
    issuer: String,
    /// The first signs. The others are only published, for rotation.
    keys: Vec<SigningKey>,
    cache: Cache<Vec<u8>, Signed, BySize, foldhash::quality::RandomState>,
}

#[derive(Clone)]
struct Signed {
    jwt: Arc<str>,
    issued_at: i64,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Vec<u8>, Signed> for BySize {
    fn weight(&self, key: &Vec<u8>, signed: &Signed) -> u64 {
        (128 + key.capacity() + signed.jwt.len()) as u64
    }
}

impl Asserter {
    pub(crate) fn new(issuer: String, keys: Vec<SigningKey>) -> Self {
        let cache = Cache::with(16_384, CACHE_BYTES, BySize, Default::default(), DefaultLifecycle::default());
        Self { issuer, keys, cache }
    }

    pub(crate) fn key_set(&self) -> Value {
        json!({"keys": self.keys.iter().map(SigningKey::jwk).collect::<Vec<_>>()})
    }

    /// The keys as Google's IAP libraries read them: PEM by key id.
    pub(crate) fn pem_map(&self) -> Value {
        self.keys.iter().map(|key| (key.id(), key.public_pem())).collect()
    }

    /// `token` is the one that `caller` came from, if any.
    pub(crate) fn assert(
        &self,
        caller: &Caller,
        token: Option<&VerifiedToken>,
        audience: &str,
        levels: &[String],
        groups: &[Cow<'_, str>],
        now: Millis,
    ) -> Option<Arc<str>> {
        let now = now.div_euclid(1000);
        let user_id = token.map(|token| token.user_id.as_str());
        let email = caller.principal().email().filter(|_| token.is_some_and(|token| token.has_hosted_domain));
        let hosted_domain = email.and_then(|email| email.rsplit('@').next());
        // Everything that goes into the claims, parted by a byte that no text contains.
        let mut key = Vec::with_capacity(192);
        let identity = [caller.name(), user_id, hosted_domain, Some(audience)].map(Option::unwrap_or_default);
        for part in identity
            .into_iter()
            .chain(levels.iter().map(String::as_str))
            .chain([""])
            .chain(groups.iter().map(|it| &**it))
        {
            key.extend_from_slice(part.as_bytes());
            key.push(0xff);
        }
        if let Some(signed) =
            self.cache.get(&key).filter(|signed| (0..REUSE_SECONDS).contains(&(now - signed.issued_at)))
        {
            return Some(signed.jwt);
        }

        let mut claims = JsonMap::new();
        let mut claim = |name: &str, value: Value| drop(claims.insert(name.to_owned(), value));
        claim("iss", json!(self.issuer));
        claim("aud", json!(audience));
        claim("azp", json!(audience));
        claim("iat", json!(now));
        claim("exp", json!(now + LIFE_SECONDS));
        match caller.principal() {
            Principal::Anonymous => {}
            Principal::User(email) | Principal::ServiceAccount(email) => {
                claim("sub", json!(user_id));
                claim("email", json!(email));
                claim("identity_source", json!("GOOGLE"));
            }
            Principal::Federated { pool, .. } => {
                let pool = pool.trim_start_matches("iam.googleapis.com/");
                claim("sub", json!(user_id));
                claim("identity_source", json!("WORKFORCE_IDENTITY"));
                claim("workforce_identity", json!({"iam_principal": caller.name(), "workforce_pool_name": pool}));
            }
            Principal::Peer { trust_domain, path } => claim("sub", json!(format!("spiffe://{trust_domain}/{path}"))),
        }
        if let Some(domain) = hosted_domain {
            claim("hd", json!(domain));
        }
        if !groups.is_empty() {
            claim("groups", json!(groups));
        }
        if !levels.is_empty() {
            claim("google", json!({"access_levels": levels}));
        }
        let jwt: Arc<str> = self.keys.first()?.sign(&Value::Object(claims)).ok()?.into();
        self.cache.insert(key, Signed { jwt: Arc::clone(&jwt), issued_at: now });
        Some(jwt)
    }
}
