//! Resources: their names, parents and selectors.

use std::sync::Arc;

use super::Compiler;
use crate::engine::decide::is_destination_group;
use crate::engine::model::{Resource, ResourceId};
use crate::engine::select::{LONGEST_NAME, name_and_prefixes};
use crate::policy::{self, SelectBy, Spanned, did_you_mean};
use crate::request::permission;

impl Compiler<'_> {
    /// Gives the resources in an order that has each parent before its children.
    pub(super) fn hierarchy(&mut self) -> Vec<ResourceId> {
        self.built.selectors.by_workload = self.config.select_by == Some(SelectBy::Workload);
        self.built.resources.reserve_exact(self.config.resources.len());
        for (id, written) in self.config.resources.iter().enumerate() {
            self.declare(id, written);
        }
        for (id, written) in self.config.resources.iter().enumerate() {
            self.built.resources[id].parent = self.parent(id, written);
            self.warn_of_skipped_ancestor(id);
            self.selectors(id, written);
        }
        let top_down = self.top_down();
        for &id in &top_down {
            let resource = &self.built.resources[id];
            self.built.resources[id].audiences = match (&resource.written.audiences, resource.parent) {
                (Some(own), _) => own.as_slice().into(),
                (None, Some(parent)) => Arc::clone(&self.built.resources[parent].audiences),
                (None, None) => Arc::default(),
            };
        }
        self.warn_of_second_roots();
        top_down
    }

    fn declare(&mut self, id: ResourceId, written: &Arc<policy::Resource>) {
        for name in std::iter::once(&written.name).chain(&written.aliases).filter(|_| !self.is_bare) {
            if name.split('/').any(str::is_empty) || name.contains(char::is_control) || name.len() > LONGEST_NAME {
                let hint = "write a relative name such as projects/shop, of at most 4,096 bytes and with no slash at either end";
                self.diagnostics.error(name.span, format!("{:?} is not a resource name", name.value)).hint(hint);
            }
            if *self.built.resource_ids.entry(name.value.clone()).or_insert(id) != id {
                self.diagnostics
                    .error(name.span, format!("two resources are named {:?}", name.value))
                    .hint("merge them into one");
            }
        }
        if let Some(audiences) = written.audiences.as_ref().filter(|audiences| audiences.is_empty()) {
            self.diagnostics
                .error(audiences.span, "audiences is empty")
                .hint("list this app's client ids, or remove the key to inherit");
        }
        let permission = written.permission.as_ref().and_then(|written| self.permission(written));
        self.built.resources.push(Resource {
            id,
            name: written.name.value.clone(),
            kind: written.r#type.clone(),
            service: written.service.clone(),
            permission,
            is_destination_group: is_destination_group(&written.name),
            assertion_audience: written.assertion_audience.clone(),
            written: Arc::clone(written),
            ..Resource::default()
        });
    }

    pub(super) fn permission(&mut self, written: &Spanned<String>) -> Option<String> {
        let canonical = permission::canonical(written).map(Into::into);
        if canonical.is_none() {
            let hint = "write service.resource.verb; only a deny rule takes wildcards";
            self.diagnostics.error(written.span, format!("{:?} is not a permission", written.value)).hint(hint);
        }
        canonical
    }

    fn parent(&mut self, id: ResourceId, written: &policy::Resource) -> Option<ResourceId> {
        let ids = &self.built.resource_ids;
        let Some(parent) = &written.parent else {
            return name_and_prefixes(&written.name)
                .filter_map(|name| ids.get(name).copied())
                .find(|found| *found != id);
        };
        let found = ids.get(&parent.value).copied();
        if found.is_none() && !self.diagnostics.is_full() {
            let hint = did_you_mean(parent, ids.keys()).unwrap_or("add it under `resources:`".to_owned());
            self.diagnostics.error(parent.span, format!("the parent {:?} is not declared", parent.value)).hint(hint);
        }
        found
    }

    /// `projects/7/iap_web/app` does not hang below `projects/shop/iap_web`, though 7 is `shop`'s number.
    fn warn_of_skipped_ancestor(&mut self, id: ResourceId) {
        let resource = &self.built.resources[id];
        let Some(parent) = resource.parent.filter(|_| resource.written.parent.is_none()) else { return };
        let parent = &self.built.resources[parent].written;
        let spellings = || std::iter::once(&parent.name).chain(&parent.aliases).map(|name| name.as_str());
        let Some(rest) =
            spellings().find_map(|name| resource.name.strip_prefix(name).filter(|rest| rest.starts_with('/')))
        else {
            return;
        };
        let skipped = spellings().filter(|name| !resource.name.starts_with(name)).find_map(|name| {
            let respelt = [name, rest].concat();
            let nearest = name_and_prefixes(&respelt).take_while(|prefix| prefix.len() > name.len());
            nearest.filter_map(|prefix| self.built.resource(prefix)).find(|other| other.id != id)
        });
        if let Some(skipped) = skipped {
            let message = format!(
                "{} inherits nothing from {}, which spells the same project in another way",
                resource.name, skipped.name
            );
            let hint = "spell both alike, or set `parent`";
            self.diagnostics.warning("skipped-ancestor", resource.written.name.span, message).hint(hint);
        }
    }

    fn selectors(&mut self, id: ResourceId, written: &policy::Resource) {
        let selectors = &mut self.built.selectors;
        let mut outcomes = Vec::new();
        for host in &written.hosts {
            outcomes.push((host, "host", "a name, *.SUFFIX or \"*\"", selectors.add_host(host, id)));
        }
        for place in &written.destinations {
            outcomes.push((
                place,
                "destination",
                "a name, address, CIDR or *, with an optional :PORT",
                selectors.add_destination(place, id),
            ));
        }
        for workload in &written.workloads {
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
                        format!("the {noun} {:?} is also on {}", text.value, self.built.resources[other].name);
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

    /// Cuts each cycle that it reports, so that later steps can walk upwards.
    fn top_down(&mut self) -> Vec<ResourceId> {
        let resources = &mut self.built.resources;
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
                let written = &resources[last].written;
                let message = format!("the parents of {} form a cycle", written.name.value);
                self.diagnostics
                    .error(written.parent.as_ref().unwrap_or(&written.name).span, message)
                    .hint("one of them must be the root");
                resources[last].parent = None;
            }
            order[walked..].reverse();
        }
        order
    }

    fn warn_of_second_roots(&mut self) {
        let mut roots = self
            .built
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
