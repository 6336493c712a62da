//! Whole policies, asked for a path in several spellings.

use serde_json::{Value, json};

use crate::engine::Snapshot;
use crate::request::{RequestFields, escapes};
use crate::testing::{Rng, load_config};

/// `@` stands for a whole path.
const TESTS: [&str; 10] = [
    "request.path == '@'",
    "request.path in ['/other', '@']",
    "request.path.startsWith('@')",
    "request.path.endsWith('@')",
    "request.path.contains('@')",
    "request.path.matches('^@$')",
    "(request.path + '!').extract('@{rest}') == '!'",
    "['@'].exists(prefix, request.path.startsWith(prefix))",
    "['^@'].exists(pattern, request.path.matches(pattern))",
    "'@' in [request.path]",
];

fn policy(grants: &[&str], denial: Option<&str>) -> Snapshot {
    let binding = |expression: &&str| {
        let condition = json!({"title": "test", "expression": expression});
        json!({"role": "roles/iap.httpsResourceAccessor", "members": ["allUsers"], "condition": condition})
    };
    let deny_policy = |expression| {
        json!({"rules": [{"denyRule": {
            "deniedPrincipals": ["principalSet://goog/public:all"],
            "deniedPermissions": ["iap.googleapis.com/*.*"],
            "denialCondition": {"title": "test", "expression": expression},
        }}]})
    };
    let resource = json!({
        "name": "projects/a",
        "hosts": ["a.example.com"],
        "allowPolicy": {"version": 3, "bindings": Value::from_iter(grants.iter().map(binding))},
        "denyPolicies": Value::from_iter(denial.map(deny_policy)),
    });
    let config = json!({"version": 1, "denyConditions": "any", "resources": [resource]});
    load_config(config.to_string()).unwrap_or_else(|report| panic!("{report}"))
}

fn allows(snapshot: &Snapshot, path: &str) -> bool {
    let request = RequestFields::from_json(&json!({"url": format!("https://a.example.com{path}")})).unwrap();
    let access = request.to_access(0).unwrap().unwrap();
    let allowed = snapshot.decide(&access).allowed();
    let explanation = snapshot.explain(&access);
    assert_eq!(allowed, explanation.steps.iter().all(|step| step.passed), "{explanation}");
    allowed
}

/// Each way to keep out what passes the test.
fn restrictions(test: &str) -> [Snapshot; 4] {
    [
        policy(&["true"], Some(test)),
        policy(&[&format!("!({test})")], None),
        policy(&[&format!("({test}) == false")], None),
        policy(&["true"], Some(&format!("({test}) ? true : false"))),
    ]
}

/// The first slash stays, as a path must begin with it.
fn random_spelling(path: &str, rng: &mut Rng) -> String {
    let mut spelling = String::from("/");
    for character in path.chars().skip(1) {
        if character == '%' || rng.one_in(if escapes::is_plain(character) { 5 } else { 2 }) {
            let escape = escapes::escape(character);
            spelling.extend(escape.chars().map(|digit| rng.pick(&[digit, digit.to_ascii_lowercase()])));
        } else {
            spelling.push(character);
        }
    }
    spelling
}

#[test]
fn no_path_encoding_bypasses_a_restriction() {
    let pieces = ["a", "B", ":", "@", " z", "é", "日", ",", "=", "~", "%", "%41", "c/d"];
    for seed in 0..300 {
        let rng = &mut Rng(seed);
        let path = format!("/w{}", rng.several(1..=4, |rng| rng.pick(&pieces)).concat());
        let test = TESTS[seed as usize % TESTS.len()].replace('@', &random_spelling(&path, rng));
        for (form, snapshot) in restrictions(&test).iter().enumerate() {
            assert!(allows(snapshot, "/Main:Page%20x"), "seed {seed}, form {form}: {test}");
            for sent in rng.several(8..=8, |rng| random_spelling(&path, rng)) {
                assert!(!allows(snapshot, &sent), "seed {seed}, form {form}: {sent} gets past {test}");
            }
        }
    }
}

#[test]
fn restrictions_refuse_what_they_name_and_no_more() {
    for (test, refused, allowed) in [
        ("request.path.contains('%2F')", "/a%2fb", "/a/b"),
        ("request.path.matches('(?i)%2e|%2f')", "/a%2Eb", "/a/b.css"),
        ("request.path.contains('%')", "/a%20b", "/a:b"),
        ("request.path.endsWith('%2F')", "/a%2f", "/a/"),
        ("request.path.matches('^/a%3[Aa]b')", "/a:b", "/a=b"),
        ("request.path.matches('^/a%2Bb$')", "/a+b", "/aab"),
        ("request.path.startsWith('/a:b')", "/a%3Ab/../c", "/a%253Ab"),
        ("request.path.startsWith('/go/https%3A%2F%2Fa')", "/%67o/https:%2F%2Fa", "/go/https"),
        ("request.path == '/a%3Bb'", "/a;b", "/a"),
        ("request.path == '/admin'", "/%61dmin;x/y", "/admin/y"),
    ] {
        for (form, snapshot) in restrictions(test).iter().enumerate() {
            assert_eq!([refused, allowed].map(|path| allows(snapshot, path)), [false, true], "form {form}: {test}");
        }
    }
}

#[test]
fn a_grant_holds_for_its_own_spelling_alone() {
    for test in TESTS {
        for (granted, other) in [("/a:b", "/a%3Ab"), ("/caf%C3%A9", "/café"), ("/team%2Fapp", "/team/app")] {
            let test = test.replace('@', granted);
            let snapshot = policy(&[&test, "request.path.startsWith('/open/')"], None);
            assert!(allows(&snapshot, granted), "{test}");
            assert!(!allows(&snapshot, other) && !allows(&snapshot, &format!("/open/..{other}")), "{test}");
        }
    }
    for (test, allowed, refused) in [
        ("request.path.matches('^/[a-z0-9%]+$')", "/a%20b", "/a:b"),
        ("request.path.matches('^/wiki/[^:]*$')", "/wiki/a%20b", "/wiki/a%3Ab"),
        ("request.path.matches('^/a%2Fb/[^/]+$')", "/a%2Fb/c", "/a%2Fb/c%2Fd"),
        ("request.path == '/a%2Fb'", "/a%2Fb;x", "/a%2Fb;x/c"),
        ("request.path.startsWith('/a%2Fb/')", "/a%2Fb/c", "/a%2Fb"),
    ] {
        let snapshot = policy(&[test], None);
        assert_eq!([allowed, refused].map(|path| allows(&snapshot, path)), [true, false], "{test}");
    }
}

#[test]
fn a_grant_with_an_escaped_slash_yields_to_a_deny_rule_on_the_plain_one() {
    let snapshot = policy(&["request.path.startsWith('/a%2Fb/')"], Some("request.path.startsWith('/a/b/c')"));
    assert_eq!(["/a%2Fb/d", "/a%2Fb/c"].map(|path| allows(&snapshot, path)), [true, false]);
}

#[test]
fn diff_sees_what_only_a_spelling_changes() {
    let (slashed, long) = ("request.path.startsWith('/a%2Fb/')", "request.path.startsWith('/%D0%B0%D0%B1%D0%B2/')");
    let colon = |spelling: &str| policy(&["true"], Some(&format!("request.path.startsWith('/a{spelling}')")));
    for (old, new, differs) in [
        (policy(&[slashed], Some("request.path.startsWith('/a/b/c')")), policy(&[slashed], None), true),
        (policy(&[slashed], Some("request.path.startsWith('/c')")), policy(&[slashed], None), false),
        (policy(&[], None), policy(&[slashed], None), true),
        (policy(&["true"], Some(long)), policy(&["true"], None), true),
        (colon(":"), colon("%3A"), false),
    ] {
        let comparison = crate::analysis::diff::compare(&old, &new, 0, 100_000_000, &mut |_, _| {}).unwrap();
        assert!(comparison.is_complete() && comparison.changes.is_empty() != differs, "{comparison}");
    }
}
