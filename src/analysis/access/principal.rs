//! The people and sets that a review has rows for.

use std::borrow::Cow;
use std::cell::OnceCell;

use foldhash::HashMap;

use super::Who;
use crate::engine::members::{MemberId, Membership};
use crate::engine::{Snapshot, written_member};
use crate::request::{self, Caller, Claimed, keys, split_pool};

/// The principals under review, sorted by name.
pub(super) struct Principals<'a> {
    pub all: Vec<Principal<'a>>,
    /// For each member, the positions of the principals that a binding on it gives a row.
    pub holders: HashMap<MemberId, Vec<usize>>,
}

/// A person or an account, or a set that stands for those in it whom the policy does not name.
pub(super) struct Principal<'a> {
    pub key: Cow<'a, str>,
    /// `None` for a set.
    pub caller: Option<Cow<'a, Caller>>,
    pub membership: Membership,
    /// For each of its members, the one that it is directly in through, if any.
    inner: OnceCell<HashMap<MemberId, MemberId>>,
}

impl<'a> Principals<'a> {
    pub(super) fn of(snapshot: &'a Snapshot, who: Who<'a>) -> Self {
        let mut all = match who {
            Who::Everyone => {
                let keys = snapshot.members.iter().map(|(_, member)| &*member.key);
                keys.filter(|key| written_member(key).is_some())
                    .map(|key| Principal::of_key(snapshot, key, &[]))
                    .collect()
            }
            Who::Member(key) => vec![Principal::of_key(snapshot, key, &wider_sets(key))],
            Who::Caller(caller) | Who::Verified(caller) => vec![Principal::of_caller(snapshot, Cow::Borrowed(caller))],
        };
        all.sort_by(|one, other| one.key.cmp(&other.key));
        let mut holders = HashMap::<_, Vec<_>>::default();
        for (position, principal) in all.iter().enumerate() {
            // `allUsers` has a row of its own, so it need not give one to every set.
            let is_implied =
                principal.caller.is_none() && principal.key != keys::EVERYONE && matches!(who, Who::Everyone);
            let members = principal.membership.certain().iter().filter(|id| !is_implied || **id != MemberId::EVERYONE);
            members.for_each(|member| holders.entry(*member).or_default().push(position));
        }
        Self { all, holders }
    }
}

impl<'a> Principal<'a> {
    fn of_key(snapshot: &Snapshot, key: &'a str, wider: &[String]) -> Self {
        if let Some(person) = request::Principal::parse(key) {
            return Self::of_caller(snapshot, Cow::Owned(Caller::new(person, Claimed::default())));
        }
        let membership = snapshot.members.of_keys([key.to_owned()].iter().chain(wider));
        Self { key: key.into(), caller: None, membership, inner: OnceCell::new() }
    }

    fn of_caller(snapshot: &Snapshot, caller: Cow<'a, Caller>) -> Self {
        let (key, membership) = (caller.principal().to_string().into(), snapshot.members.of(&caller));
        Self { key, caller: Some(caller), membership, inner: OnceCell::new() }
    }

    pub(super) fn name(&self) -> String {
        written_member(&self.key).unwrap_or(Cow::Borrowed(&self.key)).into_owned()
    }

    /// The sets through which it is this member, innermost first.
    pub(super) fn chain<'s>(&self, snapshot: &'s Snapshot, member: MemberId) -> Vec<Cow<'s, str>> {
        let inner = self.inner.get_or_init(|| {
            // Members are found breadth first, so the first to name a container that comes later is the nearest.
            let (mut inner, mut seen) = (HashMap::default(), foldhash::HashSet::default());
            for &id in self.membership.certain() {
                seen.insert(id);
                for container in snapshot.members.get(id).containers.iter().filter(|it| !seen.contains(*it)) {
                    inner.entry(*container).or_insert(id);
                }
            }
            inner
        });
        let keys =
            std::iter::successors(Some(member), |id| inner.get(id).copied()).map(|id| &*snapshot.members.get(id).key);
        let mut chain: Vec<_> = keys.filter(|key| *key != self.key).filter_map(written_member).collect();
        chain.reverse();
        chain
    }
}

/// The sets, other than `allUsers`, that hold everyone in this one without the policy saying so.
fn wider_sets(key: &str) -> Vec<String> {
    match key.strip_prefix("principalSet://").and_then(split_pool) {
        Some((pool, _)) => vec![keys::everyone_in(pool)],
        None if key.starts_with("group:") || key.starts_with("domain:") => vec![keys::AUTHENTICATED.to_owned()],
        None => Vec::new(),
    }
}
