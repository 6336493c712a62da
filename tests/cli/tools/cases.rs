//! `iamgate test`.

use serde_json::json;

use crate::support::{Output, Sandbox};

const POLICY: &str = "\
version: 1
denyConditions: any
accessLevels:
  - name: accessPolicies/1/accessLevels/office
    basic: {conditions: [{ipSubnetworks: [10.0.0.0/8]}]}
resources:
  - name: projects/p
    hosts: [a.example]
    denyPolicies:
      - rules:
          - denyRule:
              deniedPrincipals: [user:cy@example.com]
              deniedPermissions: [iap.googleapis.com/*.*]
    allowPolicy:
      version: 3
      bindings:
        - role: roles/iap.httpsResourceAccessor
          members: [domain:example.com]
          condition:
            title: Staff
            expression: >-
              request.path == '/a'
              || request.headers['x-version'] == '2'
        - role: roles/iap.httpsResourceAccessor
          members: [user:bo@guest.example]
          condition:
            title: Guest
            expression: \"'accessPolicies/1/accessLevels/office' in request.auth.access_levels\"
";
const ANA: &str = "principal: 'user:ana@example.com'";
const PAGE: &str = "url: 'https://a.example/a'";

fn run(cases: &str, flags: &[&str]) -> Output {
    let sandbox = Sandbox::new();
    sandbox.write("iamgate.yaml", POLICY).write("cases.yaml", cases);
    sandbox.run(&[&["test", "--policy", ".", "cases.yaml"], flags].concat())
}

fn case(request: &str, rest: &str) -> String {
    format!("- name: a case\n  request: {{{request}}}\n  expect: {rest}\n")
}

#[test]
fn passing_cases_are_only_counted() {
    let cases = [
        case(&format!("{ANA}, {PAGE}"), "allow"),
        case(&format!("{ANA}, host: a.example, path: /b, headers: {{X-Version: 2}}"), "allow\n  reason: granted"),
        case(&format!("principal: null, {PAGE}"), "deny\n  reason: no_binding"),
        case("url: 'https://a.example/..;/a'", "deny\n  reason: malformed_request"),
    ];
    let output = run(&cases.concat(), &[]);
    assert_eq!((output.status, output.stdout.as_str()), (0, "4 cases: 4 passed, 0 failed\n"), "{}", output.stderr);
}

#[test]
fn a_failure_has_its_place_and_the_explanation() {
    let cases = case(PAGE, "deny") + &case(&format!("{ANA}, url: 'https://a.example/b'"), "allow");
    let output = run(&cases, &[]);
    assert_eq!(output.status, 1);
    let start = "cases.yaml:4: FAILED: a case\n  expected allow, but got deny (403, no_binding)";
    assert!(output.stdout.starts_with(start), "{}", output.stdout);
    assert!(output.stdout.contains("[request.path = \"/b\"]") && output.stdout.ends_with("1 passed, 1 failed\n"));
    let report = run(&cases, &["--json"]).json();
    assert_eq!((&report["passed"], &report["failed"]), (&json!(1), &json!(1)));
    assert_eq!(report["cases"][1]["explanation"]["reason"], "no_binding");
}

#[test]
fn the_right_verdict_for_another_reason_fails() {
    let output = run(&case("url: 'https://typo.example/a'", "deny\n  reason: no_binding"), &[]);
    assert_eq!(output.status, 1);
    assert!(output.stdout.contains("expected deny (no_binding), but got deny (403, unknown_resource)"));
}

#[test]
fn a_file_that_tests_nothing_or_something_else_is_refused() {
    for (cases, expected) in [
        (String::new(), "1:1: error: the file is empty"),
        ("# later\n".to_owned(), "1:1: error: the file is empty"),
        ("[]".to_owned(), "1:1: error: the file has no test cases"),
        ("cases: []".to_owned(), "1:1: error: this is not a list"),
        ("- {name: a, request: {}}".to_owned(), "1:3: error: a test case needs the key \"expect\""),
        ("- name: a\n  request:\n  expect: deny".to_owned(), "2:3: error: a request is an object"),
        (case(PAGE, "refuse"), "3:11: error: \"refuse\" is not a verdict"),
        (case(PAGE, "deny\n  reasen: no_binding"), "4:3: error: a test case has no key \"reasen\""),
        (case(PAGE, "deny\n  reason:"), "4:3: error: expected a value"),
        (case(PAGE, "deny\n  reason: granted"), "4:11: error: \"granted\" is not a reason to deny"),
        (case(&format!("{PAGE}, principle: a"), "deny"), "2:41: error: a request has no field \"principle\""),
        (case(&format!("{PAGE}, principal: "), "deny"), "2:41: error: \"principal\" has no value"),
        (case(&format!("{PAGE}, principal: ana"), "deny"), "2:41: error: \"principal\": \"ana\" is not"),
        (case(&format!("{PAGE}, time: 31/01/2030"), "deny"), "2:41: error: \"time\""),
        (case("path: /a", "deny"), "2:12: error: give either"),
    ] {
        let output = run(&cases, &[]);
        assert_eq!((output.status, output.stdout.as_str()), (2, ""), "{cases}");
        assert!(output.stderr.starts_with(&format!("cases.yaml:{expected}")), "{}", output.stderr);
    }
    let missing = run(&case(PAGE, "deny"), &["other.yaml"]);
    assert!(missing.status == 2 && missing.stderr.starts_with("other.yaml:1:1: error: cannot read"));
}

#[test]
fn a_just_in_time_grant_is_neither_covered_nor_linted() {
    let sandbox = Sandbox::new();
    let (ana, role) = ("user:ana@example.com", "roles/iap.httpsResourceAccessor");
    let standing = json!({"bindings": [{"role": role, "members": [ana]}]});
    let entitlement =
        json!({"name": "e", "resource": "p", "eligible": [ana], "roles": [{"role": role}], "maxDuration": "1h"});
    let resource = json!({"name": "p", "hosts": ["*"], "allowPolicy": standing});
    sandbox.write_json("iamgate.yaml", &json!({"version": 1, "resources": [resource], "entitlements": [entitlement]}));
    let grant = json!({
        "id": "g", "state": "ACTIVE", "entitlement": "e", "resource": "p", "roles": [{"role": role}],
        "requester": ana, "requesterAliases": [], "justification": "", "durationSeconds": 3600,
        "requestTime": "2020-02-02T00:00:00Z", "startTime": "2020-02-02T00:00:00Z", "endTime": "2020-02-02T01:00:00Z",
    });
    sandbox.write_json("iamgate-grants.json", &json!({"version": 1, "grants": [grant]}));
    sandbox.write("cases.yaml", case(PAGE, "deny"));
    assert_eq!(sandbox.run(&["validate", "--strict", "--policy", "."]).stderr, "");
    assert_eq!(
        sandbox.run(&["test", "--policy", ".", "cases.yaml", "--coverage", "--json"]).json()["coverage"]["rules"],
        1
    );
}

#[test]
fn coverage_counts_only_callers_whom_a_rule_is_about() {
    let cases = [
        case(&format!("{ANA}, {PAGE}, sourceIp: 10.0.0.1"), "allow"),
        case(&format!("{ANA}, url: 'https://a.example/b'"), "deny"),
        case(&format!("principal: 'user:bo@guest.example', {PAGE}, sourceIp: 192.0.2.1"), "deny"),
    ];
    let output = run(&cases.concat(), &["--coverage"]);
    let expected = "\
Rules that decided a case: 1 of 3
  iamgate.yaml:11: no case was decided by the deny rule
  iamgate.yaml:24: no case was decided by the binding \"Guest\"
Statements seen both true and false: 1 of 4
  iamgate.yaml:23: never true or false: request.headers['x-version'] == '2'
  iamgate.yaml:28: never true: 'accessPolicies/1/accessLevels/office' in request.auth.access_levels
  iamgate.yaml:4: never true: inIpRange(origin.ip, [\"10.0.0.0/8\"])

3 cases: 3 passed, 0 failed
";
    assert_eq!((output.status, output.stdout.replace("./", "")), (0, expected.to_owned()));
    let coverage = &run(&cases.concat(), &["--coverage", "--json"]).json()["coverage"];
    assert_eq!((&coverage["rules"], &coverage["undecidedRules"][0]["kind"]), (&json!(3), &json!("deny_rule")));
    assert_eq!(coverage["oneSidedStatements"][1]["seenFalse"], true);
}
