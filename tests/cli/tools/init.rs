//! `iamgate init`, from nothing and from an allow policy.

use serde_json::json;

use super::{codes, read, utf16};
use crate::support::{Sandbox, WEB, allow, binding};

const ANA: &str = "user:ana@example.com";

fn names_in(sandbox: &Sandbox, directory: &str) -> Vec<String> {
    let entries = std::fs::read_dir(sandbox.path(directory)).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn from_nothing_it_makes_a_clean_policy_for_every_host_and_destination() {
    let sandbox = Sandbox::new();
    let output = sandbox.run(&["init", "new/my policy"]);
    assert!(output.stdout.contains("  iamgate serve --policy 'new/my policy'\n"), "{}", output.stdout);
    assert_eq!(sandbox.run(&["validate", "--strict", "--google", "--policy", "new/my policy"]).status, 0);
    let requests = [
        json!({"principal": ANA, "url": "https://any.example/"}),
        json!({"principal": ANA, "groups": ["ops@example.com"], "destination": "10.0.0.1:22"}),
        json!({"url": "https://any.example/"}),
    ];
    assert_eq!(sandbox.reasons("new/my policy", &requests), ["granted", "granted", "no_binding"]);
}

#[cfg(unix)]
#[test]
fn the_key_is_private_ignored_and_new() {
    use std::os::unix::fs::PermissionsExt;
    let sandbox = Sandbox::new();
    sandbox.write("b/.gitignore", "target");
    assert_eq!((sandbox.run(&["init", "a"]).status, sandbox.run(&["init", "b"]).status), (0, 0));
    assert_eq!(sandbox.path("a/dev-key.pem").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(
        [read(&sandbox, "a/.gitignore"), read(&sandbox, "b/.gitignore")],
        ["dev-key.pem\niamgate-grants.json\n", "target\ndev-key.pem\niamgate-grants.json\n"]
    );
    assert_ne!(read(&sandbox, "a/dev-key.pem"), read(&sandbox, "b/dev-key.pem"));
    assert!(!read(&sandbox, "a/dev-keys.json").contains("\"d\""));
}

#[test]
fn a_file_in_the_way_stops_it_and_nothing_changes() {
    for name in ["iamgate.yaml", "dev-key.pem", "dev-keys.json", "allow.yaml"] {
        let sandbox = Sandbox::new();
        sandbox.write(&format!("p/{name}"), "mine").write("p/.gitignore", "target");
        let output = sandbox.run(&["init", "p"]);
        assert!(output.status == 2 && output.stderr.contains(&format!("{name} already exists")), "{}", output.stderr);
        assert_eq!(names_in(&sandbox, "p"), [".gitignore", name]);
        assert_eq!([read(&sandbox, &format!("p/{name}")), read(&sandbox, "p/.gitignore")], ["mine", "target"]);
    }
}

#[cfg(unix)]
#[test]
fn it_writes_through_no_link() {
    for name in ["dev-key.pem", "allow.yaml", ".gitignore"] {
        let sandbox = Sandbox::new();
        std::os::unix::fs::symlink("elsewhere", sandbox.path(name)).unwrap();
        assert_eq!(sandbox.run(&["init", "."]).status, 2);
        assert_eq!(names_in(&sandbox, "."), [name]);
    }
}

#[test]
fn an_export_is_kept_byte_for_byte() {
    let json = format!("{:#}\r\n", allow(&[binding(WEB, "user:bo@example.com", "")]));
    let yaml = format!("bindings:\n- members:\n  - user:bo@example.com\n  role: {WEB}\netag: BwE=\nversion: 1\n");
    for (name, copy, bytes) in [
        ("export.json", "allow.json", utf16(&json)),
        ("export", "allow.json", json.clone().into_bytes()),
        ("export.txt", "allow.yaml", utf16(&yaml)),
        ("p/allow.yaml", "allow.yaml", yaml.clone().into_bytes()),
        ("-", "allow.yaml", yaml.into_bytes()),
    ] {
        let sandbox = Sandbox::new();
        let output = sandbox.write(name, &bytes).run_with_input(&["init", "p", "--from", name], &bytes);
        assert!(output.stdout.ends_with("token --policy p --email bo@example.com\n"), "{output:?}");
        assert_eq!(std::fs::read(sandbox.path("p").join(copy)).unwrap(), bytes);
        assert_eq!(codes(&sandbox, "p"), [""; 0]);
        let requests = ["user:bo@example.com", ANA].map(|who| json!({"principal": who, "url": "https://a.example/"}));
        assert_eq!(sandbox.reasons("p", &requests), ["granted", "no_binding"]);
    }
}

#[test]
fn a_bad_export_leaves_nothing() {
    let lost_condition = allow(&[binding(&format!("{WEB}_withcond_0123456789abcdef0123"), ANA, "")]).to_string();
    for (content, expected) in [
        (&b""[..], "export.json:1:1: error: the file is empty"),
        (b"{\"bindings\": [],}", "export.json:1:16: error: JSON allows no trailing comma"),
        (b"{\"etag\": \"caf\xe9\"}", "line 1: this is not UTF-8"),
        (b"{\"rules\": []}", "has no key \"rules\""),
        (b"{\"version\": 1, \"resources\": []}", "is already an iamgate policy"),
        (lost_condition.as_bytes(), "export the policy again with version 3"),
    ] {
        let sandbox = Sandbox::new();
        let output = sandbox.write("export.json", content).run(&["init", "a/b", "--from", "export.json"]);
        assert!(output.status == 2 && output.stderr.contains(expected), "{}", output.stderr);
        assert_eq!(names_in(&sandbox, "."), ["export.json"]);
    }
}

#[test]
fn an_app_added_below_the_project_inherits_no_grant() {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "p"]);
    let apps = "  - {name: projects/default/hr, hosts: [hr.example]}
  - {name: pay, parent: projects/default, hosts: [pay.example]}\n";
    sandbox.write("p/iamgate.yaml", read(&sandbox, "p/iamgate.yaml") + apps);
    let requests =
        ["hr", "pay", "other"].map(|app| json!({"principal": ANA, "url": format!("https://{app}.example/")}));
    assert_eq!(sandbox.reasons("p", &requests), ["no_binding", "no_binding", "granted"]);
    assert_eq!(codes(&sandbox, "p"), [""; 0]);
}
