//! `iamgate init --from` a Cloud Asset Inventory export.

use serde_json::{Value, json};

use super::{codes, read, utf16};
use crate::support::{Output, Sandbox, WEB, binding};

const IN_SHOP: [&str; 3] = ["projects/7", "folders/3", "organizations/1"];
const HR: &str = "projects/7/iap_web/compute/services/hr";

fn asset(name: &str, ancestors: &[&str], user: &str) -> Value {
    let policy = json!({"etag": "BwE=", "bindings": [binding(WEB, &format!("user:{user}@example.com"), "")]});
    json!({"name": format!("//{name}"), "asset_type": "example.googleapis.com/Kind", "iam_policy": policy, "ancestors": ancestors})
}

fn organization() -> Vec<Value> {
    let mut service = asset(&format!("iap.googleapis.com/{HR}"), &IN_SHOP, "dee");
    service["iam_policy"]["bindings"][0]["condition"] = json!({"title": "t", "expression": "request.path == '/a'"});
    service["iam_policy"]["audit_configs"] =
        json!([{"service": "allServices", "audit_log_configs": [{"log_type": 3}]}]);
    vec![
        service,
        asset("iap.googleapis.com/projects/7/iap_web", &IN_SHOP, "cy"),
        asset("cloudresourcemanager.googleapis.com/projects/shop", &IN_SHOP, "bo"),
        asset("cloudresourcemanager.googleapis.com/organizations/1", &IN_SHOP[2..], "ana"),
        asset("storage.googleapis.com/receipts", &IN_SHOP, "eve"),
        asset("cloudresourcemanager.googleapis.com/projects/8", &["projects/8", "organizations/1"], "flo"),
    ]
}

fn lines(assets: &[Value]) -> String {
    assets.iter().map(|asset| format!("{asset}\n")).collect()
}

fn init(export: impl AsRef<[u8]>) -> (Sandbox, Output) {
    let sandbox = Sandbox::new();
    let output = sandbox.write("export", export).run(&["init", "p", "--from", "export"]);
    (sandbox, output)
}

/// Who may open this page of the resource.
fn admitted(sandbox: &Sandbox, resource: &str, path: &str) -> String {
    let users = ["ana", "bo", "cy", "dee", "eve", "flo"];
    let url = format!("https://a.example{path}");
    let requests =
        users.map(|user| json!({"principal": format!("user:{user}@example.com"), "resource": resource, "url": url}));
    let verdicts = users.into_iter().zip(sandbox.reasons("p", &requests));
    verdicts.filter(|(_, reason)| reason == "granted").map(|(user, _)| user).collect::<Vec<_>>().join(" ")
}

#[test]
fn grants_flow_down_the_exported_hierarchy() {
    let (sandbox, output) = init(lines(&organization()));
    assert_eq!(output.status, 0, "{}", output.stderr);
    assert_eq!(codes(&sandbox, "p"), [""; 0]);
    for (resource, path, expected) in [
        (HR, "/a", "ana bo cy dee"),
        (HR, "/b", "ana bo cy"),
        ("projects/shop/iap_web/compute/services/hr", "/a", "ana bo cy dee"),
        ("projects/shop", "/a", "ana bo"),
        ("folders/3", "/a", "ana"),
        ("projects/_/buckets/receipts/objects/o", "/a", "ana bo eve"),
        ("projects/8", "/a", "ana flo"),
    ] {
        assert_eq!(admitted(&sandbox, resource, path), expected, "{resource}");
    }
    let by_host = json!({"principal": "user:ana@example.com", "url": "https://a.example/a"});
    assert_eq!(sandbox.reasons("p", &[by_host]), ["unknown_resource"]);
}

#[test]
fn every_form_of_the_export_gives_the_same_policy() {
    let assets = organization();
    let reversed: Vec<_> = assets.iter().rev().chain(&assets[..1]).cloned().collect();
    let camel_case = |text: String| text.replace("asset_type", "assetType").replace("iam_policy", "iamPolicy");
    let as_yaml = |asset: &Value| -> String {
        asset.as_object().unwrap().iter().map(|(key, value)| format!("{key}: {value}\n")).collect()
    };
    let files = |export: Vec<u8>| {
        let (sandbox, output) = init(export);
        assert_eq!(output.status, 0, "{}", output.stderr);
        ["p/iamgate.yaml", "p/policies/projects-7-iap-web-compute-services-hr.json"].map(|name| read(&sandbox, name))
    };
    let expected = files(lines(&assets).into());
    for export in [
        lines(&reversed).into(),
        utf16(&lines(&assets).replace('\n', " \r\n\r\n")),
        camel_case(format!("{:#}", json!({"readTime": "2030-01-01T00:00:00Z", "assets": assets}))).into(),
        json!({"assets": assets}).to_string().into(),
        format!("{:#}", json!(assets)).into(),
        camel_case(assets.iter().map(|asset| format!("---\n{}", as_yaml(asset))).collect()).into(),
    ] {
        assert_eq!(files(export), expected);
    }
}

#[test]
fn odd_and_clashing_names_get_safe_files_of_their_own() {
    let long = format!("projects/7/things/{}", "x".repeat(400));
    let names =
        ["projects/7/things/../../../x", "projects/7/things/A", "projects/7/things/a", "true", "a: \"b\" #é", &long];
    let mut assets: Vec<_> =
        names.iter().map(|name| asset(&format!("a.googleapis.com/{name}"), &IN_SHOP, "bo")).collect();
    assets.push(asset("b.googleapis.com/projects/7/things/a", &IN_SHOP, "cy"));
    assets.push(asset("c.googleapis.com/projects/7", &IN_SHOP, "dee"));
    assets.push(asset("cloudresourcemanager.googleapis.com/organizations/2", &["organizations/2"], "eve"));
    let (sandbox, output) = init(lines(&assets));
    assert_eq!(output.status, 0, "{}", output.stderr);
    assert_eq!(codes(&sandbox, "p"), [""; 0]);
    assert_eq!(std::fs::read_dir(sandbox.path("p/policies")).unwrap().count(), assets.len());
    names.iter().for_each(|name| assert_eq!(admitted(&sandbox, name, "/"), "bo", "{name}"));
    assert_eq!(admitted(&sandbox, "b.googleapis.com/projects/7/things/a", "/"), "cy");
    assert_eq!(admitted(&sandbox, "projects/7", "/"), "");
}

#[test]
fn a_bad_export_is_refused_with_its_line_and_leaves_nothing() {
    let good = lines(&organization());
    let and = |asset: Value| format!("{good}{asset}\n");
    let blank_condition = format!(
        "name: //a.googleapis.com/a\niamPolicy:\n  bindings:\n  - role: {WEB}\n    members: [allUsers]\n    condition:\n"
    );
    for (export, expected) in [
        (good[..good.len() - 9].to_owned(), "export:6:"),
        (good.replacen("\"name\"", "name", 1), "export:1:2: this is not valid JSON"),
        (good.replace("condition", "conditon"), "a binding has no key \"conditon\""),
        (good.replace("request.path", "request.pth"), &format!("export:1: {HR}: there is no attribute")),
        (format!("// exported today\n{good}"), "export:1:1: this is not valid JSON"),
        (blank_condition, "export:6:5: expected a value"),
        (
            and(asset("a.googleapis.com/a", &["projects/7", "folders/4"], "bo")),
            "export:7: projects/7 is under folders/4",
        ),
        (and(asset("storage.googleapis.com/receipts", &IN_SHOP, "bo")), "has another policy at export:5"),
        (and(asset("a.googleapis.com/a", &["organizations/1", "projects/7"], "bo")), "form a cycle"),
        (and(json!({"name": "projects/9"})), "export:7:9: \"projects/9\" is not a full resource name"),
        (json!({"assets": organization(), "nextPageToken": "more"}).to_string(), "one page of several"),
        (json!({"name": "//a.googleapis.com/a", "ancestors": IN_SHOP}).to_string(), "has an IAM policy"),
        (json!([{"resource": "//a.googleapis.com/a", "policy": {}}]).to_string(), "a search result"),
    ] {
        let (sandbox, output) = init(export);
        assert!(output.status == 2 && output.stderr.contains(expected), "{expected}: {}", output.stderr);
        assert!(!sandbox.path("p").exists());
    }
}
