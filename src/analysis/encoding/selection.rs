//! Encodes which resource a request selects. This mirrors `engine::select`.

use std::collections::BTreeMap;

use ipnetwork::IpNetwork;

use crate::analysis::solver::{Field, Flag, Formula, Formulas};
use crate::condition::{Attribute, Number, Ranges, Test, TextOp};
use crate::engine::Snapshot;
use crate::engine::model::ResourceId;
use crate::engine::select::{Ports, Selectors, name_and_prefixes};
use crate::policy::SelectBy;

pub(crate) const ROUTE_NAME: Field = Field::Attribute(Attribute::ResourceName);
const HOST: Field = Field::Attribute(Attribute::Host);

/// For each resource, the requests that select it.
pub(crate) struct Selection {
    /// Selected by host, destination or workload.
    pub matched: Vec<Formula>,
    /// Matched, or selected by a declared name rather than by a name below it.
    pub itself: Vec<Formula>,
    pub selected: Vec<Formula>,
    /// The resource or one of its descendants is selected.
    pub within: Vec<Formula>,
    pub deepest_first: Vec<ResourceId>,
}

/// Collects the alternative ways in which each resource is selected.
struct SelectionBuilder<'a> {
    snapshot: &'a Snapshot,
    depths: Vec<usize>,
    alternatives: Vec<Vec<Formula>>,
    /// Redundant lemmas that spare the solver a case split: each wildcard, with the lowest resource that contains all
    /// that it matches.
    shortcuts: Vec<(ResourceId, Formula)>,
}

impl Selection {
    pub(crate) fn of(formulas: &mut Formulas, snapshot: &Snapshot) -> Self {
        let count = snapshot.resources.len();
        if snapshot.policy.is_bare {
            let (never, always) = (vec![Formula::FALSE; count], vec![Formula::TRUE; count]);
            let deepest_first = (0..count).collect();
            return Self {
                matched: never.clone(),
                itself: never,
                selected: always.clone(),
                within: always,
                deepest_first,
            };
        }
        let depths = depths(snapshot);
        let mut builder =
            SelectionBuilder { snapshot, depths, alternatives: vec![Vec::new(); count], shortcuts: Vec::new() };
        let is_routed = formulas.flag(Flag::Given(ROUTE_NAME));
        let (is_web, has_destination) = (formulas.flag(Flag::Web), formulas.flag(Flag::Destination));
        match snapshot.selectors.by {
            Some(SelectBy::Workload) => builder.by_workload(formulas, &snapshot.selectors, !is_routed),
            Some(SelectBy::Destination) => {
                let applies = formulas.all([!is_routed, has_destination]);
                builder.by_destination(formulas, &snapshot.selectors, applies);
            }
            Some(SelectBy::Host) | None => {
                let (web, tunnel) =
                    (formulas.all([!is_routed, is_web]), formulas.all([!is_routed, !is_web, has_destination]));
                builder.by_host(formulas, &snapshot.selectors, web);
                builder.by_destination(formulas, &snapshot.selectors, tunnel);
            }
        }
        let matched = builder.gather(formulas);
        let names = sorted(&snapshot.resource_ids);
        for (name, id) in &names {
            let is_name = formulas.equals(ROUTE_NAME, name);
            builder.add(formulas, **id, [is_routed, is_name]);
        }
        let itself = builder.gather(formulas);
        builder.below_names(formulas, &names, is_routed);
        let selected = builder.gather(formulas);

        for (id, shortcut) in builder.shortcuts {
            builder.alternatives[id].push(shortcut);
        }
        let mut deepest_first = Vec::from_iter(0..count);
        deepest_first.sort_by_key(|id| std::cmp::Reverse(builder.depths[*id]));
        let mut within = selected.clone();
        for &id in &deepest_first {
            within[id] = formulas.any(builder.alternatives[id].drain(..));
            if let Some(parent) = snapshot.resources[id].parent {
                builder.alternatives[parent].push(within[id]);
            }
        }
        Self { matched, itself, selected, within, deepest_first }
    }
}

impl SelectionBuilder<'_> {
    fn add(&mut self, formulas: &mut Formulas, id: ResourceId, parts: impl IntoIterator<Item = Formula>) {
        self.alternatives[id].push(formulas.all(parts));
    }

    /// Records that `whole` always selects one of `owners`, and returns their lowest common ancestor.
    fn add_shortcut(
        &mut self,
        whole: Formula,
        owners: impl IntoIterator<Item = Option<ResourceId>>,
    ) -> Option<ResourceId> {
        let common = |one: Option<ResourceId>, other: Option<ResourceId>| {
            let (mut one, mut other) = (one?, other?);
            while one != other {
                let deeper = if self.depths[one] > self.depths[other] { &mut one } else { &mut other };
                *deeper = self.snapshot.resources[*deeper].parent?;
            }
            Some(one)
        };
        let top = owners.into_iter().reduce(common)??;
        self.shortcuts.push((top, whole));
        Some(top)
    }

    /// Returns, for each resource, the disjunction of its alternatives so far.
    fn gather(&mut self, formulas: &mut Formulas) -> Vec<Formula> {
        let gather = |builder: &mut Vec<Formula>| {
            let any = formulas.any(builder.drain(..));
            builder.push(any);
            any
        };
        self.alternatives.iter_mut().map(gather).collect()
    }

    fn by_workload(&mut self, formulas: &mut Formulas, selectors: &Selectors, applies: Formula) {
        let has_workload = formulas.flag(Flag::Given(Field::Workload));
        for (workload, id) in sorted(&selectors.workloads) {
            let is_it = formulas.equals(Field::Workload, workload);
            self.add(formulas, *id, [applies, has_workload, is_it]);
        }
    }

    fn by_host(&mut self, formulas: &mut Formulas, selectors: &Selectors, applies: Formula) {
        // By the next wider pattern, the hosts that it loses. `None` is "*".
        let mut shadowed = BTreeMap::<Option<&str>, Vec<Formula>>::new();
        let wider = |name: &str| {
            let suffixes = name.match_indices('.').filter(|(dot, _)| *dot > 0);
            suffixes
                .filter_map(|(dot, _)| selectors.host_suffixes.get_key_value(&name[dot..]))
                .map(|(suffix, _)| suffix.as_str())
                .next()
        };
        for (host, id) in sorted(&selectors.hosts) {
            let is_it = formulas.equals(HOST, host);
            shadowed.entry(wider(host)).or_default().push(is_it);
            self.add(formulas, *id, [applies, is_it]);
        }
        let mut narrower = BTreeMap::<Option<&str>, Vec<Option<ResourceId>>>::new();
        for (name, id) in selectors.hosts.iter().chain(&selectors.host_suffixes) {
            for pattern in std::iter::successors(Some(wider(name)), |pattern| pattern.map(wider)) {
                narrower.entry(pattern).or_default().push(Some(*id));
            }
        }
        let mut patterns = Vec::new();
        for (suffix, id) in sorted(&selectors.host_suffixes) {
            let fits = formulas.text(HOST, TextOp::Suffix(suffix.as_str().into()));
            shadowed.entry(wider(suffix)).or_default().push(fits);
            patterns.push((Some(suffix.as_str()), fits, *id));
        }
        for (pattern, fits, id) in patterns.into_iter().chain(selectors.any_host.map(|id| (None, Formula::TRUE, id))) {
            let is_shadowed = formulas.any(shadowed.remove(&pattern).unwrap_or_default());
            self.add(formulas, id, [applies, fits, !is_shadowed]);
            if let Some(owners) = narrower.remove(&pattern) {
                self.add_shortcut(formulas.all([applies, fits]), owners.into_iter().chain([Some(id)]));
            }
        }
    }

    fn by_destination(&mut self, formulas: &mut Formulas, selectors: &Selectors, applies: Formula) {
        let mut taken = Vec::new();
        for (name, ports) in sorted(&selectors.names) {
            let is_it = formulas.test(&Test::Text(Attribute::DestinationHost, TextOp::one_of([name.as_str()]))).holds;
            taken.push(self.by_port(formulas, ports, [applies, is_it], Vec::new()));
        }
        let mut narrowest_first: Vec<_> = selectors.networks.iter().collect();
        narrowest_first.sort_by_key(|(network, _)| (std::cmp::Reverse(network.prefix()), network.ip()));
        let mut shadowed = BTreeMap::<IpNetwork, Vec<Formula>>::new();
        for (network, ports) in narrowest_first {
            let is_in = formulas.test(&Test::Address(Attribute::DestinationIp, [*network].into())).holds;
            let takes = self.by_port(formulas, ports, [applies, is_in], shadowed.remove(network).unwrap_or_default());
            let wider = (0..network.prefix())
                .filter_map(|bits| IpNetwork::new(IpNetwork::new(network.ip(), bits).ok()?.network(), bits).ok());
            for wider in wider.filter(|wider| selectors.networks.contains_key(wider)) {
                shadowed.entry(wider).or_default().push(takes);
            }
            taken.push(takes);
        }
        let whole = self.by_port(formulas, &selectors.any_destination, [applies, Formula::TRUE], taken);
        let places = selectors.names.values().chain(selectors.networks.values()).chain([&selectors.any_destination]);
        self.add_shortcut(whole, places.flat_map(Ports::values).map(|id| Some(*id)));
    }

    /// Adds each port of one destination, less what narrower ones shadow. Returns all that it matches.
    fn by_port(
        &mut self,
        formulas: &mut Formulas,
        ports: &Ports,
        place: [Formula; 2],
        shadowed: Vec<Formula>,
    ) -> Formula {
        let (place, is_shadowed) = (formulas.all(place), formulas.any(shadowed));
        let mut covered = Vec::new();
        for (port, id) in sorted(ports).into_iter().rev() {
            let fits = match port.map(i64::from) {
                Some(port) => formulas.test(&Test::Number(Number::Port, Ranges::between(port, port))).holds,
                None => !formulas.any(covered.iter().copied()),
            };
            covered.push(fits);
            self.add(formulas, *id, [place, fits, !is_shadowed]);
        }
        let is_covered = if ports.contains_key(&None) { Formula::TRUE } else { formulas.any(covered) };
        formulas.all([place, is_covered])
    }

    fn below_names(&mut self, formulas: &mut Formulas, names: &BTreeMap<&String, &ResourceId>, is_routed: Formula) {
        let mut shadowed = BTreeMap::<&str, Vec<Formula>>::new();
        let mut longer = BTreeMap::<&str, Vec<Option<ResourceId>>>::new();
        let declared: foldhash::HashSet<&str> = names.keys().map(|name| name.as_str()).collect();
        // A name sorts after its prefixes, so it is seen before them.
        for (name, id) in names.iter().rev() {
            let is_below = formulas.text(ROUTE_NAME, TextOp::Prefix(format!("{name}/").into()));
            let top = match longer.remove(name.as_str()) {
                Some(owners) => {
                    self.add_shortcut(formulas.all([is_routed, is_below]), owners.into_iter().chain([Some(**id)]))
                }
                None => Some(**id),
            };
            if let Some(prefix) = name_and_prefixes(name).skip(1).find(|prefix| declared.contains(prefix)) {
                longer.entry(prefix).or_default().push(top);
                shadowed.entry(prefix).or_default().extend([formulas.equals(ROUTE_NAME, name), is_below]);
            }
            let is_shadowed = formulas.any(shadowed.remove(name.as_str()).unwrap_or_default());
            self.add(formulas, **id, [is_routed, is_below, !is_shadowed]);
        }
    }
}

/// For each resource, the length of its lineage.
fn depths(snapshot: &Snapshot) -> Vec<usize> {
    let mut depths = vec![0; snapshot.resources.len()];
    for resource in &snapshot.resources {
        let unknown = Vec::from_iter(snapshot.lineage(resource).take_while(|above| depths[above.id] == 0));
        for resource in unknown.into_iter().rev() {
            depths[resource.id] = resource.parent.map_or(0, |parent| depths[parent]) + 1;
        }
    }
    depths
}

/// Sorts a map by key. The order of formulas steers the search, and the same files should give the same examples.
fn sorted<K: Ord, V>(map: &foldhash::HashMap<K, V>) -> BTreeMap<&K, &V> {
    map.iter().collect()
}
