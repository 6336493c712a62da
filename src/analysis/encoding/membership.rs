//! Encodes whether the caller is each member. This mirrors `engine::members`.

use std::mem::replace;

use crate::analysis::solver::{Formula, Formulas};
use crate::engine::members::{MemberId, MemberList, Members};

/// For each member, whether the caller is certainly in it, and whether possibly.
pub(crate) struct Membership {
    certain: Vec<Formula>,
    possible: Vec<Formula>,
}

impl Membership {
    pub(crate) fn of(formulas: &mut Formulas, members: &Members) -> Self {
        let nesting = Nesting::of(members);
        let certain = nesting.transitive(formulas, members, Formulas::has_key);
        let unverified = nesting.transitive(formulas, members, Formulas::has_doubtful_key);
        let groups_unknown = formulas.groups_unknown();
        let possible = members.iter().map(|(id, member)| {
            let by_unknown_group = if member.is_through_group { groups_unknown } else { Formula::FALSE };
            formulas.any([certain[id.index()], unverified[id.index()], by_unknown_group])
        });
        Self { possible: possible.collect(), certain }
    }

    pub(crate) fn is(&self, member: MemberId, certainly: bool) -> Formula {
        if certainly { self.certain[member.index()] } else { self.possible[member.index()] }
    }

    pub(crate) fn is_in(&self, formulas: &mut Formulas, list: &MemberList, certainly: bool) -> Formula {
        formulas.any(list.iter().map(|member| self.is(member, certainly)))
    }
}

/// Which members are inside which.
struct Nesting {
    inside: Vec<Vec<MemberId>>,
    /// The strongly connected components, innermost first: the groups of one cycle all have the same callers.
    components: Vec<Vec<MemberId>>,
}

impl Nesting {
    /// Finds the components by Kosaraju's algorithm.
    fn of(members: &Members) -> Self {
        let mut inside: Vec<Vec<MemberId>> = members.iter().map(|_| Vec::new()).collect();
        let (mut is_seen, mut outermost_first, mut path) = (vec![false; inside.len()], Vec::new(), Vec::new());
        for (id, member) in members.iter() {
            member.containers.iter().for_each(|container| inside[container.index()].push(id));
            if !replace(&mut is_seen[id.index()], true) {
                path.push((id, member.containers.iter()));
            }
            while let Some((_, containers)) = path.last_mut() {
                match containers.find(|container| !replace(&mut is_seen[container.index()], true)) {
                    Some(&container) => path.push((container, members.get(container).containers.iter())),
                    None => outermost_first.extend(path.pop().map(|(id, _)| id)),
                }
            }
        }
        let (mut is_placed, mut components) = (vec![false; inside.len()], Vec::new());
        for first in outermost_first.into_iter().rev() {
            let (mut component, mut pending) = (Vec::new(), vec![first]);
            while let Some(id) = pending.pop() {
                if !replace(&mut is_placed[id.index()], true) {
                    component.push(id);
                    pending.extend(&inside[id.index()]);
                }
            }
            components.push(component);
        }
        Self { inside, components }
    }

    /// Builds, for each member, a formula that the caller has its key or that of a member inside it.
    fn transitive(
        &self,
        formulas: &mut Formulas,
        members: &Members,
        has: fn(&mut Formulas, &str) -> Formula,
    ) -> Vec<Formula> {
        let mut whole: Vec<Formula> = members.iter().map(|(_, member)| has(formulas, &member.key)).collect();
        for component in &self.components {
            let parts = component.iter().flat_map(|id| self.inside[id.index()].iter().chain([id]));
            let any = formulas.any(parts.map(|part| whole[part.index()]));
            component.iter().for_each(|id| whole[id.index()] = any);
        }
        whole
    }
}
