//! Seeded pairs of policies that are an edit or two apart, and requests, all from one small vocabulary.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::{Value, json};

use crate::request::Millis;
use crate::testing::Rng;

/// 2030-01-01T00:00:00Z.
pub(crate) const NOW: Millis = 1_893_456_000_000;
const POOL: &str = "iam.googleapis.com/projects/7/locations/global/workloadIdentityPools/red.svc.id.goog";
pub(crate) const RESOURCES: [&str; 5] =
    ["organizations/1", "projects/red", "projects/blue", "projects/red/app", "projects/red/destGroups/db"];
const GROUPS: [&str; 3] = ["eng@example.com", "ops@example.com", "all"];
const CALLERS: [&str; 9] = [
    "user:ana@example.com",
    "user:bo@example.com",
    "user:cy@example.org",
    "serviceAccount:bot@red.iam.gserviceaccount.com",
    "serviceAccount:service-7@blue.iam.gserviceaccount.com",
    "principal://POOL/subject/ns/shop/sa/web",
    "principal://POOL/subject/system:serviceaccount:shop:web",
    "principal://POOL/subject/job",
    "principal://mesh.local/ns/shop/sa/web",
];
const SETS: [&str; 18] = [
    "allUsers",
    "allAuthenticatedUsers",
    "allAuthenticatedUsers",
    "domain:example.com",
    "domain:example.com",
    "group:eng@example.com",
    "group:eng@example.com",
    "group:ops@example.com",
    "group:all",
    "principalSet://goog/cloudIdentityCustomerId/C1",
    "principalSet://cloudresourcemanager.googleapis.com/organizations/1/type/ServiceAccount",
    "principalSet://cloudresourcemanager.googleapis.com/projects/red/type/ServiceAgent",
    "principalSet://POOL/*",
    "principalSet://POOL/group/all",
    "principalSet://POOL/attribute.team/a",
    "principalSet://POOL/namespace/shop",
    "serviceAccount:red.svc.id.goog[shop/web]",
    "principalSet://mesh.local/*",
];
const PERMISSIONS: [&str; 5] = [
    "iap.webServiceVersions.accessViaIAP",
    "iap.tunnelInstances.accessViaIAP",
    "iap.tunnelDestGroups.accessViaIAP",
    "shop.orders.get",
    "shop.orders.items.get",
];
const PATTERNS: [&str; 5] = [
    "iap.googleapis.com/webServiceVersions.accessViaIAP",
    "iap.googleapis.com/*.*",
    "iap.googleapis.com/tunnelInstances.*",
    "shop.googleapis.com/orders.*",
    "shop.googleapis.com/*.get",
];
const HOSTS: [&str; 5] = ["a.example.com", "b.example.com", "*.example.com", "*.a.example.com", "*"];
const DESTINATIONS: [&str; 7] =
    ["10.1.0.0/16", "10.1.1.0/24:22", "10.0.0.0/8:22", "db.internal", "*:23", "*", "[2001:db8::]/32"];
const WORKLOADS: [&str; 2] = ["spiffe://mesh.local/a", "spiffe://mesh.local/b"];

/// A `{a|b}` stands for one of its words, and `<id>` for the braces of a template.
const STATEMENTS: [&str; 33] = [
    "request.host {==|!=} '{a|b|x.a}.example.com'",
    "request.host.{endsWith|startsWith}('{.example.com|example.com|a.|.a.example.com}')",
    "request.path {==|!=} '{/|/a|/a/|//a|/a/b|*}'",
    "request.path.startsWith('{/|/a|/a/|/b|//|/%61}')",
    "request.path.startsWith('{/a|/a/|/b|/a/b|/a%2F|/a:|/a%3A}')",
    "request.path.endsWith('{/|/b|.png|/..}')",
    "request.method in ['GET', '{HEAD|POST|OPTIONS}']",
    "request.auth.claims.team{ == 'a'| != 'b'|.startsWith('a')}",
    "{'a'|'b'|1} in request.auth.claims.team",
    "request.auth.claims.team{|.b} {==|!=|<|>=} {1|1.5}",
    "request.auth.claims.team{| == true|.hasOnly(['a'])}",
    "api.getAttribute('team', {'a'|'b'}) {==|!=} 'a'",
    "resource.name.{contains('red')|contains('/app')|extract('/<id>/') == 'red'|extract('red/<id>') != ''}",
    "request.host.{contains('.a.')|extract('<id>.') == 'a'}",
    "request.headers['x-team'].contains('{a|b}')",
    "{'team' in request.auth.claims|'x-team' in request.headers}",
    "request.headers['x-team']{ == 'a'| != 'b'|.startsWith('a')}",
    "destination.port {<|<=|==|!=|>} {22|23|443}",
    "inIpRange({destination|origin}.ip, '{10.1.0.0/16|10.1.1.0/24|0.0.0.0/0|::/0}')",
    "destination.host.endsWith('{.internal|db.internal}')",
    "has({request.path|destination.ip|origin.ip|request.auth.claims|resource.type})",
    "request.time {<|>=} timestamp('{2029-01-01|2030-03-31|2031-01-01}T00:00:00Z')",
    "request.time.getHours({|'Europe/Berlin'}) {<|<=|>=} {9|17}",
    "request.time.getDayOfWeek({|'Asia/Tokyo'}) {==|<} {0|1|6}",
    "resource.matchTag('1/env', '{dev|prod}')",
    "resource.{hasTagKey('1/env')|matchTag('1/env', 'prod')}",
    "resource.name{ == |.startsWith|.endsWith}('{projects/red|projects/7|projects/red/app|/app}')",
    "resource.type {==|!=} '{shop/App|iap.googleapis.com/TunnelInstance}'",
    "resource.service == '{shop|iap}.googleapis.com'",
    "'accessPolicies/1/accessLevels/{A|B|C}' in request.auth.access_levels",
    "'accessPolicies/1/accessLevels/{A|B|C}' in request.auth.access_levels",
    "origin.region_code {==|!=} '{DE|US}'",
    "request.auth.oauth.client_id == '{cli|web}'",
];
/// Statements that the solver knows only in part.
const INTERPRETED: [&str; 6] = [
    "request.path.{contains('a')|contains('/b')|extract('/<id>/') == 'a'|extract('/a/<id>') != ''}",
    "request.path.matches('{^/a/[a-c]|^/a|^/b/.|b$}')",
    "request.auth.claims.team.matches('^a{|.}$')",
    "resource.name.matches('^projects/{red|7}.')",
    "size(request.auth.access_levels) > {0|1}",
    "(resource.matchTag('1/env', 'dev') ? 1 : 2) == 1",
];

/// Generates a policy. Each choice has its own name and dice, so that redoing one changes nothing else.
pub(crate) struct PolicyGenerator {
    seed: u64,
    interprets: bool,
    made: Vec<String>,
    remade: Vec<String>,
}

impl PolicyGenerator {
    pub(crate) fn new(seed: u64, interprets: bool) -> Self {
        Self { seed, interprets, made: Vec::new(), remade: Vec::new() }
    }

    /// Redoes one choice. Its kind is picked first, or bindings would get nearly all the edits.
    pub(crate) fn mutate(&mut self, rng: &mut Rng) {
        let kind = |name: &String| name.split(' ').next().unwrap().to_owned();
        let mut kinds: Vec<_> = self.made.iter().map(kind).collect();
        kinds.sort();
        kinds.dedup();
        let chosen = rng.pick(&kinds);
        let alike: Vec<_> = self.made.iter().filter(|name| kind(name) == chosen).cloned().collect();
        self.remade.push(rng.pick(&alike));
    }

    pub(crate) fn write(&mut self) -> String {
        let boundaries: Vec<_> = (0..2).filter(|index| self.rng(format!("boundary {index}")).one_in(3)).collect();
        let boundary_name =
            |index| format!("organizations/1/locations/global/principalAccessBoundaryPolicies/b{index}");
        let full = |name: &str| format!("//cloudresourcemanager.googleapis.com/{name}");
        let config = json!({
            "version": 1,
            "identity": {
                "issuers": [{"issuer": "https://ci.example.com", "audiences": ["a"], "pool": "POOL", "attributes": {"team": "team"}}],
                "trustDomains": ["mesh.local"],
            },
            "denyConditions": "any",
            "selectBy": match self.rng("selection".to_owned()).below(8) { 0 => "workload", 1 => "destination", _ => "host" },
            "tagKeys": ["1/env"],
            "groups": GROUPS.iter().map(|name| (*name, json!(self.members(format!("group {name}"), 0)))).collect::<Value>(),
            "resources": (0..RESOURCES.len()).map(|index| self.resource(index)).collect::<Value>(),
            "roles": [{"name": "roles/shop", "includedPermissions": self.rng("role".to_owned()).several(1..=4, |rng| rng.pick(&PERMISSIONS))}],
            "accessLevels": (["A", "B", "C"].map(|name| self.level(name))),
            "boundaryPolicies": boundaries.iter().map(|index| {
                let admitted = self.rng(format!("admitted {index}")).several(1..=2, |rng| full(rng.pick(&RESOURCES[..3])));
                json!({"name": boundary_name(index), "details": {"rules": [{"effect": "ALLOW", "resources": admitted}]}})
            }).collect::<Value>(),
            "boundaryBindings": boundaries.iter().map(|index| {
                let target = self.rng(format!("target {index}")).pick(&[full(RESOURCES[0]), full(RESOURCES[1]), "//POOL".to_owned()]);
                let rng = &mut self.rng(format!("bounded {index}"));
                let tests = ["principal.type {==|!=} 'iam.googleapis.com/{ServiceAccount|WorkloadPoolIdentity}'", "principal.subject.{startsWith('b')|startsWith('ns/shop/')|endsWith('.com')}"];
                let condition = rng.perhaps(&tests).map(|test| json!({"expression": filled(test, rng)}));
                json!({"policy": boundary_name(index), "target": {"principalSet": target}, "condition": condition})
            }).collect::<Value>(),
        });
        format!("{config:#}").replace("POOL", POOL)
    }

    pub(crate) fn write_with_entitlement(&mut self) -> String {
        let mut config: Value = serde_json::from_str(&self.write()).unwrap();
        let rng = &mut self.rng("entitlement".to_owned());
        let role = rng.pick(&["roles/iap.httpsResourceAccessor", "roles/iap.tunnelResourceAccessor"]);
        config["entitlements"] = json!([{
            "name": "extra",
            "resource": rng.pick(&RESOURCES),
            "eligible": [member(rng)],
            "roles": [{"role": role, "condition": self.condition("entitlement")}],
            "maxDuration": "1h",
        }]);
        format!("{config:#}")
    }

    fn resource(&mut self, index: usize) -> Value {
        let mut own = |kind: &str, selectors: &[&'static str]| -> Vec<&str> {
            selectors
                .iter()
                .copied()
                .filter(|selector| self.rng(format!("{kind} {selector}")).below(RESOURCES.len() + 1) == index)
                .collect()
        };
        let (hosts, destinations, workloads) =
            (own("host", &HOSTS), own("destination", &DESTINATIONS), own("workload", &WORKLOADS));
        let aliases = own("alias", &["projects/7", "projects/red/destGroups/old"]);
        let bindings = (0..if index == 0 { 3 } else { 2 }).map(|number| format!("{index}.{number}"));
        let bindings: Vec<_> = bindings.filter_map(|name| self.binding(&name)).collect();
        let deny_rule = self.rng(format!("deny {index}")).one_in(3).then(|| self.deny_rule(index));
        let mut sometimes = |kind: &str, times: usize, values: &[&'static str]| {
            let rng = &mut self.rng(format!("{kind} {index}"));
            rng.one_in(times).then(|| rng.pick(values))
        };
        json!({
            "name": RESOURCES[index],
            "aliases": aliases,
            "parent": if index == 0 { None } else { sometimes("parent", 1, &RESOURCES[..index]) },
            "type": sometimes("type", 3, &["shop/App"]),
            "service": sometimes("service", 4, &["shop.googleapis.com"]),
            "permission": sometimes("permission", 5, &PERMISSIONS),
            "customerId": (index == 0).then_some("C1"),
            "domains": if index == 0 { sometimes("domain", 1, &["example.com", "example.org"]).map(|domain| [domain]) } else { None },
            "principals": sometimes("principals", 4, &["user:cy@example.org", "group:ops@example.com"]).map(|member| [member]),
            "tags": sometimes("tag", 2, &["dev", "prod"]).map(|value| json!({"1/env": value})),
            "hosts": hosts,
            "destinations": destinations,
            "workloads": workloads,
            "allowPolicy": {"version": 3, "bindings": bindings},
            "denyPolicies": [{"rules": Vec::from_iter(deny_rule)}],
        })
    }

    fn binding(&mut self, name: &str) -> Option<Value> {
        let roles = ["roles/iap.httpsResourceAccessor", "roles/iap.tunnelResourceAccessor", "roles/shop"];
        let role = self.rng(format!("binding {name}")).perhaps(&roles)?;
        Some(
            json!({"role": role, "members": self.members(format!("members {name}"), 1), "condition": self.condition(name)}),
        )
    }

    fn deny_rule(&mut self, index: usize) -> Value {
        let excepted = self.members(format!("excepted {index}"), 0).into_iter().filter(|member| *member != "allUsers");
        let rng = &mut self.rng(format!("patterns {index}"));
        json!({"denyRule": {
            "deniedPrincipals": self.members(format!("denied {index}"), 1),
            "exceptionPrincipals": excepted.collect::<Value>(),
            "deniedPermissions": rng.several(1..=2, |rng| rng.pick(&PATTERNS)),
            "exceptionPermissions": rng.several(0..=1, |rng| rng.pick(&PATTERNS)),
            "denialCondition": self.condition(&format!("deny.{index}")),
        }})
    }

    fn level(&mut self, name: &str) -> Value {
        let rng = &mut self.rng(format!("level {name}"));
        let full = format!("accessPolicies/1/accessLevels/{name}");
        if name == "C" {
            let expression = "{|!}levels.{A|B} {&&|or} {request.time.getHours() < 9|device.is_corp_owned_device|device.versionAtLeast('14.2')}";
            return json!({"name": full, "custom": {"expr": {"expression": filled(expression, rng).replace(" or ", " || ")}}});
        }
        let fields = [
            json!({"ipSubnetworks": [rng.pick(&["10.1.0.0/16", "10.1.1.0/24"])]}),
            json!({"regions": [rng.pick(&["DE", "US"])]}),
            json!({"members": [rng.pick(&CALLERS[..4])]}),
            json!({"devicePolicy": {"osConstraints": [{"osType": "DESKTOP_MAC", "minimumVersion": rng.pick(&["14.0.0", "15.0.0"])}]}}),
        ];
        let conditions = rng.several(1..=2, |rng| {
            let mut condition = rng.pick(&fields);
            condition["negate"] = rng.one_in(4).into();
            condition
        });
        json!({"name": full, "basic": {"conditions": conditions, "combiningFunction": rng.pick(&["AND", "OR"])}})
    }

    fn members(&mut self, name: String, least: usize) -> Vec<&'static str> {
        self.rng(name).several(least..=2, |rng| rng.pick(&[&CALLERS[..], &SETS].concat()))
    }

    pub(crate) fn condition(&mut self, name: &str) -> Option<Value> {
        let shapes = ["0", "0", "!(0)", "0 && 1", "0 || 1", "!(0 && 1) && 2", "0 && !(1) || 2"];
        let shape = self.rng(format!("shape {name}")).perhaps(&shapes)?;
        let statements =
            if self.interprets { [&STATEMENTS[..], &INTERPRETED, &INTERPRETED].concat() } else { STATEMENTS.to_vec() };
        let expression = shape.chars().map(|character| match character {
            '0'..='2' => {
                let statement = self.rng(format!("statement {name}.{character}")).pick(&statements);
                filled(statement, &mut self.rng(format!("constant {name}.{character}")))
            }
            other => other.to_string(),
        });
        Some(json!({"title": "test", "expression": expression.collect::<String>()}))
    }

    fn rng(&mut self, name: String) -> Rng {
        let mut hasher = DefaultHasher::new();
        (self.seed, &name, self.remade.iter().filter(|remade| **remade == name).count()).hash(&mut hasher);
        self.made.push(name);
        Rng(hasher.finish())
    }
}

pub(crate) fn member(rng: &mut Rng) -> String {
    rng.pick(&[&CALLERS[..], &SETS].concat()).replace("POOL", POOL)
}

fn filled(template: &str, rng: &mut Rng) -> String {
    let pieces = template.split(['{', '}']).enumerate();
    pieces
        .map(|(index, piece)| if index % 2 == 0 { piece } else { rng.pick(&Vec::from_iter(piece.split('|'))) })
        .collect::<String>()
        .replace("<id>", "{id}")
}

/// Generates a request. Some values are outside the vocabulary, to cover those that no policy names.
pub(crate) fn request(rng: &mut Rng) -> Value {
    fn rarely<T: Clone>(rng: &mut Rng, times: usize, values: &[T]) -> Option<T> {
        rng.one_in(times).then(|| rng.pick(values))
    }
    let url = "https://{a|b|x.a|c|}.{example.com|example.com|org}{/|/a|/a/|/a/b|/ab|/b|/b/c.png|//a|/%61/b|/a/../b|/a%2Fb|/a%2Fc|/a:b|/a%3ab|/a;x/b|/b/..}";
    let url = (!rng.one_in(3)).then(|| filled(url, rng).replace("/.e", "/e").replace("/.o", "/o"));
    let destination = "{10.1.1.1|10.1.2.1|10.2.0.1|192.0.2.1|[2001:db8::1]|db.internal|x.internal}:{21|22|23|443|444}";
    let strangers =
        ["user:di@example.com", "serviceAccount:blue@appspot.gserviceaccount.com", "principal://other.local/b"];
    let names = [
        "projects/7",
        "projects/7/x",
        "projects/red/app/x",
        "projects/red/destGroups/old",
        "projects/blue/destGroups/x",
        "x",
    ];
    let devices = [
        json!({}),
        json!({"os_type": "DESKTOP_MAC", "os_version": "14.5", "is_corp_owned_device": true}),
        json!({"os_type": "IOS", "os_version": "16", "is_corp_owned_device": false}),
    ];
    json!({
        "principal": (!rng.one_in(12)).then(|| rng.pick(&[&CALLERS[..], &strangers].concat()).replace("POOL", POOL)),
        "groups": rarely(rng, 3, &GROUPS).map(|group| [group]),
        "groupsUnknown": rng.one_in(10),
        "domainUnverified": rng.one_in(10),
        "attributes": rarely(rng, 2, &["a", "b"]).map(|team| json!({"team": team})),
        "claims": rng.perhaps(&[
            json!({"azp": "cli"}), json!({"azp": "web"}), json!({"team": "a"}), json!({"team": "ab"}),
            json!({"team": ["a"]}), json!({"team": {"b": 1}}), json!({"team": 1}),
            json!({"team": true}), json!({"team": [1, "b"]}), json!({"team": {"b": 2}}),
        ]),
        "api": rng.perhaps(&[json!({"team": "a"}), json!({"team": "c"}), json!({"team": 1})]),
        "destination": (url.is_none() || rng.one_in(2)).then(|| filled(destination, rng)),
        "url": url.filter(|_| !rng.one_in(20)),
        "method": rarely(rng, 2, &["HEAD", "POST", "OPTIONS"]),
        "headers": rng.perhaps(&["a", "ab", "b"]).map(|team| json!({"x-team": team})),
        "sourceIp": rng.perhaps(&["10.1.1.1", "10.1.2.1", "192.0.2.1", "2001:db8::1"]),
        "regionCode": rng.perhaps(&["DE", "US", "JP"]),
        "device": rng.perhaps(&devices),
        "time": filled("{2028-07-01|2030-01-06|2030-03-31|2030-07-01|2031-01-04}T{00|07|08|09|15|16|17|18}:30:00Z", rng),
        "accessLevels": rng.one_in(10).then(|| [filled("accessPolicies/1/accessLevels/{A|B|C}", rng)]),
        "workload": rng.perhaps(&WORKLOADS),
        "resource": rarely(rng, 2, &[&RESOURCES[..], &names].concat()),
        "resourceType": rarely(rng, 8, &["shop/App", "other"]),
        "resourceService": rarely(rng, 8, &["shop.googleapis.com", "other"]),
        "permission": rarely(rng, 5, &PERMISSIONS),
    })
}
