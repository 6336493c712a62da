//! Finds the few rules that could apply to a request.
//!
//! An index only proposes. Each candidate is then evaluated in full, so a hash collision never changes a verdict.

mod guard;
mod probe;

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::members::{MemberId, MemberList, Membership};
use super::model::{Binding, Positions, RoleId};
use crate::condition::Facts;
use guard::Guard;
use probe::{KeyHash, Probe};

/// The longest list that is scanned and not indexed. Low in tests, so that small policies exercise the index.
const MAX_SCANNED_RULES: usize = if cfg!(test) { 1 } else { 3 };
const MAX_DEPTH: usize = 4;
/// Entries that one binding may occupy through its guards.
const MAX_ENTRIES_PER_BINDING: usize = if cfg!(test) { 4 } else { 256 };

/// Positions in a list of deny rules or boundary bindings, by the members that they name.
#[derive(Clone, Debug, Default)]
pub(super) struct ByMember(Option<Arc<MemberMap<Positions>>>);

/// Positions in a list of bindings: by member, then role, then what the condition requires.
#[derive(Clone, Debug, Default)]
pub(super) struct BindingIndex(Option<Arc<Forest>>);

type MemberMap<T> = HashMap<MemberId, T>;
type ByRole = SmallVec<[(RoleId, Tree); 1]>;

#[derive(Debug, Default)]
struct Forest {
    roots: MemberMap<ByRole>,
    branches: Vec<Branch>,
}

/// A node of the index. It is small, since a large policy has one for each binding, each read at random.
#[derive(Clone, Copy, Debug)]
enum Tree {
    /// The position of a binding.
    One(u32),
    /// A position in [`Forest::branches`].
    Branch(u32),
}

#[derive(Debug, Default)]
struct Branch {
    probes: Vec<Probe>,
    children: HashMap<KeyHash, Tree>,
    unguarded: Positions,
}

/// A binding on its way down the tree.
#[derive(Clone)]
struct Entry<'a> {
    position: u32,
    unused: SmallVec<[&'a Guard; 4]>,
    copies: usize,
}

impl ByMember {
    pub(super) fn new<'a>(lists: impl ExactSizeIterator<Item = &'a MemberList>) -> Self {
        if lists.len() <= MAX_SCANNED_RULES {
            return Self(None);
        }
        let mut map = MemberMap::<Positions>::default();
        for (position, list) in (0..).zip(lists) {
            list.iter().for_each(|member| map.entry(member).or_default().push(position));
        }
        Self(Some(Arc::new(map)))
    }

    /// Offers each rule that the caller may be a member of, perhaps twice, until one is accepted.
    pub(super) fn find<'a, T>(
        &self,
        rules: &'a [T],
        membership: &Membership,
        mut accept: impl FnMut(&'a T) -> bool,
    ) -> Option<&'a T> {
        let Some((map, possible)) = self.0.as_ref().zip(membership.possible()) else {
            return rules.iter().find(|rule| accept(rule));
        };
        let positions = possible.iter().filter_map(|member| map.get(member)).flatten();
        positions.map(|position| &rules[*position as usize]).find(|rule| accept(rule))
    }
}

impl BindingIndex {
    pub(super) fn new(bindings: &[Binding]) -> Self {
        if bindings.len() <= MAX_SCANNED_RULES {
            return Self(None);
        }
        let guards: Vec<_> =
            bindings.iter().map(|binding| binding.condition.as_ref().map(guard::guards).unwrap_or_default()).collect();
        let mut grouped = HashMap::<(MemberId, RoleId), Vec<Entry<'_>>>::default();
        for ((position, binding), guards) in (0..).zip(bindings).zip(&guards) {
            // Under each member, it would take members times literals. Its guards must find it instead.
            let members = binding.members.iter().len();
            let is_wide = guards
                .iter()
                .any(|guard| guard.len() > 1 && members > 1 && guard.len() * members > MAX_ENTRIES_PER_BINDING);
            let entry = Entry { position, unused: guards.iter().collect(), copies: if is_wide { 1 } else { members } };
            for member in binding.members.iter().filter(|_| !is_wide).chain(is_wide.then_some(MemberId::EVERYONE)) {
                grouped.entry((member, binding.role)).or_default().push(entry.clone());
            }
        }
        let mut forest = Forest::default();
        for ((member, role), entries) in grouped {
            let tree = forest.build_tree(entries, 0);
            forest.roots.entry(member).or_default().push((role, tree));
        }
        // Every replica should name the same deciding binding.
        forest.roots.values_mut().for_each(|roles| roles.sort_by_key(|(role, _)| *role));
        Self(Some(Arc::new(forest)))
    }

    /// Offers each binding that could grant, until one is accepted.
    pub(super) fn find<'a>(
        &self,
        bindings: &'a [Binding],
        membership: &Membership,
        facts: &Facts<'_>,
        role_has_permission: impl Fn(RoleId) -> bool,
        accept: impl Fn(&Binding) -> bool,
    ) -> Option<&'a Binding> {
        let Some(forest) = &self.0 else { return bindings.iter().find(|binding| accept(binding)) };
        let accepted_at = |position: u32| bindings.get(position as usize).filter(|binding| accept(binding));
        membership.certain().iter().find_map(|member| {
            let mut trees = forest.roots.get(member)?.iter().filter(|(role, _)| role_has_permission(*role));
            trees.find_map(|(_, tree)| forest.find(*tree, facts, &accepted_at))
        })
    }
}

impl Forest {
    fn build_tree(&mut self, entries: Vec<Entry<'_>>, depth: usize) -> Tree {
        if let [only] = entries.as_slice() {
            return Tree::One(only.position);
        }
        let is_leaf = entries.len() <= MAX_SCANNED_RULES
            || depth == MAX_DEPTH
            || entries.iter().all(|entry| entry.unused.is_empty());
        let branch = if is_leaf {
            Branch { unguarded: entries.iter().map(|entry| entry.position).collect(), ..Branch::default() }
        } else {
            self.split(entries, depth)
        };
        self.branches.push(branch);
        Tree::Branch(u32::try_from(self.branches.len() - 1).unwrap_or(u32::MAX))
    }

    fn split(&mut self, entries: Vec<Entry<'_>>, depth: usize) -> Branch {
        let mut sharing = HashMap::<KeyHash, usize>::default();
        for key in entries.iter().flat_map(|entry| &entry.unused).flat_map(|guard| guard.iter()) {
            *sharing.entry(key.hash).or_default() += 1;
        }
        // Each binding goes under the guard that the fewest others share.
        let max_sharing =
            |guard: &Guard| guard.iter().map(|key| sharing.get(&key.hash).copied().unwrap_or_default()).max();
        let mut probes = std::collections::BTreeSet::new();
        let mut unguarded = Positions::new();
        let mut children = HashMap::<KeyHash, Vec<Entry<'_>>>::default();
        for mut entry in entries {
            let affordable = entry.unused.iter().enumerate().filter(|(_, guard)| {
                guard.len().min(entry.copies) <= 1 || guard.len() * entry.copies <= MAX_ENTRIES_PER_BINDING
            });
            let Some((best, _)) = affordable.min_by_key(|(_, guard)| max_sharing(guard)) else {
                unguarded.push(entry.position);
                continue;
            };
            let guard = entry.unused.remove(best);
            entry.copies *= guard.len();
            for key in guard {
                probes.insert(&key.probe);
                children.entry(key.hash).or_default().push(entry.clone());
            }
        }
        let children =
            children.into_iter().map(|(hash, entries)| (hash, self.build_tree(entries, depth + 1))).collect();
        Branch { probes: probes.into_iter().cloned().collect(), children, unguarded }
    }

    #[inline(always)]
    fn find<T>(&self, tree: Tree, facts: &Facts<'_>, accept: &impl Fn(u32) -> Option<T>) -> Option<T> {
        match tree {
            Tree::One(position) => accept(position),
            Tree::Branch(position) => self.search(self.branches.get(position as usize)?, facts, accept),
        }
    }

    fn search<T>(&self, branch: &Branch, facts: &Facts<'_>, accept: &impl Fn(u32) -> Option<T>) -> Option<T> {
        let in_child = |child| self.find(child, facts, accept);
        let guarded = branch.probes.iter().find_map(|probe| probe.find(facts, &branch.children, in_child));
        guarded.or_else(|| branch.unguarded.iter().find_map(|position| accept(*position)))
    }
}
