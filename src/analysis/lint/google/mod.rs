//! What iamgate accepts and Google Cloud, by its documentation, would refuse.

mod allow;
mod boundaries;
mod definitions;
mod deny;
mod expression;
mod members;

use crate::engine::Snapshot;
use crate::policy::{Diagnostics, Policy, Span};

pub(super) fn check(policy: &Policy, snapshot: Option<&Snapshot>, diagnostics: &mut Diagnostics) {
    let errors = &mut Violations(diagnostics);
    super::usage::all(policy).for_each(|usage| expression::check(&usage, &policy.sources, errors));
    for resource in &policy.config.resources {
        allow::check(resource, snapshot, errors);
        deny::check(resource, errors);
    }
    boundaries::check(&policy.config, errors);
    definitions::roles(&policy.config, errors);
    definitions::levels(&policy.config, errors);
}

/// Reports what Google would refuse as errors.
struct Violations<'a>(&'a mut Diagnostics);

impl Violations<'_> {
    fn add(&mut self, span: Span, what: &str, hint: &str) {
        self.0.error(span, format!("Google would refuse {what}")).hint(hint);
    }

    /// Reports a count above `max`. `things` completes "Google would refuse 13 …".
    fn limit(&mut self, span: Span, count: usize, max: usize, things: &str) {
        if count > max {
            self.add(span, &format!("{count} {things}"), &format!("its limit is {max}"));
        }
    }
}

/// Whether the name is that of an organization, a folder or a project.
fn is_container(name: &str) -> bool {
    name.split_once('/')
        .is_some_and(|(kind, id)| ["organizations", "folders", "projects"].contains(&kind) && !id.contains('/'))
}

/// The first item past the limit in any group, with the group's key.
fn first_over_limit<K: Eq + std::hash::Hash + Clone, T>(
    items: impl Iterator<Item = (K, T)>,
    max: usize,
) -> Vec<(K, T)> {
    let mut counts = foldhash::HashMap::<K, usize>::default();
    let past_limit = items.filter(|(key, _)| {
        let count = counts.entry(key.clone()).or_default();
        *count += 1;
        *count == max + 1
    });
    past_limit.collect()
}
