//! Which resource a request is for.

use std::collections::BTreeSet;

use foldhash::HashMap;
use ipnetwork::IpNetwork;
use smol_str::SmolStr;

use super::model::{Resource, ResourceId, Snapshot};
use crate::condition::literal;
use crate::policy::SelectBy;
use crate::request::{Access, Address, Destination, host};

pub(super) const MAX_NAME_BYTES: usize = 4096;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Selectors {
    pub by: Option<SelectBy>,
    pub hosts: HashMap<SmolStr, ResourceId>,
    /// `*.example.com` is kept as `.example.com`.
    pub host_suffixes: HashMap<SmolStr, ResourceId>,
    pub any_host: Option<ResourceId>,
    pub workloads: HashMap<String, ResourceId>,
    pub names: HashMap<String, Ports>,
    pub networks: HashMap<IpNetwork, Ports>,
    pub any_destination: Ports,
    prefix_lengths: BTreeSet<u8>,
}

/// The resource for each port; `None` stands for any other.
pub(crate) type Ports = HashMap<Option<u16>, ResourceId>;

/// The resource that had the selector before, if any. The error says what is wrong with the text.
type Added = Result<Option<ResourceId>, String>;

impl Snapshot {
    /// Finds the resource of an access. It ignores the caller, whose token may have to be meant for this resource.
    pub(crate) fn select(&self, access: &Access<'_>) -> Option<&Resource> {
        if self.policy.is_bare {
            return self.resources.first();
        }
        if let Some(name) = &access.route.resource {
            return name_and_prefixes(name).find_map(|name| self.resource(name));
        }
        let selectors = &self.selectors;
        let id = match (selectors.by, &access.web) {
            (Some(SelectBy::Workload), _) => selectors.workloads.get(access.workload.as_deref()?).copied(),
            (Some(SelectBy::Host) | None, Some(web)) => selectors.by_host(&web.host),
            (Some(SelectBy::Destination), _) | (_, None) => selectors.by_destination(access.destination.as_ref()?),
        };
        self.resources.get(id?)
    }

    /// The route's name for the resource, if that is declared under no spelling. It then stays as it is.
    pub(crate) fn undeclared_name<'a>(&self, access: &'a Access<'_>) -> Option<&'a str> {
        access.route.resource.as_deref().filter(|name| self.resource(name).is_none())
    }

    /// For each resource, the spellings of its name other than the declared one, sorted.
    pub(crate) fn other_spellings(&self) -> Vec<Vec<&str>> {
        let mut spellings = vec![Vec::new(); self.resources.len()];
        for (name, id) in self.resource_ids.iter().filter(|(name, id)| self.resources[**id].name != **name) {
            spellings[*id].push(name.as_str());
        }
        spellings.iter_mut().for_each(|names| names.sort_unstable());
        spellings
    }
}

impl Selectors {
    pub(crate) fn by_host(&self, host: &str) -> Option<ResourceId> {
        let by_suffix = || host.match_indices('.').find_map(|(dot, _)| self.host_suffixes.get(&host[dot..]));
        self.hosts.get(host).or_else(|| (!self.host_suffixes.is_empty()).then(by_suffix)?).copied().or(self.any_host)
    }

    pub(crate) fn by_destination(&self, destination: &Destination<'_>) -> Option<ResourceId> {
        let by_port = |ports: &Ports| ports.get(&Some(destination.port)).or_else(|| ports.get(&None)).copied();
        let specific = match &destination.address {
            Address::Name(name) => self.names.get(name.as_ref()).and_then(by_port),
            Address::Ip(ip) => self.prefix_lengths.iter().rev().find_map(|bits| {
                let first = IpNetwork::new(*ip, *bits).ok()?.network();
                by_port(self.networks.get(&IpNetwork::new(first, *bits).ok()?)?)
            }),
        };
        specific.or_else(|| by_port(&self.any_destination))
    }

    pub(super) fn add_host(&mut self, pattern: &str, id: ResourceId) -> Added {
        if pattern == "*" {
            return Ok(self.any_host.replace(id));
        }
        if pattern.contains('/') {
            return Err("a host has no scheme and no path".to_owned());
        }
        let name = pattern.strip_prefix("*.").unwrap_or(pattern);
        let normal = host::normalise(name).map_err(|cause| cause.to_string())?;
        if name.contains(':') && !name.ends_with(']') {
            return Err("a host is matched without its port".to_owned());
        }
        Ok(if name == pattern {
            self.hosts.insert(normal.into(), id)
        } else {
            self.host_suffixes.insert(format!(".{normal}").into(), id)
        })
    }

    pub(super) fn add_destination(&mut self, pattern: &str, id: ResourceId) -> Added {
        let (endpoint, port) = match pattern.rsplit_once(':') {
            // Unless brackets or a prefix length end it, the last colon of an IPv6 address is its own.
            Some((endpoint, port)) if !endpoint.contains(':') || endpoint.contains([']', '/']) => {
                (endpoint, Some(host::parse_port(port).ok_or("the port is not a number from 0 to 65535")?))
            }
            _ => (pattern, None),
        };
        let network = if endpoint.contains([':', '/']) {
            literal::network(&endpoint.replace(['[', ']'], ""))?
        } else if endpoint == "*" {
            return Ok(self.any_destination.insert(port, id));
        } else {
            match host::address(endpoint).map_err(|cause| cause.to_string())? {
                Address::Name(name) => return Ok(self.names.entry(name.into_owned()).or_default().insert(port, id)),
                Address::Ip(ip) => ip.into(),
            }
        };
        self.prefix_lengths.insert(network.prefix());
        Ok(self.networks.entry(network).or_default().insert(port, id))
    }
}

/// A name and its prefixes: `a/b/c`, `a/b`, `a`. Those too long to be declared are skipped, since each is hashed.
pub(crate) fn name_and_prefixes(name: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(name), |name| name.rsplit_once('/').map(|(prefix, _)| prefix))
        .skip_while(|name| name.len() > MAX_NAME_BYTES)
}
