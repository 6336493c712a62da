//! The bindings, deny rules and boundaries that bear on one resource.

use serde::Deserialize;
use serde_json::{Value, json};

use super::HttpError;
use super::members::Member;
use super::paging::{Search, excerpt, page};
use super::tree::{find, texts};
use crate::engine::{Resource, RuleKind, Snapshot};

const PAGE_SIZE: usize = 25;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ListQuery {
    resource: String,
    kind: Kind,
    #[serde(default)]
    search: Search,
    #[serde(default)]
    offset: usize,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Kind {
    Bindings,
    DenyRules,
    Boundaries,
}

/// A rule, and the resource that it is attached to.
type Attached<'a> = (RuleKind<'a>, Option<&'a Resource>);

pub(super) fn list(snapshot: &Snapshot, query: &ListQuery) -> Result<Value, HttpError> {
    let (resource, search) = (find(snapshot, &query.resource)?, &query.search);
    // A review has no row for someone who is always refused, so an address finds the rules that name their groups.
    let person = Member::sought(snapshot, search);
    let mut rules = of_kind(snapshot, resource, query.kind);
    rules.retain(|(rule, _)| {
        matches_search(*rule, search) || person.as_ref().is_some_and(|person| applies_to(*rule, person))
    });
    Ok(page(&rules, query.offset, PAGE_SIZE, |(rule, owner)| {
        let (file, line) = snapshot.sources().file_and_line(rule.span());
        json!({
            "file": file,
            "line": line,
            "title": rule.title(),
            "expression": rule.condition().map(|(condition, _)| condition.text()),
            "inheritedFrom": owner.filter(|owner| owner.id != resource.id).map(|owner| &owner.name),
            "remark": remark(snapshot, resource, *rule),
            "facts": facts(*rule).into_iter().map(|(label, list)| (label, excerpt(list, search))).collect::<Vec<_>>(),
        })
    }))
}

fn of_kind<'a>(snapshot: &'a Snapshot, resource: &'a Resource, kind: Kind) -> Vec<Attached<'a>> {
    let lineage = snapshot.lineage(resource);
    match kind {
        Kind::Bindings => {
            let all = lineage.flat_map(|owner| owner.bindings.iter().map(move |binding| (binding, owner)));
            let written = all.filter(|(binding, _)| binding.grant.is_none());
            written.map(|(binding, owner)| (RuleKind::Binding(binding), Some(owner))).collect()
        }
        Kind::DenyRules => {
            lineage.flat_map(|owner| owner.deny_rules.iter().map(move |it| (RuleKind::Deny(it), Some(owner)))).collect()
        }
        Kind::Boundaries => snapshot.boundaries.bindings.iter().map(|it| (RuleKind::Boundary(it), None)).collect(),
    }
}

fn facts(rule: RuleKind<'_>) -> Vec<(&'static str, Vec<&str>)> {
    match rule {
        RuleKind::Binding(binding) => {
            vec![("Role", vec![binding.written.role.as_str()]), ("Members", texts(&binding.written.members).collect())]
        }
        RuleKind::Deny(rule) => {
            let written = &rule.written.deny_rule;
            vec![
                ("Denies", texts(&written.denied_permissions).collect()),
                ("But not", texts(&written.exception_permissions).collect()),
                ("To", texts(&written.denied_principals).collect()),
                ("Except", texts(&written.exception_principals).collect()),
            ]
        }
        RuleKind::Boundary(binding) => vec![
            ("Principals", vec![binding.written.target.principal_set.as_str()]),
            ("Policy", vec![binding.written.policy.as_str()]),
        ],
    }
}

fn remark(snapshot: &Snapshot, resource: &Resource, rule: RuleKind<'_>) -> Option<&'static str> {
    match rule {
        RuleKind::Binding(binding) => {
            (!snapshot.roles[binding.role].is_known).then_some("unknown role: grants nothing")
        }
        RuleKind::Deny(_) => None,
        RuleKind::Boundary(binding) => {
            let is_inside = snapshot.lineage(resource).any(|it| binding.resources.binary_search(&it.id).is_ok());
            Some(if is_inside { "admits this resource" } else { "leaves this resource out" })
        }
    }
}

fn matches_search(rule: RuleKind<'_>, search: &Search) -> bool {
    let expression = rule.condition().map(|(condition, _)| condition.text());
    search.is_empty()
        || search.is_in(facts(rule).into_iter().flat_map(|(_, list)| list).chain(rule.title()).chain(expression))
}

fn applies_to(rule: RuleKind<'_>, person: &Member) -> bool {
    let members = match rule {
        RuleKind::Binding(binding) => &binding.members,
        RuleKind::Deny(rule) => &rule.denied,
        RuleKind::Boundary(binding) => &binding.target,
    };
    person.is_in(members)
}
