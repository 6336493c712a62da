//! A JSON Web Key Set, reduced to the keys that can verify a signature.

use aws_lc_rs::signature::{self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use super::TokenFailure;
use crate::request::JsonMap;

static RSA: [(&str, &RsaParameters); 6] = [
    ("RS256", &signature::RSA_PKCS1_2048_8192_SHA256),
    ("RS384", &signature::RSA_PKCS1_2048_8192_SHA384),
    ("RS512", &signature::RSA_PKCS1_2048_8192_SHA512),
    ("PS256", &signature::RSA_PSS_2048_8192_SHA256),
    ("PS384", &signature::RSA_PSS_2048_8192_SHA384),
    ("PS512", &signature::RSA_PSS_2048_8192_SHA512),
];
const CURVE_ALGORITHMS: [&str; 5] = ["ES256", "ES384", "ES512", "EdDSA", "Ed25519"];

#[derive(Default)]
pub(super) struct KeySet {
    keys: Vec<Key>,
    remarks: Vec<String>,
}

struct Key {
    id: Option<String>,
    /// The key decides which algorithms it serves. A token only picks among them.
    verifiers: Vec<(&'static str, ParsedPublicKey)>,
}

impl KeySet {
    /// A key that cannot be used is left out, with a remark: providers publish encryption keys too.
    pub(super) fn read(document: &Value) -> Result<Self, String> {
        let listed = document.get("keys").and_then(Value::as_array).ok_or("the key set has no list named \"keys\"")?;
        let mut set = Self::default();
        for (index, jwk) in listed.iter().enumerate() {
            let name = jwk.get("kid").map_or_else(|| (index + 1).to_string(), Value::to_string);
            match jwk.as_object().ok_or_else(|| "it is not an object".to_owned()).and_then(Key::read) {
                Ok(key) => set.keys.push(key),
                Err(why) => set.remarks.push(format!("key {name} is not used, since {why}")),
            }
            if jwk.get("d").is_some_and(|private| !private.is_null()) {
                set.remarks.push(format!("key {name} includes its private half"));
            }
        }
        Ok(set)
    }

    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn remarks(&self) -> &[String] {
        &self.remarks
    }

    pub(super) fn verify(
        &self,
        algorithm: &str,
        key_id: Option<&str>,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), TokenFailure> {
        if !(RSA.iter().any(|(name, _)| *name == algorithm) || CURVE_ALGORITHMS.contains(&algorithm)) {
            return Err(TokenFailure::Algorithm);
        }
        let mut failure = TokenFailure::UnknownKey;
        for key in self.keys.iter().filter(|key| key.id.as_deref().zip(key_id).is_none_or(|(own, named)| own == named))
        {
            let is_named = key.id.is_some() && key_id.is_some();
            match key.verifiers.iter().find(|(name, _)| *name == algorithm) {
                Some((_, verifier)) if verifier.verify_sig(message, signature).is_ok() => return Ok(()),
                Some(_) if is_named => failure = TokenFailure::Signature,
                None if is_named => failure = TokenFailure::Algorithm,
                // Without ids, a forgery cannot be told from a token under a new key.
                _ => {}
            }
        }
        Err(failure)
    }
}

impl Key {
    fn read(jwk: &JsonMap) -> Result<Self, String> {
        let may_verify =
            |operations: &Value| operations.as_array().is_some_and(|list| list.iter().any(|op| op == "verify"));
        if text(jwk, "use")?.is_some_and(|purpose| !matches!(purpose, "sig" | "jwt-svid"))
            || !member(jwk, "key_ops").is_none_or(may_verify)
        {
            return Err("it is not meant for signatures".to_owned());
        }
        let mut verifiers = match (text(jwk, "kty")?, text(jwk, "crv")?) {
            (Some("RSA"), _) => rsa(jwk)?,
            (Some("EC"), Some("P-256")) => ecdsa(jwk, "ES256", &signature::ECDSA_P256_SHA256_FIXED, 32)?,
            (Some("EC"), Some("P-384")) => ecdsa(jwk, "ES384", &signature::ECDSA_P384_SHA384_FIXED, 48)?,
            (Some("EC"), Some("P-521")) => ecdsa(jwk, "ES512", &signature::ECDSA_P521_SHA512_FIXED, 66)?,
            (Some("OKP"), Some("Ed25519")) => {
                let point = octets(jwk, "x")?;
                vec![("EdDSA", parse(&signature::ED25519, &point)?), ("Ed25519", parse(&signature::ED25519, &point)?)]
            }
            (Some("oct"), _) => return Err("it is a shared secret".to_owned()),
            _ => return Err("its type or curve is not supported".to_owned()),
        };
        if let Some(declared) = text(jwk, "alg")? {
            verifiers.retain(|(name, _)| *name == declared);
            if verifiers.is_empty() {
                return Err(format!("{declared:?} is no signature algorithm for its type"));
            }
        }
        Ok(Self { id: text(jwk, "kid")?.map(str::to_owned), verifiers })
    }
}

fn rsa(jwk: &JsonMap) -> Result<Vec<(&'static str, ParsedPublicKey)>, String> {
    let number = |name| Ok::<Vec<u8>, String>(octets(jwk, name)?.into_iter().skip_while(|byte| *byte == 0).collect());
    let components = RsaPublicKeyComponents { n: number("n")?, e: number("e")? };
    let bits = components.n.len() * 8 - components.n.first().map_or(0, |byte| byte.leading_zeros() as usize);
    if !(2048..=8192).contains(&bits) {
        return Err(format!("it has {bits} bits, and RSA keys need 2048 to 8192"));
    }
    let verifiers =
        RSA.iter().map(|(name, parameters)| Some((*name, components.to_parsed_public_key(parameters).ok()?)));
    verifiers.collect::<Option<_>>().ok_or_else(|| "it is not a valid RSA key".to_owned())
}

fn ecdsa(
    jwk: &JsonMap,
    name: &'static str,
    algorithm: &'static dyn VerificationAlgorithm,
    width: usize,
) -> Result<Vec<(&'static str, ParsedPublicKey)>, String> {
    const UNCOMPRESSED: u8 = 4;
    let mut point = vec![UNCOMPRESSED];
    for coordinate in [octets(jwk, "x")?, octets(jwk, "y")?] {
        // Some libraries drop leading zeros.
        point.extend(std::iter::repeat_n(0, width.saturating_sub(coordinate.len())).chain(coordinate));
    }
    Ok(vec![(name, parse(algorithm, &point)?)])
}

fn parse(algorithm: &'static dyn VerificationAlgorithm, point: &[u8]) -> Result<ParsedPublicKey, String> {
    ParsedPublicKey::new(algorithm, point).map_err(|_| "it is not a point on its curve".to_owned())
}

/// Some providers write every member that a key could have, and null for those that it lacks.
fn member<'a>(jwk: &'a JsonMap, name: &str) -> Option<&'a Value> {
    jwk.get(name).filter(|value| !value.is_null())
}

fn text<'a>(jwk: &'a JsonMap, name: &str) -> Result<Option<&'a str>, String> {
    member(jwk, name).map(|value| value.as_str().ok_or_else(|| format!("its {name:?} is not a string"))).transpose()
}

fn octets(jwk: &JsonMap, name: &str) -> Result<Vec<u8>, String> {
    let encoded = text(jwk, name)?.ok_or_else(|| format!("it has no {name:?}"))?;
    BASE64_URL_SAFE_NO_PAD.decode(encoded.trim_end_matches('=')).map_err(|_| format!("its {name:?} is not base64url"))
}
