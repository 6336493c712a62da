//! One thing in several spellings gets one verdict.

use serde_json::{Value, json};

use crate::engine::{Reason, Snapshot};
use crate::request::{Access, RequestFields};
use crate::testing::{Rng, load_config};

const POOL: &str = "iam.googleapis.com/projects/7/locations/global/workloadIdentityPools/shop.svc.id.goog";
const ROLES: [&str; 2] = ["roles/iap.httpsResourceAccessor", "roles/iap.tunnelResourceAccessor"];

/// Equivalent spellings of one value.
type Equivalents = &'static [&'static str];

const PROJECT: Equivalents = &["projects/shop", "projects/7", "shop"];
/// Each is declared, and the second app has an alias of its own.
const APPS: [Equivalents; 3] = [
    &["projects/shop/web", "projects/7/web", "shop/web"],
    &["projects/shop/web/hr", "projects/7/web/hr", "shop/web/9", "projects/7/web/9"],
    &["projects/shop/web/hr/pay", "projects/7/web/9/pay", "shop/web/hr/pay"],
];
const HOSTS: [Equivalents; 3] = [
    &["web.example.com", "WEB.example.com.", "web.example.com:8443"],
    &["müller.example", "xn--mller-kva.example", "MÜLLER.example.:1"],
    &["[2001:db8::1]", "[2001:DB8:0::1]:443"],
];
const DESTINATIONS: [Equivalents; 3] = [
    &["10.0.0.1:22", "[::ffff:10.0.0.1]:22", "10.0.0.1.:022"],
    &["db.internal:22", "DB.internal.:22"],
    &["[2001:db8::2]:22", "[2001:DB8:0:0::2]:22"],
];
const CALLERS: [Equivalents; 3] = [
    &["user:ana@example.com", "user:Ana@EXAMPLE.com", "principal://goog/subject/ana@example.com"],
    &[
        "serviceAccount:bot@shop.iam.gserviceaccount.com",
        "principal://iam.googleapis.com/projects/-/serviceAccounts/Bot@shop.iam.gserviceaccount.com",
    ],
    &["principal://POOL/subject/ns/hr/sa/job", "principal://POOL/subject/system:serviceaccount:hr:job"],
];
const GROUP: Equivalents = &["eng@example.com", "group:Eng@example.com", "principalSet://goog/group/eng@example.com"];
const SETS: Equivalents = &[
    "group:ENG@example.com",
    "domain:Example.com",
    "principalSet://POOL/namespace/hr",
    "serviceAccount:shop.svc.id.goog[hr/job]",
    "principalSet://cloudresourcemanager.googleapis.com/projects/7/type/ServiceAccount",
];
const PERMISSION: Equivalents =
    &["iap.webServiceVersions.accessViaIAP", "iap.googleapis.com/webServiceVersions.accessViaIAP"];
const ORIGIN: Equivalents = &["192.0.2.1", "::ffff:192.0.2.1", "::FFFF:c000:201"];
const PATH: Equivalents = &["/admin/a", "/%61dmin/a", "/x/../admin/a", "//admin/a", "/admin;v=1/a", "/admin/a?b"];
const CONDITIONS: Equivalents = &[
    "true",
    "request.path.startsWith('/admin/')",
    "inIpRange(origin.ip, '192.0.2.0/24')",
    "resource.name == 'projects/shop/web/hr'",
    "resource.matchTag('1/env', 'prod')",
];

fn load(mut config: Value) -> Snapshot {
    config["version"] = 1.into();
    config["denyConditions"] = "any".into();
    let issuer = json!({"issuer": "https://id.example.com", "audiences": ["a"], "pool": POOL});
    config["identity"] = json!({"issuers": [issuer]});
    load_config(config.to_string().replace("POOL", POOL)).unwrap_or_else(|report| panic!("{report}"))
}

fn access(request: &Value) -> Access<'static> {
    RequestFields::parse(&request.to_string().replace("POOL", POOL)).unwrap().to_access(0).unwrap().unwrap()
}

fn open_project() -> Value {
    let bindings = ROLES.map(|role| json!({"role": role, "members": ["allUsers"]}));
    json!({"name": PROJECT[0], "aliases": PROJECT[1..], "allowPolicy": {"bindings": bindings}})
}

fn deny(member: &str, condition: &str) -> Value {
    let rule = json!({
        "deniedPrincipals": [member],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
        "denialCondition": {"expression": condition},
    });
    json!([{"rules": [{"denyRule": rule}]}])
}

fn reason(snapshot: &Snapshot, resource: &str) -> Reason {
    snapshot.decide(&access(&json!({"resource": resource, "url": "https://a.example.com/"}))).reason
}

fn has_warning(snapshot: &Snapshot, code: &str) -> bool {
    format!("{:?}", snapshot.warnings()).contains(code)
}

fn random_policy(rng: &mut Rng) -> Snapshot {
    let mut resources = vec![open_project()];
    for index in 0..APPS.len() {
        let members = if rng.one_in(2) { SETS } else { rng.pick(&CALLERS) };
        resources.push(json!({
            "name": rng.pick(if index == 1 { &APPS[1][..2] } else { APPS[index] }),
            "aliases": Vec::from_iter((index == 1).then(|| rng.pick(&APPS[1][2..]))),
            "hosts": [HOSTS[index][0]],
            "destinations": [rng.pick(DESTINATIONS[index])],
            "tags": {"1/env": rng.pick(&["prod", "dev"])},
            "denyPolicies": deny(rng.pick(members), rng.pick(CONDITIONS)),
        }));
    }
    rng.shuffle(&mut resources);
    load(json!({"resources": resources}))
}

/// `meaning` chooses what is asked for, and `spelling` how it is written.
fn random_request(meaning: &mut Rng, spelling: &mut Rng) -> Value {
    let mut request = json!({"principal": spelling.pick(meaning.pick(&CALLERS))});
    let mut sometimes = |name: &str, value: Value| {
        if meaning.one_in(2) {
            request[name] = value;
        }
    };
    sometimes("groups", json!([spelling.pick(GROUP)]));
    sometimes("permission", spelling.pick(PERMISSION).into());
    sometimes("sourceIp", spelling.pick(ORIGIN).into());
    if meaning.one_in(2) {
        request["resource"] = [spelling.pick(meaning.pick(&APPS)), meaning.pick(&["", "", "/more"])].concat().into();
    }
    if meaning.one_in(3) {
        request["destination"] = spelling.pick(meaning.pick(&DESTINATIONS)).into();
    } else {
        request["host"] = spelling.pick(meaning.pick(&HOSTS)).into();
        request["path"] = spelling.pick(meaning.pick(&[PATH, &["/"]])).into();
    }
    request
}

#[test]
fn respelling_a_request_never_gets_past_a_deny_rule() {
    let mut denials = 0;
    for seed in 0..60 {
        let rng = &mut Rng(seed);
        let snapshot = random_policy(rng);
        for meaning in 0..50 {
            let [one, other] = [(); 2].map(|()| random_request(&mut Rng(seed * 100 + meaning), rng));
            let [first, second] = [&one, &other].map(|request| snapshot.decide(&access(request)).reason);
            assert_eq!(first, second, "seed {seed}: {one} and {other}");
            denials += usize::from(first == Reason::DeniedByRule);
        }
    }
    assert!((500..2500).contains(&denials), "{denials} of 3,000 were denied");
}

#[test]
fn names_in_different_spellings_form_one_tree() {
    let snapshot = load(json!({"resources": [
        {"name": "shop/web/9/pay"},
        {"name": "projects/7/web/hr", "aliases": ["projects/shop/web/9"]},
        {"name": "projects/shop/web"},
        {"name": "other", "parent": "projects/7/web/9/pay"},
        open_project(),
    ]}));
    let lineage = snapshot.lineage(snapshot.resource("other").unwrap()).map(|resource| resource.id);
    assert_eq!(Vec::from_iter(lineage), [3, 0, 1, 2, 4]);
    assert!(snapshot.resource("projects/77/web").is_none());
}

#[test]
fn a_resource_declared_in_two_spellings_loads_with_the_restrictions_of_both() {
    let tagged = deny("allUsers", "resource.matchTag('1/env', 'prod')");
    let snapshot = load(json!({"resources": [
        open_project(),
        {"name": "projects/shop/a", "denyPolicies": tagged},
        {"name": "projects/7/a", "tags": {"1/env": "prod"}, "audiences": ["a"]},
        {"name": "closed", "parent": "shop", "denyPolicies": deny("allUsers", "true")},
        {"name": "projects/shop/b"},
        {"name": "projects/7/b", "parent": "closed"},
    ]}));
    assert!(has_warning(&snapshot, "declared-twice"));
    for project in PROJECT {
        for name in ["a", "a/more", "b"] {
            assert_eq!(reason(&snapshot, &format!("{project}/{name}")), Reason::DeniedByRule, "{project}/{name}");
        }
        assert_eq!(*snapshot.resource(&format!("{project}/a")).unwrap().audiences, ["a"]);
    }
}

#[test]
fn loops_of_names_load() {
    let snapshot = load(json!({"resources": [
        open_project(),
        {"name": "projects/shop/a", "parent": "projects/7/a/b"},
        {"name": "projects/7/a/b"},
        {"name": "shop/c", "aliases": ["shop/c/old"]},
        {"name": "shop/c/d", "denyPolicies": deny("allUsers", "true")},
    ]}));
    assert!(has_warning(&snapshot, "alias-spellings"));
    assert_eq!(reason(&snapshot, "shop/a"), Reason::Granted);
    assert_eq!(reason(&snapshot, "projects/7/c/old/d"), Reason::DeniedByRule);
}

#[test]
fn a_boundarys_condition_knows_a_pod_by_both_subjects() {
    for (test, is_bounded) in [
        ("principal.subject == 'ns/hr/sa/job'", true),
        ("principal.subject.startsWith('ns/hr/')", true),
        ("principal.subject.startsWith('system:serviceaccount:hr:')", true),
        ("principal.subject.startsWith('ns/h/')", false),
        ("principal.subject != 'system:serviceaccount:hr:job'", false),
        ("!principal.subject.startsWith('ns/hr/sa/')", false),
    ] {
        let snapshot = load(json!({
            "resources": [open_project(), {"name": "projects/shop/web"}],
            "boundaryPolicies": [{"name": "b", "details": {"rules": [{"effect": "ALLOW", "resources": ["shop/web"]}]}}],
            "boundaryBindings": [{"policy": "b", "target": {"principalSet": "//POOL"}, "condition": {"expression": test}}],
        }));
        for pod in CALLERS[2] {
            let allows = |resource| {
                let request = json!({"principal": pod, "resource": resource, "url": "https://a.example.com/"});
                snapshot.decide(&access(&request)).allowed()
            };
            assert_eq!((allows("projects/7/web"), allows("projects/7")), (true, !is_bounded), "{test} for {pod}");
        }
    }
}

#[test]
fn a_logged_websocket_and_an_odd_group_replay_as_they_were() {
    let snapshot = load(json!({"resources": [open_project()]}));
    let mut request = json!({
        "principal": CALLERS[0][0],
        "groups": ["group:group:default/eng"],
        "method": "CONNECT",
        "url": "https://a.example.com/",
        "headers": {":protocol": "websocket"},
    });
    let replayed = snapshot.loggable(&access(&request)).to_access(0).unwrap().unwrap();
    assert_eq!(replayed.caller.claimed().unwrap().groups, ["group:default/eng"]);
    for headers in [json!({":protocol": "bytestream"}), json!({})] {
        request["headers"] = headers;
        assert!(RequestFields::from_json(&request).unwrap().to_access(0).unwrap().is_err());
    }
}
