//! A JWT in compact form: its parts, and its signature.

use std::collections::HashSet;
use std::fmt;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Deserialize;
use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::TokenFailure;
use super::jwks::KeySet;
use crate::request::JsonMap;

/// Above the 60 KiB that Envoy allows for all headers by default.
const LONGEST_TOKEN: usize = 128 * 1024;

/// Says what it likes until [`Self::verify`] has passed.
pub(super) struct Unverified<'a> {
    header: &'a str,
    signed: &'a str,
    signature: &'a str,
    payload: Vec<u8>,
    claims: JsonMap,
}

impl<'a> Unverified<'a> {
    /// `None` for text that is no JWT, such as an application's own bearer, or two bearers joined by a comma.
    pub(super) fn parse(token: &'a str) -> Option<Self> {
        if token.len() > LONGEST_TOKEN || token.contains([',', ' ', '\t']) {
            return None;
        }
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, payload) = signed.split_once('.')?;
        let payload = BASE64_URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?;
        let claims = serde_json::from_slice(&payload).ok()?;
        Some(Self { header, signed, signature, payload, claims })
    }

    pub(super) fn issuer(&self) -> Option<&str> {
        self.claims.get("iss")?.as_str()
    }

    /// Only `keys` count: a key or a key URL in the token's own header is never looked at.
    pub(super) fn verify(self, keys: &KeySet) -> Result<JsonMap, TokenFailure> {
        let decode = |part| BASE64_URL_SAFE_NO_PAD.decode(part).map_err(|_| TokenFailure::Malformed);
        let header_text = decode(self.header)?;
        let header: JsonMap = serde_json::from_slice(&header_text).map_err(|_| TokenFailure::Malformed)?;
        let algorithm = header.get("alg").and_then(Value::as_str).ok_or(TokenFailure::Malformed)?;
        let key_id = header.get("kid").map(|id| id.as_str().ok_or(TokenFailure::Malformed)).transpose()?;
        // `crit` lists extensions that a verifier must understand, and we implement none.
        if header.contains_key("crit") {
            return Err(TokenFailure::Malformed);
        }
        keys.verify(algorithm, key_id, self.signed.as_bytes(), &decode(self.signature)?)?;
        for part in [&header_text, &self.payload] {
            serde_json::from_slice::<UniqueKeys>(part).map_err(|_| TokenFailure::Malformed)?;
        }
        Ok(self.claims)
    }
}

/// JSON in which no object repeats a key. Parsers disagree on which of two values counts.
struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E: Error>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::new();
        while let Some((key, Self)) = entries.next_entry::<String, Self>()? {
            if !seen.insert(key) {
                return Err(A::Error::custom("a key is repeated"));
            }
        }
        Ok(self)
    }
}
