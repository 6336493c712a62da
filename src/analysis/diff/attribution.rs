//! Attributes a change to the source lines that caused it. No result depends on them.

use foldhash::HashSet;

use super::encoding::Dependency;
use super::questions::{Cause, Question};
use super::rules::EncodedRule;
use super::{Line, Side};
use crate::condition::{Attribute, Condition, Test};
use crate::engine::{Resource, RuleKind, Snapshot};
use crate::policy::{self, Span, Spanned};
use crate::request::{Access, Millis, RequestFields, permission};

pub(super) const MAX_LINES: usize = 12;

/// An example, with the other policy's edited rules that cover its resource.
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
pub(super) fn lines(
    snapshots: [&Snapshot; 2],
    question: &Question<'_>,
    name: &str,
    example: Option<&Example<'_, '_>>,
) -> Vec<Line> {
    let access = example.and_then(|example| example.request.to_access(example.now).ok()?.ok());
    let mut lines = Vec::new();
    for side in Side::BOTH {
        let (snapshot, other) = (snapshots[side as usize], snapshots[side.other() as usize]);
        let selected = access.as_ref().and_then(|access| snapshot.select(access));
        let spans = match &question.cause {
            Cause::Rule(encoded) => of_rule(snapshot, encoded, name, side == question.side, example),
            Cause::Scope => access
                .as_ref()
                .zip(selected)
                .map(|(access, resource)| of_scope(snapshot, other, access, resource))
                .unwrap_or_default(),
            Cause::Container { side: larger, key } if side == *larger => {
                Vec::from_iter(of_listing(snapshot, key, name))
            }
            Cause::Container { .. } => Vec::new(),
            Cause::Role(role) => Vec::from_iter(of_role(snapshot, role, name).filter(|_| side == question.side)),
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
fn of_rule(
    snapshot: &Snapshot,
    encoded: &EncodedRule<'_>,
    member: &str,
    is_own_side: bool,
    example: Option<&Example<'_, '_>>,
) -> Vec<Span> {
    let counterparts = || {
        example
            .into_iter()
            .flat_map(|example| example.counterparts)
            .filter(|counterpart| counterpart.rule.effect == encoded.effect)
    };
    let shown = |counterpart: &Counterpart<'_>, part: &dyn Fn(RuleKind<'_>) -> Span| {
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
                find_member(&deny.written.deny_rule.exception_principals, caller).unwrap_or(rule.span())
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
        let member = find_member(listed, member).filter(|_| is_member_edit);
        Vec::from_iter(is_own_side.then(|| member.unwrap_or(encoded.kind.span())))
    };
    if let RuleKind::Boundary(binding) = encoded.kind {
        let policy = snapshot
            .policy
            .config
            .boundary_policies
            .iter()
            .find(|policy| policy.name.value == binding.written.policy.value);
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
fn of_listing(snapshot: &Snapshot, container: &str, member: &str) -> Option<Span> {
    let config = &snapshot.policy.config;
    if let Some((name, listed)) =
        config.groups.0.iter().find(|(name, _)| container.starts_with("group:") && is_spelling_of(name, container))
    {
        return Some(find_member(listed, member).unwrap_or(name.span));
    }
    let owners = config.resources.iter().flat_map(|resource| {
        resource.domains.iter().chain(&resource.principals).chain([&resource.name]).chain(&resource.aliases)
    });
    owners.into_iter().find(|written| is_spelling_of(written, member)).map(|written| written.span)
}

fn of_role(snapshot: &Snapshot, role: &str, gained: &str) -> Option<Span> {
    let written = snapshot.policy.config.roles.iter().find(|written| written.name.as_str() == role)?;
    let listed =
        written.included_permissions.iter().find(|listed| permission::canonical(listed).as_deref() == Some(gained));
    Some(listed.unwrap_or(&written.name).span)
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

fn find_member(listed: &[Spanned<String>], key: &str) -> Option<Span> {
    listed.iter().find(|written| is_spelling_of(written, key)).map(|written| written.span)
}

/// Whether `written` names the member with this key. Every spelling ends in the same name as the key.
fn is_spelling_of(written: &str, key: &str) -> bool {
    let name = key.split_once(':').map_or(key, |(_, name)| name);
    let parts = written.len().checked_sub(name.len()).and_then(|at| written.split_at_checked(at));
    parts.is_some_and(|(kind, rest)| {
        rest.eq_ignore_ascii_case(name) && (kind.is_empty() || kind.ends_with([':', '/', ' ']))
    })
}
