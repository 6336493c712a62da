//! RS256 tokens from a key that lives as long as this process.

use std::io::{self, Write};
use std::path::Path;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::json;

pub(crate) fn run(key_set: &Path) -> crate::Result<()> {
    let key = KeyPair::generate(KeySize::Rsa2048)?;
    let modulus = BASE64.encode(key.public_key().modulus().big_endian_without_leading_zero());
    let exponent = BASE64.encode(key.public_key().exponent().big_endian_without_leading_zero());
    let public = json!({"kty": "RSA", "kid": "bench", "alg": "RS256", "n": modulus, "e": exponent});
    std::fs::write(key_set, json!({"keys": [public]}).to_string())?;

    let header = BASE64.encode(r#"{"alg":"RS256","kid":"bench","typ":"JWT"}"#);
    let mut signature = vec![0; key.public_modulus_len()];
    let mut out = io::stdout().lock();
    for claims in io::stdin().lines() {
        let signed = format!("{header}.{}", BASE64.encode(claims?));
        key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)?;
        writeln!(out, "{signed}.{}", BASE64.encode(&signature))?;
    }
    Ok(())
}
