//! The people, accounts and sets that the policy names, and which are in which.

use serde::Deserialize;
use serde_json::{Value, json};

use super::HttpError;
use super::paging::{Search, excerpt, page};
use crate::analysis::access::Who;
use crate::engine::members::{MemberId, MemberList, Membership};
use crate::engine::{Snapshot, written_member};
use crate::request::{Caller, Claimed, Principal, keys};

const PAGE_SIZE: usize = 100;

/// A person, an account or a set, whether or not the policy names it.
pub(super) struct Member {
    pub key: String,
    /// `None` for a set.
    caller: Option<Caller>,
    membership: Membership,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ListQuery {
    search: Search,
    offset: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MemberQuery {
    principal: String,
    #[serde(default)]
    groups: Vec<String>,
}

impl Member {
    /// Reads a member as a policy writes it, an address, or a group's name. `groups` are those of a person's token.
    pub(super) fn parse(snapshot: &Snapshot, text: &str, groups: &[String]) -> Result<Self, HttpError> {
        let text = text.trim();
        let group = Some(keys::group(text)).filter(|key| snapshot.members.id(key).is_some());
        let bare = group.or_else(|| Principal::of_email(text).map(|person| person.to_string()));
        let key = snapshot.member_key(text).or_else(|problem| bare.ok_or(HttpError::bad_request(problem)))?;
        let claimed = Claimed { groups: groups.to_vec(), ..Claimed::default() };
        let caller = Principal::parse(&key).map(|person| Caller::new(person, claimed));
        let membership = match &caller {
            Some(caller) => snapshot.members.of(caller),
            None => snapshot.members.of_keys([&key].into_iter()),
        };
        Ok(Self { key, caller, membership })
    }

    /// The member that a search names in full, if it does.
    pub(super) fn sought(snapshot: &Snapshot, search: &Search) -> Option<Self> {
        Self::parse(snapshot, search.typed(), &[]).ok()
    }

    pub(super) fn name(&self) -> String {
        written_member(&self.key).as_deref().unwrap_or(&self.key).to_owned()
    }

    pub(super) fn who(&self) -> Who<'_> {
        self.caller.as_ref().map_or(Who::Member(&self.key), Who::Caller)
    }

    pub(super) fn is_in(&self, list: &MemberList) -> bool {
        self.membership.certainly_in(list).is_some()
    }

    /// Whether the caller of this name is this member, or is in it as far as the policy says.
    pub(super) fn includes(&self, snapshot: &Snapshot, name: &str) -> bool {
        if let Some(caller) = &self.caller {
            return caller.is_named(name);
        }
        let other = Caller::new(Principal::parse(name).unwrap_or_default(), Claimed::default());
        snapshot.members.id(&self.key).is_some_and(|set| snapshot.members.of(&other).certain().contains(&set))
    }
}

/// The members whose names hold the search. If none does, the one that it names, such as a person in a listed domain.
pub(super) fn list(snapshot: &Snapshot, query: &ListQuery) -> Value {
    let named = snapshot.members.iter().filter_map(|(_, member)| written_member(&member.key));
    let mut names: Vec<_> = named.filter(|name| query.search.is_in([name])).collect();
    names.sort_unstable();
    if names.is_empty() {
        names.extend(Member::sought(snapshot, &query.search).map(|member| member.name().into()));
    }
    page(&names, query.offset, PAGE_SIZE, |name| json!(name))
}

pub(super) fn describe(snapshot: &Snapshot, query: &MemberQuery) -> Result<Value, HttpError> {
    let member = Member::parse(snapshot, &query.principal, &query.groups)?;
    let sets = member.membership.certain().iter().filter(|id| **id != MemberId::EVERYONE);
    let sets = sets.map(|id| &*snapshot.members.get(*id).key).filter(|key| *key != member.key);
    Ok(json!({
        "name": member.name(),
        "isSet": member.caller.is_none(),
        "isSuspended": snapshot.is_suspended(&member.membership),
        "memberOf": excerpt(sets.filter_map(written_member), &Search::default()),
    }))
}

/// The names of those whom the policy puts directly in a set, sorted.
pub(super) fn inside(snapshot: &Snapshot, set: &Member) -> Vec<String> {
    let Some(set) = snapshot.members.id(&set.key) else { return Vec::new() };
    let direct = snapshot.members.iter().filter(|(_, member)| member.containers.contains(&set));
    let mut names: Vec<_> = direct.filter_map(|(_, member)| Some(written_member(&member.key)?.into_owned())).collect();
    names.sort_unstable();
    names
}
