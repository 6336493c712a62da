//! `diff` and `check` do not report success where they have shown nothing.

use serde_json::{Value, json};

use crate::support::{Sandbox, WEB, allow};

const ACCESS: &str = "iap.googleapis.com/*.accessViaIAP";
const REQUEST: &str = "iamgate.googleapis.com/grants.request";
const APPROVE: &str = "iamgate.googleapis.com/grants.approve";

/// Ana may ask for `projects/p`, and Bo approves. No binding grants anything.
fn unguarded() -> Value {
    json!({
        "version": 1,
        "identity": {"issuers": [{"issuer": "https://login.example.com", "audiences": ["a", "b"]}]},
        "resources": [
            {"name": "organizations/1", "domains": ["example.com"]},
            {"name": "projects/p", "parent": "organizations/1"},
            {"name": "projects/p/app", "hosts": ["app.example.com"]},
            {"name": "projects/other", "parent": "organizations/1", "hosts": ["other.example.com"]},
        ],
        "entitlements": [{
            "name": "e", "resource": "projects/p", "roles": [{"role": WEB}], "maxDuration": "1h",
            "eligible": ["user:ana@example.com"], "approvers": ["user:bo@example.com"],
        }],
    })
}

/// Whether `diff` reports adding and removing the guard, which must agree.
fn is_seen(guarded: &Value) -> bool {
    let sandbox = Sandbox::new();
    sandbox.write_json("with/iamgate.yaml", guarded).write_json("without/iamgate.yaml", &unguarded());
    assert_eq!(sandbox.run(&["diff", "with", "with"]).status, 0);
    let [removed, added] = [["diff", "with", "without"], ["diff", "without", "with"]].map(|it| sandbox.run(&it));
    assert_eq!(removed.status, added.status);
    assert_eq!(removed.status, i32::from(removed.stdout.contains("limit who may ask for a grant")), "{removed:?}");
    removed.status == 1
}

#[test]
fn diff_sees_a_deny_rule_only_where_it_guards_the_entitlement() {
    for (resource, who, permission, expected) in [
        (0, "ana", REQUEST, true),
        (1, "bo", APPROVE, true),
        (2, "ana", ACCESS, true),
        (0, "ana", APPROVE, false),
        (0, "bo", ACCESS, false),
        (0, "eve", REQUEST, false),
        (2, "ana", REQUEST, false),
        (3, "ana", ACCESS, false),
    ] {
        let rule = json!({
            "deniedPrincipals": [format!("principal://goog/subject/{who}@example.com")],
            "deniedPermissions": [permission],
        });
        let mut policy = unguarded();
        policy["resources"][resource]["denyPolicies"] = json!([{"rules": [{"denyRule": rule}]}]);
        assert_eq!(is_seen(&policy), expected, "{resource} {who} {permission}");
    }
}

#[test]
fn diff_sees_audiences_only_where_they_guard_the_entitlement() {
    for (resource, expected) in [(0, true), (1, true), (2, true), (3, false)] {
        let mut policy = unguarded();
        policy["resources"][resource]["audiences"] = json!(["a"]);
        assert_eq!(is_seen(&policy), expected, "{resource}");
    }
}

#[test]
fn diff_sees_a_boundary_only_where_it_guards_the_entitlement() {
    let name = "organizations/1/locations/global/principalAccessBoundaryPolicies/home";
    for (inside, expected) in [("projects/other", true), ("projects/p", false)] {
        let rule = json!({"effect": "ALLOW", "resources": [format!("//cloudresourcemanager.googleapis.com/{inside}")]});
        let target = json!({"principalSet": "//cloudresourcemanager.googleapis.com/organizations/1"});
        let mut policy = unguarded();
        policy["boundaryPolicies"] = json!([{"name": name, "details": {"rules": [rule]}}]);
        policy["boundaryBindings"] = json!([{"policy": name, "target": target}]);
        assert_eq!(is_seen(&policy), expected, "{inside}");
    }
}

#[test]
fn a_replay_sees_a_resource_move_away_from_its_audiences() {
    let mut old = unguarded();
    old["resources"][1]["audiences"] = json!(["a"]);
    let mut new = old.clone();
    new["resources"][2]["parent"] = json!("organizations/1");
    let sandbox = Sandbox::new();
    sandbox.write_json("old/iamgate.yaml", &old).write_json("new/iamgate.yaml", &new);
    let output =
        sandbox.run_with_input(&["diff", "old", "new", "--requests", "-"], r#"{"url": "https://app.example.com/"}"#);
    assert!(output.status == 1 && output.stdout.contains("audiences"), "{output:?}");
}

#[test]
fn no_requests_fail_a_diff_and_warn_in_a_check() {
    let sandbox = Sandbox::new();
    sandbox.write_json("p.json", &allow(&[]));
    for input in ["", "\n \r\n", "\u{feff}"] {
        for (command, status) in [(["diff", "p.json", "p.json"], 2), (["check", "--policy", "p.json"], 0)] {
            let output = sandbox.run_with_input(&[&command[..], &["--requests", "-"]].concat(), input);
            assert!(output.status == status && output.stderr.contains("stdin holds no requests"), "{output:?}");
        }
    }
}
