//! Documents that name one file share its memory, and nothing else.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::engine::{Reason, Snapshot};
use crate::policy::{CONFIG_FILE, GRANTS_FILE};
use crate::request::{RequestFields, permission};
use crate::testing::MemoryFiles;

const WEB: &str = "roles/iap.httpsResourceAccessor";
const LEVEL: &str = "accessPolicies/1/accessLevels";

fn load(files: &[(&str, Value)]) -> Snapshot {
    let files = files.iter().map(|(name, document)| (name.into(), document.to_string().into_bytes()));
    crate::load::load(Path::new(CONFIG_FILE), &mut MemoryFiles(files.collect())).unwrap_or_else(|it| panic!("{it}"))
}

/// The reason on the hosts `a`, `b` and `c`.
fn reasons(snapshot: &Snapshot, user: &str) -> [Reason; 3] {
    ["a", "b", "c"].map(|host| {
        let request = json!({"principal": format!("user:{user}@example.com"), "url": format!("https://{host}/"), "sourceIp": "192.0.2.1"});
        snapshot.decide(&RequestFields::from_json(&request).unwrap().to_access(1000).unwrap().unwrap()).reason
    })
}

fn deny(user: &str) -> Value {
    let rule =
        json!({"deniedPrincipals": [format!("user:{user}@example.com")], "deniedPermissions": [permission::WEB]});
    json!({"rules": [{"denyRule": rule}]})
}

#[test]
fn a_grant_or_a_rule_beside_a_shared_file_stays_on_its_resource() {
    let resource = |name: &str, denying: Value| json!({"name": name, "hosts": [name], "allowPolicy": "allow", "denyPolicies": denying});
    let config = json!({
        "version": 1,
        "resources": [resource("a", json!([])), resource("b", json!([deny("cy"), "deny"])), resource("c", json!(["deny"]))],
        "entitlements": [{"name": "e", "resource": "a", "eligible": ["allUsers"], "roles": [{"role": WEB}], "maxDuration": "1h"}],
    });
    let binding = |user: &str| json!({"role": WEB, "members": [format!("user:{user}@example.com")]});
    let (start, end) = ("1970-01-01T00:00:00Z", "1970-01-01T00:10:00Z");
    let grant = json!({
        "id": "1", "state": "ACTIVE", "entitlement": "e", "resource": "a", "roles": [{"role": WEB}],
        "requester": "user:di@example.com", "requesterAliases": [], "justification": "", "durationSeconds": 600,
        "requestTime": start, "startTime": start, "endTime": end,
    });
    let snapshot = load(&[
        (CONFIG_FILE, config),
        ("allow", json!({"bindings": [binding("ana"), binding("bo"), binding("cy")]})),
        ("deny", deny("bo")),
        (GRANTS_FILE, json!({"version": 1, "grants": [grant]})),
    ]);
    let (granted, denied, unbound) = (Reason::Granted, Reason::DeniedByRule, Reason::NoBinding);
    assert_eq!(reasons(&snapshot, "ana"), [granted; 3]);
    assert_eq!(reasons(&snapshot, "bo"), [granted, denied, denied]);
    assert_eq!(reasons(&snapshot, "cy"), [granted, denied, granted]);
    assert_eq!(reasons(&snapshot, "di"), [granted, unbound, unbound]);
    assert_eq!(snapshot.resources[1].bindings.as_ptr(), snapshot.resources[2].bindings.as_ptr());
    assert_eq!(snapshot.deny_rules().count(), 2);
}

#[test]
fn keys_beside_a_shared_file_apply_to_their_document_alone() {
    let resource = |name: &str, role: &str, level: &str| {
        let condition = json!({"title": "t", "expression": format!("'{LEVEL}/{level}' in request.auth.access_levels")});
        let binding = json!({"role": role, "members": ["allUsers"], "condition": condition});
        json!({"name": name, "hosts": [name], "allowPolicy": {"version": 3, "bindings": [binding]}})
    };
    let config = json!({
        "version": 1,
        "roles": [
            {"name": "roles/on", "file": "role"},
            {"name": "roles/off", "file": "role", "stage": "DISABLED"},
            {"name": "roles/too", "file": "role"},
        ],
        "accessLevels": [
            {"name": format!("{LEVEL}/any"), "file": "level", "combiningFunction": "OR"},
            {"name": format!("{LEVEL}/all"), "file": "level"},
        ],
        "resources": [resource("a", "roles/on", "any"), resource("b", "roles/off", "any"), resource("c", "roles/too", "all")],
    });
    let snapshot = load(&[
        (CONFIG_FILE, config),
        ("role", json!({"includedPermissions": [permission::WEB]})),
        ("level", json!([{"ipSubnetworks": ["192.0.2.0/24"]}, {"regions": ["DE"]}])),
    ]);
    assert_eq!(reasons(&snapshot, "ana"), [Reason::Granted, Reason::NoBinding, Reason::NoBinding]);
    let permissions = |id: usize| &snapshot.roles[snapshot.resources[id].bindings[0].role].permissions;
    assert!(Arc::ptr_eq(permissions(0), permissions(2)));
}
