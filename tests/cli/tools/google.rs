//! `validate --google`.

use serde_json::{Value, json};

use super::diagnostics;
use crate::support::{Sandbox, WEB, allow, binding};

const ANA: &str = "user:ana@example.com";
const EVERYONE: &str = "principalSet://goog/public:all";
const PERMISSION: &str = "iap.googleapis.com/webServiceVersions.accessViaIAP";
const PROJECT: &str = "//cloudresourcemanager.googleapis.com/projects/p";

/// What Google would refuse in a policy that iamgate accepts.
fn refused(mut config: Value) -> Vec<String> {
    let sandbox = Sandbox::new();
    config["version"] = 1.into();
    sandbox.write_json("iamgate.yaml", &config);
    let plain = sandbox.run(&["validate", "--policy", "."]);
    assert_eq!(plain.status, 0, "{}", plain.stderr);
    let errors = diagnostics(&sandbox, ".", &["--google"]).into_iter().filter(|found| found["severity"] == "error");
    errors.map(|error| error["message"].as_str().unwrap().replacen("Google would refuse ", "", 1)).collect()
}

#[track_caller]
fn assert_refused(found: Vec<String>, expected: &str) {
    match found.as_slice() {
        [] => assert_eq!(expected, ""),
        [only] => assert!(!expected.is_empty() && only.starts_with(expected), "{only}, not {expected:?}"),
        several => assert_eq!(several, [expected]),
    }
}

fn in_allow(bindings: &[Value]) -> Vec<String> {
    refused(json!({"resources": [{"name": "projects/p", "allowPolicy": allow(bindings)}]}))
}

fn in_deny(resource: &str, rules: &[Value]) -> Vec<String> {
    let rules: Vec<_> = rules.iter().map(|rule| json!({"denyRule": rule})).collect();
    refused(json!({"denyConditions": "any", "resources": [{"name": resource, "denyPolicies": [{"rules": rules}]}]}))
}

fn rule(principal: &str, permission: &str) -> Value {
    json!({"deniedPrincipals": [principal], "deniedPermissions": [permission]})
}

fn numbered(count: usize, pattern: &str, joiner: &str) -> String {
    (0..count).map(|number| pattern.replace('#', &number.to_string())).collect::<Vec<_>>().join(joiner)
}

#[test]
fn conditions_keep_to_googles_attributes_and_functions() {
    let only = |count| format!("api.getAttribute('a', []).hasOnly([{}])", numbered(count, "'r#'", ", "));
    for (expression, expected) in [
        ("request.path.startsWith('/a/') && request.host.endsWith('.a.example') // contains(x) * 2", ""),
        ("request.time + duration('90s') < date(resource.name.extract('/d={d}/'))", ""),
        ("request.time.getHours('Europe/Berlin') > -1 && destination.port in [22, 23]", ""),
        ("api.getAttribute('scope', {})['user'] == 'a' || api.getAttribute('scope', {}).user == 'b'", ""),
        ("resource.matchTag('1/env', 'a') && 'accessPolicies/1/accessLevels/a' in request.auth.access_levels", ""),
        ("request.method == 'GET'", "request.method in"),
        ("request.method.startsWith('P')", "request.method in"),
        ("request.headers['a'] == 'b'", "request.headers in"),
        ("request.auth.claims.team == 'a'", "request.auth.claims.team in"),
        ("inIpRange(destination.ip, '10.0.0.0/8')", "inIpRange() in"),
        ("request.path.contains('a')", "contains() in"),
        ("resource.name.extract('{a}/').matches('a')", "matches() in"),
        ("has(request.path)", "has() in"),
        ("['/a/'].exists(p, request.path.startsWith(p))", "exists() in"),
        ("destination.port % 2 == 0", "the operator %"),
        ("destination.port - 1 == 21", "the operator -"),
        ("request.host == 'a' ? request.path == '/a' : false", "the operator ?"),
        (&numbered(13, "destination.port == #", " || "), ""),
        (&numbered(14, "destination.port == #", " || "), "13 logical operators"),
        (&only(10), ""),
        (&only(11), "hasOnly with 11 items"),
        ("api.getAttribute('a', []).hasOnly([resource.name])", "hasOnly with items that are not constants"),
        ("api.getAttribute('iam.googleapis.com/modifiedGrantsByRole', []).hasOnly(['a'])", ""),
        ("api.getAttribute('iam.googleapis.com/modifiedGrantsByRole', ['a']).hasOnly(['a'])", "this default"),
    ] {
        assert_refused(in_allow(&[binding(WEB, ANA, expression)]), expected);
    }
}

#[test]
fn each_kind_of_policy_has_its_own_spelling_of_members() {
    let pool = "principalSet://iam.googleapis.com/locations/global/workforcePools/staff/*";
    for member in [ANA, "allUsers", "domain:example.com", "deleted:user:bo@example.com?uid=1", pool] {
        assert_refused(in_allow(&[binding(WEB, member, "")]), "");
    }
    for member in ["principal://goog/subject/ana@example.com", EVERYONE, "group:admins", "principal://mesh/ns/a/sa/b"] {
        assert_refused(in_allow(&[binding(WEB, member, "")]), &format!("{member} in an allow policy"));
    }
    assert_refused(in_allow(&[binding(WEB, "allAuthenticatedUsers", "request.path == '/'")]), "a condition on allAuth");
    assert_refused(in_deny("projects/p", &[rule("principal://goog/subject/ana@example.com", PERMISSION)]), "");
    for member in [ANA, "group:eng@example.com", "domain:example.com", "allUsers", "allAuthenticatedUsers"] {
        assert_refused(in_deny("projects/p", &[rule(member, PERMISSION)]), &format!("{member} in a deny rule"));
    }
}

#[test]
fn allow_policies_have_quotas() {
    let with = |count, pattern| in_allow(&[binding(WEB, &numbered(count, pattern, " "), "")]);
    assert_refused(with(1500, "user:u#@example.com"), "");
    assert_refused(with(1501, "user:u#@example.com"), "1501 principals");
    assert_refused(with(250, "group:g#@example.com"), "");
    assert_refused(with(251, "domain:d#.example"), "251 groups and domains");
    let grants: Vec<_> = (0..21).map(|page| binding(WEB, ANA, &format!("request.path == '/{page}'"))).collect();
    assert_refused(in_allow(&grants[..20]), "");
    assert_refused(in_allow(&grants), "more than 20 conditional grants");
    let unversioned = json!({"bindings": grants[..1]});
    assert_refused(
        refused(json!({"resources": [{"name": "p", "allowPolicy": unversioned}]})),
        "conditions in a policy",
    );
}

#[test]
fn deny_policies_have_limits() {
    let plain = rule(EVERYONE, PERMISSION);
    let mut by_path = plain.clone();
    by_path["denialCondition"] = json!({"expression": "request.path == '/a'"});
    assert_refused(in_deny("folders/1", &[by_path]), "request.path in");
    assert_refused(in_deny("folders/1", &[rule(EVERYONE, "iap.webServiceVersions.*")]), "iap.webServiceVersions.* in");
    assert_refused(in_deny("projects/p/iap_web", std::slice::from_ref(&plain)), "a deny policy on projects/p/iap_web");
    assert_refused(in_deny("folders/1", &vec![plain.clone(); 500]), "");
    assert_refused(in_deny("folders/1", &vec![plain; 501]), "501 deny rules");
}

#[test]
fn boundaries_have_limits() {
    let with = |policies: usize, resource: &str, expression: &str| {
        let names =
            (0..policies).map(|id| format!("organizations/1/locations/global/principalAccessBoundaryPolicies/b{id}"));
        let details = json!({"rules": [{"resources": [resource], "effect": "ALLOW"}]});
        let bind = |name| json!({"target": {"principalSet": PROJECT}, "policy": name, "condition": {"expression": expression}});
        refused(json!({
            "resources": [{"name": "projects/p"}],
            "boundaryPolicies": names.clone().map(|name| json!({"name": name, "details": details})).collect::<Value>(),
            "boundaryBindings": names.map(bind).collect::<Value>(),
        }))
    };
    let plain = "principal.subject.endsWith('@example.com')";
    assert_refused(with(10, PROJECT, plain), "");
    assert_refused(with(11, PROJECT, plain), "more than 10 boundary policies");
    assert_refused(with(1, "projects/p", plain), "projects/p in a boundary");
    assert_refused(with(1, PROJECT, "principal.subject.contains('a')"), "contains() in");
    assert_refused(with(1, PROJECT, &format!("principal.subject == '{}'", "a".repeat(228))), "251 characters");
}

#[test]
fn a_custom_role_is_granted_only_at_its_home_and_below() {
    let on = |resource: usize, role: &str| {
        let mut resources = json!([
            {"name": "organizations/1"},
            {"name": "projects/a", "aliases": ["projects/7"], "parent": "organizations/1"},
            {"name": "projects/b", "parent": "organizations/1"},
            {"name": "projects/7/iap_web"},
        ]);
        resources[resource]["allowPolicy"] = allow(&[binding(role, ANA, "")]);
        refused(json!({"roles": [{"name": role}], "resources": resources}))
    };
    assert_refused(on(3, "projects/a/roles/reader"), "");
    assert_refused(on(3, "organizations/1/roles/reader"), "");
    assert_refused(on(0, "projects/a/roles/reader"), "projects/a/roles/reader on organizations/1");
    assert_refused(on(2, "projects/a/roles/reader"), "projects/a/roles/reader on projects/b");
    assert_refused(on(1, "organizations/2/roles/reader"), "organizations/2/roles/reader on projects/a");
    assert_refused(on(1, "projects/a/roles/read-only"), "\"read-only\" as a custom role's id");
}

#[test]
fn custom_levels_have_a_language_of_their_own() {
    for (id, expression, expected) in [
        ("office", "inIpRange(origin.ip, ['10.0.0.0/8']) && request.auth.claims.crd_str.mfa == true", ""),
        ("office", "inIpRange(origin.ip, '10.0.0.0/8')", "inIpRange with one range"),
        ("office", "request.auth.claims.team == 'a'", "request.auth.claims.team in"),
        ("head-office", "device.is_corp_owned_device", "\"head-office\" as"),
    ] {
        let name = format!("accessPolicies/1/accessLevels/{id}");
        let level = json!({"name": name, "custom": {"expr": {"expression": expression}}});
        assert_refused(refused(json!({"accessLevels": [level]})), expected);
    }
}
