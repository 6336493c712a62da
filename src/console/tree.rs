//! The resource tree, as a flat list that can be searched and paged.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::{Value, json};

use super::members::Member;
use super::paging::{Search, excerpt, page};
use super::{HttpError, review};
use crate::engine::{Resource, Snapshot};
use crate::policy::Spanned;
use crate::request::{Millis, permission};

const PAGE_SIZE: usize = 100;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ListQuery {
    search: Search,
    /// The resources whose descendants are hidden.
    closed: BTreeSet<String>,
    offset: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ResourceQuery {
    name: String,
}

pub(super) fn list(snapshot: &Snapshot, query: &ListQuery) -> Value {
    list_with(snapshot, query, &BTreeSet::new())
}

/// As [`list`], but a search that names a member also finds all that they can reach. It is slow.
pub(super) fn list_reached(snapshot: &Snapshot, query: &ListQuery, now: Millis) -> Result<Value, HttpError> {
    let Some(member) = Member::sought(snapshot, &query.search) else { return Ok(list(snapshot, query)) };
    let mut page = list_with(snapshot, query, &review::reached(snapshot, &member, now)?);
    page["principal"] = json!(member.name());
    Ok(page)
}

fn list_with(snapshot: &Snapshot, query: &ListQuery, reached: &BTreeSet<String>) -> Value {
    let mut children = vec![Vec::new(); snapshot.resources.len()];
    let mut pending = Vec::new();
    for resource in snapshot.resources.iter().rev() {
        match resource.parent {
            Some(parent) => children[parent].push(resource),
            None => pending.push((resource, 0)),
        }
    }
    let search = &query.search;
    let serving = snapshot.selectors.by_host(search.text()).filter(|_| search.text().contains('.'));
    let mut rows = Vec::new();
    while let Some((resource, depth)) = pending.pop() {
        if reached.contains(&resource.name) || search.is_in(searchable(resource)) || serving == Some(resource.id) {
            rows.push((resource, depth));
        }
        if !search.is_empty() || !query.closed.contains(&resource.name) {
            pending.extend(children[resource.id].iter().map(|child| (*child, depth + 1)));
        }
    }
    page(&rows, query.offset, PAGE_SIZE, |(resource, depth)| {
        json!({
            "name": resource.name,
            "parent": resource.parent.map(|parent| &snapshot.resources[parent].name),
            "depth": depth,
            "children": children[resource.id].len(),
            "selectors": excerpt(selectors(resource), search),
            "tags": excerpt(resource.written.tags.0.iter().map(|(key, it)| tag(key, &it.0.value)), search),
        })
    })
}

pub(super) fn describe(snapshot: &Snapshot, query: &ResourceQuery) -> Result<Value, HttpError> {
    let resource = find(snapshot, &query.name)?;
    let (written, all) = (&resource.written, &Search::default());
    let (file, line) = snapshot.sources().file_and_line(written.span);
    Ok(json!({
        "name": resource.name,
        "file": file,
        "line": line,
        "parent": resource.parent.map(|parent| &snapshot.resources[parent].name),
        "facts": [
            ("Also named", excerpt(texts(&written.aliases), all)),
            ("Hosts", excerpt(texts(&written.hosts), all)),
            ("Destinations", excerpt(texts(&written.destinations), all)),
            ("Workloads", excerpt(texts(&written.workloads), all)),
            ("Tags", excerpt(resource.tags.iter().map(|it| tag(&it.key, &it.value)), all)),
            ("Domains", excerpt(texts(&written.domains), all)),
            ("Audiences", excerpt(resource.audiences.iter(), all)),
            ("Permission", excerpt(resource.permission.as_deref().map(permission::display), all)),
        ],
    }))
}

pub(super) fn find<'a>(snapshot: &'a Snapshot, name: &str) -> Result<&'a Resource, HttpError> {
    let nameless = snapshot.resources.first().filter(|_| snapshot.policy.is_bare);
    nameless.or(snapshot.resource(name)).ok_or_else(|| HttpError::not_found(format!("there is no resource {name:?}")))
}

pub(super) fn texts(list: &[Spanned<String>]) -> impl Iterator<Item = &str> {
    list.iter().map(|text| text.as_str())
}

fn selectors(resource: &Resource) -> impl Iterator<Item = &str> {
    let written = &resource.written;
    texts(&written.hosts).chain(texts(&written.destinations)).chain(texts(&written.workloads))
}

fn searchable(resource: &Resource) -> impl Iterator<Item = String> {
    let names = [resource.name.as_str()].into_iter().chain(texts(&resource.written.aliases));
    let members = resource.bindings.iter().flat_map(|binding| texts(&binding.written.members));
    let tags = resource.tags.iter().map(|it| tag(&it.key, &it.value));
    names.chain(selectors(resource)).chain(members).map(str::to_owned).chain(tags)
}

fn tag(key: &str, value: &str) -> String {
    format!("{key}={value}")
}
