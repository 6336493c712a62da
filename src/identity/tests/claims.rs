use serde_json::{Value, json};

use crate::identity::TokenFailure::{self, *};
use crate::identity::VerifiedToken;
use crate::identity::testing::{NOW, Provider, SECOND, claims};
use crate::policy::Issuer;
use crate::request::Claimed;

const POOL: &str = "iam.googleapis.com/locations/global/workforcePools/staff";

fn read(issuer: &Issuer, changes: Value) -> Result<VerifiedToken, TokenFailure> {
    let claims = claims(changes).as_object().unwrap().clone();
    VerifiedToken::read(issuer, &claims, claims.clone().into(), NOW)
}

fn claimed(issuer: &Issuer, changes: Value) -> Claimed {
    read(issuer, changes).unwrap().caller.claimed().unwrap().clone()
}

fn plain() -> Issuer {
    Provider::new().issuer()
}

#[test]
fn each_claim_is_checked_for_type_and_value() {
    for (changes, failure) in [
        (json!({"exp": SECOND - 29}), None),
        (json!({"exp": SECOND - 30}), Some(Expired)),
        (json!({"exp": 1e300}), None),
        (json!({"exp": "absent"}), Some(Claims)),
        (json!({"exp": "99999999999"}), Some(Claims)),
        (json!({"nbf": SECOND + 30}), None),
        (json!({"nbf": SECOND + 31}), Some(NotYetValid)),
        (json!({"nbf": null}), Some(Claims)),
        (json!({"iat": "now"}), Some(Claims)),
        (json!({"aud": ["other", "app"]}), None),
        (json!({"aud": ["app", 1]}), Some(Audience)),
        (json!({"aud": "App"}), Some(Audience)),
        (json!({"aud": "absent"}), Some(Audience)),
        (json!({"sub": "absent"}), None),
        (json!({"sub": 17}), Some(Claims)),
        (json!({"sub": "17\r\nx-admin: 1"}), Some(Claims)),
        (json!({"email": ["ana@example.com"]}), Some(Email)),
        (json!({"email": "eve@evil.test@example.com"}), Some(Email)),
        (json!({"email_verified": "true"}), None),
        (json!({"email_verified": "false"}), Some(Email)),
        (json!({"email_verified": "absent"}), Some(Email)),
    ] {
        assert_eq!(read(&plain(), changes.clone()).err(), failure, "{changes}");
    }
}

#[test]
fn trust_email_excuses_only_a_missing_flag_in_the_issuers_own_domains() {
    let issuer = Issuer { trust_email: true, email_domains: vec!["example.com".into()], ..plain() };
    assert!(read(&issuer, json!({"email_verified": "absent", "email": "Ana@EXAMPLE.com"})).is_ok());
    for changes in
        [json!({"email_verified": false}), json!({"email_verified": null}), json!({"email": "a@b.example.com"})]
    {
        assert_eq!(read(&issuer, changes).err(), Some(Email));
    }
    let entra = Issuer { email_verified_claim: "xms_edov".into(), ..plain() };
    assert!(read(&entra, json!({"xms_edov": true, "email_verified": "absent"})).is_ok());
    assert_eq!(read(&entra, json!({})).err(), Some(Email));
    assert_eq!(read(&entra, json!({"xms_edov": true, "email_verified": false})).err(), Some(Email));
}

#[test]
fn a_required_claim_needs_an_accepted_value_of_the_same_type() {
    let issuer = Issuer { required_claims: vec![("owner".into(), vec![json!("7"), json!("8")])], ..plain() };
    for (owner, holds) in [(json!("8"), true), (json!(["1", "7"]), true), (json!(7), false), (json!("absent"), false)] {
        assert_eq!(read(&issuer, json!({"owner": owner})).is_ok(), holds, "{owner}");
    }
}

#[test]
fn groups_are_limited_by_domain_or_prefixed() {
    let issuer = Issuer { email_domains: vec!["example.com".into()], group_prefix: "kc".into(), ..plain() };
    let groups = json!(["Eng@Example.com", "admins@other.test", "/Eng/SRE", "", " admins@example.com"]);
    assert_eq!(claimed(&issuer, json!({"groups": groups})).groups, ["Eng@Example.com", "kc/Eng/SRE"]);
}

#[test]
fn groups_that_cannot_be_read_are_unknown() {
    for changes in [
        json!({"groups": ["admins", 1]}),
        json!({"groups": null}),
        json!({"groups": ["admins"], "hasgroups": true}),
        json!({"_claim_names": {"groups": "src1"}}),
    ] {
        let claimed = claimed(&plain(), changes.clone());
        assert!(claimed.groups_unknown && claimed.groups.is_empty(), "{changes}");
    }
    let lone = claimed(&plain(), json!({"groups": "admins"}));
    assert!(lone.groups_unknown && lone.groups == ["admins"]);
    assert!(!claimed(&plain(), json!({"hasgroups": false})).groups_unknown);

    let by_roles = Issuer { groups_claim: "realm.roles".into(), ..plain() };
    assert_eq!(claimed(&by_roles, json!({"realm": {"roles": ["ops"]}, "hasgroups": true})).groups, ["ops"]);
    assert!(claimed(&by_roles, json!({"realm": ["ops"]})).groups_unknown);
}

#[test]
fn a_pool_caller_is_its_subject_whatever_its_address() {
    let attributes = vec![("team".into(), "teams".into()), ("run".into(), "run".into())];
    let issuer = Issuer { pool: Some(POOL.into()), attributes, ..plain() };
    let token = read(&issuer, json!({"email_verified": false, "teams": ["a", "b"], "run": 5})).unwrap();
    assert_eq!(token.caller.name(), Some(format!("principal://{POOL}/subject/17").as_str()));
    assert_eq!(json!(token.caller.claimed().unwrap().attributes), json!({"run": ["5"], "team": ["a", "b"]}));
    for changes in [json!({"sub": "absent"}), json!({"teams": {"a": 1}})] {
        assert_eq!(read(&issuer, changes).err(), Some(Claims));
    }
}

#[test]
fn google_vouches_for_a_domain_only_through_hd() {
    let google = Issuer { issuer: "https://accounts.google.com".into(), ..plain() };
    for (hd, is_unverified) in [("Example.com", false), ("other.test", true), ("absent", true)] {
        assert_eq!(claimed(&google, json!({"hd": hd})).domain_unverified, is_unverified, "{hd}");
    }
    assert!(!claimed(&plain(), json!({})).domain_unverified);
}
