use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use super::verify;
use crate::identity::Asserter;
use crate::identity::jwks::KeySet;
use crate::identity::jwt::UnverifiedToken;
use crate::identity::signing::SigningKey;
use crate::identity::testing::{NOW, Provider, SECOND, authenticator};
use crate::request::Caller;

fn asserter() -> Asserter {
    Asserter::new("gate".into(), vec![SigningKey::generate().unwrap(), SigningKey::generate().unwrap()])
}

fn verified(asserter: &Asserter, jwt: &str) -> Value {
    UnverifiedToken::parse(jwt).unwrap().verify(&KeySet::read(&asserter.key_set()).unwrap()).unwrap().0.into()
}

#[test]
fn an_assertion_names_the_user_and_only_their_own_domain() {
    let (provider, asserter) = (Provider::new(), asserter());
    let assert = |hd: &str| {
        let token = verify(&authenticator(&[provider.issuer()]), &provider.token(json!({"hd": hd}))).unwrap();
        asserter.assert(&token.caller, Some(&token), "app", &["corp".into()], &[], NOW).unwrap()
    };
    let jwt = assert("example.com");
    let expected = json!({
        "iss": "gate", "aud": "app", "azp": "app", "iat": SECOND, "exp": SECOND + 600, "sub": "accounts.google.com:17",
        "email": "ana@example.com", "identity_source": "GOOGLE", "hd": "example.com", "google": {"access_levels": ["corp"]},
    });
    assert_eq!(verified(&asserter, &jwt), expected);
    let header: Value =
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(jwt.split('.').next().unwrap()).unwrap()).unwrap();
    assert_eq!(header["kid"], asserter.key_set()["keys"][0]["kid"]);
    assert_eq!(verified(&asserter, &assert("other.test")).get("hd"), None);
}

#[test]
fn an_assertion_is_reused_for_half_its_life_and_only_for_the_same_claims() {
    let (asserter, nobody) = (asserter(), Caller::default());
    let assert =
        |audience, levels: &[String], time| asserter.assert(&nobody, None, audience, levels, &[], time).unwrap();
    let first = assert("app", &[], NOW);
    assert_eq!(verified(&asserter, &first).get("sub"), None);
    assert_eq!(assert("app", &[], NOW + 299_000), first);
    assert_ne!(assert("other", &[], NOW), first);
    assert_ne!(assert("ap", &["p".into()], NOW), first);
    assert_eq!(verified(&asserter, &assert("app", &[], NOW + 300_000))["iat"], SECOND + 300);
}
