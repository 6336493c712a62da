//! `iamgate token`. That a server accepts its tokens is tested in `tests/e2e/test_authoring.py`.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use super::read;
use crate::support::{Output, Sandbox};

fn initialised() -> Sandbox {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.run(&["init", "p"]).status, 0);
    sandbox
}

fn mint(sandbox: &Sandbox, flags: &[&str]) -> Output {
    sandbox.run(&[&["token", "--policy", "p", "--email", " Ana@Example.com"], flags].concat())
}

fn claims(output: &Output) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(output.stdout.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

#[test]
fn flags_become_claims() {
    let flags = ["--group", "a", "--group", "b", "--claim", "amr=[\"mfa\"]", "--claim", "sub=x", "--audience", "hr"];
    let claims = claims(&mint(&initialised(), &[&flags[..], &["--ttl", "10m"]].concat()));
    let issued = claims["iat"].as_i64().unwrap();
    let expected = json!({
        "iss": "https://dev.iamgate.invalid", "aud": "hr", "sub": "x", "iat": issued, "exp": issued + 600,
        "email": "ana@example.com", "email_verified": true, "groups": ["a", "b"], "amr": ["mfa"],
    });
    assert_eq!(claims, expected);
}

#[test]
fn it_follows_the_issuers_settings() {
    let sandbox = initialised();
    let settings =
        "[portal]\n      emailClaim: upn\n      requiredClaims: {tid: [t1, t2]}\n      emailDomains: [a.example]";
    sandbox.write("p/iamgate.yaml", read(&sandbox, "p/iamgate.yaml").replace("[iamgate-dev]", settings));
    let output = mint(&sandbox, &[]);
    let claims = claims(&output);
    assert_eq!([&claims["aud"], &claims["upn"], &claims["tid"]], ["portal", "ana@example.com", "t1"]);
    assert!(output.stderr.contains("example.com is not in the issuer's emailDomains"));
}

#[test]
fn it_says_why_it_cannot_sign() {
    let sandbox = initialised();
    let refusal = |flags: &[&str], expected: &str| {
        let output = mint(&sandbox, flags);
        assert!(output.status == 2 && output.stdout.is_empty() && output.stderr.contains(expected), "{output:?}");
    };
    refusal(&["--ttl", "7d"], "no unit for days");
    refusal(&["--ttl", "0"], "a second or more");
    refusal(&["--claim", "mfa"], "NAME=VALUE");
    sandbox.run(&["init", "other"]);
    sandbox.write("p/dev-key.pem", read(&sandbox, "other/dev-key.pem"));
    refusal(&[], "jwksFile does not hold this key");
    std::fs::remove_file(sandbox.path("p/dev-key.pem")).unwrap();
    refusal(&[], "cannot read the development key");
    sandbox.write("p/iamgate.yaml", "version: 1");
    refusal(&[], "does not trust the development issuer");
}
