//! Attributes a change to the source lines that caused it. No result depends on them.

use foldhash::HashSet;

use super::listings::Listings;
use super::questions::{Cause, Question};
use super::{Line, Side};
use crate::analysis::encoding::policy::Dependency;
use crate::analysis::encoding::rules::EncodedRule;
use crate::condition::{Attribute, Condition, Test};
use crate::engine::{Resource, RuleKind, Snapshot};
use crate::policy::{self, Span, Spanned};
use crate::request::{Access, Millis, RequestFields};

pub(super) const MAX_LINES: usize = 12;

/// An example, with the other policy's edited rules of the same effect that cover its resource.
pub(super) struct Example<'s, 'a> {
    pub request: &'s RequestFields,
    pub now: Millis,
    pub counterparts: &'s [Counterpart<'a>],
}

/// An edited rule of the other policy, and how it matches the example.
pub(super) struct Counterpart<'a> {
    pub rule: EncodedRule<'a>,
    pub matches_member: bool,
    pub matches_permission: bool,
}

/// Returns the lines behind a question. `name` is the member or permission of its case.
pub(super) fn lines<'a>(
    snapshots: [&'a Snapshot; 2],
    listings: &Listings<'a>,
    question: &Question<'a>,
    name: &str,
    example: Option<&Example<'_, 'a>>,
) -> Vec<Line> {
    let access = example.and_then(|example| example.request.to_access(example.now).ok()?.ok());
    let mut lines = Vec::new();
    for side in Side::BOTH {
        let (snapshot, other) = (snapshots[side as usize], snapshots[side.other() as usize]);
        let selected = access.as_ref().and_then(|access| snapshot.select(access));
        let spans = match &question.cause {
            Cause::Rule(encoded) => of_rule(snapshot, listings, encoded, name, side == question.side, example),
            Cause::Scope => access
                .as_ref()
                .zip(selected)
                .map(|(access, resource)| of_scope(snapshot, other, access, resource))
                .unwrap_or_default(),
            Cause::Container { side: larger, key } if side == *larger => {
                Vec::from_iter(of_listing(snapshot, listings, key, name))
            }
            Cause::Container { .. } => Vec::new(),
            Cause::Role(role) => {
                Vec::from_iter(of_role(snapshot, listings, role, name).filter(|_| side == question.side))
            }
            Cause::Dependency(Dependency::Level(level)) => of_levels(snapshot, other, vec![level]),
            Cause::Dependency(Dependency::LevelList) => {
                of_levels(snapshot, other, snapshot.levels.iter().map(|(name, _)| name).collect())
            }
            Cause::Dependency(dependency) => {
                Vec::from_iter(selected.map(|resource| of_resource(snapshot, resource, dependency)))
            }
        };
        merge(&mut lines, spans.into_iter().map(|span| Line::at(snapshot, side, span)));
    }
    lines
}

pub(super) fn merge(lines: &mut Vec<Line>, more: impl IntoIterator<Item = Line>) {
    for line in more {
        if lines.len() < MAX_LINES && !lines.contains(&line) {
            lines.push(line);
        }
    }
}

/// Returns the part of a rule that differs from its closest counterpart, or that part of the counterpart.
fn of_rule<'a>(
    snapshot: &'a Snapshot,
    listings: &Listings<'a>,
    encoded: &EncodedRule<'a>,
    member: &str,
    is_own_side: bool,
    example: Option<&Example<'_, 'a>>,
) -> Vec<Span> {
    let counterparts = || example.into_iter().flat_map(|example| example.counterparts);
    let shown = |counterpart: &Counterpart<'a>, part: &dyn Fn(RuleKind<'a>) -> Span| {
        vec![part(if is_own_side { encoded.kind } else { counterpart.rule.kind })]
    };
    let mut spans = if let Some(counterpart) =
        counterparts().find(|counterpart| counterpart.matches_member && counterpart.matches_permission)
    {
        shown(counterpart, &|rule| rule.condition().map_or(rule.span(), |(_, written)| written.expression.span))
    } else if let Some(counterpart) = counterparts().find(|counterpart| {
        counterpart.matches_member && counterpart.rule.matches_condition == encoded.matches_condition
    }) {
        let caller = example.and_then(|example| example.request.principal.as_deref()).unwrap_or_default();
        shown(counterpart, &|rule| match rule {
            RuleKind::Binding(binding) => binding.written.role.span,
            RuleKind::Deny(deny) => {
                find_member(listings, &deny.written.deny_rule.exception_principals, caller).unwrap_or(rule.span())
            }
            RuleKind::Boundary(_) => rule.span(),
        })
    } else {
        let listed = match encoded.kind {
            RuleKind::Binding(binding) => &binding.written.members[..],
            RuleKind::Deny(rule) => &rule.written.deny_rule.denied_principals[..],
            RuleKind::Boundary(_) => &[],
        };
        let is_member_edit = counterparts().any(|counterpart| {
            counterpart.matches_permission && counterpart.rule.matches_condition == encoded.matches_condition
        });
        let member = find_member(listings, listed, member).filter(|_| is_member_edit);
        Vec::from_iter(is_own_side.then(|| member.unwrap_or(encoded.kind.span())))
    };
    if let RuleKind::Boundary(binding) = encoded.kind {
        let policies = &snapshot.policy.config.boundary_policies;
        let policy = listings.named(policies, |policy| &policy.name, &binding.written.policy);
        let rules = policy.and_then(|policy| policy.details.as_ref()).into_iter().flat_map(|details| &details.rules);
        spans.extend(rules.map(|rule| rule.resources.span));
    }
    spans
}

/// Returns the selector that matched the request, and each parent link that the other policy lacks.
fn of_scope(snapshot: &Snapshot, other: &Snapshot, access: &Access<'_>, selected: &Resource) -> Vec<Span> {
    let parent_of =
        |snapshot: &Snapshot, resource: &Resource| resource.parent.map(|id| snapshot.resources[id].name.clone());
    let moved = snapshot.lineage(selected).filter(|resource| {
        other.resource(&resource.name).is_some_and(|twin| parent_of(other, twin) != parent_of(snapshot, resource))
    });
    let links = moved.map(|resource| resource.written.parent.as_ref().unwrap_or(&resource.written.name).span);
    let twin = other.resource(&selected.name);
    let fresh = twin.and_then(|twin| {
        let before: HashSet<&str> = selectors(&twin.written).map(|selector| selector.as_str()).collect();
        selectors(&selected.written).find(|selector| !before.contains(selector.as_str()))
    });
    let is_elsewhere = other.select(access).is_none_or(|resource| resource.name != selected.name);
    is_elsewhere.then(|| fresh.unwrap_or(&selected.written.name).span).into_iter().chain(links).collect()
}

fn selectors(written: &policy::Resource) -> impl Iterator<Item = &Spanned<String>> {
    written.hosts.iter().chain(&written.destinations).chain(&written.workloads).chain(&written.aliases)
}

/// Where a group lists the member, or where a resource makes it one of its own.
fn of_listing<'a>(snapshot: &'a Snapshot, listings: &Listings<'a>, container: &str, member: &str) -> Option<Span> {
    let config = &snapshot.policy.config;
    if container.starts_with("group:")
        && let Some(((_, listed), name)) = listings.member(&config.groups.0, |(name, _)| [name], container)
    {
        return Some(find_member(listings, listed, member).unwrap_or(name.span));
    }
    let owner = listings.member(
        &config.resources,
        |resource| resource.domains.iter().chain(&resource.principals).chain([&resource.name]).chain(&resource.aliases),
        member,
    );
    owner.map(|(_, written)| written.span)
}

fn of_role<'a>(snapshot: &'a Snapshot, listings: &Listings<'a>, role: &str, gained: &str) -> Option<Span> {
    let written = listings.named(&snapshot.policy.config.roles, |written| &written.name, role)?;
    Some(listings.permission(&written.included_permissions, gained).unwrap_or(&written.name).span)
}

/// Returns the levels, among these and those they require, whose text differs in the other policy.
fn of_levels<'a>(snapshot: &'a Snapshot, other: &Snapshot, mut pending: Vec<&'a str>) -> Vec<Span> {
    let (mut seen, mut spans) = (HashSet::default(), Vec::new());
    while let Some(name) = pending.pop() {
        let Some(level) = snapshot.levels.get(name).filter(|_| seen.insert(name)) else { continue };
        if other.levels.get(name).map(Condition::text) != Some(level.text()) {
            spans.extend(
                snapshot
                    .policy
                    .config
                    .access_levels
                    .iter()
                    .find(|written| written.name.as_str() == name)
                    .map(|written| written.name.span),
            );
        }
        level.visit(&mut |statement, _| {
            if let Test::Level(required) = &statement.test {
                pending.push(required);
            }
        });
    }
    spans
}

fn of_resource(snapshot: &Snapshot, selected: &Resource, dependency: &Dependency) -> Span {
    let written = &selected.written;
    let span = match dependency {
        Dependency::Permission => written.permission.as_ref().map(|permission| permission.span),
        Dependency::Tag(test) => {
            let tag = selected.tags.iter().find(|tag| tag.key == test.key || tag.key_id.as_deref() == Some(&test.key));
            let mut keys = snapshot.lineage(selected).flat_map(|resource| &resource.written.tags.0).map(|(key, _)| key);
            tag.and_then(|tag| keys.find(|key| key.as_str() == tag.key)).map(|key| key.span)
        }
        Dependency::Resource(Attribute::ResourceName) => written.aliases.first().map(|alias| alias.span),
        _ => None,
    };
    span.unwrap_or(written.name.span)
}

fn find_member<'a>(listings: &Listings<'a>, listed: &'a [Spanned<String>], key: &str) -> Option<Span> {
    listings.member(listed, |written| [written], key).map(|(_, written)| written.span)
}
