use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair};
use aws_lc_rs::{hmac, rsa};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};

use super::verify;
use crate::identity::TokenFailure::{self, *};
use crate::identity::jwks::KeySet;
use crate::identity::signing::SigningKey;
use crate::identity::testing::{Provider, authenticator, claims};

const MESSAGE: &[u8] = b"header.payload";

fn check(jwk: &Value, algorithm: &str, signature: &[u8]) -> Result<(), TokenFailure> {
    let mut jwk = jwk.clone();
    jwk["kid"] = json!("one");
    KeySet::read(&json!({"keys": [jwk]})).unwrap().verify(algorithm, Some("one"), MESSAGE, signature)
}

#[test]
fn an_rsa_key_serves_its_own_algorithms_and_is_never_a_secret() {
    let pair = RsaKeyPair::generate(rsa::KeySize::Rsa2048).unwrap();
    let modulus = pair.public_key().modulus().big_endian_without_leading_zero().to_vec();
    let mut jwk = json!({"kty": "RSA", "n": BASE64.encode([&[0], &modulus[..]].concat()), "e": "AQAB"});
    let sign = |padding: &'static dyn RsaEncoding| {
        let mut signature = vec![0; 256];
        pair.sign(padding, &SystemRandom::new(), MESSAGE, &mut signature).unwrap();
        signature
    };
    for (name, signature) in [
        ("RS256", sign(&signature::RSA_PKCS1_SHA256)),
        ("RS384", sign(&signature::RSA_PKCS1_SHA384)),
        ("RS512", sign(&signature::RSA_PKCS1_SHA512)),
        ("PS256", sign(&signature::RSA_PSS_SHA256)),
        ("PS384", sign(&signature::RSA_PSS_SHA384)),
        ("PS512", sign(&signature::RSA_PSS_SHA512)),
    ] {
        assert_eq!(check(&jwk, name, &signature), Ok(()), "{name}");
        assert_eq!(check(&jwk, name, &signature[1..]), Err(Signature), "{name}");
    }
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &modulus), MESSAGE);
    for name in ["HS256", "none", "ES256", "rs256"] {
        assert_eq!(check(&jwk, name, tag.as_ref()), Err(Algorithm), "{name}");
    }
    jwk["alg"] = json!("RS256");
    assert_eq!(check(&jwk, "PS256", &sign(&signature::RSA_PSS_SHA256)), Err(Algorithm));
}

#[test]
fn every_curve_verifies() {
    for (name, curve, algorithm) in [
        ("ES256", "P-256", &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
        ("ES384", "P-384", &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
        ("ES512", "P-521", &signature::ECDSA_P521_SHA512_FIXED_SIGNING),
    ] {
        let pair = EcdsaKeyPair::generate(algorithm).unwrap();
        let point = &pair.public_key().as_ref()[1..];
        let (x, y) = point.split_at(point.len() / 2);
        let jwk = json!({"kty": "EC", "crv": curve, "x": BASE64.encode(x), "y": BASE64.encode(y)});
        let signature = pair.sign(&SystemRandom::new(), MESSAGE).unwrap();
        assert_eq!(check(&jwk, name, signature.as_ref()), Ok(()), "{name}");
        assert_eq!(check(&jwk, name, &vec![0; point.len()]), Err(Signature), "{name}");
    }
    let pair = Ed25519KeyPair::generate().unwrap();
    let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key())});
    assert_eq!(check(&jwk, "EdDSA", pair.sign(MESSAGE).as_ref()), Ok(()));
    assert_eq!(check(&jwk, "EdDSA", pair.sign(b"other").as_ref()), Err(Signature));
}

#[test]
fn a_key_that_is_unfit_is_left_out_with_the_reason() {
    let with = |name: &str, value: Value| {
        let mut jwk = Provider::new().0.jwk();
        jwk[name] = value;
        jwk
    };
    for (jwk, reason) in [
        (with("use", json!("enc")), "not meant for signatures"),
        (with("key_ops", json!(["encrypt"])), "not meant for signatures"),
        (with("alg", json!("ECDH-ES")), "no signature algorithm"),
        (with("y", json!("AQ")), "not a point"),
        (with("kid", json!(1)), "not a string"),
        (json!({"kty": "oct", "k": "c2VjcmV0"}), "shared secret"),
        (json!({"kty": "RSA", "n": BASE64.encode([0xff; 128]), "e": "AQAB"}), "1024 bits"),
        (json!({"kty": "RSA", "n": "", "e": ""}), "0 bits"),
    ] {
        let keys = KeySet::read(&json!({"keys": [jwk]})).unwrap();
        assert!(keys.len() == 0 && keys.remarks()[0].contains(reason), "{jwk}: {:?}", keys.remarks());
    }
}

#[test]
fn a_header_or_payload_that_reads_two_ways_is_refused() {
    let provider = Provider::new();
    let authenticator = authenticator(&[provider.issuer()]);
    let payload = claims(json!({})).to_string();
    let repeating = |claim: &str| payload.replacen('{', &format!("{{{claim},"), 1);
    for (header, payload, failure) in [
        (r#"{"alg":"ES256"}"#, payload.clone(), None),
        (r#"{"alg":"ES256","crit":["b64"]}"#, payload.clone(), Some(Malformed)),
        (r#"{"alg":"ES256","kid":1}"#, payload.clone(), Some(Malformed)),
        (r#"{"alg":"none","alg":"ES256"}"#, payload.clone(), Some(Malformed)),
        (r#"{"alg":"ES256","kid":"other"}"#, payload.clone(), Some(UnknownKey)),
        (r#"{"alg":"ES256"}"#, repeating(r#""\u0065mail":"root@example.com""#), Some(Malformed)),
        (r#"{"alg":"ES256"}"#, repeating(r#""x":[{"a":1,"a":2}]"#), Some(Malformed)),
    ] {
        let token = provider.0.sign_text(header, &payload).unwrap();
        assert_eq!(verify(&authenticator, &token).err(), failure, "{header} {payload}");
    }
}

#[test]
fn a_signing_key_survives_pem() {
    let key = SigningKey::generate().unwrap();
    assert_eq!(SigningKey::from_pem(key.to_pem().unwrap().as_bytes()).unwrap().jwk(), key.jwk());
    assert!(SigningKey::from_pem(b"not a key").is_err());
}
