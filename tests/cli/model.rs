//! The parts of the IAM model that the engine's random organizations leave out.

use serde_json::{Value, json};

use crate::support::{Sandbox, TUNNEL, WEB, allow, binding};

const CRM: &str = "//cloudresourcemanager.googleapis.com";
const WORKLOADS: &str = "iam.googleapis.com/projects/7/locations/global/workloadIdentityPools/ci";
const WORKFORCE: &str = "iam.googleapis.com/locations/global/workforcePools/staff";
const LEVEL: &str = "accessPolicies/1/accessLevels";

/// An organization, its project `shop` (number 7) that serves every host, and `other`.
fn organization(on_shop: Value, rest: Value) -> Sandbox {
    let issuer = |name: &str, pool| json!({"issuer": format!("https://{name}.example.com"), "audiences": ["a"], "pool": pool, "attributes": {"repo": "repo"}});
    let mut config = json!({
        "version": 1,
        "identity": {"issuers": [issuer("ci", WORKLOADS), issuer("staff", WORKFORCE)], "trustDomains": ["mesh"]},
        "groups": {"eng@example.com": ["user:ana@example.com", format!("principalSet://{WORKFORCE}/group/eng")]},
        "resources": [
            {"name": "organizations/1", "domains": ["example.com", "example.net"], "customerId": "C1", "principals": [format!("principalSet://{WORKFORCE}/*")]},
            {"name": "projects/shop", "aliases": ["projects/7"], "parent": "organizations/1", "hosts": ["*"]},
            {"name": "projects/other", "parent": "organizations/1"},
        ],
    });
    config["resources"][1].as_object_mut().unwrap().extend(on_shop.as_object().unwrap().clone());
    config.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
    let sandbox = Sandbox::new();
    sandbox.write_json("iamgate.yaml", &config);
    sandbox
}

/// A request from each kind of caller, by a short name.
fn callers() -> Vec<(&'static str, Value)> {
    let visit = |principal: &str| json!({"principal": principal, "url": "https://a/"});
    let with = |mut request: Value, field: &str, value: Value| {
        request[field] = value;
        request
    };
    vec![
        ("ana", visit("user:Ana@example.com")),
        ("net", visit("user:bo@example.net")),
        ("org", visit("user:cy@example.org")),
        ("bot", visit("serviceAccount:bot@shop.iam.gserviceaccount.com")),
        ("compute", visit("serviceAccount:7-compute@developer.gserviceaccount.com")),
        ("appspot", visit("serviceAccount:other@appspot.gserviceaccount.com")),
        ("ci", with(visit(&format!("principal://{WORKLOADS}/subject/repo:a/b")), "attributes", json!({"repo": "a/b"}))),
        ("staff", with(visit(&format!("principal://{WORKFORCE}/subject/dee")), "groups", json!(["eng"]))),
        ("peer", visit("principal://mesh/ns/a/sa/b")),
        ("nobody", json!({"url": "https://a/"})),
    ]
}

fn callers_with(reason: &str, sandbox: &Sandbox) -> String {
    let (names, requests): (Vec<_>, Vec<_>) = callers().into_iter().unzip();
    let matching = names.into_iter().zip(sandbox.reasons(".", &requests)).filter(|(_, given)| given == reason);
    matching.map(|(name, _)| name).collect::<Vec<_>>().join(" ")
}

fn public() -> Value {
    allow(&[binding(WEB, "allUsers", "")])
}

#[test]
fn every_member_form_names_the_same_callers_in_allow_and_deny() {
    for (in_allow, in_deny, expected) in [
        ("user:ANA@example.com", "principal://goog/subject/ANA@example.com", "ana"),
        (
            "serviceAccount:bot@shop.iam.gserviceaccount.com",
            "principal://iam.googleapis.com/projects/-/serviceAccounts/bot@shop.iam.gserviceaccount.com",
            "bot",
        ),
        ("group:Eng@example.com", "principalSet://goog/group/Eng@example.com", "ana staff"),
        ("domain:example.com domain:Example.net", "principalSet://goog/cloudIdentityCustomerId/C1", "ana net"),
        ("allUsers", "principalSet://goog/public:all", "ana net org bot compute appspot ci staff peer nobody"),
        ("allAuthenticatedUsers", "", "ana net org bot compute appspot"),
        (&format!("principalSet:{CRM}/projects/7/type/ServiceAccount"), "", "bot compute"),
        (&format!("principalSet:{CRM}/organizations/1/type/ServiceAccount"), "", "bot compute appspot"),
        (&format!("principal://{WORKLOADS}/subject/repo:a/b"), "", "ci"),
        (&format!("principalSet://{WORKLOADS}/attribute.repo/a/b"), "", "ci"),
        (&format!("principalSet://{WORKFORCE}/group/eng"), "", "staff"),
        (&format!("principalSet://{WORKFORCE}/*"), "", "staff"),
        ("principal://mesh/ns/a/sa/b", "", "peer"),
        ("principalSet://mesh/*", "", "peer"),
        ("deleted:user:ana@example.com?uid=1", "deleted:principal://goog/subject/ana@example.com?uid=1", ""),
    ] {
        let granting = organization(json!({"allowPolicy": allow(&[binding(WEB, in_allow, "")])}), json!({}));
        assert_eq!(callers_with("granted", &granting), expected, "{in_allow}");
        let denied = if in_deny.is_empty() { in_allow } else { in_deny };
        let rule = json!({"denyRule": {"deniedPrincipals": [denied], "deniedPermissions": ["iap.googleapis.com/*.*"]}});
        let denying = organization(json!({"allowPolicy": public(), "denyPolicies": [{"rules": [rule]}]}), json!({}));
        assert_eq!(callers_with("denied_by_rule", &denying), expected, "{denied}");
    }
}

#[test]
fn every_principal_set_of_a_boundary_holds_its_callers() {
    for (set, expression, expected) in [
        (format!("{CRM}/organizations/1"), "true", "ana net bot compute appspot ci staff"),
        (format!("{CRM}/projects/7"), "true", "bot compute ci"),
        ("//iam.googleapis.com/locations/global/workspace/C1".to_owned(), "true", "ana net"),
        (format!("//{WORKLOADS}"), "true", "ci"),
        (format!("//{WORKFORCE}"), "true", "staff"),
        (format!("{CRM}/organizations/1"), "principal.type.endsWith('PoolIdentity')", "ci staff"),
        (format!("{CRM}/organizations/1"), "principal.subject.endsWith('@example.com')", "ana"),
        (format!("{CRM}/projects/7"), "int(principal.subject) > 0", "bot compute ci"),
    ] {
        let sandbox = organization(
            json!({"allowPolicy": public()}),
            json!({
                "boundaryPolicies": [{"name": "b", "file": "rules.json"}],
                "boundaryBindings": [{"policy": "b", "target": {"principal_set": set}, "condition": {"expression": expression}}],
            }),
        );
        sandbox.write_json("rules.json", &json!([{"effect": "ALLOW", "resources": [format!("{CRM}/projects/other")]}]));
        assert_eq!(callers_with("outside_boundary", &sandbox), expected, "{set} {expression}");
    }
}

#[test]
fn a_set_that_only_a_resource_lists_is_still_bounded() {
    let sandbox = organization(
        json!({"allowPolicy": public(), "principals": [format!("principalSet:{CRM}/projects/other/type/ServiceAccount")]}),
        json!({
            "boundaryPolicies": [{"name": "b", "details": {"rules": [{"effect": "ALLOW", "resources": ["projects/other"]}]}}],
            "boundaryBindings": [{"policy": "b", "target": {"principalSet": format!("{CRM}/projects/shop")}}],
        }),
    );
    assert_eq!(callers_with("outside_boundary", &sandbox), "bot compute appspot ci");
}

#[test]
fn an_unverified_domain_restricts_but_never_grants() {
    let visit = [json!({"principal": "user:ana@example.com", "domainUnverified": true, "url": "https://a/"})];
    let granting = organization(json!({"allowPolicy": allow(&[binding(WEB, "domain:example.com", "")])}), json!({}));
    let rule = json!({"denyRule": {"deniedPrincipals": ["principalSet://goog/cloudIdentityCustomerId/C1"], "deniedPermissions": ["iap.googleapis.com/*.*"]}});
    let denying = organization(json!({"allowPolicy": public(), "denyPolicies": [{"rules": [rule]}]}), json!({}));
    assert_eq!([granting.reasons(".", &visit), denying.reasons(".", &visit)], [["no_binding"], ["denied_by_rule"]]);
}

#[test]
fn a_level_is_met_unmet_or_unknown() {
    let mac = json!({"os_type": "DESKTOP_MAC", "os_version": "14.2", "is_secured_with_screenlock": true, "encryption_status": "ENCRYPTED"});
    let devices = json!([{"devicePolicy": {
        "requireScreenlock": true, "allowedEncryptionStatuses": ["ENCRYPTED"],
        "osConstraints": [{"osType": "DESKTOP_LINUX"}, {"osType": "DESKTOP_MAC", "minimumVersion": "14.1.0"}],
    }}]);
    let either = json!({"basic": {"combiningFunction": "OR", "conditions": [{"regions": ["DE"]}, {"members": ["user:Ana@example.com"]}]}});
    let not_both = json!([{"regions": ["DE"], "requiredAccessLevels": [format!("{LEVEL}/Office")], "negate": true}]);
    let custom =
        json!({"expression": "levels.Office && device.os_type == OsType.DESKTOP_MAC && device.versionAtLeast('14.0')"});
    let not_plain = json!({"expression": "device.encryption_status != DeviceEncryptionStatus.UNENCRYPTED"});
    let older = json!({"os_type": "DESKTOP_MAC", "os_version": "9.9", "is_secured_with_screenlock": true});
    for (level, mut request, expected) in [
        (&devices, json!({"device": mac}), Some(true)),
        (&devices, json!({"device": older}), Some(false)),
        (&devices, json!({"device": {"is_secured_with_screenlock": "true"}}), None),
        (&devices, json!({}), None),
        (&either, json!({"principal": "user:ana@example.com"}), Some(true)),
        (&either, json!({"regionCode": "FR"}), Some(false)),
        (&either, json!({}), None),
        (&not_both, json!({"regionCode": "FR"}), Some(true)),
        (&not_both, json!({"regionCode": "DE", "sourceIp": "192.0.2.1"}), Some(false)),
        (&not_both, json!({"regionCode": "DE"}), None),
        (&custom, json!({"device": mac, "sourceIp": "192.0.2.1"}), Some(true)),
        (&custom, json!({"device": mac}), None),
        (&not_plain, json!({"device": mac}), Some(true)),
        (&not_plain, json!({"device": {"encryption_status": null}}), None),
        (&not_plain, json!({"device": {"encryption_status": 2}}), None),
    ] {
        let test = format!("'{LEVEL}/A' in request.auth.access_levels");
        let bindings = [format!("request.host == 'met' && {test}"), format!("request.host == 'unmet' && !({test})")];
        let sandbox = organization(
            json!({"allowPolicy": allow(&bindings.map(|condition| binding(WEB, "allUsers", &condition)))}),
            json!({"accessLevels": [
                {"name": format!("{LEVEL}/A"), "file": "level.json"},
                {"name": format!("{LEVEL}/Office"), "basic": {"conditions": [{"ip_subnetworks": ["192.0.2.0/24"]}]}},
            ]}),
        );
        sandbox.write_json("level.json", level);
        let requests = ["https://met/", "https://unmet/"].map(|url| {
            request["url"] = url.into();
            request.clone()
        });
        let granted: Vec<_> = sandbox.reasons(".", &requests).iter().map(|reason| reason == "granted").collect();
        assert_eq!(granted, [expected == Some(true), expected == Some(false)], "{level} on {request}");
    }
}

#[test]
fn a_disabled_or_deleted_role_grants_nothing() {
    let refund = [json!({"resource": "projects/7/orders/1", "permission": "shop.googleapis.com/orders.refund"})];
    for (extra, reason) in
        [("stage: GA", "granted"), ("stage: DISABLED", "no_binding"), ("deleted: true", "no_binding")]
    {
        let role = "projects/shop/roles/clerk";
        let sandbox = organization(
            json!({"allowPolicy": allow(&[binding(role, "allUsers", "")])}),
            json!({"roles": [{"name": role, "file": "clerk.yaml"}]}),
        );
        sandbox.write("clerk.yaml", format!("title: Clerk\n{extra}\nincludedPermissions:\n- shop.orders.refund\n"));
        assert_eq!(sandbox.reasons(".", &refund), [reason]);
    }
}

#[test]
fn the_most_specific_selector_picks_the_resource() {
    let selectors = [
        "*",
        "*:22",
        "10.0.0.0/8",
        "10.0.0.0/8:22",
        "10.1.0.0/16",
        "10.1.1.1:80",
        "DB.internal",
        "2001:db8::/32",
        "[2001:db8::1]:22",
    ];
    let resources = selectors
        .iter()
        .enumerate()
        .map(|(index, selector)| json!({"name": format!("r/{index}"), "destinations": [selector]}));
    let root = json!({"name": "r", "allowPolicy": allow(&[binding(TUNNEL, "allUsers", "")])});
    let sandbox = Sandbox::new();
    sandbox.write_json("iamgate.yaml", &json!({"version": 1, "resources": resources.chain([root]).collect::<Value>()}));
    for (destination, selector) in [
        ("192.0.2.1:80", "*"),
        ("other.internal:22", "*:22"),
        ("10.9.0.1:80", "10.0.0.0/8"),
        ("10.9.0.1:22", "10.0.0.0/8:22"),
        ("10.1.1.1:22", "10.1.0.0/16"),
        ("[::ffff:10.1.1.1]:80", "10.1.1.1:80"),
        ("db.INTERNAL.:22", "DB.internal"),
        ("[2001:db8::1]:80", "2001:db8::/32"),
        ("[2001:db8::1]:22", "[2001:db8::1]:22"),
    ] {
        let explanation =
            sandbox.run(&["check", "--policy", ".", "--destination", destination, "--explain", "--json"]).json();
        let expected = selectors.iter().position(|other| *other == selector).unwrap();
        assert_eq!(explanation["resource"], format!("r/{expected}"), "{destination}");
    }
}

#[test]
fn an_export_is_read_in_each_of_its_forms() {
    let conditional = binding(WEB, "user:ana@example.com", "request.path == '/a'");
    let audit = json!([{"service": "allServices", "audit_log_configs": [{"log_type": 3}]}]);
    let anchors = format!(
        "x-web: &web {{role: {WEB}}}\nbindings:\n- <<: [*web]\n  members: ['user: Ana@example.com ']\n  condition: {}",
        conditional["condition"]
    );
    for text in [
        json!({"policy": allow(std::slice::from_ref(&conditional)), "updateMask": "bindings"}).to_string(),
        json!({"_note": 1, "etag": "AA==", "audit_configs": audit, "bindings": [conditional, {"role": TUNNEL, "members": ["allUsers"], "condition": null}]}).to_string(),
        anchors,
    ] {
        let visits = ["a", "b"].map(|page| json!({"principal": "user:ana@example.com", "url": format!("https://h/{page}")}));
        assert_eq!(Sandbox::new().write("export", &text).reasons("export", &visits), ["granted", "no_binding"], "{text}");
    }
}

#[test]
fn a_caller_in_many_groups_is_in_all_that_hold_them() {
    let ring = (0..100).map(|number| (format!("g{number}"), json!([format!("group:g{}", (number + 1) % 100)])));
    let sandbox = organization(
        json!({"allowPolicy": allow(&[binding(WEB, "group:g1", "")])}),
        json!({"groups": ring.collect::<Value>()}),
    );
    let visit = |group: &str| json!({"principal": "user:ana@example.com", "groups": [group], "url": "https://a/"});
    assert_eq!(sandbox.reasons(".", &[visit("g0"), visit("other")]), ["granted", "no_binding"]);
}
