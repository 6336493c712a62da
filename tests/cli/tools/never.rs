//! `never` cases of `iamgate test`.

use serde_json::{Value, json};

use super::access::shop;

fn outcome(never: &Value) -> (i32, String) {
    let sandbox = shop();
    sandbox.write_json("cases.yaml", &json!([{"name": "case", "never": never}]));
    let output = sandbox.run(&["test", "--policy", ".", "cases.yaml"]);
    (output.status, output.stdout + &output.stderr)
}

fn on_wiki(condition: &str) -> Value {
    json!({"resource": "projects/shop/wiki", "except": ["group:admins@example.com", "user:di@example.com"], "where": condition})
}

#[test]
fn what_cannot_happen_is_proved() {
    for never in [
        on_wiki("request.path.startsWith('/admin/')"),
        on_wiki("request.path.matches('^/admin/[0-9]+')"),
        on_wiki("!request.path.startsWith('/docs/')"),
        json!({"principals": ["user:gone@example.com"]}),
        json!({"resource": "projects/shop/db", "where": "!has(request.host) && destination.port != 22"}),
    ] {
        assert_eq!(outcome(&never), (0, "1 case: 1 passed, 0 failed\n".to_owned()), "{never}");
    }
}

#[test]
fn what_can_happen_fails_with_a_request() {
    for (never, shown) in [
        (on_wiki("request.path.endsWith('.pdf')"), "the policy allows"),
        (on_wiki("request.path.matches('secret')"), "/docs/secret"),
        (on_wiki("request.auth.claims.acr == 'weak' && request.auth.claims.acr == 'none'"), "the policy allows"),
        (on_wiki("destination.port == 22"), "add `!has(request.host)`"),
        (on_wiki("int(request.path) > 0"), "the policy allows"),
        (
            json!({"resource": "projects/shop/db", "where": "!has(request.host)"}),
            "a grant of the entitlement db would allow",
        ),
    ] {
        let (status, text) = outcome(&never);
        assert!(status == 1 && text.contains(shown), "{never}: {text}");
    }
}

#[test]
fn a_case_never_passes_for_want_of_a_match_or_a_proof() {
    for (never, status, shown) in [
        (json!({"resource": "projects/shop/wik"}), 1, "is not declared"),
        (on_wiki("request.path == 'admin'"), 1, "cannot hold"),
        (on_wiki("request.time < timestamp('2020-01-01T00:00:00Z')"), 1, "cannot hold"),
        (on_wiki("resource.name == 'projects/shop/db'"), 1, "cannot hold on this resource"),
        (json!({"except": ["allUsers"]}), 1, "nobody is in"),
        (json!({"principals": []}), 1, "nobody is in"),
        (json!({"principals": ["ana@example.com"]}), 1, "is not a member"),
        (on_wiki("size(request.path) < 3"), 1, "could not be decided"),
        (on_wiki("request.pth == '/'"), 2, "cases.yaml:"),
        (json!({"excepts": []}), 2, "excepts"),
    ] {
        let (actual, text) = outcome(&never);
        assert!(actual == status && text.contains(shown), "{never}: {text}");
    }
}
