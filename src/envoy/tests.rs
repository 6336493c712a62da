//! Whole checks, without a server around them.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use envoy_types::pb::envoy::config::core::v3::socket_address::PortSpecifier;
use envoy_types::pb::envoy::config::core::v3::{Address, HeaderValueOption, Metadata, SocketAddress, address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{Struct, Value};
use futures_util::FutureExt;
use serde_json::json;

use super::{request, response};
use crate::gate::{Gate, LivePolicy, Secrets, SignIn, Watcher};
use crate::identity::SealingKeys;
use crate::identity::testing::Provider;
use crate::request::accepts_html;
use crate::store::{Directory, Reloadable};

const POLICY: &str = r#"
version: 1
identity:
  issuers: [{issuer: "https://login.example.com", audiences: [app], jwksFile: keys.json}]
  loginUrl: https://login.example.com/start
  cookie: [id, old]
  trustDomains: [mesh]
  gateways: ["spiffe://mesh/edge"]
  trustedProxies: [10.0.0.0/8]
resources:
  - name: app
    hosts: [app.test]
    destinations: ["db.test:5432"]
    allowPolicy:
      version: 3
      bindings:
        - {role: roles/iap.httpsResourceAccessor, members: ["user:ana@example.com", "principalSet://mesh/*"]}
        - {role: roles/iap.tunnelResourceAccessor, members: ["user:ana@example.com"]}
        - role: roles/iap.httpsResourceAccessor
          members: [allUsers]
          condition: {title: office, expression: "inIpRange(origin.ip, '192.0.2.0/24') || api.getAttribute('n', 0) == 3"}
  - {name: app/payroll, hosts: [payroll.test], audiences: [payroll]}
"#;

struct Fixture {
    provider: Provider,
    gate: Gate,
}

#[derive(Debug, Default)]
struct Answer {
    status: i32,
    set: BTreeMap<String, String>,
    removed: Vec<String>,
    body: String,
    metadata: BTreeMap<String, String>,
}

impl Fixture {
    fn new() -> Self {
        let (provider, directory) = (Provider::new(), tempfile::tempdir().unwrap());
        fs::write(directory.path().join("iamgate.yaml"), POLICY).unwrap();
        fs::write(directory.path().join("keys.json"), provider.key_set().to_string()).unwrap();
        let policy = Arc::new(LivePolicy::open(directory.path(), &Arc::default(), |_| Ok(())).unwrap());
        let secrets = Reloadable::open("sign-in", Directory::read_only(), |_, _| {
            Ok(Secrets { keys: SealingKeys::new(Vec::new()), client_secret: None })
        });
        let sign_in = SignIn::new(secrets.unwrap(), Arc::default(), None);
        Self {
            provider,
            gate: Gate {
                watcher: Watcher::new(Arc::clone(&policy)),
                policy,
                sign_in,
                shadow: None,
                asserter: None,
                denial_page: None,
                console_url: None,
            },
        }
    }

    fn bearer(&self, changes: serde_json::Value) -> String {
        format!("Bearer {}", self.provider.token(changes))
    }

    fn ask(&self, attributes: AttributeContext) -> Answer {
        let check = CheckRequest { attributes: Some(attributes) };
        let response = self.gate.authorize(&request::read(&check), response::write).now_or_never().unwrap();
        let pairs = |headers: Vec<HeaderValueOption>| {
            assert!(headers.iter().all(|option| option.append_action == 2));
            headers.into_iter().filter_map(|option| option.header).map(|header| (header.key, header.value)).collect()
        };
        let metadata = response.dynamic_metadata.unwrap().fields.into_iter().map(|(key, value)| match value.kind {
            Some(Kind::StringValue(text)) => (key, text),
            other => panic!("{other:?}"),
        });
        let answer = Answer { metadata: metadata.collect(), ..Answer::default() };
        match (response.status.unwrap().code, response.http_response) {
            (0, Some(HttpResponse::OkResponse(ok))) => {
                Answer { status: 200, set: pairs(ok.headers), removed: ok.headers_to_remove, ..answer }
            }
            (1.., Some(HttpResponse::DeniedResponse(denied))) => {
                Answer { status: denied.status.unwrap().code, set: pairs(denied.headers), body: denied.body, ..answer }
            }
            other => panic!("{other:?}"),
        }
    }
}

fn peer(ip: &str, port: u32, principal: &str) -> Peer {
    let port_specifier = Some(PortSpecifier::PortValue(port));
    let socket = SocketAddress { address: ip.to_owned(), port_specifier, ..SocketAddress::default() };
    let address = Some(Address { address: Some(address::Address::SocketAddress(socket)) });
    Peer { address, principal: principal.to_owned(), ..Peer::default() }
}

fn http(method: &str, host: &str, path: &str, headers: &[(&str, &str)]) -> AttributeContext {
    let headers = headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let (id, method, host, path) = ("42".into(), method.into(), host.into(), path.into());
    let http = Some(HttpRequest { id, method, host, path, headers, ..HttpRequest::default() });
    let source = Some(peer("203.0.113.9", 1, ""));
    AttributeContext { source, request: Some(Request { http, time: None }), ..AttributeContext::default() }
}

fn get(headers: &[(&str, &str)]) -> AttributeContext {
    http("GET", "app.test", "/", headers)
}

#[test]
fn an_allow_sets_our_headers_and_removes_every_spelling_of_the_clients() {
    let gate = Fixture::new();
    let mut answer = gate.ask(get(&[
        ("proxy-authorization", &gate.bearer(json!({}))),
        ("x-goog-authenticated-user-email", "forged"),
        ("x_goog_authenticated_user_email", "forged"),
        ("X.Goog.IAP.Attr", "forged"),
        ("x-goog-api-key", "kept"),
    ]));
    let set = json!({
        "x-goog-authenticated-user-email": "accounts.google.com:ana@example.com",
        "x-goog-authenticated-user-id": "accounts.google.com:17",
    });
    assert_eq!(json!(answer.set), set);
    answer.removed.sort();
    let removed =
        ["proxy-authorization", "x-goog-iap-jwt-assertion", "x.goog.iap.attr", "x_goog_authenticated_user_email"];
    assert_eq!(answer.removed, removed);
    let version = gate.gate.policy.get().snapshot.version().to_owned();
    let metadata =
        json!({"principal": "user:ana@example.com", "resource": "app", "reason": "granted", "version": version});
    assert_eq!(json!(answer.metadata), metadata);
}

#[test]
fn each_denial_has_its_status_and_its_challenge() {
    let gate = Fixture::new();
    let (ana, html) = (gate.bearer(json!({})), ("accept", "text/html,*/*;q=0.8"));
    for (check, status, header) in [
        (get(&[("accept", "*/*")]), 401, "www-authenticate"),
        (get(&[html]), 302, "location"),
        (get(&[html, ("x-requested-with", "XMLHttpRequest")]), 401, "www-authenticate"),
        (http("POST", "app.test", "/", &[html]), 401, "www-authenticate"),
        (http("GET", "payroll.test", "/", &[("authorization", &ana)]), 401, "www-authenticate"),
        (http("CONNECT", "db.test:5432", "", &[]), 407, "proxy-authenticate"),
        (http("CONNECT", "db.test:22", "", &[("authorization", &ana)]), 403, "cache-control"),
        (http("GET", "app.test", "/..;/", &[("authorization", &ana)]), 400, "cache-control"),
    ] {
        let answer = gate.ask(check);
        assert!(answer.status == status && answer.set.contains_key(header), "{answer:?}");
        assert!(answer.body.contains("42"), "{answer:?}");
    }
    assert_eq!(gate.ask(AttributeContext::default()).status, 400);
}

#[test]
fn a_peer_calls_only_when_it_brings_no_token_and_relays_for_no_one() {
    let gate = Fixture::new();
    let (expired, foreign) = (gate.bearer(json!({"exp": 1})), gate.bearer(json!({"iss": "app"})));
    for (id, bearer, status) in [
        ("spiffe://mesh/job", "", 200),
        ("spiffe://mesh/job", &foreign, 200),
        ("spiffe://mesh/job", &expired, 401),
        ("spiffe://mesh/edge", "", 401),
        ("spiffe://MESH/edge", "", 401),
        ("spiffe://mesh.evil/job", "", 401),
        ("mesh/job", "", 401),
    ] {
        let check = AttributeContext { source: Some(peer("203.0.113.9", 1, id)), ..get(&[("authorization", bearer)]) };
        assert_eq!(gate.ask(check).status, status, "{id} {bearer}");
    }
}

#[test]
fn the_first_token_of_a_listed_issuer_counts() {
    let gate = Fixture::new();
    let [ana, bo] = ["ana", "bo"].map(|name| gate.provider.token(json!({"email": format!("{name}@example.com")})));
    let [foreign, expired, apps] =
        [json!({"iss": "https://app.test"}), json!({"exp": 1}), json!({"aud": "x", "exp": 1})]
            .map(|changes| gate.bearer(changes));
    let (proxy, own, cookie) = ("proxy-authorization", "authorization", "cookie");
    for (sent, expected) in [
        (vec![(own, format!("bEaReR  {ana}"))], Some("ana")),
        (vec![(own, format!("Bearer {ana}")), (proxy, format!("Bearer {bo}"))], Some("bo")),
        (vec![(own, foreign), (cookie, format!("a=1; id=\"{bo}\""))], Some("bo")),
        (vec![(own, apps), (cookie, format!("id={bo}"))], Some("bo")),
        (vec![(cookie, format!("old={ana},id=x; id={bo}"))], Some("bo")),
        (vec![(own, expired), (cookie, format!("id={bo}"))], None),
        (vec![(own, format!("Bearer {ana},Bearer {bo}"))], None),
        (vec![(own, format!("Basic {ana}")), (cookie, format!("xid={ana}; ID={ana}"))], None),
    ] {
        let headers: Vec<_> = sent.iter().map(|(name, value)| (*name, value.as_str())).collect();
        let principal = gate.ask(get(&headers)).metadata.remove("principal");
        assert_eq!(principal, expected.map(|name| format!("user:{name}@example.com")), "{sent:?}");
    }
}

#[test]
fn forwarded_addresses_count_only_behind_trusted_hops() {
    let gate = Fixture::new();
    for (ip, id, forwarded, is_office) in [
        ("203.0.113.9", "", "192.0.2.7", false),
        ("10.0.0.1", "", "8.8.8.8, ::ffff:192.0.2.7 ,10.0.0.2", true),
        ("10.0.0.1", "", "192.0.2.7,unknown", false),
        ("10.0.0.1", "", "192.0.2.7,", false),
        ("203.0.113.9", "spiffe://mesh/edge", "192.0.2.7", true),
        ("192.0.2.7", "spiffe://mesh/edge", "10.0.0.2", false),
    ] {
        let check = AttributeContext { source: Some(peer(ip, 1, id)), ..get(&[("x-forwarded-for", forwarded)]) };
        assert_eq!(gate.ask(check).status == 200, is_office, "{ip} {forwarded}");
    }
}

#[test]
fn only_our_own_metadata_counts_and_a_wrong_type_is_refused() {
    let gate = Fixture::new();
    let object = |key: &str, kind| Struct { fields: [(key.to_owned(), Value { kind: Some(kind) })].into() };
    let api = |number| Kind::StructValue(object("n", Kind::NumberValue(number)));
    for (namespace, value, status) in [
        ("iamgate", api(3.0), 200),
        ("other", api(3.0), 401),
        ("iamgate", api(f64::NAN), 400),
        ("iamgate", Kind::BoolValue(true), 400),
    ] {
        let metadata =
            Metadata { filter_metadata: [(namespace.to_owned(), object("api", value))].into(), ..Metadata::default() };
        assert_eq!(gate.ask(AttributeContext { metadata_context: Some(metadata), ..get(&[]) }).status, status);
    }
}

#[test]
fn only_a_client_that_names_html_gets_it() {
    assert!(accepts_html("application/json, TEXT/HTML;q=0.1") && !accepts_html("text/html;q=0.0, */*"));
}
