//! Every member that a policy names, and which of them contain which.

use foldhash::HashSet;
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::request::{Caller, MemberKey, keys};

/// The longest list that is quicker to search than to hash.
const MAX_SCANNED_MEMBERS: usize = if cfg!(test) { 4 } else { 16 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct MemberId(u32);

/// A sorted set of members.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MemberList(SmallVec<[MemberId; 4]>);

/// The interned members of a policy, and the groups and sets that contain each.
#[derive(Debug)]
pub(crate) struct Members {
    /// By [`MemberKey::hash_of`] their keys.
    ids: HashTable<MemberId>,
    /// Bit `hash % 64` is set for each key. Most of a caller's keys are in no policy, and this says so sooner.
    hash_bits: u64,
    nodes: Vec<Member>,
}

#[derive(Debug)]
pub(crate) struct Member {
    /// As [`Caller::keys`] spells it; or `customer:ID`, `within:RESOURCE` or a set of service accounts.
    pub key: Box<str>,
    /// The groups and sets that hold it directly.
    pub containers: SmallVec<[MemberId; 2]>,
    /// A group, or a set that holds one: a caller whose groups are unknown may be in it.
    pub is_through_group: bool,
}

/// The members that one caller matches.
#[derive(Debug, Default)]
pub(crate) struct Membership {
    /// The members that the caller certainly matches, then those that it possibly matches.
    found: SmallVec<[MemberId; MAX_SCANNED_MEMBERS]>,
    /// The same, once there are many.
    seen: Option<Box<HashSet<MemberId>>>,
    certain: usize,
    groups_unknown: bool,
}

impl MemberId {
    pub(crate) const EVERYONE: Self = Self(0);

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl Default for Members {
    fn default() -> Self {
        let mut members = Self { ids: HashTable::new(), hash_bits: 0, nodes: Vec::new() };
        members.intern(keys::EVERYONE);
        members
    }
}

impl Members {
    pub(crate) fn id(&self, key: &str) -> Option<MemberId> {
        self.find(MemberKey::hash_of(key), key)
    }

    #[inline(always)]
    fn find(&self, hash: u64, key: &str) -> Option<MemberId> {
        if (self.hash_bits >> (hash % 64)) & 1 == 0 {
            return None;
        }
        self.ids.find(hash, |id| *self.get(*id).key == *key).copied()
    }

    pub(crate) fn get(&self, id: MemberId) -> &Member {
        &self.nodes[id.index()]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        (0..).map(MemberId).zip(&self.nodes)
    }

    #[inline(always)]
    pub(crate) fn of(&self, caller: &Caller) -> Membership {
        let mut membership = Membership::default();
        self.fill(&mut membership, caller);
        membership
    }

    fn fill(&self, membership: &mut Membership, caller: &Caller) {
        for key in caller.keys() {
            if let Some(id) = self.find(key.hash(), key) {
                membership.add(id);
            }
        }
        membership.add(MemberId::EVERYONE);
        self.add_containers(membership, 0);
        (membership.certain, membership.groups_unknown) = (membership.found.len(), caller.groups_unknown());
        if let Some(id) = caller.possible_key().and_then(|key| self.id(key)) {
            membership.add(id);
            self.add_containers(membership, membership.certain);
        }
    }

    /// The membership of someone known only by the keys that they had.
    pub(crate) fn of_keys<'a>(&self, keys: impl Iterator<Item = &'a String>) -> Membership {
        let mut membership = Membership::default();
        keys.filter_map(|key| self.id(key)).chain([MemberId::EVERYONE]).for_each(|id| membership.add(id));
        self.add_containers(&mut membership, 0);
        Membership { certain: membership.found.len(), ..membership }
    }

    pub(super) fn intern(&mut self, key: &str) -> MemberId {
        self.id(key).unwrap_or_else(|| {
            let id = MemberId(u32::try_from(self.nodes.len()).unwrap_or(u32::MAX));
            self.nodes.push(Member { key: key.into(), containers: SmallVec::new(), is_through_group: is_group(key) });
            let hash = MemberKey::hash_of(key);
            self.hash_bits |= 1 << (hash % 64);
            self.ids.insert_unique(hash, id, |id| MemberKey::hash_of(&self.nodes[id.index()].key));
            id
        })
    }

    pub(super) fn add_to(&mut self, member: MemberId, container: MemberId) {
        self.nodes[member.index()].containers.push(container);
    }

    /// Marks each set that holds a group. Call it once, after the last [`Self::add_to`].
    pub(super) fn finish(&mut self) {
        let mut pending: Vec<_> = self.iter().filter(|(_, member)| member.is_through_group).map(|(id, _)| id).collect();
        let mut seen: HashSet<_> = pending.iter().copied().collect();
        while let Some(id) = pending.pop() {
            let member = &mut self.nodes[id.index()];
            member.is_through_group = true;
            pending.extend(member.containers.iter().filter(|container| seen.insert(**container)));
        }
    }

    /// Adds all that contain the members from position `next` on. Groups may form cycles.
    #[inline(always)]
    fn add_containers(&self, membership: &mut Membership, mut next: usize) {
        while let Some(&id) = membership.found.get(next) {
            self.get(id).containers.iter().for_each(|container| membership.add(*container));
            next += 1;
        }
    }
}

impl Membership {
    /// The members that the caller certainly matches. Only these can grant, or except from a deny rule.
    pub(crate) fn certain(&self) -> &[MemberId] {
        &self.found[..self.certain]
    }

    /// All that the caller may be, unless that includes any group at all.
    pub(super) fn possible(&self) -> Option<&[MemberId]> {
        (!self.groups_unknown).then_some(&self.found)
    }

    #[inline(always)]
    pub(crate) fn certainly_in(&self, list: &MemberList) -> Option<MemberId> {
        self.certain().iter().copied().find(|id| list.contains(*id))
    }

    /// A member of the list that the caller may match, which is enough for a deny rule or a boundary.
    pub(crate) fn possibly_in(&self, list: &MemberList, members: &Members) -> Option<MemberId> {
        let through_group = || list.iter().find(|id| members.get(*id).is_through_group);
        self.found.iter().copied().find(|id| list.contains(*id)).or_else(|| self.groups_unknown.then(through_group)?)
    }

    #[inline(always)]
    fn add(&mut self, id: MemberId) {
        let is_new = if self.found.len() < MAX_SCANNED_MEMBERS {
            self.found.iter().all(|found| *found != id)
        } else {
            self.is_new_among_many(id)
        };
        if is_new {
            self.found.push(id);
        }
    }

    #[cold]
    fn is_new_among_many(&mut self, id: MemberId) -> bool {
        self.seen.get_or_insert_with(|| Box::new(self.found.iter().copied().collect())).insert(id)
    }
}

impl MemberList {
    pub(crate) fn contains(&self, id: MemberId) -> bool {
        match self.0.as_slice() {
            [only] => *only == id,
            ids => ids.binary_search(&id).is_ok(),
        }
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = MemberId> {
        self.0.iter().copied()
    }
}

impl FromIterator<MemberId> for MemberList {
    fn from_iter<I: IntoIterator<Item = MemberId>>(ids: I) -> Self {
        let mut ids: SmallVec<[MemberId; 4]> = ids.into_iter().collect();
        ids.sort_unstable();
        ids.dedup();
        Self(ids)
    }
}

/// Whether a token's groups claim can make its bearer this member.
pub(crate) fn is_group(key: &str) -> bool {
    let in_pool = key.strip_prefix("principalSet://").and_then(crate::request::split_pool);
    key.starts_with("group:") || in_pool.is_some_and(|(_, rest)| rest.starts_with("group/"))
}
