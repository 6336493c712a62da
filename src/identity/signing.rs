//! A P-256 key that signs JWTs.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};

pub(crate) struct SigningKey {
    pair: EcdsaKeyPair,
    id: String,
}

impl SigningKey {
    pub(crate) fn generate() -> Result<Self, String> {
        EcdsaKeyPair::generate(&ES256).map(Self::new).map_err(|_| "could not generate a key".to_owned())
    }

    /// Reads `PRIVATE KEY` (PKCS #8) or `EC PRIVATE KEY` (SEC 1).
    pub(crate) fn from_pem(pem: &[u8]) -> Result<Self, String> {
        const HINT: &str = "make one with `openssl ecparam -name prime256v1 -genkey -noout`";
        let der = PrivateKeyDer::from_pem_slice(pem).map_err(|_| format!("no unencrypted PEM private key; {HINT}"))?;
        let pair = EcdsaKeyPair::from_private_key_der(&ES256, der.secret_der());
        pair.map(Self::new).map_err(|_| format!("the private key is not a P-256 key; {HINT}"))
    }

    /// Writes PKCS #8.
    pub(crate) fn to_pem(&self) -> Result<String, String> {
        let der = self.pair.to_pkcs8v1().map_err(|_| "could not encode the key")?;
        Ok(pem("PRIVATE KEY", der.as_ref()))
    }

    /// The public half, as SubjectPublicKeyInfo.
    pub(super) fn public_pem(&self) -> Option<String> {
        Some(pem("PUBLIC KEY", self.pair.public_key().as_der().ok()?.as_ref()))
    }

    /// The key's RFC 7638 thumbprint, so every replica gives a key the same `kid`.
    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    /// The public half.
    pub(crate) fn jwk(&self) -> Value {
        let [x, y] = coordinates(&self.pair);
        json!({"kty": "EC", "crv": "P-256", "x": x, "y": y, "kid": self.id, "alg": "ES256", "use": "sig"})
    }

    pub(crate) fn sign(&self, claims: &Value) -> Result<String, String> {
        let header = json!({"alg": "ES256", "kid": self.id(), "typ": "JWT"});
        self.sign_text(&header.to_string(), &claims.to_string())
    }

    pub(super) fn sign_text(&self, header: &str, claims: &str) -> Result<String, String> {
        let signed = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".");
        let signature = self.pair.sign(&SystemRandom::new(), signed.as_bytes()).map_err(|_| "could not sign")?;
        Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
    }

    fn new(pair: EcdsaKeyPair) -> Self {
        let [x, y] = coordinates(&pair);
        let members = format!(r#"{{"crv":"P-256","kty":"EC","x":"{x}","y":"{y}"}}"#);
        Self { id: BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, members.as_bytes())), pair }
    }
}

fn pem(label: &str, der: &[u8]) -> String {
    let lines: String = der.chunks(48).map(|chunk| BASE64_STANDARD.encode(chunk) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}

fn coordinates(pair: &EcdsaKeyPair) -> [String; 2] {
    let point = pair.public_key().as_ref();
    [1..33, 33..65].map(|range| BASE64_URL_SAFE_NO_PAD.encode(point.get(range).unwrap_or_default()))
}
