//! `iamgate access`.

use serde_json::{Value, json};

use crate::support::Sandbox;

const POLICY: &str = "
version: 1
denyConditions: any
suspended: [user:gone@example.com]
groups:
  staff@example.com: [group:eng@example.com, user:gone@example.com]
  eng@example.com: [user:bo@example.com, user:cy@example.com, group:staff@example.com]
  admins@example.com: [user:ana@example.com]
entitlements:
  - {name: db, resource: projects/shop/db, eligible: [group:eng@example.com], maxDuration: 1h,
     roles: [{role: roles/iap.tunnelResourceAccessor, condition: {title: ssh, expression: destination.port == 22}}]}
resources:
  - name: projects/shop
    allowPolicy:
      version: 3
      bindings:
        - {role: roles/iap.httpsResourceAccessor, members: [group:admins@example.com]}
        - {role: roles/iap.admin, members: [user:root@example.com]}
        - role: roles/iap.httpsResourceAccessor
          members: [user:di@example.com]
          condition: {title: wiki, expression: resource.name == 'projects/shop/wiki'}
  - name: projects/shop/wiki
    hosts: [wiki.example.com]
    allowPolicy:
      version: 3
      bindings:
        - role: roles/iap.httpsResourceAccessor
          members: [group:staff@example.com]
          condition: {title: docs, expression: request.path.startsWith('/docs/')}
        - role: roles/iap.httpsResourceAccessor
          members: [user:old@example.com]
          condition: {title: past, expression: request.time < timestamp('2020-01-01T00:00:00Z')}
    denyPolicies:
      - rules:
          - denyRule:
              deniedPrincipals: [user:cy@example.com]
              deniedPermissions: [iap.googleapis.com/*.*]
              denialCondition: {expression: request.path.endsWith('.key')}
  - name: projects/shop/db
    destinations: [db.internal]
";

pub(super) fn shop() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("iamgate.yaml", POLICY);
    sandbox
}

fn rows(sandbox: &Sandbox, flags: &[&str]) -> Vec<Value> {
    let output = sandbox.run(&[&["access", "--policy", ".", "--json"], flags].concat());
    assert_eq!((output.status, &output.json()["complete"]), (0, &json!(true)), "{output:?}");
    output.json()["access"].as_array().unwrap().clone()
}

/// Each person's row, as `NAME WHEN`.
fn people(flags: &[&str]) -> String {
    let sketch = |row: &Value| {
        let name = row["principal"].as_str()?.strip_prefix("user:")?.strip_suffix("@example.com")?;
        Some(format!("{name} {}", row["when"].as_str()?))
    };
    Vec::from_iter(rows(&shop(), flags).iter().filter_map(sketch)).join(", ")
}

#[test]
fn a_target_has_a_row_for_each_person_who_can_reach_it() {
    let wiki = ["--resource", "projects/shop/wiki"];
    for (flags, expected) in [
        (&wiki[..], "ana always, bo conditional, cy conditional, di always"),
        (
            &[wiki[0], wiki[1], "--time", "2019-01-01T00:00:00Z"],
            "ana always, bo conditional, cy conditional, di always, old conditional",
        ),
        (&["--url", "https://WIKI.example.com/docs/a"], "ana always, bo always, cy always, di always"),
        (&["--url", "https://wiki.example.com/docs/a.key"], "ana always, bo always, di always"),
        (&["--url", "https://wiki.example.com/docs/../admin"], "ana always, di always"),
        (&["--destination", "db.internal:22"], "bo on_request, cy on_request"),
        (&["--destination", "db.internal:23"], ""),
        (&["--resource", "projects/shop"], "ana always"),
        (&[wiki[0], wiki[1], "--permission", "iap.web.setIamPolicy"], "root always"),
    ] {
        assert_eq!(people(flags), expected, "{flags:?}");
    }
}

#[test]
fn a_row_says_how_and_when() {
    let sandbox = shop();
    let [wiki, db] = &rows(&sandbox, &["--principal", "user:CY@example.com"])[..] else { panic!() };
    let via = json!([{
        "groups": ["group:eng@example.com", "group:staff@example.com"], "role": "roles/iap.httpsResourceAccessor",
        "file": "./iamgate.yaml", "line": 27, "condition": "request.path.startsWith('/docs/')",
    }]);
    let unless = "unless the deny rule at ./iamgate.yaml:35 applies: request.path.endsWith('.key')";
    assert_eq!((&wiki["via"], &wiki["conditions"]), (&via, &json!([via[0]["condition"], unless])));
    assert_eq!((&db["entitlement"], &db["conditions"]), (&json!("db"), &json!(["destination.port == 22"])));
    assert!(sandbox.run(&["access", "--policy", "."]).stdout.contains("  group:admins@example.com: always\n"));
    assert_eq!(
        sandbox.run(&["access", "--policy", ".", "--principal", "user:gone@example.com"]).stdout,
        "No access.\n"
    );
}

#[test]
fn a_question_about_nothing_is_an_error() {
    for flags in
        [["--resource", "projects/shop/wik"], ["--url", "https://x.example.com/"], ["--principal", "ana@example.com"]]
    {
        let output = shop().run(&[&["access", "--policy", "."], &flags[..]].concat());
        assert!(output.status == 2 && output.stdout.is_empty() && output.stderr.contains(flags[1]), "{output:?}");
    }
}

#[test]
fn csv_keeps_text_as_text() {
    let sandbox = shop();
    sandbox.write("iamgate.yaml", POLICY.replace("projects/shop", "=SUM").replace("'/docs/'", r#""/a/""#));
    let csv = sandbox.run(&["access", "--policy", ".", "--csv", "--principal", "user:bo@example.com"]).stdout;
    assert!(csv.contains(r#""'=SUM/wiki","#) && csv.contains(r#","request.path.startsWith(""/a/"")","#), "{csv}");
}

#[test]
fn unused_members_are_those_that_no_allow_needed() {
    let sandbox = shop();
    let record = |name: &str, day: u8, allowed: bool| {
        let (principal, time) = (format!("user:{name}@example.com"), format!("2030-01-0{day}T00:00:00Z"));
        let request = json!({"principal": principal, "url": "https://wiki.example.com/docs/", "time": time});
        format!("{}\n", json!({"allowed": allowed, "request": request}))
    };
    sandbox
        .write("a", record("bo", 2, true) + &record("di", 3, false))
        .write("b", record("ana", 1, true))
        .write("empty", "");
    let unused = |logs: &[&str]| sandbox.run(&[&["access", "--policy", ".", "--json", "--unused"], logs].concat());
    let report = unused(&["a", "b", "empty"]).json();
    let members = Vec::from_iter(report["unused"].as_array().unwrap().iter().map(|it| it["member"].as_str().unwrap()));
    assert_eq!(members, ["user:di@example.com", "user:old@example.com"]);
    assert_eq!(report["period"], json!({"from": "2030-01-01T00:00:00Z", "to": "2030-01-03T00:00:00Z"}));
    assert_eq!(unused(&["empty"]).status, 2);
    sandbox.write("b", "{\"allowed\": tr");
    let cut_short = unused(&["a", "b"]);
    assert!(cut_short.status == 2 && cut_short.stderr.contains("b:1: error") && cut_short.json()["complete"] == false);
}
