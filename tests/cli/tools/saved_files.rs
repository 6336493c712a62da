//! Files as editors and shells save them give the same result as clean ones, or a message with cause and place.

use serde_json::json;

use super::{read, utf16};
use crate::support::{Sandbox, WEB, allow, binding};

const CONFIG: &str = "\
roles: [role.yaml]
accessLevels: [level.yaml]
resources:
  - name: projects/p
    hosts: [a.example]
    allowPolicy: allow.json
    denyPolicies: [deny.yaml]
";
const ROLE: &str = "name: roles/café\nincludedPermissions:\n- iap.webServiceVersions.accessViaIAP\n";
const LEVEL: &str =
    "name: accessPolicies/1/accessLevels/office\nbasic:\n  conditions:\n  - ipSubnetworks: [10.0.0.0/8]\n";
const DENY: &str = "\
rules:
- denyRule:
    deniedPrincipals:
    - principal://goog/subject/bo@example.com
    deniedPermissions: [iap.googleapis.com/*.*]
";
const CASES: &str = "\
- name: Zoë in the office
  request: {principal: 'user:zoe@example.com', url: 'https://a.example/', sourceIp: 10.0.0.1}
  expect: allow
- name: Bo anywhere
  request: {principal: 'user:bo@example.com', url: 'https://a.example/'}
  expect: deny
  reason: denied_by_rule
";

/// Every kind of file that is read, saved in one way.
fn saved(save: impl Fn(&str) -> Vec<u8>) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "."]);
    let in_office = "'accessPolicies/1/accessLevels/office' in request.auth.access_levels";
    let bindings = [binding("roles/café", "user:zoe@example.com", in_office), binding(WEB, "user:bo@example.com", "")];
    let request = json!({"principal": "user:zoe@example.com", "url": "https://a.example/", "sourceIp": "10.0.0.1"});
    let generated = read(&sandbox, "iamgate.yaml");
    for (name, text) in [
        ("iamgate.yaml", [generated.split_once("resources:").unwrap().0, CONFIG].concat()),
        ("allow.json", format!("{:#}\n", allow(&bindings))),
        ("role.yaml", ROLE.to_owned()),
        ("level.yaml", LEVEL.to_owned()),
        ("deny.yaml", DENY.to_owned()),
        ("cases.yaml", CASES.to_owned()),
        ("requests.jsonl", format!("{request}\n{request}\n")),
        ("dev-keys.json", read(&sandbox, "dev-keys.json")),
        ("dev-key.pem", read(&sandbox, "dev-key.pem")),
    ] {
        sandbox.write(name, save(&text));
    }
    sandbox
}

#[test]
fn encodings_line_ends_and_stray_spaces_change_nothing() {
    let ways: [fn(&str) -> Vec<u8>; 7] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(&text.replace('\n', "\r\n")),
        |text| format!("\n{}", text.replace('\n', "\n\n")).into(),
        |text| text.replace('\n', "  \r\n").into(),
        |text| text.trim_end().into(),
        |text| text.replace("user:zoe@example.com", " user: Zoe@Example.COM ").replace("/bo@", "/BO@").into(),
    ];
    for (number, save) in ways.into_iter().enumerate() {
        let sandbox = saved(save);
        let run = |command: &str| {
            let output = sandbox.run(&format!("{command} --policy .").split(' ').collect::<Vec<_>>());
            assert_eq!((output.status, output.stderr.as_str()), (0, ""), "way {number}: {command}");
            output.stdout
        };
        assert_eq!(run("validate --strict"), ". is valid\n");
        assert_eq!(run("test cases.yaml"), "2 cases: 2 passed, 0 failed\n");
        assert_eq!(run("check --requests requests.jsonl").matches("granted").count(), 2);
        assert_eq!(run("token --email zoe@example.com").split('.').count(), 3);
    }
}

#[test]
fn what_is_ambiguous_names_its_cause_and_place() {
    let latin_1 = |text: &str| text.chars().map(|letter| u8::try_from(letter).unwrap()).collect::<Vec<_>>();
    for (name, content, expected) in [
        ("cases.yaml", latin_1(CASES), "cases.yaml:1:11: error: this is not UTF-8"),
        ("role.yaml", latin_1(ROLE), "role.yaml:1:16: error: this is not UTF-8"),
        ("level.yaml", LEVEL.replace("\n  ", "\n\t").into(), "indented with a tab"),
        ("cases.yaml", CASES.replace("\n  ", "\n\t").into(), "indented with a tab"),
        ("dev-keys.json", "{\"keys\": [],\n}".into(), "dev-keys.json:1:12: error: JSON allows no trailing comma"),
    ] {
        let output = saved(|text| text.into()).write(name, content).run(&["test", "--policy", ".", "cases.yaml"]);
        assert!(output.status == 2 && output.stderr.contains(name) && output.stderr.contains(expected), "{output:?}");
    }
}
