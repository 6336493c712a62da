//! What can be told at load about each issuer's keys.

use serde_json::Value;

use super::fetch::{PlainHttp, discovery_url, secure_uri};
use super::jwks::KeySet;
use crate::policy::{Diagnostics, Identity, KeySource, Span};

pub(crate) fn validate(identity: &Identity, diagnostics: &mut Diagnostics) {
    for issuer in &identity.issuers {
        let (url, hint) = match &issuer.keys {
            KeySource::File { document, span } => {
                validate_file(&issuer.issuer, document, *span, diagnostics);
                continue;
            }
            KeySource::Uri(uri) => (
                uri.clone(),
                "plain http is for loopback, or inside a mesh with allowPlainHttp; or save the keys as a jwksFile",
            ),
            KeySource::Discovery => (
                discovery_url(&issuer.issuer),
                "discovery needs an https issuer, or http on loopback; or give jwksUri or jwksFile",
            ),
        };
        if let Err(problem) = secure_uri(&url, PlainHttp::of(issuer)) {
            diagnostics.error(issuer.span, problem).hint(hint);
        }
    }
}

fn validate_file(issuer: &str, document: &Value, span: Span, diagnostics: &mut Diagnostics) {
    let keys = match KeySet::read(document) {
        Ok(keys) => keys,
        Err(problem) => {
            return diagnostics.error(span, problem).hint(r#"a key set looks like {"keys": [{"kty": "RSA", …}]}"#);
        }
    };
    match (keys.len(), keys.remarks()) {
        // No error: that would leave the keys serving that the author has just withdrawn.
        (0, []) => diagnostics
            .warning("unusable-key", span, format!("the key set is empty, so no token of {issuer} is accepted"))
            .hint("add a key, or remove the issuer"),
        (0, remarks) => diagnostics
            .error(span, format!("the key set has no key that can verify a token: {}", remarks.join("; ")))
            .hint("use the public half of an RSA (2048 bits or more), P-256, P-384, P-521 or Ed25519 key"),
        (_, remarks) => {
            for remark in remarks {
                diagnostics.warning("unusable-key", span, remark.clone()).hint("keep only public signing keys here");
            }
        }
    }
}
