//! Turns the solver's model into a request, and finds what that request depends on.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use foldhash::HashSet;
use serde_json::Value as Json;

use super::caller::Kind;
use super::encode::FactKind;
use super::formula::{Formula, Formulas, Node};
use super::intervals::address_at;
use super::json::JsonKind;
use super::search::Solver;
use super::text::Field;
use super::variable::{Flag, Opaque, Value, Variable};
use crate::condition::{Attribute, Input, JsonPath, JsonRoot, Scalar, Test};
use crate::request::{AttributeValue, Millis, Principal, RequestFields, format_time, permission};

/// What a satisfied goal depends on, beyond the fields of the request.
#[derive(Default)]
pub(crate) struct Support {
    pub needs_time: bool,
    /// The opaque statements whose outcome the solver assumed.
    pub assumed: Vec<Test>,
}

impl Solver {
    /// Returns the model as a request, including its time.
    pub(crate) fn request(&self, formulas: &Formulas) -> RequestFields {
        Model { solver: self, formulas }.request()
    }

    /// Whether the model's path has a second reading, which has yet to be allowed too.
    pub(crate) fn has_two_readings(&self, formulas: &Formulas) -> bool {
        matches!(Model { solver: self, formulas }.value(&Variable::Path), Value::Path(path) if path.second().is_some())
    }

    /// Finds a small set of opaque statements and time tests that make the model satisfy `goals`.
    pub(crate) fn support(&mut self, formulas: &Formulas, goals: &[Formula]) -> Support {
        let (mut support, mut seen) = (Support::default(), HashSet::default());
        for atom in self.volatile_atoms(formulas, goals) {
            let Node::Atom(variable, _) = formulas.node(atom) else { continue };
            support.needs_time = support.needs_time || reads_time(formulas.variable(*variable));
            if let Variable::Flag(Flag::Opaque(opaque)) = formulas.variable(*variable)
                && seen.insert(&opaque.test)
            {
                support.assumed.push(opaque.test.clone());
            }
        }
        support
    }
}

fn reads_time(variable: &Variable) -> bool {
    // A level inside a statement may read the time too.
    let may_read = |input: &Input| {
        matches!(input, Input::Attribute(Attribute::Time | Attribute::AccessLevels, _) | Input::Level(_))
    };
    match variable {
        Variable::Flag(Flag::Opaque(Opaque { test: Test::Interpreted(program), .. })) => {
            program.inputs().iter().any(may_read)
        }
        other => *other == Variable::Time,
    }
}

/// A read-only view of the solver's model.
struct Model<'a> {
    solver: &'a Solver,
    formulas: &'a Formulas,
}

impl Model<'_> {
    fn request(&self) -> RequestFields {
        let given = |field: Field| self.flag(Flag::Given(field.clone())).then(|| self.text(field));
        let attribute = |attribute| given(Field::Attribute(attribute));
        let mut request = RequestFields {
            destination: self.flag(Flag::Destination).then(|| self.destination()),
            source_ip: self
                .flag(Flag::Origin)
                .then(|| address_at(self.number(Variable::Address(Attribute::OriginIp))).to_string()),
            region_code: attribute(Attribute::RegionCode),
            device: self.flag(Flag::Device).then(Default::default),
            time: Some(format_time(self.number(Variable::Time) as Millis)),
            forwarding_rule_scheme: attribute(Attribute::ForwardingRuleScheme),
            workload: given(Field::Workload),
            resource: attribute(Attribute::ResourceName),
            resource_type: attribute(Attribute::ResourceType),
            resource_service: attribute(Attribute::ResourceService),
            permission: given(Field::Permission).map(|text| permission::display(&text.replacen('#', ".", 1))),
            ..RequestFields::default()
        };
        let is_web = self.flag(Flag::Web);
        if let (true, Value::Path(path)) = (is_web, self.value(&Variable::Path)) {
            request.set_target(&self.text(Field::Attribute(Attribute::Host)), path.raw());
            request.method = Some(self.text(Field::Attribute(Attribute::Method))).filter(|method| method != "GET");
        }
        let principal = self.principal();
        request.principal = (principal != Principal::Anonymous).then(|| principal.to_string());
        for &index in self.solver.changed() {
            match (self.formulas.variable(index), self.solver.value(index)) {
                (Variable::Flag(Flag::Given(field @ Field::Header(name))), Value::Flag(true)) if is_web => {
                    request.headers.get_or_insert_default().insert(name.clone(), self.text(field.clone()));
                }
                (Variable::Flag(Flag::Level(name)), Value::Flag(true)) => {
                    request.access_levels.get_or_insert_default().push(name.clone())
                }
                (Variable::Flag(flag), Value::Flag(true)) if principal.has_token() => {
                    self.claim(flag, &principal, &mut request)
                }
                (Variable::DeviceFactKind(name), Value::Number(kind)) => {
                    if let Some((device, fact)) = request.device.as_mut().zip(self.device_fact(name, *kind)) {
                        device.insert(name.clone(), fact);
                    }
                }
                _ => {}
            }
        }
        self.add_json(&mut request, principal.has_token());
        request
    }

    /// Adds the claims and API attributes, each map before its entries.
    fn add_json(&self, request: &mut RequestFields, has_token: bool) {
        let (mut values, mut inexact) = (BTreeMap::new(), Vec::new());
        for &index in self.solver.changed() {
            match (self.formulas.variable(index), self.solver.value(index)) {
                (Variable::JsonKind(path), _) => values.extend(self.json(path).map(|value| (path.clone(), value))),
                (Variable::Flag(Flag::InexactInteger(path)), Value::Flag(true)) => {
                    inexact.push((path.child("x").truncated(1), u64::MAX.into()))
                }
                _ => {}
            }
        }
        for (path, value) in values.into_iter().chain(inexact) {
            let root = match path.root {
                JsonRoot::Claims if !has_token => continue,
                JsonRoot::Claims => request.claims.get_or_insert_default(),
                JsonRoot::Api => request.api.get_or_insert_default(),
            };
            if let Some((last, outer)) = path.keys.split_last()
                && let Some(map) = outer.iter().try_fold(root, |map, key| map.get_mut(key.as_str())?.as_object_mut())
            {
                map.insert(last.to_string(), value);
            }
        }
    }

    fn json(&self, path: &JsonPath) -> Option<Json> {
        let kind = self.number(Variable::JsonKind(path.clone()));
        Some(match JsonKind::ALL.into_iter().find(|known| *known as i128 == kind)? {
            JsonKind::Absent => return None,
            JsonKind::Text => self.text(Field::Json(path.clone())).into(),
            JsonKind::Number => Scalar::Number(self.number(Variable::JsonNumber(path.clone())) as i64).to_json(),
            JsonKind::True => true.into(),
            JsonKind::False => false.into(),
            JsonKind::List => match self.value(&Variable::JsonItems(path.clone())) {
                Value::Items(items) => items.iter().map(Scalar::to_json).collect(),
                _ => return None,
            },
            JsonKind::Map => Json::Object(Default::default()),
            JsonKind::Null => Json::Null,
        })
    }

    fn principal(&self) -> Principal {
        let kinds = [Kind::User, Kind::ServiceAccount, Kind::Federated, Kind::Peer];
        match kinds.into_iter().find(|kind| *kind as i128 == self.number(Variable::CallerKind)) {
            Some(Kind::User) => Principal::User(self.text(Field::UserEmail)),
            Some(Kind::ServiceAccount) => Principal::ServiceAccount(self.text(Field::AccountEmail)),
            Some(Kind::Federated) => {
                Principal::Federated { pool: self.text(Field::Pool), subject: self.text(Field::PoolSubject) }
            }
            Some(Kind::Peer) => {
                Principal::Peer { trust_domain: self.text(Field::TrustDomain), path: self.text(Field::PeerPath) }
            }
            Some(Kind::Anonymous) | None => Principal::Anonymous,
        }
    }

    /// Adds a true flag to the request, if this principal's token can carry it.
    fn claim(&self, flag: &Flag, principal: &Principal, request: &mut RequestFields) {
        let mut claim = |name: &str, value: String| {
            request.claims.get_or_insert_default().insert(name.to_owned(), value.into());
        };
        match (flag, principal.email().is_some()) {
            (Flag::SubjectClaim, _) => claim("sub", "1".to_owned()),
            (Flag::Given(field @ Field::Attribute(Attribute::ClientId)), _) => claim("azp", self.text(field.clone())),
            (Flag::GroupsUnknown, _) => request.groups_unknown = Some(true),
            (Flag::DomainUnverified, true) => request.domain_unverified = Some(true),
            (Flag::Group(name), true) | (Flag::PoolGroup(name), false) => request.add_group(name),
            (Flag::PoolAttribute(name, value), false) => {
                let attributes = request.attributes.get_or_insert_default();
                let values = match attributes.remove(name) {
                    None => AttributeValue::One(value.clone()),
                    Some(AttributeValue::One(first)) => AttributeValue::Many(vec![first, value.clone()]),
                    Some(AttributeValue::Many(others)) => AttributeValue::Many([others, vec![value.clone()]].concat()),
                };
                attributes.insert(name.clone(), values);
            }
            _ => {}
        }
        if request.groups_unknown.is_some() {
            request.keep_known_groups();
        }
    }

    fn destination(&self) -> String {
        let port = self.number(Variable::Port) as u16;
        if self.flag(Flag::DestinationIsName) {
            return format!("{}:{port}", self.text(Field::Attribute(Attribute::DestinationHost)));
        }
        SocketAddr::new(address_at(self.number(Variable::Address(Attribute::DestinationIp))), port).to_string()
    }

    fn device_fact(&self, name: &str, kind: i128) -> Option<Json> {
        let kind =
            [FactKind::Flag, FactKind::Text, FactKind::Version].into_iter().find(|known| *known as i128 == kind)?;
        Some(match (kind, self.value(&Variable::DeviceVersion)) {
            (FactKind::Flag, _) => self.flag(Flag::DeviceFact(name.to_owned())).into(),
            (FactKind::Version, Value::Version(mut parts)) => {
                parts.resize(parts.len().max(3), 0);
                parts.iter().map(u64::to_string).collect::<Vec<_>>().join(".").into()
            }
            _ => self.text(Field::DeviceFact(name.to_owned())).into(),
        })
    }

    fn value(&self, variable: &Variable) -> Value {
        self.formulas
            .find(variable)
            .map_or_else(|| self.solver.default_value(variable), |index| self.solver.value(index).clone())
    }

    fn flag(&self, flag: Flag) -> bool {
        self.value(&Variable::Flag(flag)) == Value::Flag(true)
    }

    fn text(&self, field: Field) -> String {
        if let Value::Text(text) = self.value(&Variable::Text(field)) { text } else { String::new() }
    }

    fn number(&self, variable: Variable) -> i128 {
        if let Value::Number(number) = self.value(&variable) { number } else { 0 }
    }
}
