//! Facts that follow from a question, and that the solver would need a pass over every resource to find. They all rest
//! on a request selecting only one resource.

use std::collections::BTreeSet;

use crate::analysis::encoding::policy::PolicyEncoding;
use crate::analysis::encoding::rules::{Effect, EncodedDecision, EncodedRule};
use crate::analysis::solver::{Formula, Formulas};
use crate::engine::Resource;
use crate::engine::model::ResourceId;

/// The most resources named by boundaries that a lemma rules out.
const MAX_BOUNDED_RESOURCES: usize = 64;

/// What one policy's hierarchy says of the requests that it allows.
pub(super) struct Lemmas<'p, 'a> {
    encoding: &'p PolicyEncoding<'a>,
    /// By resource: one of its own bindings matches, whichever resource is selected.
    granted_on: Vec<Formula>,
    /// By resource: a binding of a descendant grants.
    granted_below: Vec<Formula>,
    bounded: Vec<ResourceId>,
}

impl<'p, 'a> Lemmas<'p, 'a> {
    pub(super) fn of(
        formulas: &mut Formulas,
        encoding: &'p PolicyEncoding<'a>,
        decision: &EncodedDecision<'a>,
    ) -> Self {
        let (snapshot, selection) = (encoding.snapshot, &encoding.selection);
        let mut bodies = vec![Vec::new(); snapshot.resources.len()];
        for rule in decision.rules.iter().filter(|rule| rule.effect == Effect::Grant) {
            rule.resource.iter().for_each(|resource| bodies[resource.id].push(rule.body));
        }
        let granted_on: Vec<_> = bodies.into_iter().map(|bodies| formulas.any(bodies)).collect();
        let (mut children, mut granted_below) = (vec![Vec::new(); granted_on.len()], granted_on.clone());
        for &id in &selection.deepest_first {
            granted_below[id] = formulas.any(children[id].drain(..));
            if let Some(parent) = snapshot.resources[id].parent {
                let granted = formulas.any([granted_on[id], granted_below[id]]);
                children[parent].push(formulas.all([selection.within[id], granted]));
            }
        }
        let bounded =
            BTreeSet::from_iter(snapshot.boundaries.bindings.iter().flat_map(|binding| binding.resources.iter()));
        Self {
            encoding,
            granted_on,
            granted_below,
            bounded: bounded.into_iter().copied().take(MAX_BOUNDED_RESOURCES).collect(),
        }
    }

    /// Holds for every request that this policy allows in the scope of `rule`, which may be of either policy.
    pub(super) fn within(&self, formulas: &mut Formulas, rule: &EncodedRule<'_>) -> Formula {
        let (snapshot, within) = (self.encoding.snapshot, &self.encoding.selection.within);
        let here = rule.resource.and_then(|resource| snapshot.resource(&resource.name));
        let Some(here) = here.filter(|here| within[here.id] == rule.scope) else { return Formula::TRUE };
        let is_within = |inner: &Resource, outer: &Resource| snapshot.lineage(inner).any(|above| above.id == outer.id);
        let bounded = self.bounded.iter().map(|id| &snapshot.resources[*id]);
        let elsewhere = bounded.filter(|other| !is_within(here, other) && !is_within(other, here));
        let mut facts: Vec<_> = elsewhere.map(|other| !within[other.id]).collect();
        // A binding is itself the grant that its question needs.
        if rule.effect == Effect::Deny {
            let inherited = snapshot.lineage(here).map(|above| self.granted_on[above.id]);
            facts.push(formulas.any(inherited.chain([self.granted_below[here.id]])));
        }
        formulas.all(facts)
    }
}
