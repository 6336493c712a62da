//! What a condition is evaluated against.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;

use foldhash::HashMap;
use serde_json::Value;
use smallvec::SmallVec;

use super::time::Zone;
use super::{Attribute, Condition, Keys, Tags, Truth};
use crate::request::permission::IAP_SERVICE;
use crate::request::{Access, JsonMap, Millis, PathReadings, format_time};

/// The attribute values of one request, as conditions read them.
pub(crate) struct Facts<'a> {
    pub access: &'a Access<'a>,
    /// The reading of the path that is being evaluated.
    pub path: Option<&'a str>,
    pub resource: ResourceFacts<'a>,
    levels: &'a Levels,
    /// Cached results of access levels, each computed when first read.
    known_levels: RefCell<SmallVec<[Option<Truth>; 16]>>,
    last_offset: Cell<(Zone, Millis)>,
}

/// The resource's attributes as the policy declares them. [`Facts::text`] combines them with the route's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ResourceFacts<'a> {
    pub name: Option<&'a str>,
    pub kind: Option<&'a str>,
    pub service: Option<&'a str>,
    pub tags: Option<&'a Tags>,
}

/// The declared access levels. Whoever builds it refuses cycles.
#[derive(Debug, Default)]
pub(crate) struct Levels {
    by_name: HashMap<String, usize>,
    declared: Vec<(String, Condition)>,
}

impl Levels {
    pub(crate) fn declare(&mut self, name: String, condition: Condition) {
        self.by_name.insert(name.clone(), self.declared.len());
        self.declared.push((name, condition));
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Condition> {
        self.declared.get(*self.by_name.get(name)?).map(|(_, condition)| condition)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Condition)> {
        self.declared.iter().map(|(name, condition)| (name.as_str(), condition))
    }
}

impl<'a> Facts<'a> {
    /// Facts with the path as it was sent.
    #[inline]
    pub(crate) fn new(access: &'a Access<'a>, resource: ResourceFacts<'a>, levels: &'a Levels) -> Self {
        let path = access.web.as_ref().map(|web| web.path.as_sent());
        Self {
            access,
            path,
            resource,
            levels,
            known_levels: RefCell::default(),
            last_offset: Cell::new((Zone::UTC, 0)),
        }
    }

    /// Each reading of the path. One `None` where there is no path.
    pub(crate) fn paths(&self) -> impl Iterator<Item = Option<&'a str>> + Clone + use<'a> {
        let path = self.access.web.as_ref().map(|web| &web.path);
        let others = path.into_iter().flat_map(PathReadings::others).map(Some);
        std::iter::once(path.map(PathReadings::as_sent)).chain(others)
    }

    /// The same facts with another spelling of the path.
    pub(super) fn with_path<'b>(&'b self, path: &'b str) -> Facts<'b> {
        let known_levels = self.known_levels.clone();
        Facts { path: Some(path), known_levels, ..Facts::new(self.access, self.resource, self.levels) }
    }

    /// The normal reading of the path, where that is another one.
    pub(crate) fn second_path(&self) -> Option<&'a str> {
        self.access.web.as_ref()?.path.second()
    }

    #[inline(always)]
    pub(crate) fn text(&self, attribute: Attribute) -> Option<&'a str> {
        let access = self.access;
        match attribute {
            Attribute::Host => Some(&access.web.as_ref()?.host),
            Attribute::Path => self.path,
            Attribute::Method => Some(&access.web.as_ref()?.method),
            Attribute::ClientId => self.client_id(),
            Attribute::DestinationHost => access.destination_host(),
            Attribute::RegionCode => access.context.region_code.as_deref(),
            Attribute::ResourceName => self.resource.name.or(access.route.resource.as_deref()),
            Attribute::ResourceType => {
                access.route.resource_type.as_deref().or(self.resource.kind).or(iap_type(access))
            }
            Attribute::ResourceService => {
                let named = access.route.resource_service.as_deref().or(self.resource.service);
                named.or(iap_type(access).and(Some(IAP_SERVICE)))
            }
            Attribute::PrincipalType => access.caller.principal().type_name(),
            Attribute::PrincipalSubject => access.caller.principal().subject(),
            Attribute::ForwardingRuleScheme => access.context.forwarding_rule_scheme.as_deref(),
            _ => None,
        }
    }

    pub(crate) fn ip(&self, attribute: Attribute) -> Option<IpAddr> {
        match attribute {
            Attribute::OriginIp => self.access.origin,
            Attribute::DestinationIp => self.access.destination_ip(),
            _ => None,
        }
    }

    pub(crate) fn port(&self) -> Option<u16> {
        self.access.destination.as_ref().map(|destination| destination.port)
    }

    pub(super) fn wall_clock(&self, zone: Zone) -> Millis {
        if self.last_offset.get().0 != zone {
            self.last_offset.set((zone, zone.offset_at(self.access.time)));
        }
        self.access.time + self.last_offset.get().1
    }

    pub(crate) fn is_present(&self, attribute: Attribute) -> bool {
        match attribute {
            Attribute::Time | Attribute::AccessLevels => true,
            Attribute::Headers => self.access.web.is_some(),
            Attribute::Claims => self.access.caller.claims().is_some(),
            Attribute::Device => self.access.context.device.is_some(),
            Attribute::DestinationPort => self.port().is_some(),
            Attribute::AuthPrincipal => self.account_id().is_some(),
            Attribute::DestinationIp | Attribute::OriginIp => self.ip(attribute).is_some(),
            _ => self.text(attribute).is_some(),
        }
    }

    /// Any attribute, for the interpreter and for explanations. A map holds only the `keys` asked for.
    pub(super) fn value(&self, attribute: Attribute, keys: &Keys) -> Option<Value> {
        let some_of = |map: &JsonMap| {
            Value::Object(
                map.iter()
                    .filter(|(key, _)| keys.includes(key))
                    .map(|(key, value)| (key.clone(), value.clone()))
                    .collect(),
            )
        };
        Some(match attribute {
            Attribute::Time => format_time(self.access.time).into(),
            Attribute::AccessLevels => self.levels_met().collect::<Option<Vec<_>>>()?.into(),
            Attribute::Headers => {
                let is_read = |name: &str| keys.includes(name);
                let headers =
                    Some(&self.access.web.as_ref()?.headers).filter(|headers| !headers.has_withheld(is_read))?;
                headers.joined(is_read).into_iter().collect()
            }
            Attribute::Claims => some_of(self.access.caller.claims()?),
            Attribute::Device => {
                let mut facts = some_of(self.access.context.device.as_ref()?);
                facts.as_object_mut()?.retain(|name, fact| is_usable_device_fact(name, fact));
                facts
            }
            Attribute::DestinationPort => self.port()?.into(),
            Attribute::AuthPrincipal => format!("https://accounts.google.com/{}", self.account_id()?).into(),
            Attribute::DestinationIp | Attribute::OriginIp => self.ip(attribute)?.to_string().into(),
            _ => self.text(attribute)?.into(),
        })
    }

    pub(crate) fn declared_level(&self, name: &str) -> Option<&'a Condition> {
        self.levels.get(name)
    }

    /// Evaluates an access level. One that is neither declared nor given is false.
    pub(crate) fn level(&self, name: &str) -> Truth {
        if self.access.context.access_levels.iter().any(|given| given == name) {
            return Truth::True;
        }
        let Some(&index) = self.levels.by_name.get(name) else { return Truth::False };
        if let Some(Some(truth)) = self.known_levels.borrow().get(index) {
            return *truth;
        }
        let truth = self.levels.declared.get(index).map_or(Truth::Unknown, |(_, condition)| condition.evaluate(self));
        let mut known = self.known_levels.borrow_mut();
        if known.len() <= index {
            known.resize(index + 1, None);
        }
        known[index] = Some(truth);
        truth
    }

    /// The name of each level that is met, and a `None` for each that cannot be evaluated.
    pub(crate) fn levels_met(&self) -> impl Iterator<Item = Option<&'a str>> {
        let declared = self.levels.iter().filter_map(|(name, _)| match self.level(name) {
            Truth::True => Some(Some(name)),
            Truth::False => None,
            Truth::Unknown => Some(None),
        });
        let given = self.access.context.access_levels.iter().filter(|name| self.levels.get(name).is_none());
        declared.chain(given.map(|name| Some(name.as_str())))
    }

    #[inline(never)]
    fn client_id(&self) -> Option<&'a str> {
        let claims = self.access.caller.claims()?;
        claims.get("azp").or_else(|| claims.get("client_id"))?.as_str()
    }

    fn account_id(&self) -> Option<&'a str> {
        self.access.caller.principal().email()?;
        self.access.caller.claims()?.get("sub")?.as_str()
    }
}

fn iap_type(access: &Access<'_>) -> Option<&'static str> {
    match (&access.web, &access.destination) {
        (Some(_), _) => Some("iap.googleapis.com/WebServiceVersion"),
        (None, Some(_)) => Some("iap.googleapis.com/TunnelInstance"),
        (None, None) => None,
    }
}

/// False for a null fact, or an enum that is no string: it would differ from everything, and so pass a `!=`.
fn is_usable_device_fact(name: &str, fact: &Value) -> bool {
    if ["encryption_status", "management_level", "os_type"].contains(&name) {
        fact.is_string()
    } else {
        !fact.is_null()
    }
}
