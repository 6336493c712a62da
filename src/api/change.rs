//! What a write changes, however its bindings are split, merged or ordered.

use std::collections::{BTreeSet, HashMap};

use serde_json::{Value, json};

use super::json::list_to_json;
use super::proto::google::iam::v1::{Binding, Policy};
use super::proto::google::r#type::Expr;

/// The pseudo-role that a change of audit configs modifies, so that `hasOnly` keeps a limited admin from them.
const AUDIT_CONFIGS: &str = "auditConfigs";

pub(super) struct Change {
    added: Vec<Binding>,
    removed: Vec<Binding>,
    /// The audit configs before and after, if they differ.
    audit_configs: Option<[Value; 2]>,
}

impl Change {
    pub(super) fn between(old: &Policy, new: &Policy) -> Self {
        let audit_configs =
            (old.audit_configs != new.audit_configs).then(|| [old, new].map(|it| list_to_json(&it.audit_configs)));
        Self { added: difference(new, old), removed: difference(old, new), audit_configs }
    }

    /// The value of `iam.googleapis.com/modifiedGrantsByRole`.
    pub(super) fn modified_roles(&self) -> BTreeSet<&str> {
        let roles = self.added.iter().chain(&self.removed).map(|binding| binding.role.as_str());
        roles.chain(self.audit_configs.is_some().then_some(AUDIT_CONFIGS)).collect()
    }

    pub(super) fn only_removes_access(&self) -> bool {
        self.added.is_empty() && self.audit_configs.is_none() && !self.removed.is_empty()
    }

    pub(super) fn to_json(&self) -> Value {
        let mut change = json!({"added": list_to_json(&self.added), "removed": list_to_json(&self.removed)});
        if let Some([before, after]) = &self.audit_configs {
            change[AUDIT_CONFIGS] = json!({"before": before, "after": after});
        }
        change
    }
}

/// What `policy` grants and `other` does not. A condition that differs in any word is another condition.
fn difference(policy: &Policy, other: &Policy) -> Vec<Binding> {
    let mut known: HashMap<(&str, &Option<Expr>), BTreeSet<&str>> = HashMap::new();
    for binding in &other.bindings {
        known
            .entry((&binding.role, &binding.condition))
            .or_default()
            .extend(binding.members.iter().map(String::as_str));
    }
    let mut found = Vec::new();
    for binding in &policy.bindings {
        let known = known.entry((&binding.role, &binding.condition)).or_default();
        let members: Vec<_> = binding.members.iter().filter(|member| known.insert(member)).cloned().collect();
        if !members.is_empty() {
            found.push(Binding { role: binding.role.clone(), members, condition: binding.condition.clone() });
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// A role, members and a condition's title, out of few enough that two policies overlap.
    fn bindings() -> impl Strategy<Value = Vec<Binding>> {
        let binding = ("[ab]", prop::collection::vec("[xy]", 1..3), prop::option::of("[tu]"));
        let binding = binding.prop_map(|(role, members, title)| Binding {
            role,
            members,
            condition: title.map(|title| Expr { title, ..Expr::default() }),
        });
        prop::collection::vec(binding, 0..6)
    }

    fn grants_of<'a>(bindings: &'a [Binding], role: &str) -> BTreeSet<(&'a str, Option<&'a str>)> {
        let mut grants = BTreeSet::new();
        for binding in bindings.iter().filter(|binding| binding.role == role) {
            let title = binding.condition.as_ref().map(|condition| condition.title.as_str());
            grants.extend(binding.members.iter().map(|member| (member.as_str(), title)));
        }
        grants
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn a_role_is_modified_exactly_when_its_grants_differ(old in bindings(), new in bindings()) {
            let expected = ["a", "b"].into_iter().filter(|role| grants_of(&old, role) != grants_of(&new, role));
            let expected: BTreeSet<_> = expected.collect();
            let [old, new] = [old, new].map(|bindings| Policy { bindings, ..Policy::default() });
            let change = Change::between(&old, &new);
            prop_assert_eq!(change.modified_roles(), expected);
        }
    }
}
