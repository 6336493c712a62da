use serde_json::{Value, json};

use crate::support::{Output, Sandbox, TUNNEL, WEB, allow, binding};

const ANA: &str = "user:ana@example.com";

const SHOP: &str = "\
version: 1
identity:
  issuers: [{issuer: 'https://login.example.com', audiences: [shop, wiki]}]
  loginUrl: https://login.example.com/start
groups:
  eng@example.com:
    - user:ana@example.com
    - group:sre@example.com
  sre@example.com:
    - user:bo@example.com
roles:
  - name: roles/clerk
    includedPermissions:
      - shop.orders.get
accessLevels:
  - {name: accessPolicies/1/accessLevels/office, basic: {conditions: [{ipSubnetworks: [10.0.0.0/24]}]}}
boundaryPolicies:
  - name: organizations/1/locations/global/principalAccessBoundaryPolicies/home
    details: {rules: [{effect: ALLOW, resources: [//cloudresourcemanager.googleapis.com/organizations/1]}]}
boundaryBindings:
  - policy: organizations/1/locations/global/principalAccessBoundaryPolicies/home
    target: {principalSet: //cloudresourcemanager.googleapis.com/organizations/1}
resources:
  - name: organizations/1
    domains: [example.com]
    tags: {1/env: dev}
    denyPolicies:
      - rules:
          - denyRule:
              deniedPrincipals: ['principalSet://goog/public:all']
              exceptionPrincipals: [user:bo@example.com]
              deniedPermissions: [iap.googleapis.com/*.*]
              denialCondition: {expression: \"resource.matchTag('1/env', 'prod')\"}
  - name: folders/2
    parent: organizations/1
    allowPolicy:
      bindings: [{role: roles/iap.httpsResourceAccessor, members: [group:eng@example.com]}]
  - name: projects/wiki
    parent: folders/2
    hosts: [wiki.example.com]
  - name: projects/shop
    parent: organizations/1 # shop
    hosts: [shop.example.com]
    audiences: [shop]
    allowPolicy:
      version: 3
      bindings:
        - role: roles/clerk
          members: [user:cy@example.com]
        - role: roles/iap.httpsResourceAccessor
          members:
            - user:di@example.com
          condition:
            title: office
            expression: \"'accessPolicies/1/accessLevels/office' in request.auth.access_levels\"
";

/// Runs the comparison of `old` and `new`, and holds its exit status and every example to `check`.
fn compared(sandbox: &Sandbox, old: &str, new: &str) -> Value {
    let output = sandbox.run(&["diff", old, new, "--json"]);
    let report = output.json();
    let changes = report["changes"].as_array().unwrap();
    assert_eq!(output.status, i32::from(!changes.is_empty() || report["complete"] == false), "{output:?}");
    if changes.is_empty() {
        return report;
    }
    let requests: Vec<_> = changes.iter().map(|change| change["request"].clone()).collect();
    for (policy, allowed_if) in [(old, "loses"), (new, "gains")] {
        for (reason, change) in sandbox.reasons(policy, &requests).iter().zip(changes) {
            assert_eq!(reason == "granted", change["change"] == allowed_if, "{change}");
        }
    }
    report
}

fn of_bindings(old: &[Value], new: &[Value]) -> Value {
    compared(
        Sandbox::new().write_json("old.json", &allow(old)).write_json("new.json", &allow(new)),
        "old.json",
        "new.json",
    )
}

fn edited_shop(from: &str, to: &str) -> Sandbox {
    assert_eq!(SHOP.matches(from).count(), 1, "{from}");
    let sandbox = Sandbox::new();
    sandbox.write("old/iamgate.yaml", SHOP).write("new/iamgate.yaml", SHOP.replace(from, to));
    sandbox
}

/// Each change as its sign and the values of its request.
fn sketch(report: &Value) -> Vec<String> {
    let sketch = |change: &Value| {
        let values = change["request"].as_object().unwrap().values().map(|value| value.to_string().replace('"', ""));
        let sign = if change["change"] == "gains" { "+" } else { "-" };
        format!("{sign}{}", values.collect::<Vec<_>>().join(" ").replace("example.com", "~"))
    };
    report["changes"].as_array().unwrap().iter().map(sketch).collect()
}

fn reasons(report: &Value) -> String {
    assert_eq!(report["complete"], false, "{report}");
    report["reasons"].to_string()
}

#[test]
fn an_edited_condition_gets_the_plainest_example_or_a_proof() {
    for (role, old, new, expected) in [
        (TUNNEL, "destination.port > 21 && destination.port < 24", "destination.port in [23, 22]", &[][..]),
        (
            TUNNEL,
            "destination.port == 22",
            "destination.port == 2222",
            &["+user:ana@~ 192.0.2.1:2222", "-user:ana@~ 192.0.2.1:22"],
        ),
        (
            TUNNEL,
            "inIpRange(destination.ip, '10.0.0.0/23')",
            "inIpRange(destination.ip, ['10.0.0.0/24', '10.0.1.0/24'])",
            &[],
        ),
        (
            TUNNEL,
            "destination.ip.startsWith('10.0.')",
            "inIpRange(destination.ip, '10.0.0.0/15')",
            &["+user:ana@~ 10.1.0.1:22"],
        ),
        (WEB, "request.path.startsWith('/docs/')", "request.path.startsWith('/docs')", &["+user:ana@~ https://~/docs"]),
        (
            WEB,
            "request.host.endsWith('example.com')",
            "request.host.endsWith('.example.com')",
            &["-user:ana@~ https://~/"],
        ),
        (WEB, "request.method == 'GET'", "request.method in ['GET', 'HEAD']", &["+user:ana@~ https://~/ HEAD"]),
        (WEB, "request.path == '/a'", "request.path in ['/a', 'a', '/a?b'] || request.host == 'UPPER'", &[]),
        // An absent attribute grants nothing, however the test is turned.
        (WEB, "request.headers['a'] == 'b' || request.headers['a'] != 'b'", "", &["+user:ana@~ https://~/"]),
        (WEB, "request.time.getDayOfWeek() in [1, 2, 3, 4, 5]", "!(request.time.getDayOfWeek() in [0, 6])", &[]),
        (WEB, "request.time.getDate() == 1", "request.time.getDayOfMonth() == 0", &[]),
        (
            WEB,
            "request.time < timestamp('2900-01-01T00:00:00Z')",
            "request.time <= timestamp('2900-01-01T00:00:00Z')",
            &["+user:ana@~ https://~/ 2900-01-01T00:00:00Z"],
        ),
        // Both readings of a path must be allowed.
        (WEB, "request.path == '/a'", "request.path in ['/a', '//b']", &[]),
        (WEB, "request.path == '/a'", "request.path in ['/a', '//a']", &["+user:ana@~ https://~//a"]),
        (WEB, "request.path == '/a/b'", "request.path in ['/a/b', '/a']", &["+user:ana@~ https://~/a"]),
        (WEB, "!request.path.startsWith('//')", "has(request.path)", &["+user:ana@~ https://~//"]),
    ] {
        let report = of_bindings(&[binding(role, ANA, old)], &[binding(role, ANA, new)]);
        assert_eq!(sketch(&report), expected, "{new}");
        assert_eq!(report["complete"], true, "{report}");
    }
}

#[test]
fn rules_that_only_moved_or_were_covered_are_no_change() {
    let (a, b) = ("request.path.startsWith('/a/')", "request.path.startsWith('/b/')");
    let old = [binding(WEB, "user:ana@example.com user:bo@example.org", &format!("{a} || {b}"))];
    let new = [
        binding(WEB, "user:BO@example.org user:ana@example.com", b),
        binding(WEB, ANA, a),
        binding(WEB, "user:bo@example.org", a),
        binding(WEB, ANA, "request.path == '/a/index.html'"),
        binding("roles/unknown", "allUsers", ""),
    ];
    assert_eq!(of_bindings(&old, &new), json!({"changes": [], "complete": true, "reasons": []}));
}

#[test]
fn each_kind_of_edit_names_who_and_the_line() {
    let wiki = "https://wiki.~/";
    for (from, to, expected, line) in [
        (
            "- user:di@example.com",
            "- user:di@example.com\n            - user:ed@example.com",
            vec!["+user:ed@~ https://shop.~/ 10.0.0.1".to_owned()],
            "- user:ed@example.com",
        ),
        (
            "    - user:bo@example.com",
            "    - user:ed@example.com",
            vec![format!("+user:ed@~ {wiki}"), format!("-user:bo@~ {wiki}")],
            "- user:ed@example.com",
        ),
        (
            "- shop.orders.get",
            "- shop.orders.get\n      - shop.orders.refund",
            vec!["+user:cy@~ https://shop.~/ shop.orders.refund".to_owned()],
            "- shop.orders.refund",
        ),
        ("10.0.0.0/24", "10.0.0.0/23", vec!["+user:di@~ https://shop.~/ 10.0.1.1".to_owned()], "10.0.0.0/23"),
        (
            "[wiki.example.com]",
            "[wiki.example.com]\n    tags: {1/env: prod}",
            vec![format!("-user:ana@~ {wiki}")],
            "1/env: prod",
        ),
        (
            "organizations/1 # shop",
            "folders/2",
            vec!["+user:ana@~ https://shop.~/".to_owned(), "+user:bo@~ https://shop.~/".to_owned()],
            "parent: folders/2",
        ),
        (
            "[wiki.example.com]",
            "[wiki.example.com, docs.example.com]",
            vec!["+user:ana@~ https://docs.~/".to_owned(), "+user:bo@~ https://docs.~/".to_owned()],
            "docs.example.com",
        ),
        ("'prod')", "'prod') || resource.hasTagKey('1/env')", vec![format!("-user:ana@~ {wiki}")], "hasTagKey"),
        (
            "organizations/1]}]}",
            "folders/2]}]}",
            vec!["-user:di@~ https://shop.~/ 10.0.0.1".to_owned()],
            "folders/2]}]}",
        ),
        (
            "role: roles/clerk",
            "role: roles/iap.httpsResourceAccessor",
            vec!["+user:cy@~ https://shop.~/".to_owned()],
            "role: roles/clerk",
        ),
    ] {
        let report = compared(&edited_shop(from, to), "old", "new");
        assert_eq!(report["complete"], true, "{report}");
        assert!(expected.iter().all(|change| sketch(&report).contains(change)), "{to}: {:?}", sketch(&report));
        assert!(report["changes"][0]["lines"].to_string().contains(line), "{to}: {report}");
    }
}

#[test]
fn a_new_exception_to_a_deny_rule_is_the_line_shown() {
    let old = SHOP.replace("1/env: dev", "1/env: prod");
    let new = old.replace(
        "[user:bo@example.com]",
        "\n                - user:bo@example.com\n                - user:ana@example.com",
    );
    let report = compared(Sandbox::new().write("old/iamgate.yaml", old).write("new/iamgate.yaml", new), "old", "new");
    assert_eq!(sketch(&report), ["+user:ana@~ https://wiki.~/"]);
    assert_eq!(
        report["changes"][0]["lines"][1],
        json!({"policy": "new", "file": "new/iamgate.yaml", "line": 33, "text": "- user:ana@example.com"})
    );
}

#[test]
fn every_added_member_is_listed() {
    let people: Vec<_> = (0..30).map(|number| format!("user:p{number}@example.com")).collect();
    let report = of_bindings(&[binding(WEB, ANA, "")], &[binding(WEB, &format!("{ANA} {}", people.join(" ")), "")]);
    let listed: Vec<_> = report["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|change| change["request"]["principal"].as_str().unwrap())
        .collect();
    assert_eq!(listed, people);
}

#[test]
fn the_text_says_who_what_and_where() {
    let sandbox = edited_shop("    - user:bo@example.com", "    - user:bo@example.com\n    - user:ed@example.com");
    let output = sandbox.run(&["diff", "old", "new"]);
    let expected = "\
+ user:ed@example.com gains https://wiki.example.com/
  request  {\"principal\":\"user:ed@example.com\",\"url\":\"https://wiki.example.com/\"}
  before   no_binding on projects/wiki
  after    granted on projects/wiki at new/iamgate.yaml:38
  edit     new new/iamgate.yaml:11: - user:ed@example.com

Gains: 1. Losses: 0. Every edit that changes access has an example above.
";
    assert_eq!((output.status, output.stdout.as_str()), (1, expected));
    let same = sandbox.run(&["diff", "old", "old"]);
    assert_eq!(
        (same.status, same.stdout.as_str()),
        (0, "No difference: both policies allow exactly the same requests.\n")
    );
}

#[test]
fn a_change_in_the_past_is_marked() {
    let report = of_bindings(&[binding(WEB, ANA, "request.time < timestamp('2020-01-02T00:00:00Z')")], &[]);
    assert_eq!(
        (sketch(&report), &report["changes"][0]["past"]),
        (vec!["-user:ana@~ https://~/ 2020-01-01T00:00:00Z".to_owned()], &json!(true))
    );
}

#[test]
fn tests_of_claims_headers_and_substrings_are_compared_completely() {
    for (old, new, changes) in [
        ("request.auth.claims.team == 'eng'", "request.auth.claims.team in ['eng', 'ops']", "+"),
        ("request.auth.claims.level > 2", "request.auth.claims.level >= 3", "-"),
        ("'a' in request.auth.claims.realm.roles", "'b' in request.auth.claims.realm.roles", "+-"),
        ("request.auth.claims.verified", "request.auth.claims.verified == true", ""),
        ("has(request.headers.origin)", "request.headers.origin.contains('.')", "-"),
        ("api.getAttribute('shop/tier', '') == 'gold'", "false", "-"),
        ("api.getAttribute('roles', []).hasOnly(['a'])", "api.getAttribute('roles', []).hasOnly(['a', 'b'])", "+"),
        ("request.path.contains('/admin/')", "request.path.contains('/admin')", "+"),
        ("request.path.extract('/teams/{id}/') == 'a'", "request.path.extract('/teams/{id}/').endsWith('a')", "+"),
    ] {
        let report = of_bindings(&[binding(WEB, ANA, old)], &[binding(WEB, ANA, new)]);
        let mut signs: Vec<_> = sketch(&report).iter().filter_map(|line| line.chars().next()).collect();
        signs.dedup();
        assert_eq!((String::from_iter(signs).as_str(), &report["complete"]), (changes, &json!(true)), "{report}");
    }
}

#[test]
fn an_interpreted_statement_that_could_matter_leaves_it_incomplete() {
    for (old, new, examples) in [
        ("request.path.matches('^/v[0-9]+/')", "request.path.matches('^/api/v[0-9]+/')", 2),
        ("size(request.auth.claims.team) == 1", "false", 1),
        ("request.path.matches('ab')", "request.path.contains('ab')", 0),
    ] {
        let report = of_bindings(&[binding(WEB, ANA, old)], &[binding(WEB, ANA, new)]);
        assert!(reasons(&report).contains(old), "{report}");
        assert_eq!(sketch(&report).len(), examples, "{report}");
    }
}

#[test]
fn an_interpreted_statement_that_cannot_matter_does_not() {
    let odd = "request.path.matches('^/v[0-9]+/')";
    let old = [
        binding(WEB, ANA, &format!("{odd} && request.method == 'GET'")),
        binding(WEB, "allUsers", "request.host.matches('www')"),
    ];
    let new = [
        binding(WEB, ANA, &format!("request.method in ['GET'] && ({odd})")),
        old[1].clone(),
        binding(WEB, "user:bo@example.com", ""),
    ];
    let report = of_bindings(&old, &new);
    assert_eq!((sketch(&report), &report["complete"]), (vec!["+user:bo@~ https://~/".to_owned()], &json!(true)));
}

#[test]
fn what_no_request_can_show_leaves_it_incomplete() {
    for (from, to, reason) in [
        ("[shop, wiki]", "[shop, wiki, other]", "identity.issuers"),
        ("audiences: [shop]", "audiences: [wiki]", "audiences"),
    ] {
        assert!(reasons(&compared(&edited_shop(from, to), "old", "new")).contains(reason));
    }
    for (from, to) in
        [("[shop, wiki]", "[wiki, shop]"), ("/start", "/begin"), ("version: 1\n", "version: 1\n# A comment.\n")]
    {
        assert_eq!(edited_shop(from, to).run(&["diff", "old", "new"]).status, 0, "{to}");
    }
}

#[test]
fn a_change_in_who_may_ask_for_a_grant_leaves_it_incomplete() {
    let entitlement = "{name: fix, resource: projects/shop, eligible: [group:oncall], approvers: [user:cy@example.com], \
                       roles: [{role: roles/clerk}], maxDuration: 1h}";
    let old = format!("{SHOP}entitlements: [{entitlement}]\n")
        .replace("groups:\n", "groups:\n  oncall: [user:on@example.com]\n");
    for (from, to, matters) in [
        ("[user:on@example.com]", "[user:off@example.com]", true),
        (" approvers: [user:cy@example.com],", "", true),
        ("{role: roles/clerk}", "{role: roles/iap.admin}", true),
        ("1h", "2h", true),
        ("1h", "1h, audiences: [console]", true),
        ("1h", "60m", false),
    ] {
        let report = compared(
            Sandbox::new().write("old/iamgate.yaml", &old).write("new/iamgate.yaml", old.replace(from, to)),
            "old",
            "new",
        );
        assert_eq!((sketch(&report).len(), report["reasons"].to_string().contains("grant")), (0, matters), "{to}");
    }
}

/// Trying the resources one by one would take many times the effort given here.
#[test]
fn an_edit_among_many_resources_is_little_work() {
    let granted = |member: &str| allow(&[binding(WEB, member, "")]);
    let app = |number| json!({"name": format!("o/{number}"), "hosts": [format!("{number}.example.com")], "allowPolicy": granted(&format!("user:{number}@example.com"))});
    let rule = json!({"deniedPrincipals": ["allUsers"], "deniedPermissions": ["iap.googleapis.com/*.*"], "denialCondition": {"expression": "!resource.hasTagKey('1/live')"}});
    let mut old: Vec<_> = (0..1000).map(app).collect();
    old.push(json!({"name": "o", "hosts": ["*"], "tags": {"1/live": "yes"}, "allowPolicy": granted(ANA), "denyPolicies": [{"rules": [{"denyRule": rule}]}]}));
    let sandbox = Sandbox::new();
    sandbox.write_json("old/iamgate.yaml", &json!({"version": 1, "resources": old}));
    old.push(app(1000));
    sandbox.write_json("new/iamgate.yaml", &json!({"version": 1, "resources": old}));
    let report = sandbox.run(&["diff", "old", "new", "--json", "--effort", "2"]).json();
    assert_eq!(sketch(&report), ["+user:1000@~ https://1000.~/"]);
    assert_eq!(report["complete"], true, "{report}");
}

/// Twelve pigeons never fit in eleven holes, which takes a search like ours very long to show.
#[test]
fn the_work_bound_ends_in_incomplete() {
    let sits = |pigeon: usize, hole: usize| {
        format!("'accessPolicies/1/accessLevels/p{pigeon}h{hole}' in request.auth.access_levels")
    };
    let each_sits =
        (0..12).map(|pigeon| format!("({})", (0..11).map(|hole| sits(pigeon, hole)).collect::<Vec<_>>().join(" || ")));
    let new = [binding(WEB, ANA, &each_sits.collect::<Vec<_>>().join(" && "))];
    let pairs = (0..11).flat_map(|hole| (0..12).flat_map(move |one| (0..one).map(move |other| (hole, one, other))));
    let old: Vec<_> = pairs
        .map(|(hole, one, other)| binding(WEB, ANA, &format!("{} && {}", sits(one, hole), sits(other, hole))))
        .collect();
    let sandbox = Sandbox::new();
    sandbox.write_json("old.json", &allow(&old)).write_json("new.json", &allow(&[&old[..], &new].concat()));
    let output = sandbox.run(&["diff", "old.json", "new.json", "--json", "--effort", "1"]);
    assert_eq!((output.status, sketch(&output.json()).len()), (1, 0));
    assert!(reasons(&output.json()).contains("work bound"));
}

fn replay(sandbox: &Sandbox, lines: &[Value], flags: &[&str]) -> Output {
    let input: String = lines.iter().map(|line| format!("{line}\r\n")).collect();
    sandbox.run_with_input(&[&["diff", "old", "new", "--requests", "-"], flags].concat(), input)
}

#[test]
fn requests_and_logs_are_replayed() {
    let sandbox = edited_shop("    - user:bo@example.com", "    - user:ed@example.com");
    let visit =
        |name: &str| json!({"principal": format!("user:{name}@example.com"), "url": "https://wiki.example.com/"});
    let unchanged = [visit("ana"), json!({"allowed": false, "request": {"malformed": true}})];
    assert_eq!(replay(&sandbox, &unchanged, &[]).status, 0);

    let lines = [visit("ana"), json!({"allowed": true, "request": visit("bo")}), visit("ed"), visit("ed")];
    let output = replay(&sandbox, &lines, &["--json"]);
    assert_eq!(
        sketch(&output.json()),
        ["-user:bo@~ https://wiki.~/", "+user:ed@~ https://wiki.~/", "+user:ed@~ https://wiki.~/"]
    );
    let report = output.json();
    assert_eq!(
        json!([output.status, report["complete"], report["replayed"], report["changes"][0]["inputLine"]]),
        json!([1, true, 4, 2])
    );
    assert!(replay(&sandbox, &lines, &[]).stdout.contains("and 1 more"));

    let output = replay(&sandbox, &[json!({"ulr": "x"}), visit("ed")], &["--json"]);
    assert_eq!((output.status, sketch(&output.json()).len()), (2, 1));
    assert!(output.stderr.contains("stdin:1: error") && reasons(&output.json()).contains("could not be read"));
}

#[test]
fn a_log_cannot_speak_for_headers_that_it_left_out() {
    let sandbox = edited_shop(
        "in request.auth.access_levels",
        "in request.auth.access_levels || request.headers['x-debug'] == '1'",
    );
    let visit = json!({"principal": "user:di@example.com", "url": "https://shop.example.com/"});
    assert!(
        reasons(&replay(&sandbox, &[json!({"allowed": false, "request": visit})], &["--json"]).json())
            .contains("headers")
    );
    assert_eq!(replay(&sandbox, &[visit], &[]).status, 0);
}

#[test]
fn a_policy_that_does_not_load_stops_it() {
    let sandbox = edited_shop("hosts: [wiki", "host: [wiki");
    for (arguments, place) in
        [(["diff", "old", "new"], "new/iamgate.yaml:40:"), (["diff", "missing", "old"], "missing")]
    {
        let output = sandbox.run(&arguments);
        assert_eq!((output.status, output.stdout.as_str()), (2, ""));
        assert!(output.stderr.contains(place), "{output:?}");
    }
}
