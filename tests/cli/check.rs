//! `check` and `eval`.

use serde_json::json;

use crate::support::{Sandbox, TUNNEL, WEB, allow, binding};

const POLICY: &str = "\
version: 3
bindings:
- role: roles/iap.httpsResourceAccessor
  members: [group:eng@example.com]
  condition:
    title: Docs by day
    expression: request.path.startsWith('/docs/') && request.time.getHours('Europe/Berlin') < 17
- role: roles/iap.tunnelResourceAccessor
  members: [user:ana@example.com]
- role: roles/iap.httpsResourceAccessor
  members: [user:root@example.com]
";

fn check(sandbox: &Sandbox, url: &str, more: &[&str]) -> crate::support::Output {
    let request = ["--principal", "user:ana@example.com", "--group", "eng@example.com", "--url", url];
    sandbox.write("allow.yaml", POLICY).run(&[&["check", "--policy", "allow.yaml"][..], &request, more].concat())
}

#[test]
fn the_exit_status_is_the_verdict() {
    let sandbox = Sandbox::new();
    let morning = ["--time", "2030-06-10T08:00:00Z", "--json"];
    for (url, exit, answer) in [
        ("https://a.example.com/docs/a", 0, json!({"allowed": true, "status": 200, "reason": "granted"})),
        ("https://a.example.com/docs/../a", 1, json!({"allowed": false, "status": 403, "reason": "no_binding"})),
        (
            "https://a.example.com/docs/%2e%2e/a",
            1,
            json!({"allowed": false, "status": 400, "reason": "malformed_request"}),
        ),
    ] {
        let output = check(&sandbox, url, &morning);
        assert_eq!((output.status, output.json()), (exit, answer));
    }
    let output = check(&sandbox, "https://a.example.com/", &["--time", "noon"]);
    assert!(output.status == 2 && output.stderr.contains("\"time\": \"noon\" is not an RFC 3339 time"), "{output:?}");
}

#[test]
fn an_explanation_shows_what_came_close_and_what_it_read() {
    let output =
        check(&Sandbox::new(), "https://a.example.com/docs/a", &["--time", "2030-06-10T16:00:00Z", "--explain"]);
    assert_eq!(
        output.stdout,
        "\
deny (403, no_binding): no binding grants iap.webServiceVersions.accessViaIAP to user:ana@example.com

caller      user:ana@example.com
member of   group:eng@example.com
permission  iap.webServiceVersions.accessViaIAP

boundary    passed: no boundary applies to the caller
deny        passed: no deny rule applies
allow       FAILED: no binding grants iap.webServiceVersions.accessViaIAP to user:ana@example.com
  - allow.yaml:3 \"Docs by day\" roles/iap.httpsResourceAccessor
    the caller matches group:eng@example.com; the condition is false
      true    request.path.startsWith('/docs/')   [request.path = \"/docs/a\"]
      false   request.time.getHours('Europe/Berlin') < 17   [getHours('Europe/Berlin') = 18]
  - allow.yaml:8 roles/iap.tunnelResourceAccessor
    the caller matches user:ana@example.com; the role lacks the permission
  - allow.yaml:10 roles/iap.httpsResourceAccessor
    the caller is not among its members (user:root@example.com)
"
    );
}

#[test]
fn an_explanation_in_json_has_a_step_for_each_reading_of_the_path() {
    let flags = ["--time", "2030-06-10T08:00:00Z", "--explain", "--json"];
    let explanation = check(&Sandbox::new(), "https://a.example.com/docs/../admin", &flags).json();
    let steps = explanation["steps"].as_array().unwrap();
    let outline: Vec<_> = steps.iter().map(|step| json!([step["stage"], step["path"], step["passed"]])).collect();
    assert_eq!(outline[3..], [json!(["allow", "/docs/../admin", true]), json!(["allow", "/admin", false])]);
    let nearest = steps[4]["rules"].as_array().unwrap().last().unwrap();
    assert_eq!((&nearest["line"], &nearest["failed"]), (&json!(3), &json!(["condition"])));
    assert_eq!(
        nearest["condition"]["statements"][0]["reads"][0],
        json!({"name": "request.path", "absent": false, "value": "/admin"})
    );
}

#[test]
fn an_anonymous_caller_gets_the_status_that_the_server_would_give() {
    let sandbox = Sandbox::new();
    let identity = "{loginUrl: /login, issuers: [{issuer: 'https://login.example.com', audiences: [a]}]}";
    sandbox.write("iamgate.yaml", format!("version: 1\nidentity: {identity}"));
    for (flags, status) in [
        (["--url", "https://a/", "--header", "accept: text/html"], 302),
        (["--url", "https://a/", "--header", "accept: */*"], 401),
        (["--destination", "a:22", "--method", "CONNECT"], 407),
    ] {
        assert_eq!(sandbox.run(&[&["check", "--json", "--policy", "."][..], &flags].concat()).json()["status"], status);
    }
}

#[test]
fn a_binding_for_the_same_path_is_closer_than_the_callers_own_for_another() {
    let bindings =
        [binding(WEB, "allUsers", "request.path == '/'"), binding(WEB, "group:admins", "request.path == '/admin'")];
    let sandbox = Sandbox::new();
    sandbox.write_json("allow.json", &allow(&bindings));
    let visit = ["check", "--policy", "allow.json", "--principal", "user:bo@example.com", "--url", "https://a/admin"];
    let explanation = sandbox.run(&[&visit[..], &["--explain", "--json"]].concat()).json();
    assert_eq!(explanation["steps"][2]["rules"][0]["failed"], json!(["member"]));
    assert_eq!(sandbox.run(&[&visit[..], &["--group", "group:admins"]].concat()).status, 0);
}

#[test]
fn every_field_of_a_request_has_a_flag() {
    let flags = [
        ["--principal", "user:ana@example.com"],
        ["--claim", "level=3"],
        ["--claims", r#"{"azp": "app"}"#],
        ["--url", "https://A.example.com/a?b"],
        ["--method", "POST"],
        ["--header", "X-Team: red"],
        ["--destination", "10.0.0.1:22"],
        ["--source-ip", "::ffff:192.0.2.1"],
        ["--region-code", "de"],
        ["--access-level", "accessPolicies/1/accessLevels/A"],
        ["--api", "prefix=a/"],
        ["--forwarding-rule-scheme", "INTERNAL"],
        ["--resource", "projects/a"],
        ["--resource-type", "t"],
        ["--resource-service", "s"],
        ["--request", r#"{"method": "PUT", "time": "2030-01-01T00:00:00Z"}"#],
    ];
    let expression = "request.auth.claims.level == 3 && request.auth.oauth.client_id == 'app' && request.host == 'a.example.com' \
        && request.path == '/a' && request.method == 'POST' && request.headers['x-team'] == 'red' && destination.port == 22 \
        && origin.ip == '192.0.2.1' && origin.region_code == 'DE' && 'accessPolicies/1/accessLevels/A' in request.auth.access_levels \
        && api.getAttribute('prefix', '') == 'a/' && compute.matchLoadBalancingSchemes(['INTERNAL']) && resource.name == 'projects/a' \
        && resource.type == 't' && resource.service == 's' && request.time.getFullYear() == 2030";
    let output = Sandbox::new().run(&[&["eval", expression][..], flags.as_flattened()].concat());
    assert_eq!((output.status, output.stdout.as_str()), (0, "true\n"), "{}", output.stderr);
}

#[test]
fn eval_tells_false_from_error_from_invalid() {
    let sandbox = Sandbox::new();
    for (expression, url, exit, printed) in [
        ("request.path.startsWith('/a/')", "https://h/a/../b", 1, "false\n"),
        ("destination.port == 22", "https://h/", 1, "error: destination.port is absent\n"),
        ("request.hots == 'h'", "https://h/", 2, ""),
    ] {
        let output = sandbox.run(&["eval", expression, "--url", url]);
        assert_eq!((output.status, output.stdout.as_str()), (exit, printed));
        assert_eq!(output.stderr.contains("EXPR:1:9: error"), exit == 2, "{}", output.stderr);
    }
}

#[test]
fn a_line_that_is_no_request_is_named_and_keeps_its_place() {
    let sandbox = Sandbox::new();
    sandbox.write_json("allow.json", &allow(&[binding(WEB, "allUsers", ""), binding(TUNNEL, "allUsers", "")]));
    let input = "{\"url\": \"https://a/\"}\n\n{\"ulr\": \"https://a/\"}\n{\"url\": \"https://a/\", \"url\": \"https://b/\"}\n{}\n{\"destination\": \"a:1\"}";
    let output = sandbox.run_with_input(&["check", "--policy", "allow.json", "--requests", "-"], input);
    let verdicts: Vec<_> = output.stdout.lines().map(|line| line.starts_with("{\"allowed\":true")).collect();
    assert_eq!((output.status, verdicts), (2, vec![true, false, false, false, true]));
    assert!(
        output.stderr.contains("stdin:3: error: a request has no field \"ulr\"; the nearest is \"url\""),
        "{}",
        output.stderr
    );
    assert!(
        output.stderr.contains("stdin:4: error: this is not valid JSON: the key \"url\" is repeated"),
        "{}",
        output.stderr
    );
}

#[test]
fn a_request_with_too_many_values_is_refused() {
    let request = format!(r#"{{"url": "https://a/", "claims": {{"a": [{}0]}}}}"#, "0,".repeat(1_000_000));
    let sandbox = Sandbox::new();
    sandbox.write("allow.json", "{}").write("requests", &request);
    sandbox.write("cases.json", format!(r#"[{{"name": "a", "expect": "deny", "request": {request}}}]"#));
    for command in ["check --policy allow.json --requests requests", "test --policy allow.json cases.json"] {
        let output = sandbox.run(&command.split(' ').collect::<Vec<_>>());
        assert!(output.status == 2 && output.stderr.contains("more than a million values"), "{output:?}");
    }
}

#[test]
fn requests_saved_on_windows_and_decision_logs_are_read() {
    let sandbox = Sandbox::new();
    sandbox.write_json("allow.json", &allow(&[binding(WEB, "user:ana@example.com", "")]));
    let request = json!({"principal": " user:Ana@Example.com ", "url": "https://a/"});
    let text = format!("\u{feff}{request}  \r\n\r\n{}\r\n", json!({"allowed": false, "request": request}));
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let output =
            sandbox.write("requests", bytes).run(&["check", "--policy", "allow.json", "--requests", "requests"]);
        assert_eq!((output.status, output.stdout.matches("granted").count()), (0, 2), "{output:?}");
    }
}
