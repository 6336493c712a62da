use std::sync::Arc;

use serde_json::json;

use super::verify;
use crate::identity::TokenFailure::*;
use crate::identity::testing::{NOW, Provider, authenticator, claims, identity};
use crate::identity::{Authenticator, KeyFetcher};
use crate::policy::Issuer;

#[test]
fn conditions_see_every_claim_of_a_remembered_token() {
    let (provider, extra) = (Provider::new(), json!({"nested": {"list": [1, 2.5, null, "é"]}}));
    let token = verify(&authenticator(&[provider.issuer()]), &provider.token(extra.clone())).unwrap();
    assert_eq!(token.caller.claims(), claims(extra).as_object());
}

#[test]
fn one_issuers_key_does_not_sign_for_another() {
    let (first, second) = (Provider::new(), Provider::new());
    let authenticator = authenticator(&[first.issuer(), Issuer { issuer: "second".into(), ..second.issuer() }]);
    assert!(verify(&authenticator, &second.token(json!({"iss": "second"}))).is_ok());
    assert_eq!(verify(&authenticator, &second.token(json!({}))).err(), Some(UnknownKey));
}

#[test]
fn a_token_is_remembered_until_it_expires_and_a_forgery_never() {
    let (provider, fetcher) = (Provider::new(), Arc::new(KeyFetcher::default()));
    let authenticator = Authenticator::new(&identity(&[provider.issuer()]), &fetcher, &[]);
    let (token, other) = (provider.token(json!({})), provider.token(json!({"email": "root@example.com"})));
    let forged = [other.rsplit_once('.').unwrap().0, token.rsplit_once('.').unwrap().1].join(".");
    for _ in 0..3 {
        assert!(verify(&authenticator, &token).is_ok());
        assert_eq!(verify(&authenticator, &forged).err(), Some(Signature));
    }
    assert_eq!(fetcher.verifications.get(), 1 + 3);
    assert!(authenticator.verify(&token, NOW + 629_999).unwrap().is_ok());
    assert_eq!(authenticator.verify(&token, NOW + 630_000).unwrap().err().map(|it| it.cause), Some(Expired));
}

#[test]
fn remembered_tokens_outlive_only_a_reload_that_keeps_keys_and_settings() {
    let (provider, fetcher) = (Provider::new(), Arc::default());
    let (first, token) = (authenticator(&[provider.issuer()]), provider.token(json!({})));
    let remembered = verify(&first, &token).unwrap();
    let after = |issuer: Issuer| verify(&Authenticator::new(&identity(&[issuer]), &fetcher, &[&first]), &token);
    assert!(Arc::ptr_eq(&after(provider.issuer()).unwrap(), &remembered));
    assert_eq!(after(Issuer { email_domains: vec!["other.test".into()], ..provider.issuer() }).err(), Some(Email));
    assert_eq!(after(Provider::new().issuer()).err(), Some(UnknownKey));
}
