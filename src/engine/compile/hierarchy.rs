//! Resources: their names, parents and selectors.

use std::sync::Arc;

use super::Compiler;
use crate::engine::decide::is_destination_group;
use crate::engine::model::{Resource, ResourceId};
use crate::engine::select::{MAX_NAME_BYTES, name_and_prefixes};
use crate::policy::{self, Spanned, did_you_mean};
use crate::request::permission;

impl Compiler<'_> {
    /// Builds the resource tree, and returns its ids with each parent before its children.
    pub(super) fn hierarchy(&mut self) -> Vec<ResourceId> {
        self.snapshot.selectors.by = self.config.select_by;
        self.snapshot.resources.reserve_exact(self.config.resources.len());
        for (id, parsed) in self.config.resources.iter().enumerate() {
            self.declare(id, parsed);
        }
        for (id, parsed) in self.config.resources.iter().enumerate() {
            self.snapshot.resources[id].parent = self.nearest_prefix(id).filter(|_| parsed.parent.is_none());
        }
        self.expand_aliases();
        for (id, parsed) in self.config.resources.iter().enumerate() {
            if let Some(parent) = &parsed.parent {
                self.snapshot.resources[id].parent = self.named_parent(parent);
            }
            self.selectors(id, parsed);
        }
        self.link_parents_through_aliases();
        let top_down = self.top_down();
        for &id in &top_down {
            let resource = &self.snapshot.resources[id];
            let of_duplicate = || {
                self.duplicates_of(id).iter().find_map(|duplicate| self.config.resources[*duplicate].audiences.as_ref())
            };
            let own = resource.written.audiences.as_ref().or_else(of_duplicate);
            self.snapshot.resources[id].audiences = match (own, resource.parent) {
                (Some(own), _) => own.as_slice().into(),
                (None, Some(parent)) => Arc::clone(&self.snapshot.resources[parent].audiences),
                (None, None) => Arc::default(),
            };
        }
        self.warn_of_second_roots();
        top_down
    }

    fn declare(&mut self, id: ResourceId, parsed: &Arc<policy::Resource>) {
        for name in std::iter::once(&parsed.name).chain(&parsed.aliases).filter(|_| !self.is_bare) {
            if name.split('/').any(str::is_empty) || name.contains(char::is_control) || name.len() > MAX_NAME_BYTES {
                let hint = "write a relative name such as projects/shop, of at most 4,096 bytes and with no slash at either end";
                self.diagnostics.error(name.span, format!("{:?} is not a resource name", name.value)).hint(hint);
            }
            if *self.snapshot.resource_ids.entry(name.value.clone()).or_insert(id) != id {
                self.diagnostics
                    .error(name.span, format!("two resources are named {:?}", name.value))
                    .hint("merge them into one");
            }
        }
        if let Some(audiences) = parsed.audiences.as_ref().filter(|audiences| audiences.is_empty()) {
            self.diagnostics
                .error(audiences.span, "audiences is empty")
                .hint("list this app's client ids, or remove the key to inherit");
        }
        let permission = parsed.permission.as_ref().and_then(|parsed| self.permission(parsed));
        self.snapshot.resources.push(Resource {
            id,
            name: parsed.name.value.clone(),
            kind: parsed.r#type.clone(),
            service: parsed.service.clone(),
            permission,
            is_destination_group: is_destination_group(&parsed.name),
            assertion_audience: parsed.assertion_audience.clone(),
            written: Arc::clone(parsed),
            ..Resource::default()
        });
    }

    pub(super) fn permission(&mut self, parsed: &Spanned<String>) -> Option<String> {
        let canonical = permission::canonical(parsed).map(Into::into);
        if canonical.is_none() {
            let hint = "write service.resource.verb; only a deny rule takes wildcards";
            self.diagnostics.error(parsed.span, format!("{:?} is not a permission", parsed.value)).hint(hint);
        }
        canonical
    }

    /// The other resource with the longest name that is a prefix of this one's.
    fn nearest_prefix(&self, id: ResourceId) -> Option<ResourceId> {
        let prefixes = name_and_prefixes(&self.snapshot.resources[id].name).skip(1);
        prefixes.filter_map(|name| self.snapshot.resource_ids.get(name).copied()).find(|found| *found != id)
    }

    fn named_parent(&mut self, parent: &Spanned<String>) -> Option<ResourceId> {
        let ids = &self.snapshot.resource_ids;
        let found = ids.get(&parent.value).copied();
        if found.is_none() && !self.diagnostics.is_full() {
            let hint = did_you_mean(parent, ids.keys()).unwrap_or("add it under `resources:`".to_owned());
            self.diagnostics.error(parent.span, format!("the parent {:?} is not declared", parent.value)).hint(hint);
        }
        found
    }

    /// Hangs `projects/7/iap_web/app` below `projects/shop/iap_web`, where 7 is `shop`'s number. A `parent` that
    /// says the opposite wins, so that no cycle comes of it.
    fn link_parents_through_aliases(&mut self) {
        if self.snapshot.resource_ids.len() == self.snapshot.resources.len() {
            return;
        }
        for (id, _) in self.config.resources.iter().enumerate().filter(|(_, parsed)| parsed.parent.is_none()) {
            let resources = &self.snapshot.resources;
            let Some(nearest) = self.nearest_prefix(id).filter(|found| Some(*found) != resources[id].parent) else {
                continue;
            };
            // Cycles in the file are not cut yet.
            if !self.snapshot.lineage(&resources[nearest]).take(resources.len()).any(|above| above.id == id) {
                self.snapshot.resources[id].parent = Some(nearest);
            }
        }
    }

    fn selectors(&mut self, id: ResourceId, parsed: &policy::Resource) {
        let selectors = &mut self.snapshot.selectors;
        let mut outcomes = Vec::new();
        for host in &parsed.hosts {
            outcomes.push((host, "host", "a name, *.SUFFIX or \"*\"", selectors.add_host(host, id)));
        }
        for endpoint in &parsed.destinations {
            outcomes.push((
                endpoint,
                "destination",
                "a name, address, CIDR or *, with an optional :PORT",
                selectors.add_destination(endpoint, id),
            ));
        }
        for workload in &parsed.workloads {
            let added = policy::spiffe_id(workload).map(|workload| selectors.workloads.insert(workload, id));
            outcomes.push((
                workload,
                "workload",
                policy::SPIFFE_ID,
                added.ok_or_else(|| "it is no SPIFFE id".to_owned()),
            ));
        }
        for (text, noun, expected, outcome) in outcomes {
            match outcome {
                Ok(Some(other)) if other != id => {
                    let message =
                        format!("the {noun} {:?} is also on {}", text.value, self.snapshot.resources[other].name);
                    self.diagnostics
                        .error(text.span, message)
                        .hint("keep it on one resource, and tell requests apart with conditions");
                }
                Ok(_) => {}
                Err(cause) => self
                    .diagnostics
                    .error(text.span, format!("{:?} is not a {noun}: {cause}", text.value))
                    .hint(format!("write {expected}")),
            }
        }
    }

    /// Sorts the resources, parents first. It reports and cuts each cycle, so that later steps can walk upwards.
    fn top_down(&mut self) -> Vec<ResourceId> {
        let resources = &mut self.snapshot.resources;
        let mut walk_that_reached = vec![None; resources.len()];
        let mut order = Vec::with_capacity(resources.len());
        for start in 0..resources.len() {
            let walked = order.len();
            let mut next = Some(start);
            while let Some(id) = next.filter(|id| walk_that_reached[*id].is_none()) {
                walk_that_reached[id] = Some(start);
                order.push(id);
                next = resources[id].parent;
            }
            if let Some(&last) =
                order[walked..].last().filter(|_| next.is_some_and(|id| walk_that_reached[id] == Some(start)))
            {
                let parsed = &resources[last].written;
                let message = format!("the parents of {} form a cycle", parsed.name.value);
                self.diagnostics
                    .error(parsed.parent.as_ref().unwrap_or(&parsed.name).span, message)
                    .hint("one of them must be the root");
                resources[last].parent = None;
            }
            order[walked..].reverse();
        }
        order
    }

    fn warn_of_second_roots(&mut self) {
        let mut roots = self
            .snapshot
            .resources
            .iter()
            .filter(|resource| resource.parent.is_none() && resource.written.parent.is_none());
        let Some(first) = roots.next() else { return };
        for root in roots {
            let hint = format!("it inherits no deny rule or tag from {}; give it a `parent`", first.name);
            self.diagnostics
                .warning("second-root", root.written.name.span, format!("{} is a second root", root.name))
                .hint(hint);
        }
    }
}
