//! How `validate` reports.

use serde_json::json;

use super::{codes, diagnostics};
use crate::support::{Sandbox, WEB, allow, binding};

const ANA: &str = "user:ana@example.com";

#[test]
fn a_warning_shows_its_line_a_caret_and_a_hint() {
    let sandbox = Sandbox::new();
    let head = format!("version: 3\nbindings:\n- role: {WEB}\n  members: [allUsers]\n  condition:\n    title: t\n");
    sandbox.write(
        "a.yaml",
        head + "    expression: >-\n      request.path == '/'\n      && request.host == 'A.example'\n",
    );
    let output = sandbox.run(&["validate", "--policy", "a.yaml"]);
    assert_eq!((output.status, output.stdout.as_str()), (0, "a.yaml is valid: 1 warning\n"));
    let lines: Vec<_> = output.stderr.lines().collect();
    assert!(lines[0].starts_with("a.yaml:9:10: warning[host-literal]: "), "{}", lines[0]);
    let rest = [
        "  9 |       && request.host == 'A.example'",
        "    |          ^^^^^^^^^^^^^^^^^^^^^^^^^^^",
        "  hint: write 'a.example'",
        "",
    ];
    assert_eq!(lines[1..], rest);
}

#[test]
fn strict_fails_on_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.write_json("clean.json", &allow(&[binding(WEB, ANA, "")]));
    sandbox.write_json("warned.json", &allow(&[binding("roles/unheard", ANA, "")]));
    let run = |policy| sandbox.run(&["validate", "--strict", "--json", "--policy", policy]);
    let (clean, warned) = (run("clean.json"), run("warned.json"));
    assert_eq!(
        (clean.status, clean.json()),
        (0, json!({"valid": true, "errors": 0, "warnings": 0, "diagnostics": []}))
    );
    assert_eq!((warned.status, &warned.json()["valid"], &warned.json()["warnings"]), (1, &json!(false), &json!(1)));
    assert_eq!(warned.stderr, "");
}

#[test]
fn errors_and_lints_come_in_one_run_in_source_order() {
    let sandbox = Sandbox::new();
    let mut misspelt = binding(WEB, ANA, "");
    misspelt["conditon"] = json!({});
    let bindings = [
        binding(WEB, ANA, "request.path.startsWith('/a')"),
        binding(WEB, ANA, "request.hots == 'a'"),
        binding("roles/unheard", ANA, "request.time < date('2020-02-02')"),
        misspelt,
        binding(WEB, ANA, "request.path.startsWith('/b') // iamgate:allow path-prefix"),
    ];
    sandbox.write_json("a.json", &allow(&bindings));
    assert_eq!(codes(&sandbox, "a.json"), ["path-prefix", "error", "unknown-role", "expired", "error"]);
    let output = sandbox.run(&["validate", "--policy", "a.json"]);
    assert_eq!((output.status, output.stdout.as_str()), (1, "a.json is not valid: 2 errors, 3 warnings\n"));
}

#[test]
fn a_policy_that_is_missing_is_not_valid() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.run(&["validate", "--policy", "nowhere"]).status, 1);
    assert_eq!(diagnostics(&sandbox, "nowhere", &[])[0]["file"], "nowhere");
}

#[test]
fn a_shared_file_is_reported_once() {
    let sandbox = Sandbox::new();
    sandbox.write_json("a.json", &allow(&[binding(WEB, ANA, "request.path.startsWith('/a')")]));
    let resources = "[{name: p}, {name: p/a, allowPolicy: a.json}, {name: p/b, allowPolicy: a.json}]";
    sandbox.write("iamgate.yaml", format!("version: 1\nresources: {resources}"));
    assert_eq!(codes(&sandbox, "."), ["path-prefix"]);
}

#[test]
fn a_policy_cannot_steer_the_terminal() {
    let sandbox = Sandbox::new();
    sandbox.write_json("a.json", &allow(&[binding(WEB, ANA, "request.path.startsWith('\u{1b}[2Ja')")]));
    let output = sandbox.run(&["validate", "--policy", "a.json"]);
    assert!(output.stderr.contains("path-literal") && !output.stderr.contains('\u{1b}'), "{}", output.stderr);
}
