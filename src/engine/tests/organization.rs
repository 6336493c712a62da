//! Seeded random organizations and requests, from a vocabulary small enough that they often meet.

use serde_json::{Value, json};

use crate::testing::Rng;

pub(super) const NAMES: [&str; 6] =
    ["organizations/1", "folders/2", "projects/red", "projects/blue", "projects/red/app", "projects/blue/app"];
pub(super) const CUSTOM_ROLE: &str = "organizations/1/roles/reader";
pub(super) const ROLES: [&str; 4] =
    ["roles/iap.httpsResourceAccessor", "roles/iap.tunnelResourceAccessor", CUSTOM_ROLE, "roles/unknown"];
pub(super) const GROUPS: [&str; 3] = ["group:eng@example.com", "group:ops@example.com", "group:all@example.com"];
pub(super) const OFFICE: &str = "accessPolicies/1/accessLevels/Office";
const PEOPLE: [&str; 5] = [
    "user:ana@example.com",
    "user:bo@example.com",
    "user:cy@example.org",
    "serviceAccount:bot@red.iam.gserviceaccount.com",
    "serviceAccount:bot@blue.iam.gserviceaccount.com",
];
const PERMISSIONS: [&str; 5] = [
    "iap.googleapis.com/webServiceVersions.accessViaIAP",
    "iap.googleapis.com/*.accessViaIAP",
    "iap.googleapis.com/tunnelInstances.*",
    "storage.googleapis.com/*.*",
    "storage.googleapis.com/objects.get",
];

#[derive(Clone, Debug)]
pub(super) struct Organization {
    pub resources: Vec<Resource>,
    /// The members of each of [`GROUPS`].
    pub groups: Vec<Vec<&'static str>>,
    pub boundaries: Vec<Boundary>,
}

#[derive(Clone, Debug)]
pub(super) struct Resource {
    pub name: &'static str,
    pub parent: Option<&'static str>,
    pub environment: Option<&'static str>,
    pub bindings: Vec<Binding>,
    pub deny_rules: Vec<DenyRule>,
}

#[derive(Clone, Debug)]
pub(super) struct Binding {
    pub role: &'static str,
    pub members: Vec<&'static str>,
    pub condition: Option<Formula>,
}

#[derive(Clone, Debug)]
pub(super) struct DenyRule {
    pub denied: Vec<&'static str>,
    pub excepted: Vec<&'static str>,
    pub permission: &'static str,
    pub excepted_permission: Option<&'static str>,
    pub condition: Option<Formula>,
}

#[derive(Clone, Debug)]
pub(super) struct Boundary {
    pub target: &'static str,
    pub admitted: Vec<&'static str>,
    pub only_service_accounts: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Formula {
    HostIs(&'static str),
    HostEnds(&'static str),
    PathIn(Vec<&'static str>),
    PathIsNot(&'static str),
    PathStarts(&'static str),
    PathContains(&'static str),
    PortAtLeast(u16),
    PortBelow(u16),
    PortIs(u16),
    /// The destination is in `10.N.0.0/16`.
    Network(u8),
    HourBelow(u8),
    Environment(&'static str),
    InOffice,
    Not(Box<Formula>),
    All(Vec<Formula>),
    Any(Vec<Formula>),
}

#[derive(Clone, Debug)]
pub(super) struct TestRequest {
    pub principal: Option<&'static str>,
    pub claimed_groups: Vec<&'static str>,
    pub groups_unknown: bool,
    pub resource: &'static str,
    /// Host, path as sent, and its normal reading.
    pub web: Option<(&'static str, &'static str, &'static str)>,
    /// `10.N.0.1` and a port.
    pub destination: Option<(u8, u16)>,
    pub reads_object: bool,
    pub in_office: Option<bool>,
    pub hour: u8,
}

const HOSTS: [&str; 3] = ["a.example.com", "b.example.com", "example.org"];
const PATHS: [&str; 5] = ["/", "/a", "/a/", "/a/b", "/b/"];
const PORTS: [u16; 7] = [0, 22, 23, 40, 443, 5432, 65535];

impl Organization {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let resource = |(index, name): (usize, &&'static str)| Resource {
            name,
            parent: (index > 0).then(|| rng.pick(&NAMES[..index])),
            environment: rng.one_in(2).then(|| rng.pick(&["dev", "prod"])),
            bindings: rng.several(0..=if index == 0 { 40 } else { 5 }, |rng| Binding {
                role: rng.pick(&ROLES),
                members: rng.several(1..=2, member),
                condition: (!rng.one_in(12)).then(|| Formula::random(rng, 2)),
            }),
            deny_rules: if rng.one_in(4) { rng.several(1..=3, DenyRule::random) } else { Vec::new() },
        };
        Self {
            resources: NAMES.iter().enumerate().map(resource).collect(),
            groups: rng.several(3..=3, |rng| rng.several(0..=2, |rng| rng.pick(&[&PEOPLE[..], &GROUPS[..]].concat()))),
            boundaries: if rng.one_in(2) { rng.several(1..=3, Boundary::random) } else { Vec::new() },
        }
    }

    pub(super) fn to_config(&self) -> Value {
        let boundary_name =
            |index| format!("organizations/1/locations/global/principalAccessBoundaryPolicies/b{index}");
        let full = |name| format!("//cloudresourcemanager.googleapis.com/{name}");
        let boundaries = || self.boundaries.iter().enumerate();
        json!({
            "version": 1,
            "denyConditions": "any",
            "tagKeys": ["1/env"],
            "groups": GROUPS.iter().zip(&self.groups).map(|(name, members)| (name[6..].to_owned(), json!(members))).collect::<Value>(),
            "resources": self.resources.iter().map(Resource::to_json).collect::<Value>(),
            "roles": [{"name": CUSTOM_ROLE, "includedPermissions": ["storage.objects.get", "iap.webServiceVersions.accessViaIAP"]}],
            "accessLevels": [{"name": OFFICE, "basic": {"conditions": [{"ipSubnetworks": ["192.0.2.0/24"]}]}}],
            "boundaryPolicies": boundaries().map(|(index, boundary)| json!({
                "name": boundary_name(index),
                "details": {"rules": [{"effect": "ALLOW", "resources": boundary.admitted.iter().map(full).collect::<Value>()}]},
            })).collect::<Value>(),
            "boundaryBindings": boundaries().map(|(index, boundary)| json!({
                "policy": boundary_name(index),
                "target": {"principalSet": full(&boundary.target)},
                "condition": boundary.only_service_accounts.then(|| json!({"expression": "principal.type == 'iam.googleapis.com/ServiceAccount'"})),
            })).collect::<Value>(),
        })
    }
}

impl Resource {
    fn to_json(&self) -> Value {
        let condition = |formula: &Option<Formula>| {
            formula.as_ref().map(|formula| json!({"title": "t", "expression": formula.to_cel()}))
        };
        let bindings = self.bindings.iter().map(|binding| json!({"role": binding.role, "members": binding.members, "condition": condition(&binding.condition)}));
        let deny_policies = self.deny_rules.iter().map(|rule| {
            json!({"rules": [{"denyRule": {
                "deniedPrincipals": rule.denied, "exceptionPrincipals": rule.excepted, "deniedPermissions": [rule.permission],
                "exceptionPermissions": Vec::from_iter(rule.excepted_permission), "denialCondition": condition(&rule.condition),
            }}]})
        });
        json!({
            "name": self.name,
            "parent": self.parent,
            "domains": self.parent.is_none().then_some(["example.com"]),
            "tags": self.environment.map(|environment| json!({"1/env": environment})),
            "allowPolicy": {"version": 3, "bindings": bindings.collect::<Value>()},
            "denyPolicies": deny_policies.collect::<Value>(),
        })
    }
}

fn member(rng: &mut Rng) -> &'static str {
    rng.pick(&[&PEOPLE[..], &GROUPS[..], &["domain:example.com", "allAuthenticatedUsers", "allUsers"]].concat())
}

impl DenyRule {
    pub(super) fn random(rng: &mut Rng) -> Self {
        Self {
            denied: rng.several(1..=2, member),
            excepted: rng.several(0..=1, |rng| rng.pick(&[PEOPLE[0], GROUPS[0]])),
            permission: rng.pick(&PERMISSIONS),
            excepted_permission: rng.one_in(4).then(|| rng.pick(&PERMISSIONS)),
            condition: (!rng.one_in(4)).then(|| Formula::random(rng, 1)),
        }
    }
}

impl Boundary {
    pub(super) fn random(rng: &mut Rng) -> Self {
        Self {
            target: rng.pick(&NAMES[..4]),
            admitted: rng.several(1..=2, |rng| rng.pick(&NAMES[..4])),
            only_service_accounts: rng.one_in(2),
        }
    }
}

impl Formula {
    fn random(rng: &mut Rng, depth: usize) -> Self {
        match rng.below(if depth == 0 { 13 } else { 30 }) {
            0 => Self::HostIs(rng.pick(&HOSTS)),
            1 => Self::HostEnds(rng.pick(&[".example.com", "example.org", ""])),
            2 => Self::PathIn(rng.several(0..=2, |rng| rng.pick(&PATHS))),
            3 => Self::PathIsNot(rng.pick(&PATHS)),
            4 => Self::PathStarts(rng.pick(&[&PATHS[..], &["/a/:", "/a%2F"]].concat())),
            5 => Self::PathContains(rng.pick(&["a", "b/"])),
            6 => Self::PortAtLeast(rng.pick(&PORTS)),
            7 => Self::PortBelow(rng.pick(&PORTS)),
            8 => Self::PortIs(rng.pick(&PORTS)),
            9 => Self::Network(rng.pick(&[1, 2])),
            10 => Self::HourBelow(rng.pick(&[9, 17])),
            11 => Self::Environment(rng.pick(&["dev", "prod"])),
            12 => Self::InOffice,
            13..=16 => Self::Not(Box::new(Self::random(rng, depth - 1))),
            17 | 18 => Self::All(vec![Self::PortAtLeast(rng.pick(&PORTS)), Self::PortBelow(rng.pick(&PORTS))]),
            19..=25 => Self::All(rng.several(2..=3, |rng| Self::random(rng, depth - 1))),
            _ => Self::Any(rng.several(2..=3, |rng| Self::random(rng, depth - 1))),
        }
    }

    fn to_cel(&self) -> String {
        let joined = |parts: &[Self], joiner: &str| {
            format!("({})", parts.iter().map(Self::to_cel).collect::<Vec<_>>().join(joiner))
        };
        match self {
            Self::HostIs(host) => format!("request.host == '{host}'"),
            Self::HostEnds(suffix) => format!("request.host.endsWith('{suffix}')"),
            Self::PathIn(paths) => format!("request.path in {paths:?}"),
            Self::PathIsNot(path) => format!("request.path != '{path}'"),
            Self::PathStarts(prefix) => format!("request.path.startsWith('{prefix}')"),
            Self::PathContains(part) => format!("request.path.contains('{part}')"),
            Self::PortAtLeast(port) => format!("destination.port >= {port}"),
            Self::PortBelow(port) => format!("destination.port < {port}"),
            Self::PortIs(port) => format!("destination.port == {port}"),
            Self::Network(octet) => format!("inIpRange(destination.ip, '10.{octet}.0.0/16')"),
            Self::HourBelow(hour) => format!("request.time.getHours() < {hour}"),
            Self::Environment(environment) => format!("resource.matchTag('1/env', '{environment}')"),
            Self::InOffice => format!("'{OFFICE}' in request.auth.access_levels"),
            Self::Not(inner) => format!("!({})", inner.to_cel()),
            Self::All(parts) => joined(parts, " && "),
            Self::Any(parts) => joined(parts, " || "),
        }
    }
}

impl TestRequest {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let path = rng.pick(&PATHS);
        let (as_sent, normal) = if rng.one_in(4) {
            rng.pick(&[
                ("/a/../b/", "/b/"),
                ("//a", "/a"),
                ("/%61/b", "/a/b"),
                ("/a%2Fb", "/a/b"),
                ("/a/%3a", "/a/%3A"),
            ])
        } else {
            (path, path)
        };
        let web = (!rng.one_in(3)).then(|| (rng.pick(&HOSTS), as_sent, normal));
        Self {
            principal: (!rng.one_in(8)).then(|| rng.pick(&PEOPLE)),
            claimed_groups: rng.several(0..=1, |rng| rng.pick(&GROUPS)),
            groups_unknown: rng.one_in(6),
            resource: rng.pick(&NAMES),
            destination: (web.is_none() || rng.one_in(2))
                .then(|| (rng.pick(&[1, 2, 3]), rng.pick(&PORTS).saturating_sub(rng.pick(&[0, 0, 1])))),
            web,
            reads_object: rng.one_in(6),
            in_office: rng.perhaps(&[true, false]),
            hour: rng.pick(&[8, 9, 17]),
        }
    }

    pub(super) fn to_request(&self) -> Value {
        json!({
            "principal": self.principal,
            "groups": self.claimed_groups.iter().map(|group| &group[6..]).collect::<Value>(),
            "groupsUnknown": self.groups_unknown,
            "resource": self.resource,
            "url": self.web.map(|(host, path, _)| format!("https://{host}{path}")),
            "destination": self.destination.map(|(octet, port)| format!("10.{octet}.0.1:{port}")),
            "permission": self.reads_object.then_some("storage.objects.get"),
            "sourceIp": self.in_office.map(|inside| if inside { "192.0.2.7" } else { "203.0.113.7" }),
            "time": format!("2030-01-01T{:02}:00:00Z", self.hour),
        })
    }
}
