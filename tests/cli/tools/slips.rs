//! Warnings about parts of a policy that do not fit each other.

use serde_json::{Value, json};

use super::codes;
use crate::support::{Sandbox, TUNNEL, WEB, allow, binding};

const ANA: &str = "user:ana@example.com";

fn codes_of(mut config: Value) -> Vec<String> {
    let issuer = json!({"issuer": "https://login.example.com", "audiences": ["wiki"], "emailDomains": ["example.com"]});
    config["version"] = json!(1);
    config["identity"] = json!({"issuers": [issuer]});
    codes(Sandbox::new().write_json("iamgate.yaml", &config), "iamgate.yaml")
}

#[test]
fn an_audience_needs_an_issuer() {
    let with = |audience| codes_of(json!({"resources": [{"name": "projects/p", "audiences": ["wiki", audience]}]}));
    assert_eq!(with("wikki"), ["unaccepted-audience"]);
    assert_eq!(with("wiki"), [""; 0]);
}

#[test]
fn an_address_needs_an_issuer_wherever_it_is_written() {
    let granting = |member| json!({"resources": [{"name": "p", "allowPolicy": allow(&[binding(WEB, member, "")])}]});
    let rule = json!({
        "deniedPrincipals": ["principal://goog/subject/eve@exmaple.com"],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
    });
    let entitlement = json!({
        "name": "e", "resource": "p", "roles": [{"role": WEB}], "maxDuration": "1h",
        "eligible": [ANA], "approvers": ["user:bo@exmaple.com"],
    });
    for config in [
        granting("user:ana@exmaple.com"),
        granting("domain:exmaple.com"),
        granting("group:eng@exmaple.com"),
        granting("serviceAccount:ci@p.iam.gserviceaccount.com"),
        json!({"resources": [{"name": "p", "denyPolicies": [{"rules": [{"denyRule": rule}]}]}]}),
        json!({"resources": [{"name": "p"}], "groups": {"eng": ["user:ana@exmaple.com"]}}),
        json!({"resources": [{"name": "p"}], "entitlements": [entitlement]}),
    ] {
        assert_eq!(codes_of(config.clone()), ["unvouched-address"], "{config}");
    }
    let mut sound = granting("user:Ana@Example.com domain:EXAMPLE.com group:eng group:ops@other.example allUsers");
    sound["groups"] = json!({"ops@other.example": [ANA]});
    assert_eq!(codes_of(sound), [""; 0]);
}

#[test]
fn a_role_must_fit_what_selects_its_resources() {
    for (role, mut app, is_slip) in [
        (TUNNEL, json!({"hosts": ["a.example"]}), true),
        (WEB, json!({"destinations": ["10.0.0.1"]}), true),
        (WEB, json!({"hosts": ["a.example"]}), false),
        (TUNNEL, json!({"hosts": ["a.example"], "destinations": ["10.0.0.1"]}), false),
        (TUNNEL, json!({"hosts": ["a.example"], "permission": "iap.tunnelInstances.accessViaIAP"}), false),
        (TUNNEL, json!({}), false),
        ("roles/iap.admin", json!({"hosts": ["a.example"]}), false),
    ] {
        app["name"] = json!("projects/p/app");
        let project = json!({"name": "projects/p", "allowPolicy": allow(&[binding(role, ANA, "")])});
        let expected = Vec::from_iter(is_slip.then_some("role-mismatch"));
        assert_eq!(codes_of(json!({"resources": [project, app]})), expected, "{role} {app}");
    }
}
