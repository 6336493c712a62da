//! The lines responsible for a change. They are a reader's aid: no verdict depends on them.

use foldhash::HashSet;

use super::meaning::Ingredient;
use super::questions::{Cause, Question};
use super::terms::Term;
use super::{Line, Side};
use crate::condition::{Attribute, Condition, Test};
use crate::engine::{Resource, RuleKind, Snapshot};
use crate::policy::{self, Span, Spanned};
use crate::request::{Access, Millis, RequestFields, permission};

pub(super) const MAX_LINES: usize = 12;

/// An example, with the other policy's edited rules that cover its resource.
pub(super) struct Scene<'s, 'a> {
    pub request: &'s RequestFields,
    pub now: Millis,
    pub rivals: &'s [Rival<'a>],
}

pub(super) struct Rival<'a> {
    pub term: Term<'a>,
    pub names_caller: bool,
    pub concerns_request: bool,
}

/// `name` is the member or permission of the question's case.
pub(super) fn lines(
    snapshots: [&Snapshot; 2],
    question: &Question<'_>,
    name: &str,
    scene: Option<&Scene<'_, '_>>,
) -> Vec<Line> {
    let access = scene.and_then(|scene| scene.request.to_access(scene.now).ok()?.ok());
    let mut lines = Vec::new();
    for side in Side::BOTH {
        let (snapshot, other) = (snapshots[side as usize], snapshots[side.other() as usize]);
        let selected = access.as_ref().and_then(|access| snapshot.select(access));
        let spans = match &question.cause {
            Cause::Rule(term) => of_rule(snapshot, term, name, side == question.side, scene),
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
            Cause::Ingredient(Ingredient::Level(level)) => of_levels(snapshot, other, vec![level]),
            Cause::Ingredient(Ingredient::LevelList) => {
                of_levels(snapshot, other, snapshot.levels.iter().map(|(name, _)| name).collect())
            }
            Cause::Ingredient(ingredient) => {
                Vec::from_iter(selected.map(|resource| of_resource(snapshot, resource, ingredient)))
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

/// The part of a rule that sets it apart from its nearest rival, or the same part of that rival.
fn of_rule(
    snapshot: &Snapshot,
    term: &Term<'_>,
    member: &str,
    is_own_side: bool,
    scene: Option<&Scene<'_, '_>>,
) -> Vec<Span> {
    let rivals = || scene.into_iter().flat_map(|scene| scene.rivals).filter(|rival| rival.term.effect == term.effect);
    let shown = |rival: &Rival<'_>, part: &dyn Fn(RuleKind<'_>) -> Span| {
        vec![part(if is_own_side { term.rule } else { rival.term.rule })]
    };
    let mut spans = if let Some(rival) = rivals().find(|rival| rival.names_caller && rival.concerns_request) {
        shown(rival, &|rule| rule.condition().map_or(rule.span(), |(_, written)| written.expression.span))
    } else if let Some(rival) = rivals().find(|rival| rival.names_caller && rival.term.when == term.when) {
        let caller = scene.and_then(|scene| scene.request.principal.as_deref()).unwrap_or_default();
        shown(rival, &|rule| match rule {
            RuleKind::Binding(binding) => binding.written.role.span,
            RuleKind::Deny(deny) => {
                find_member(&deny.written.deny_rule.exception_principals, caller).unwrap_or(rule.span())
            }
            RuleKind::Boundary(_) => rule.span(),
        })
    } else {
        let listed = match term.rule {
            RuleKind::Binding(binding) => &binding.written.members[..],
            RuleKind::Deny(rule) => &rule.written.deny_rule.denied_principals[..],
            RuleKind::Boundary(_) => &[],
        };
        let is_member_edit = rivals().any(|rival| rival.concerns_request && rival.term.when == term.when);
        let member = find_member(listed, member).filter(|_| is_member_edit);
        Vec::from_iter(is_own_side.then(|| member.unwrap_or(term.rule.span())))
    };
    if let RuleKind::Boundary(binding) = term.rule {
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

/// What leads the request to its resource, and each link upwards that the other policy lacks.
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
        config.groups.0.iter().find(|(name, _)| container.starts_with("group:") && spells(name, container))
    {
        return Some(find_member(listed, member).unwrap_or(name.span));
    }
    let owners = config.resources.iter().flat_map(|resource| {
        resource.domains.iter().chain(&resource.principals).chain([&resource.name]).chain(&resource.aliases)
    });
    owners.into_iter().find(|written| spells(written, member)).map(|written| written.span)
}

fn of_role(snapshot: &Snapshot, role: &str, gained: &str) -> Option<Span> {
    let written = snapshot.policy.config.roles.iter().find(|written| written.name.as_str() == role)?;
    let listed =
        written.included_permissions.iter().find(|listed| permission::canonical(listed).as_deref() == Some(gained));
    Some(listed.unwrap_or(&written.name).span)
}

/// Those of the levels, and of the levels that they require, that the other policy words differently.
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

fn of_resource(snapshot: &Snapshot, selected: &Resource, ingredient: &Ingredient) -> Span {
    let written = &selected.written;
    let span = match ingredient {
        Ingredient::Permission => written.permission.as_ref().map(|permission| permission.span),
        Ingredient::Tag(test) => {
            let tag = selected.tags.iter().find(|tag| tag.key == test.key || tag.key_id.as_deref() == Some(&test.key));
            let mut keys = snapshot.lineage(selected).flat_map(|resource| &resource.written.tags.0).map(|(key, _)| key);
            tag.and_then(|tag| keys.find(|key| key.as_str() == tag.key)).map(|key| key.span)
        }
        Ingredient::Resource(Attribute::ResourceName) => written.aliases.first().map(|alias| alias.span),
        _ => None,
    };
    span.unwrap_or(written.name.span)
}

fn find_member(listed: &[Spanned<String>], key: &str) -> Option<Span> {
    listed.iter().find(|written| spells(written, key)).map(|written| written.span)
}

/// Each spelling of a member ends in the name that its key ends in.
fn spells(written: &str, key: &str) -> bool {
    let name = key.split_once(':').map_or(key, |(_, name)| name);
    let parts = written.len().checked_sub(name.len()).and_then(|at| written.split_at_checked(at));
    parts.is_some_and(|(kind, rest)| {
        rest.eq_ignore_ascii_case(name) && (kind.is_empty() || kind.ends_with([':', '/', ' ']))
    })
}
