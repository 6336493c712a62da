//! Encodes each rule, and the decision over all of them. This mirrors `engine::decide`.

use super::Side;
use super::policy::Encodings;
use crate::analysis::solver::{Formula, Formulas};
use crate::condition::Condition;
use crate::engine::members::MemberList;
use crate::engine::{Resource, RuleKind};

/// What a rule does to a request that it applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Effect {
    Grant,
    Deny,
    /// A boundary leaves the resource out.
    Exclude,
    /// A boundary lets it in, which makes up for any that leave it out.
    Admit,
}

/// One rule as formulas. It applies where `scope` and `body` are both true.
#[derive(Clone, Copy)]
pub(crate) struct EncodedRule<'a> {
    pub effect: Effect,
    pub kind: RuleKind<'a>,
    /// Where the rule is written. A boundary is on none.
    pub resource: Option<&'a Resource>,
    pub scope: Formula,
    /// The conjunction of the next three fields.
    pub body: Formula,
    /// The permission fits, and the caller is not excepted.
    pub matches_permission: Formula,
    pub matches_member: Formula,
    pub matches_condition: Formula,
}

/// One policy's decision on one reading of the path.
pub(crate) struct EncodedDecision<'a> {
    pub rules: Vec<EncodedRule<'a>>,
    pub granted: Formula,
    pub excluded: Formula,
    /// A boundary or a deny rule refuses the request, whatever is granted.
    pub refused: Formula,
    pub allowed: Formula,
}

impl Effect {
    pub(crate) fn favours_access(self) -> bool {
        matches!(self, Self::Grant | Self::Admit)
    }
}

impl<'a> EncodedRule<'a> {
    pub(crate) fn members(&self) -> &'a MemberList {
        match self.kind {
            RuleKind::Binding(binding) => &binding.members,
            RuleKind::Deny(rule) => &rule.denied,
            RuleKind::Boundary(binding) => &binding.target,
        }
    }

    pub(crate) fn excepted(&self) -> Option<&'a MemberList> {
        if let RuleKind::Deny(rule) = self.kind { Some(&rule.excepted) } else { None }
    }

    pub(crate) fn condition(&self) -> Option<&'a Condition> {
        self.kind.condition().map(|(condition, _)| condition)
    }
}

impl<'a> EncodedDecision<'a> {
    pub(crate) fn of(formulas: &mut Formulas, encodings: &mut Encodings<'a>, side: Side) -> Self {
        let snapshot = encodings.side(side).snapshot;
        let mut rules = Vec::new();
        for resource in &snapshot.resources {
            let granting = resource.bindings.iter().map(|binding| (Effect::Grant, RuleKind::Binding(binding)));
            let denying = resource.deny_rules.iter().map(|rule| (Effect::Deny, RuleKind::Deny(rule)));
            rules.extend(
                granting
                    .chain(denying)
                    .map(|(effect, rule)| encode_rule(formulas, encodings, side, effect, rule, Some(resource))),
            );
        }
        for binding in &snapshot.boundaries.bindings {
            rules.extend(
                [Effect::Exclude, Effect::Admit]
                    .map(|effect| encode_rule(formulas, encodings, side, effect, RuleKind::Boundary(binding), None)),
            );
        }
        let [granted, denied, left_out, let_in] =
            [Effect::Grant, Effect::Deny, Effect::Exclude, Effect::Admit].map(|effect| {
                let alike: Vec<_> = rules.iter().filter(|encoded| encoded.effect == effect).collect();
                let scoped = alike.chunk_by(|one, next| one.scope == next.scope).map(|rules| {
                    let bodies = formulas.any(rules.iter().map(|encoded| encoded.body));
                    formulas.all([rules[0].scope, bodies])
                });
                let scoped: Vec<_> = scoped.collect();
                formulas.any(scoped)
            });
        let excluded = formulas.all([left_out, !let_in]);
        let refused = formulas.any([excluded, denied]);
        Self { rules, granted, excluded, refused, allowed: formulas.all([!excluded, !denied, granted]) }
    }
}

fn encode_rule<'a>(
    formulas: &mut Formulas,
    encodings: &mut Encodings<'a>,
    side: Side,
    effect: Effect,
    rule: RuleKind<'a>,
    resource: Option<&'a Resource>,
) -> EncodedRule<'a> {
    let rails = encodings.condition(formulas, side, rule.condition().map(|(condition, _)| condition));
    let matches_condition = if effect == Effect::Grant { rails.holds } else { !rails.fails };
    let encoding = encodings.side(side);
    let within = &encoding.selection.within;
    let mut scope = resource.map_or(Formula::TRUE, |resource| within[resource.id]);
    let (members, matches_permission) = match rule {
        RuleKind::Binding(binding) => (&binding.members, encoding.roles[binding.role]),
        RuleKind::Deny(rule) => {
            let both = [
                encoding.permission_denied(formulas, &rule.permissions),
                !encoding.membership.is_in(formulas, &rule.excepted, true),
            ];
            (&rule.denied, formulas.all(both))
        }
        RuleKind::Boundary(binding) => {
            let inside = formulas.any(binding.resources.iter().map(|id| within[*id]));
            scope = if effect == Effect::Admit { inside } else { !inside };
            (&binding.target, Formula::TRUE)
        }
    };
    let matches_member = encoding.membership.is_in(formulas, members, effect.favours_access());
    EncodedRule {
        effect,
        kind: rule,
        resource,
        scope,
        body: formulas.all([matches_permission, matches_member, matches_condition]),
        matches_permission,
        matches_member,
        matches_condition,
    }
}
