//! Seals text that a browser holds for us, so that it can be neither read nor changed there.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::system::random_u64;

const MIN_KEY_BYTES: usize = 32;

/// AES-GCM-SIV, because anyone can make us seal, and it survives a repeated nonce.
pub(crate) struct SealingKey(LessSafeKey);

/// The first key seals. All of them open, for rotation.
pub(crate) struct SealingKeys {
    keys: Vec<SealingKey>,
    /// Tells one set of keys from the next, so that nothing opened by a withdrawn key stays cached.
    pub(super) id: u64,
}

impl SealingKey {
    /// Derives the key from a file's content. If that is text, white space around it does not count.
    pub(crate) fn derive(secret: &[u8]) -> Result<Self, String> {
        let secret = if secret.is_ascii() { secret.trim_ascii() } else { secret };
        if secret.len() < MIN_KEY_BYTES {
            return Err(format!("a key needs at least {MIN_KEY_BYTES} bytes; make one with `openssl rand -hex 32`"));
        }
        let extracted = Salt::new(HKDF_SHA256, b"iamgate").extract(secret);
        let key = extracted.expand(&[b"cookies"], &AES_256_GCM_SIV).map_err(|_| "could not derive a key")?;
        Ok(Self(LessSafeKey::new(UnboundKey::from(key))))
    }
}

impl SealingKeys {
    pub(crate) fn new(keys: Vec<SealingKey>) -> Self {
        Self { keys, id: random_u64() }
    }

    /// Gives base64url. `context` says what the text is for and where, and [`Self::open`] must be given the same.
    pub(crate) fn seal(&self, context: &[&str], mut text: Vec<u8>) -> Option<String> {
        let mut nonce = [0; NONCE_LEN];
        getrandom::fill(&mut nonce).ok()?;
        let SealingKey(key) = self.keys.first()?;
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), aad(context), &mut text).ok()?;
        Some(BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &text].concat()))
    }

    pub(crate) fn open(&self, context: &[&str], sealed: &str) -> Option<Vec<u8>> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk::<NONCE_LEN>()?;
        self.keys.iter().find_map(|SealingKey(key)| {
            let nonce = Nonce::assume_unique_for_key(*nonce);
            key.open_in_place(nonce, aad(context), &mut sealed.to_vec()).ok().map(|text| text.to_vec())
        })
    }
}

/// As JSON, so that no two lists give the same bytes.
fn aad(context: &[&str]) -> Aad<String> {
    Aad::from(serde_json::json!(context).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(secrets: &[u8]) -> SealingKeys {
        SealingKeys::new(secrets.iter().map(|byte| SealingKey::derive(&[*byte; 32]).unwrap()).collect())
    }

    #[test]
    fn only_the_same_text_opens_and_only_in_its_context() {
        let sealed = keys(b"a").seal(&["session", "host"], b"text".into()).unwrap();
        assert_eq!(keys(b"ba").open(&["session", "host"], &sealed).unwrap(), b"text");
        assert_eq!(keys(b"b").open(&["session", "host"], &sealed), None);
        assert_eq!(keys(b"a").open(&["sessionhost"], &sealed), None);
        for at in 0..sealed.len() {
            let changed = [&sealed[..at], if &sealed[at..=at] == "A" { "B" } else { "A" }, &sealed[at + 1..]].concat();
            assert_eq!(keys(b"a").open(&["session", "host"], &changed), None);
            assert_eq!(keys(b"a").open(&["session", "host"], &sealed[..at]), None);
        }
    }
}
