//! An issuer for tests.

use std::sync::Arc;

use serde_json::{Value, json};

use super::Authenticator;
use super::signing::SigningKey;
use crate::policy::{Identity, Issuer, KeySource, Span};
use crate::request::Millis;

pub(crate) const ISSUER: &str = "https://login.example.com";
pub(crate) const SECOND: i64 = 1_900_000_000;
pub(crate) const NOW: Millis = SECOND * 1000;

pub(crate) struct Provider(pub SigningKey);

impl Provider {
    pub(crate) fn new() -> Self {
        Self(SigningKey::generate().unwrap())
    }

    pub(crate) fn key_set(&self) -> Value {
        json!({"keys": [self.0.jwk()]})
    }

    pub(crate) fn issuer(&self) -> Issuer {
        Issuer {
            issuer: ISSUER.to_owned(),
            span: Span::default(),
            audiences: vec!["app".to_owned()],
            keys: KeySource::File { document: self.key_set().into(), span: Span::default() },
            bearer_file: None,
            allow_plain_http: false,
            audience_claim: "aud".to_owned(),
            subject_claim: "sub".to_owned(),
            groups_format: None,
            require_groups: false,
            ignore_email_verified: false,
            email_domains: Vec::new(),
            email_claim: "email".to_owned(),
            email_verified_claim: "email_verified".to_owned(),
            groups_claim: "groups".to_owned(),
            group_prefix: String::new(),
            required_claims: Vec::new(),
            trust_email: false,
            pool: None,
            attributes: Vec::new(),
        }
    }

    pub(crate) fn token(&self, changes: Value) -> String {
        self.0.sign(&claims(changes)).unwrap()
    }
}

/// Ana's claims, with `changes`. The value `"absent"` removes a claim.
pub(crate) fn claims(changes: Value) -> Value {
    let mut claims = json!({
        "iss": ISSUER, "aud": "app", "sub": "17", "exp": SECOND + 600, "email": "ana@example.com", "email_verified": true,
    });
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| value != "absent");
    claims
}

pub(crate) fn authenticator(issuers: &[Issuer]) -> Arc<Authenticator> {
    Authenticator::new(&identity(issuers), &Arc::default(), &[])
}

pub(crate) fn identity(issuers: &[Issuer]) -> Identity {
    Identity { issuers: issuers.to_vec(), ..Identity::default() }
}
