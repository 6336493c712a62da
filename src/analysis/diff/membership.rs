//! Encodes whether the caller is each member. This mirrors `engine::members`.

use foldhash::HashSet;

use crate::analysis::solver::{Formula, Formulas};
use crate::engine::members::{MemberId, MemberList, Members};

/// For each member, whether the caller is certainly in it, and whether possibly.
pub(super) struct Membership {
    certain: Vec<Formula>,
    possible: Vec<Formula>,
}

impl Membership {
    pub(super) fn of(formulas: &mut Formulas, members: &Members) -> Self {
        let certain = transitive_membership(formulas, members, Formulas::has_key);
        let unverified = transitive_membership(formulas, members, Formulas::has_doubtful_key);
        let groups_unknown = formulas.groups_unknown();
        let possible = members.iter().map(|(id, member)| {
            let by_unknown_group = if member.is_through_group { groups_unknown } else { Formula::FALSE };
            formulas.any([certain[id.index()], unverified[id.index()], by_unknown_group])
        });
        Self { possible: possible.collect(), certain }
    }

    pub(super) fn is(&self, member: MemberId, certainly: bool) -> Formula {
        if certainly { self.certain[member.index()] } else { self.possible[member.index()] }
    }

    pub(super) fn is_in(&self, formulas: &mut Formulas, list: &MemberList, certainly: bool) -> Formula {
        formulas.any(list.iter().map(|member| self.is(member, certainly)))
    }
}

/// Builds, for each member, a formula that the caller has its key or that of a member inside it.
fn transitive_membership(
    formulas: &mut Formulas,
    members: &Members,
    has: fn(&mut Formulas, &str) -> Formula,
) -> Vec<Formula> {
    let mut inside: Vec<Vec<MemberId>> = members.iter().map(|_| Vec::new()).collect();
    for (id, member) in members.iter() {
        member.containers.iter().for_each(|container| inside[container.index()].push(id));
    }
    let mut whole: Vec<Formula> = members.iter().map(|(_, member)| has(formulas, &member.key)).collect();
    let mut waiting_for: Vec<usize> = inside.iter().map(Vec::len).collect();
    let mut ready: Vec<MemberId> = members.iter().map(|(id, _)| id).filter(|id| waiting_for[id.index()] == 0).collect();
    while let Some(id) = ready.pop() {
        whole[id.index()] = formulas.any(inside[id.index()].iter().chain([&id]).map(|part| whole[part.index()]));
        for container in &members.get(id).containers {
            waiting_for[container.index()] -= 1;
            if waiting_for[container.index()] == 0 {
                ready.push(*container);
            }
        }
    }
    // What is left lies in or above a cycle, and is written out flat.
    let parts = whole.clone();
    for (id, _) in members.iter().filter(|(id, _)| waiting_for[id.index()] > 0) {
        let (mut reached, mut pending) = (HashSet::from_iter([id]), vec![id]);
        while let Some(next) = pending.pop() {
            if waiting_for[next.index()] > 0 {
                pending.extend(inside[next.index()].iter().filter(|part| reached.insert(**part)));
            }
        }
        whole[id.index()] = formulas.any(reached.iter().map(|part| parts[part.index()]));
    }
    whole
}
