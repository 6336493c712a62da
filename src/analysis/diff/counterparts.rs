//! Finds the edited rules of one policy that an edited rule of the other may have replaced.

use foldhash::HashMap;

use crate::analysis::encoding::rules::{Effect, EncodedRule};
use crate::analysis::solver::Formula;
use crate::engine::Snapshot;
use crate::engine::members::MemberId;
use crate::engine::model::ResourceId;
use crate::request::Access;

/// The most rules that are proposed for one likeness on one resource.
const MAX_ALIKE: usize = 16;

/// The edited rules of one policy.
pub(super) struct EditedRules<'a> {
    snapshot: &'a Snapshot,
    rules: Vec<EncodedRule<'a>>,
    positions: HashMap<(Effect, Option<ResourceId>, Likeness), Vec<usize>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Likeness {
    Any,
    Member(MemberId),
    Condition(Formula),
}

impl<'a> EditedRules<'a> {
    pub(super) fn new(snapshot: &'a Snapshot, rules: Vec<EncodedRule<'a>>) -> Self {
        let mut positions = HashMap::<_, Vec<_>>::default();
        for (position, rule) in rules.iter().enumerate() {
            let members = rule.members().iter().map(Likeness::Member);
            for likeness in members.chain([Likeness::Any, Likeness::Condition(rule.matches_condition)]) {
                let key = (rule.effect, rule.resource.map(|resource| resource.id), likeness);
                let alike = positions.entry(key).or_default();
                if alike.len() < MAX_ALIKE {
                    alike.push(position);
                }
            }
        }
        Self { snapshot, rules, positions }
    }

    /// Proposes rules that have the effect of `other` and may cover the request, in the order written.
    pub(super) fn like(&self, other: &EncodedRule<'_>, access: &Access<'_>) -> Vec<EncodedRule<'a>> {
        let membership = self.snapshot.members.of(&access.caller);
        let members = membership.certain().iter().copied().map(Likeness::Member);
        let likenesses = members.chain([Likeness::Any, Likeness::Condition(other.matches_condition)]);
        let lineage = self.snapshot.select(access).into_iter().flat_map(|selected| self.snapshot.lineage(selected));
        let places = lineage.map(|resource| Some(resource.id)).chain([None]);
        let mut found: Vec<usize> = places
            .filter(|place| self.positions.contains_key(&(other.effect, *place, Likeness::Any)))
            .flat_map(|place| likenesses.clone().map(move |likeness| (other.effect, place, likeness)))
            .filter_map(|key| self.positions.get(&key))
            .flatten()
            .copied()
            .collect();
        found.sort_unstable();
        found.dedup();
        found.into_iter().map(|position| self.rules[position]).collect()
    }
}
