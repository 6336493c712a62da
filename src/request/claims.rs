//! A token's claims, parsed when they are first read.

use std::ops::Deref;
use std::sync::OnceLock;

use super::JsonMap;

/// A token's claims, parsed lazily: parsed, they take several times the room, and most policies read none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Claims {
    text: Box<[u8]>,
    parsed: OnceLock<JsonMap>,
}

impl Claims {
    /// Wraps text that is known to be a JSON object.
    pub(crate) fn unparsed(text: Box<[u8]>) -> Self {
        Self { text, parsed: OnceLock::new() }
    }
}

impl From<JsonMap> for Claims {
    fn from(claims: JsonMap) -> Self {
        Self { text: Box::default(), parsed: claims.into() }
    }
}

impl Deref for Claims {
    type Target = JsonMap;

    fn deref(&self) -> &JsonMap {
        self.parsed.get_or_init(|| serde_json::from_slice(&self.text).unwrap_or_default())
    }
}
