//! What a list is about: a resource, a member, both, or everything.

use serde::Deserialize;

use super::HttpError;
use super::members::Member;
use super::paging::{Pager, Search};
use super::tree::find;
use crate::engine::{Resource, Snapshot};

const PAGE_SIZE: usize = 25;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ScopeQuery {
    resource: Option<String>,
    principal: Option<String>,
    /// The groups that the principal's token claims.
    groups: Vec<String>,
    /// Without a `principal`, a search that names a member stands for it.
    search: Search,
    offset: usize,
}

pub(super) struct Scope<'a> {
    pub snapshot: &'a Snapshot,
    pub resource: Option<&'a Resource>,
    pub member: Option<Member>,
    pub search: Search,
    offset: usize,
}

impl<'a> Scope<'a> {
    pub(super) fn new(snapshot: &'a Snapshot, query: ScopeQuery) -> Result<Self, HttpError> {
        let resource = query.resource.map(|name| find(snapshot, &name)).transpose()?;
        let (member, search) = match (query.principal, Member::sought(snapshot, &query.search)) {
            (Some(name), _) => (Some(Member::parse(snapshot, &name, &query.groups)?), query.search),
            (None, Some(sought)) => (Some(sought), Search::default()),
            (None, None) => (None, query.search),
        };
        Ok(Self { snapshot, resource, member, search, offset: query.offset })
    }

    pub(super) fn pager<T>(&self) -> Pager<T> {
        Pager::new(self.offset, PAGE_SIZE)
    }

    pub(super) fn includes_caller(&self, name: &str) -> bool {
        self.member.as_ref().is_none_or(|member| member.includes(self.snapshot, name))
    }

    /// True for the scope's resource and those below it.
    pub(super) fn includes_resource(&self, name: &str) -> bool {
        self.resource.is_none_or(|own| find(self.snapshot, name).is_ok_and(|other| self.is_within(other, own)))
    }

    /// True also for the resources above, whose roles the scope's resource inherits.
    pub(super) fn overlaps_resource(&self, name: &str) -> bool {
        let pair = self.resource.zip(self.snapshot.resource(name));
        self.includes_resource(name) || pair.is_some_and(|(own, other)| self.is_within(own, other))
    }

    fn is_within(&self, inner: &Resource, outer: &Resource) -> bool {
        self.snapshot.lineage(inner).any(|above| above.id == outer.id)
    }
}
