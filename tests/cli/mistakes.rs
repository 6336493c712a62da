//! Each error and warning that loading a policy can give, with its place.

use serde_json::{Value, json};

use crate::support::{Sandbox, WEB};

const LEVEL: &str = "accessPolicies/1/accessLevels";
const PERMISSION: &str = "iap.googleapis.com/webServiceVersions.accessViaIAP";
const CRM: &str = "//cloudresourcemanager.googleapis.com";

/// An `iamgate.yaml` whose one resource has these keys, followed by other top-level lines.
fn config(resource: &str, rest: &str) -> String {
    format!("version: 1\nresources:\n- {{name: projects/a, {resource}}}\n{rest}\n")
}

fn with_binding(binding: &str) -> String {
    config(&format!("allowPolicy: {{version: 3, bindings: [{{{binding}}}]}}"), "")
}

fn with_member(member: &str) -> String {
    with_binding(&format!("role: {WEB}, members: ['{member}']"))
}

fn with_condition(expression: &str) -> String {
    with_binding(&format!("role: {WEB}, members: [allUsers], condition: {{title: t, expression: \"{expression}\"}}"))
}

fn with_deny(principal: &str, more: &str, rest: &str) -> String {
    let rule = format!("deniedPrincipals: ['{principal}'], deniedPermissions: [{PERMISSION}], {more}");
    config(&format!("denyPolicies: [{{rules: [{{denyRule: {{{rule}}}}}]}}]"), rest)
}

fn with_denial_condition(expression: &str, rest: &str) -> String {
    with_deny("principalSet://goog/public:all", &format!("denialCondition: {{expression: \"{expression}\"}}"), rest)
}

fn with_boundary(set: &str, resource: &str, version: &str) -> String {
    let policy = format!(
        "{{name: b, details: {{enforcementVersion: '{version}', rules: [{{effect: ALLOW, resources: [{CRM}/{resource}]}}]}}}}"
    );
    config(
        "",
        &format!("boundaryPolicies: [{policy}]\nboundaryBindings: [{{policy: b, target: {{principalSet: '{set}'}}}}]"),
    )
}

fn with_level(conditions: &str) -> String {
    config("", &format!("accessLevels: [{{name: {LEVEL}/A, basic: {{conditions: [{{{conditions}}}]}}}}]"))
}

fn with_issuer(keys: &str) -> String {
    config("", &format!("identity: {{issuers: [{{issuer: 'https://a.example.com', {keys}}}]}}"))
}

/// Asserts that the file is refused with this message, at the place where `culprit` last stands.
#[track_caller]
fn assert_refused(name: &str, text: &str, culprit: &str, message: &str) {
    let output = Sandbox::new().write(name, text).run(&["check", "--policy", name, "--url", "https://a.example.com/"]);
    let before = &text[..text.rfind(culprit).unwrap()];
    let (line, column) = (before.matches('\n').count() + 1, before.rsplit('\n').next().unwrap().chars().count() + 1);
    let place = format!("{name}:{line}:{column}: error: ");
    let is_reported = output.stderr.lines().any(|line| line.starts_with(&place) && line.contains(message));
    assert!(output.status == 2 && is_reported, "expected {place}{message}\n{text}\n{}", output.stderr);
}

#[test]
fn mistakes_in_allow_policies() {
    let all = format!("role: {WEB}, members: [allUsers]");
    for (text, culprit, message) in [
        (with_binding(&format!("_é: 日本, {all}, _ü: '😀', rôle: x")), "rôle", "no key"),
        (
            with_binding(&format!("{all}, conditon: {{title: t, expression: 'false'}}")),
            "conditon",
            "has no key \"conditon\"",
        ),
        (with_binding(&format!("{all}, condition: {{expression: 'false'}}")), "{expression", "needs a title"),
        (with_binding(&format!("{all}, condition: {{title: t}}")), "{title", "needs the key \"expression\""),
        (with_binding(&format!("{all}, condition: null")), "condition", "`condition` has no value"),
        (with_binding(&format!("{all}, members: [allUsers]")), "members", "is repeated"),
        (with_binding(&format!("role: {WEB}, members: []")), "[]", "at least one member"),
        (with_binding(&format!("role: {WEB}_withcond_0123, members: [allUsers]")), "roles/", "lost its condition"),
        (with_binding("role: iap.admin, members: [allUsers]"), "iap.admin", "not a role's name"),
        (
            with_binding("role: roles/owner, members: [allUsers], condition: {title: t, expression: 'true'}"),
            "roles/owner",
            "with a condition",
        ),
        (with_member("ana@example.com"), "'ana", "is not a member"),
        (with_member("User:ana@example.com"), "'User", "is not a member"),
        (with_member("user:a@example.com, user:b@example.com"), "'user:a", "is not a member"),
        (with_member("user:*@example.com"), "'user", "is not a member"),
        (with_member("user:mailto:a@example.com"), "'user", "is not a member"),
        (with_member("group:a@example.com\u{200b}"), "'group", "is not a member"),
        (with_condition(&format!("request.auth.access_levels.all(l, l != '{LEVEL}/A')")), LEVEL, "negating its test"),
        (with_member("domain:*.example.com"), "'domain", "is not a member"),
        (with_member("within:projects/a"), "'within", "is not a member"),
        (with_condition("request.path == '/é' && request.hots == 'a'"), "hots", "no attribute"),
        (with_condition(&format!("!('{LEVEL}/A' in request.auth.access_levels)")), LEVEL, "negating its test"),
        (with_condition(&format!("('{LEVEL}/A' in request.auth.access_levels) == false")), LEVEL, "negating its test"),
        (config("allowPolicy: {version: 2}", ""), "2", "no version 2"),
        (config("allowPolicy: {audit_configs: [], auditConfigs: []}", ""), "auditConfigs", "another spelling"),
    ] {
        assert_refused("iamgate.yaml", &text, culprit, message);
    }
}

#[test]
fn mistakes_in_resources_and_identity() {
    let second = |keys: &str| config(keys, &format!("- {{name: projects/a/b, {keys}}}"));
    for (text, culprit, message) in [
        ("version: 2\n".to_owned(), "2", "no format version"),
        ("resources: []\n".to_owned(), "resources", "needs the key \"version\""),
        (config("parent: folders/1", ""), "folders/1", "is not declared"),
        (
            config(
                "parent: projects/a/b",
                "- {name: projects/a/b, parent: projects/4, aliases: []}\n- {name: projects/4, parent: projects/a}",
            ),
            "projects/a}",
            "cycle",
        ),
        (config("", "- {name: b, aliases: [projects/a]}"), "projects/a", "two resources are named"),
        (second("hosts: [A.example.com]"), "A.example.com", "is also on projects/a"),
        (second("destinations: ['10.0.0.0/8:22']"), "'10.", "is also on projects/a"),
        (second("workloads: ['spiffe://td/a']"), "'spiffe", "is also on projects/a"),
        (config("hosts: ['a.example.com:8443']", ""), "'a.ex", "without its port"),
        (config("hosts: ['https://a.example.com']", ""), "'https", "no scheme"),
        (config("hosts: ['a*.example.com']", ""), "'a*", "is not a host"),
        (config("destinations: [10.0.0.1/8]", ""), "10.", "host bits"),
        (config("allowPolicy: gone.json", ""), "gone.json", "cannot read gone.json"),
        (config("audiences: []", ""), "[]", "audiences is empty"),
        (config("permission: orders.*", ""), "orders", "not a permission"),
        (
            config("tags: {1/a: {value: x, keyId: tagKeys/1}, 1/b: {value: x, keyId: tagKeys/1}}", ""),
            "tagKeys/1",
            "disagrees",
        ),
        (config("", "groups: {a@example.com: [], A@example.com: []}"), "A@", "is repeated"),
        (config("", "roles: [{name: roles/a, includedPermissions: [a.b.*]}]"), "a.b.*", "not a permission"),
        (with_issuer("audiences: []"), "[]", "audiences is empty"),
        (with_issuer("audiences: [a], trustEmail: true"), "'https", "emailDomains is required"),
        (with_issuer("audiences: [a], pool: pools/ci"), "pools/ci", "is malformed"),
        (config("", "identity: {trustedProxies: [10.0.0.1/8]}"), "10.", "is malformed"),
        (config("", "identity: {trustDomains: [goog]}"), "goog", "is malformed"),
    ] {
        assert_refused("iamgate.yaml", &text, culprit, message);
    }
}

#[test]
fn a_restriction_that_would_silently_miss_is_an_error() {
    let pool = "iam.googleapis.com/locations/global/workforcePools/p";
    let any = "denyConditions: any";
    for (text, culprit, message) in [
        (with_denial_condition("resource.matchTag('1/env', 'prod')", ""), "1/env", "no resource has the tag"),
        (with_denial_condition("resource.hasTagKeyId('tagKeys/1')", ""), "tagKeys/1", "no resource has the tag"),
        (
            with_denial_condition("resource.matchTagId('tagKeys/1', 'tagValues/2')", "tagKeys: [tagKeys/1]"),
            "tagValues/2",
            "no resource has",
        ),
        (with_denial_condition(&format!("'{LEVEL}/A' in request.auth.access_levels"), any), LEVEL, "is not declared"),
        (with_denial_condition("request.path == '/a'", ""), "request", "a deny rule cannot read"),
        (
            with_deny("principalSet://goog/cloudIdentityCustomerId/C1", "", ""),
            "'principalSet",
            "customer is not declared",
        ),
        (with_deny(&format!("principalSet://{pool}/*"), "", ""), "'principalSet", "pool is not declared"),
        (
            with_deny(&format!("principalSet:{CRM}/folders/9/type/ServiceAccount"), "", ""),
            "'principalSet",
            "resource is not declared",
        ),
        (with_deny("principalSet://cluster.local/*", "", ""), "'principalSet", "trust domain is not declared"),
        (
            with_deny("user:a@example.com", "exceptionPrincipals: ['principalSet://goog/public:all']", ""),
            "{deniedPr",
            "everyone is excepted",
        ),
        (
            with_deny("user:a@example.com", "exceptionPermissions: [iap.googleapis.com/web*.get]", ""),
            "iap.g",
            "is malformed",
        ),
        (with_boundary(&format!("{CRM}/organizations/9"), "projects/a", "3"), "'//cloud", "is not declared"),
        (with_boundary(&format!("//{pool}"), "projects/a", "3"), "'//iam", "is not declared"),
        (
            with_boundary("//iam.googleapis.com/locations/global/workspace/C1", "projects/a", "3"),
            "'//iam",
            "is not declared",
        ),
        (
            config("", &format!("boundaryBindings: [{{target: {{principalSet: {CRM}/projects/a}}, policy: gone}}]")),
            "gone",
            "is not declared",
        ),
        (with_level(&format!("requiredAccessLevels: [{LEVEL}/B]")), LEVEL, "is not declared"),
        (with_level(&format!("requiredAccessLevels: ['{LEVEL}/A']")), &format!("{LEVEL}/A,"), "cycle"),
        (with_denial_condition("resource.hasTagKeyId('1/env')", "tagKeys: [\"1/e\\x6ev\"]"), "1/env", "tag key id"),
        (
            with_denial_condition("resource.matchTag('1/env', '1/env/prod')", "tagKeys: [1/env]"),
            "1/env/prod",
            "tag value",
        ),
        (
            with_denial_condition(&format!("request.auth.access_levels.exists(l, l == '{LEVEL}/A')"), any),
            LEVEL,
            "is not declared",
        ),
        (
            with_deny("group:a", "", "groups: {a: [group:b], b: ['principalSet://td/*']}"),
            "'principalSet",
            "is not declared",
        ),
        (
            with_boundary(&format!("{CRM}/projects/a"), "projects/a", "3").replace(
                "policy: b,",
                "policy: b, condition: {expression: \"principal.subject == 'Ana@example.com'\"},",
            ),
            "Ana@",
            "has the subject",
        ),
        (config("", "boundaryBindings:"), "boundaryBindings", "has no value"),
        (config("denyPolicies: [{rules: }]", ""), "rules", "has no value"),
        (config("tags: ", ""), "tags", "has no value"),
        (config("", "groups:\n  a@example.com:"), "a@", "has no value"),
        (with_level("negate: true"), "{negate", "tests nothing"),
        (with_level("members: ['group:a@example.com']"), "'group", "is malformed"),
        (with_level("ipSubnetworks: [192.0.2.1/24]"), "192.", "host bits"),
        (
            config("", &format!("accessLevels: [{{name: {LEVEL}/A, custom: {{expr: {{expression: levels.B}}}}}}]")),
            "levels.B",
            "is not declared",
        ),
    ] {
        assert_refused("iamgate.yaml", &text, culprit, message);
    }
}

#[test]
fn a_file_that_could_be_misread_is_refused() {
    let start = format!("bindings:\n- role: {WEB}\n  members: [allUsers]\n  condition:\n");
    let expression = |written: &str| format!("{start}    title: t\n    expression: {written}\n");
    for (name, text, culprit, message) in [
        ("a.yaml", start.clone(), "condition", "has no value"),
        ("a.yaml", expression("! has(request.path)"), "! has", "as a tag"),
        ("a.yaml", expression("!false || true"), "||", "not valid YAML"),
        ("a.yaml", expression("|\n      true &&\n      request.hots == ''"), "hots", "no attribute"),
        ("a.yaml", expression("'''a'' == ''\\n'' &&\n      request.hots == '''''"), "hots", "no attribute"),
        ("a.yaml", expression("&a !!str >- # why\n      true &&\n      request.hots == ''"), "hots", "no attribute"),
        ("a.yaml", "bindings: []\n---\nbindings: [] \n".to_owned(), "bindings", "second YAML document"),
        ("a.yaml", "# nothing yet\n".to_owned(), "#", "is empty"),
        ("a.yaml", "bindings:\n- role: a\n  members:\n  - user: a@example.com\n".to_owned(), "user", "expected text"),
        ("a.json", "{\"bindings\": [],\n}".to_owned(), ",", "trailing comma"),
        ("a.json", "{\"bindings\": [], \"bindings\": []}".to_owned(), "\"bindings", "is repeated"),
        (
            "a.json",
            json!({"bindings": [crate::support::binding(WEB, "allUsers", "\"\\n\" == \"\" &&\n request.hots")]})
                .to_string(),
            "hots",
            "no attribute",
        ),
    ] {
        assert_refused(name, &text, culprit, message);
    }
}

#[test]
fn input_past_the_limits_is_refused() {
    let doubling = (1..40).map(|level| format!("x-{level}: &a{level} [*a{0}, *a{0}]\n", level - 1));
    let bomb = "x-0: &a0 [a]\n".to_owned() + &doubling.collect::<String>();
    for (name, text, message) in [
        ("a.yaml", bomb, "aliases in this file expand too far"),
        ("a.yaml", "[".repeat(100_000), "error"),
        ("a.yaml", "- ".repeat(100_000), "more than 64 levels"),
        ("a.json", "[".repeat(100_000) + &"]".repeat(100_000), "more than 64 levels"),
        ("a.yaml", "bindings:\n\t- a".to_owned(), "indented with a tab"),
        ("a.json", " ".repeat(64 * 1024 * 1024) + "{}", "larger than 64 MiB"),
    ] {
        let output = Sandbox::new().write(name, text).run(&["check", "--policy", name]);
        assert!(output.status == 2 && output.stderr.contains(message), "{message}: {}", output.stderr);
    }
}

#[test]
fn what_is_likely_wrong_but_safe_is_a_warning() {
    let conditional =
        format!("{{role: {WEB}, members: [allUsers], condition: {{title: t, expression: \"request.path == '/a'\"}}}},");
    let own = format!("{CRM}/projects/a");
    let codes = |text: &str| {
        let output = Sandbox::new().write("iamgate.yaml", text).run(&["validate", "--policy", ".", "--json"]);
        assert_eq!(output.status, 0, "{text}\n{output:?}");
        output.json()["diagnostics"]
            .as_array()
            .unwrap()
            .iter()
            .map(|warning| warning["code"].clone())
            .collect::<Vec<Value>>()
    };
    for (text, code) in [
        (with_binding("role: roles/viewer, members: [allUsers]"), "unknown-role"),
        (
            config(&format!("allowPolicy: {{version: 3, bindings: [{}]}}", conditional.repeat(101)), ""),
            "many-conditions",
        ),
        (config(&format!("allowPolicy: {{bindings: [{conditional}]}}"), ""), "policy-version"),
        (with_member("deleted:user:a@example.com?uid=1"), "unmatchable-member"),
        (with_member("projectOwner:a"), "unmatchable-member"),
        (with_member("user:bot@a.iam.gserviceaccount.com"), "unmatchable-member"),
        (with_member("principalSet://td/*") + "identity: {trustDomains: [td]}", "no-gateways"),
        (with_condition(&format!("'{LEVEL}/A' in request.auth.access_levels")), "undeclared-level"),
        (with_condition("resource.hasTagKey('1/env')"), "undeclared-tag"),
        (with_boundary(&own, "projects/gone", "3"), "undeclared-resource"),
        (with_boundary(&own, "projects/a", "1"), "enforcement-version"),
        (with_deny("principalSet://goog/group/a@example.com", "", ""), "undeclared-group"),
        (with_deny("user:a@example.com", "", "").replace("ViaIAP", "ViaIap"), "unknown-permission"),
        (config("denyPolicies: [{name: p}]", ""), "no-rules"),
        (config("", "- name: projects/b"), "second-root"),
        (config("aliases: [projects/7]", "- name: projects/a/web\n- name: projects/7/web"), "declared-twice"),
        (with_deny("user:a@example.com", "", "").replace("Versions.accessViaIAP", "Version.*"), "unknown-permission"),
        (with_deny("user:a@example.com", "", "").replace("googleapis", "googleapi"), "unknown-permission"),
        (with_deny("group:a", "", "groups: {a: [group:b]}"), "undeclared-group"),
        (with_condition(&format!("request.auth.access_levels.exists(l, l == '{LEVEL}/A')")), "undeclared-level"),
        (with_condition("origin.ip == '2001:DB8::1'"), "address-literal"),
    ] {
        assert!(codes(&text).contains(&code.into()), "{code}: {text}");
        assert!(
            !codes(&format!("x-iamgate-allow: [{code}]\n{text}")).contains(&code.into()),
            "{code} cannot be silenced"
        );
    }
}

#[test]
fn a_message_about_a_key_set_does_not_quote_it() {
    for keys in [r#"{"keys": [{"kty": "oct", "k": "hunter2"}]}"#, r#"{"keys": [{"k": "hunter2",}]}"#] {
        let sandbox = Sandbox::new();
        sandbox.write("iamgate.yaml", with_issuer("audiences: [a], jwksFile: keys.json")).write("keys.json", keys);
        let stderr = sandbox.run(&["check", "--policy", "."]).stderr;
        assert!(stderr.contains("keys.json:1:") && !stderr.contains("hunter2"), "{stderr}");
    }
}
