//! Each warning about a condition, and the good conditions that must have none.

use serde_json::{Value, json};

use super::{codes, diagnostics, read};
use crate::support::{Sandbox, TUNNEL, WEB, allow, binding};

const ANA: &str = "user:ana@example.com";
const PAST: &str = "request.time < timestamp('2020-02-02T00:00:00Z')";

/// Each warning's code, and its line from the caret to the end of the expression.
fn warnings(policy: &Value, file: &str) -> Vec<(String, String)> {
    let sandbox = Sandbox::new();
    sandbox.write_json(file, policy);
    let text = read(&sandbox, file);
    let found = diagnostics(&sandbox, file, &[]).into_iter().map(|found| {
        let number = |key: &str| usize::try_from(found[key].as_u64().unwrap()).unwrap() - 1;
        let rest: String = text.lines().nth(number("line")).unwrap().chars().skip(number("column")).collect();
        assert!(found["hint"].is_string(), "{found}");
        (found["code"].as_str().unwrap_or("error").to_owned(), rest.trim_end_matches(['"', ',']).to_owned())
    });
    found.collect()
}

fn in_grant(role: &str, expression: &str) -> Vec<(String, String)> {
    warnings(&allow(&[binding(role, ANA, expression)]), "allow.json")
}

fn codes_in(config: Value) -> Vec<String> {
    warnings(&config, "iamgate.yaml").into_iter().map(|(code, _)| code).collect()
}

fn in_deny_rule(permission: &str, expression: &str) -> Vec<String> {
    let rule = json!({
        "deniedPrincipals": ["principalSet://goog/public:all"],
        "deniedPermissions": [format!("iap.googleapis.com/{permission}.accessViaIAP")],
        "denialCondition": {"expression": expression},
    });
    let resource = json!({"name": "projects/p", "denyPolicies": [{"rules": [{"denyRule": rule}]}]});
    codes_in(json!({"version": 1, "denyConditions": "any", "resources": [resource]}))
}

#[test]
fn one_slip_gives_one_warning_with_the_caret_on_its_statement() {
    // `@` marks where the caret belongs.
    for (code, marked) in [
        ("expired", "@request.time < timestamp('2020-02-02T00:00:00Z')"),
        ("expired", "request.path == '/a' && @request.time < date('2020-02-02')"),
        ("expired", "request.path == '/a' || @request.time.getFullYear() == 2020"),
        ("never-true", "@request.time.getHours('Asia/Tokyo') >= 22 && request.time.getHours('Asia/Tokyo') < 6"),
        ("never-true", "request.method == 'GET' && (@request.path == '/a' && request.path == '/b')"),
        ("never-true", "@origin.region_code == 'de'"),
        ("always-true", "@true"),
        ("always-true", "@request.time > timestamp('2020-02-02T00:00:00Z')"),
        ("always-true", "request.path == '/a' && (@request.host != 'a.example' || request.host != 'b.example')"),
        ("out-of-range", "request.path == '/a' && @request.time.getDayOfWeek() == 7"),
        ("out-of-range", "@request.time.getMonth() <= 12"),
        ("out-of-range", "@request.time.getDate() == 0"),
        ("out-of-range", "@destination.port in [22, 70000]"),
        ("host-literal", "@request.host == 'HR.example.com'"),
        ("host-literal", "@request.host != 'hr.example.com:8443'"),
        ("host-literal", "@request.host in ['a.example', 'bücher.example']"),
        ("host-literal", "@request.host == '*.example.com'"),
        ("host-literal", "@request.host.endsWith('Example.com')"),
        ("host-literal", "@request.host.endsWith('.example.com.')"),
        ("host-suffix", "request.headers['a'] == 'é' || @request.host.endsWith('example.com')"),
        ("path-literal", "@request.path == 'admin'"),
        ("path-literal", "!@request.path.startsWith('admin')"),
        ("path-literal", "@request.path == '/a?tab=2'"),
        ("path-literal", "@request.path == '/a/../b'"),
        ("path-literal", "@request.path.startsWith('/a//')"),
        ("path-literal", "@request.path.startsWith('/%7Eana/')"),
        ("path-literal", "@request.path.startsWith('/my files/')"),
        ("path-literal", "@request.path.startsWith('/a/*')"),
        ("path-literal", "@request.path.endsWith(';v=1')"),
        ("path-prefix", "request.method == 'GET' && @request.path.startsWith('/admin')"),
        ("path-exclusion", "!@request.path.startsWith('/admin')"),
        ("path-exclusion", "@request.path != '/a' && request.path != '/b'"),
        ("path-exclusion", "!(request.method == 'PUT' || @request.path.contains('/admin'))"),
        ("path-exclusion", "@request.path.extract('/users/{name}/') != 'root'"),
        ("method-literal", "@request.method in ['GET', 'post']"),
        ("header-name", "@request.headers['X-Team'] == 'a'"),
        ("header-name", "@'X-Team' in request.headers"),
        ("address-literal", "@origin.ip == '10.0.0.0/8'"),
        ("absent-attribute", "@destination.host == 'hr.example.com'"),
        ("metadata-default", "request.path == '/a' && @api.getAttribute('a', []).hasOnly(['b'])"),
        (
            "metadata-default",
            "!@compute.isForwardingRuleCreationOperation() || compute.matchLoadBalancingSchemes(['A'])",
        ),
    ] {
        let (_, from_caret) = marked.split_once('@').unwrap();
        assert_eq!(in_grant(WEB, &marked.replace('@', "")), [(code.to_owned(), from_caret.to_owned())], "{marked}");
    }
}

#[test]
fn good_conditions_give_none() {
    for expression in [
        "request.path == '/admin' || request.path.startsWith('/admin/')",
        "request.path.startsWith('/') && request.path.endsWith('.png')",
        "request.path.startsWith('/.well-known/') || request.path.startsWith('/report-')",
        "request.path.startsWith('/projects/team%2Fapp/') || request.path.startsWith('/groups/team%2F')",
        "request.path in ['/a%20b', '/caf%C3%A9', '/a//b', '/a/b']",
        "request.path.extract('/users/{name}/') != '' && request.path.matches('^/users/[a-z]+/$')",
        "!(request.path != '/a') // the && in a comment is nothing",
        "request.host == 'example.com' || request.host.endsWith('.example.com')",
        "request.host.endsWith('-dev.example.com') || request.host.startsWith('dev.')",
        "request.host == '[::1]' || request.host.startsWith('[2001:') || request.host == '10.0.0.1'",
        "request.time > date('2020-02-02') && request.time < date('2999-01-01')",
        "request.path == '/a' && (request.time > date('2020-02-02') || request.method == 'GET')",
        "request.time.getHours('Europe/Berlin') >= 9 && request.time.getHours('Europe/Berlin') < 24",
        "request.time.getHours() >= 22 || request.time.getHours() < 6",
        "request.headers['x-team'] == 'Blue' && inIpRange(origin.ip, '10.0.0.0/8')",
        "resource.type != 'iap.googleapis.com/TunnelInstance' || destination.port == 22",
    ] {
        assert_eq!(in_grant(WEB, expression), [], "{expression}");
    }
    assert_eq!(in_grant(TUNNEL, "!has(request.path) && destination.host.endsWith('.internal')"), []);
    assert_eq!(in_grant("roles/iap.admin", "api.getAttribute('a', []).hasOnly(['b'])"), []);
}

#[test]
fn separate_slips_each_give_one() {
    let found = in_grant(WEB, &format!("request.host == 'A.example' && request.path.startsWith('/a') && {PAST}"));
    assert_eq!(found.iter().map(|(code, _)| code).collect::<Vec<_>>(), ["host-literal", "path-prefix", "expired"]);
}

#[test]
fn a_tunnel_has_no_web_attributes() {
    let found = in_grant(TUNNEL, "destination.port == 22 && request.host == 'A' && !request.path.startsWith('/a')");
    assert_eq!(found, [("absent-attribute".into(), "request.host == 'A' && !request.path.startsWith('/a')".into())]);
    assert_eq!(in_deny_rule("tunnelInstances", "request.method == 'PUT'"), ["absent-attribute"]);
}

#[test]
fn in_a_deny_rule_testing_for_a_path_is_what_excludes_it() {
    let web = "webServiceVersions";
    assert_eq!(in_deny_rule(web, "request.path.startsWith('/admin')"), ["path-exclusion"]);
    assert_eq!(in_deny_rule(web, "!request.path.startsWith('/public')"), ["path-prefix"]);
    assert_eq!(in_deny_rule(web, "!request.path.startsWith('/public/')"), [""; 0]);
    assert_eq!(in_deny_rule(web, PAST), ["expired"]);
}

#[test]
fn a_dead_level_is_reported_once_and_not_at_each_use() {
    let name = "accessPolicies/1/accessLevels/launch";
    let grant = binding(WEB, ANA, &format!("'{name}' in request.auth.access_levels"));
    let config = json!({
        "version": 1,
        "accessLevels": [{"name": name, "custom": {"expr": {"expression": PAST}}}],
        "resources": [{"name": "projects/p", "allowPolicy": allow(&[grant])}],
    });
    assert_eq!(warnings(&config, "iamgate.yaml"), [("expired".to_owned(), PAST.to_owned())]);
}

#[test]
fn boundary_bindings_are_linted() {
    let project = "//cloudresourcemanager.googleapis.com/projects/p";
    let config = json!({
        "version": 1,
        "resources": [{"name": "projects/p"}],
        "boundaryPolicies": [{"name": "b", "details": {"rules": [{"resources": [project], "effect": "ALLOW"}]}}],
        "boundaryBindings": [{
            "target": {"principalSet": project},
            "policy": "b",
            "condition": {"expression": "principal.subject == 'a' && principal.subject == 'b'"},
        }],
    });
    assert_eq!(codes_in(config), ["never-true"]);
}

#[test]
fn entitlements_are_linted() {
    let role = json!({"role": TUNNEL, "condition": {"title": "t", "expression": "destination.port == 70000"}});
    let entitlement = json!({"name": "ssh", "resource": "p", "eligible": [ANA], "roles": [role], "maxDuration": "1h"});
    let config = json!({"version": 1, "resources": [{"name": "p"}], "entitlements": [entitlement]});
    assert_eq!(codes_in(config), ["out-of-range"]);
}

#[test]
fn a_comment_that_yaml_folded_over_the_next_test() {
    let policy = |style: &str, next: &str| {
        let sandbox = Sandbox::new();
        let head = format!("version: 3\nbindings:\n- role: {WEB}\n  members: [allUsers]\n  condition:\n    title: t\n");
        sandbox.write(
            "a.yaml",
            format!("{head}    expression: {style}\n      request.path == '/a' // home\n      {next}\n"),
        );
        codes(&sandbox, "a.yaml")
    };
    for style in [">", ">-", ""] {
        assert_eq!(policy(style, "&& request.method == 'GET'"), ["folded-comment"], "{style}");
    }
    assert_eq!(policy("|", "&& request.method == 'GET'"), [""; 0]);
    assert_eq!(policy(">", "// && request.method == 'GET'"), [""; 0]);
    assert_eq!(policy(">", "of the shop"), [""; 0]);
}

#[test]
fn an_unconditional_grant_makes_a_condition_pointless() {
    let with_parent_grant = |role: &str, member: &str| {
        codes_in(json!({
            "version": 1,
            "groups": {"all@example.com": ["group:eng@example.com"], "eng@example.com": [ANA]},
            "roles": [{"name": "roles/wide", "includedPermissions": ["iap.webServiceVersions.accessViaIAP", "a.b.c"]}],
            "resources": [
                {"name": "projects/p", "allowPolicy": allow(&[binding(role, member, "")])},
                {"name": "projects/p/a", "allowPolicy": allow(&[binding(WEB, ANA, "request.path == '/a'")])},
                {"name": "projects/p/a/b", "allowPolicy": allow(&[binding(WEB, ANA, "")])},
            ],
        }))
    };
    for member in [ANA, "group:all@example.com", "domain:example.com", "allAuthenticatedUsers", "allUsers"] {
        assert_eq!(with_parent_grant(WEB, member), ["pointless-condition"], "{member}");
    }
    assert_eq!(with_parent_grant("roles/wide", ANA), ["pointless-condition"]);
    assert_eq!(with_parent_grant(TUNNEL, ANA), [""; 0]);
    assert_eq!(with_parent_grant(WEB, "user:bo@example.com"), [""; 0]);
}

#[test]
fn a_warning_is_silenced_only_where_and_as_named() {
    let prefix = "request.path.startsWith('/a')";
    let mut by_key = binding(WEB, ANA, prefix);
    by_key["x-iamgate-allow"] = json!(["path-prefix"]);
    let bindings = [
        by_key,
        binding(WEB, ANA, &format!("{prefix} // iamgate:allow path-prefix")),
        binding(WEB, ANA, "request.host == 'A' // iamgate:allow host-literal"),
        binding(WEB, ANA, &format!("{prefix} // iamgate:allow expired")),
    ];
    let expected = [("path-prefix".to_owned(), format!("{prefix} // iamgate:allow expired"))];
    assert_eq!(warnings(&allow(&bindings), "allow.json"), expected);
}

#[test]
fn a_restriction_on_a_header_is_warned_of() {
    for expression in [
        "request.headers['x-env'] != 'prod'",
        "!(request.headers['x-env'] in ['prod', 'live'])",
        "!request.headers['x-env'].startsWith('prod')",
        "!request.headers['x-env'].matches('^prod$')",
        "request.headers['x-env'].contains('prod') == false",
        "request.headers['x-env'] == 'prod' ? request.method == 'GET' : true",
        "!('x-env' in request.headers)",
        "!has(request.headers.env)",
        "request.headers.all(name, name != 'x-env')",
    ] {
        let codes: Vec<_> = in_grant(WEB, expression).into_iter().map(|(code, _)| code).collect();
        assert_eq!(codes, ["header-exclusion"], "{expression}");
    }
    for expression in
        ["request.headers['x-env'] == 'prod'", "request.headers['x-env'] != 'dev'", "'x-env' in request.headers"]
    {
        assert_eq!(in_deny_rule("webServiceVersions", expression), ["header-exclusion"], "{expression}");
    }
    for expression in ["request.headers['x-env'] == 'dev'", "request.headers['x-env'].matches('^dev$')"] {
        assert_eq!(in_grant(WEB, expression), [], "{expression}");
    }
}
