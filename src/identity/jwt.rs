//! A JWT in compact form: its parts, and its signature.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use super::TokenFailure;
use super::jwks::KeySet;
use crate::request::{Claims, JsonMap, refuse_repeated_keys};

/// Above the 60 KiB that Envoy allows for all headers by default.
const MAX_TOKEN_BYTES: usize = 128 * 1024;

/// A parsed JWT. Its claims are untrusted until [`Self::verify`] succeeds.
pub(super) struct UnverifiedToken<'a> {
    header: &'a str,
    signed: &'a str,
    signature: &'a str,
    payload: Vec<u8>,
    claims: JsonMap,
}

impl<'a> UnverifiedToken<'a> {
    /// `None` for text that is no JWT, such as an application's own bearer, or two bearers joined by a comma.
    pub(super) fn parse(token: &'a str) -> Option<Self> {
        if token.len() > MAX_TOKEN_BYTES || token.contains([',', ' ', '\t']) {
            return None;
        }
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, payload) = signed.split_once('.')?;
        let payload = BASE64_URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?;
        let claims = serde_json::from_slice(&payload).ok()?;
        Some(Self { header, signed, signature, payload, claims })
    }

    /// Whether text that [`Self::parse`] could not read still has the three parts of a JWT, and this issuer in them.
    pub(super) fn mentions(token: &str, issuer: &str) -> bool {
        let [_, payload, _] = token.splitn(4, '.').collect::<Vec<_>>()[..] else { return false };
        let payload = BASE64_URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).unwrap_or_default();
        String::from_utf8_lossy(&payload).replace("\\/", "/").contains(&format!("\"{issuer}\""))
    }

    pub(super) fn issuer(&self) -> Option<&str> {
        self.claims.get("iss")?.as_str()
    }

    /// The claims, which may only pick the settings to verify them with.
    pub(super) fn untrusted_claims(&self) -> &JsonMap {
        &self.claims
    }

    /// Only `keys` count: a key or a key URL in the token's own header is never looked at.
    ///
    /// Returns the claims twice: parsed to be checked now, and compact to be kept.
    pub(super) fn verify(self, keys: &KeySet) -> Result<(JsonMap, Claims), TokenFailure> {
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
            refuse_repeated_keys(part).map_err(|_| TokenFailure::Malformed)?;
        }
        Ok((self.claims, Claims::unparsed(self.payload.into())))
    }
}

/// A JWT's claims without any check, for a client that has it straight from its issuer.
pub(crate) fn untrusted_claims(token: &str) -> Option<JsonMap> {
    UnverifiedToken::parse(token).map(|token| token.claims)
}
