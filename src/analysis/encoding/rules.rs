//! Encodes each rule, and the decision over all of them. This mirrors `engine::decide`.

use super::Side;
use super::policy::Encodings;
use crate::analysis::solver::{DualRail, Formula, Formulas};
use crate::condition::Condition;
use crate::engine::members::MemberList;
use crate::engine::model::{DeniedPermissions, ResourceId, RoleId};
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

/// The formulas that rules are built from. A caller that knows some of the request gives constants for them.
pub(crate) trait Terms {
    fn condition(&mut self, formulas: &mut Formulas, rule: RuleKind<'_>) -> DualRail;
    fn role_has_permission(&self, role: RoleId) -> Formula;
    fn is_permission_denied(&self, formulas: &mut Formulas, permissions: &DeniedPermissions) -> Formula;
    /// Whether the caller is certainly in the list, or else possibly.
    fn is_in(&mut self, formulas: &mut Formulas, list: &MemberList, certainly: bool) -> Formula;
    /// Whether the request is for this resource or one below it.
    fn is_within(&self, resource: ResourceId) -> Formula;
}

/// The terms for any request under one policy.
struct AnyRequest<'e, 'a> {
    encodings: &'e mut Encodings<'a>,
    side: Side,
}

impl Terms for AnyRequest<'_, '_> {
    fn condition(&mut self, formulas: &mut Formulas, rule: RuleKind<'_>) -> DualRail {
        self.encodings.condition(formulas, self.side, rule.condition().map(|(condition, _)| condition))
    }

    fn role_has_permission(&self, role: RoleId) -> Formula {
        self.encodings.side(self.side).roles[role]
    }

    fn is_permission_denied(&self, formulas: &mut Formulas, permissions: &DeniedPermissions) -> Formula {
        self.encodings.side(self.side).permission_denied(formulas, permissions)
    }

    fn is_in(&mut self, formulas: &mut Formulas, list: &MemberList, certainly: bool) -> Formula {
        self.encodings.side(self.side).membership.is_in(formulas, list, certainly)
    }

    fn is_within(&self, resource: ResourceId) -> Formula {
        self.encodings.side(self.side).selection.within[resource]
    }
}

impl<'a> EncodedDecision<'a> {
    /// Encodes every rule of one policy.
    pub(crate) fn of(formulas: &mut Formulas, encodings: &mut Encodings<'a>, side: Side) -> Self {
        let snapshot = encodings.side(side).snapshot;
        let of_resources = snapshot.resources.iter().flat_map(|resource| {
            let rules =
                resource.bindings.iter().map(RuleKind::Binding).chain(resource.deny_rules.iter().map(RuleKind::Deny));
            rules.map(move |rule| (rule, Some(resource)))
        });
        let boundaries = snapshot.boundaries.bindings.iter().map(|binding| (RuleKind::Boundary(binding), None));
        Self::of_rules(formulas, &mut AnyRequest { encodings, side }, of_resources.chain(boundaries))
    }

    /// Encodes some rules, each with the resource that it is written on.
    pub(crate) fn of_rules(
        formulas: &mut Formulas,
        terms: &mut impl Terms,
        written: impl Iterator<Item = (RuleKind<'a>, Option<&'a Resource>)>,
    ) -> Self {
        let mut rules = Vec::new();
        for (rule, resource) in written {
            let effects: &[_] = match rule {
                RuleKind::Binding(_) => &[Effect::Grant],
                RuleKind::Deny(_) => &[Effect::Deny],
                RuleKind::Boundary(_) => &[Effect::Exclude, Effect::Admit],
            };
            rules.extend(effects.iter().map(|effect| encode_rule(formulas, terms, *effect, rule, resource)));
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
    terms: &mut impl Terms,
    effect: Effect,
    rule: RuleKind<'a>,
    resource: Option<&'a Resource>,
) -> EncodedRule<'a> {
    let rails = terms.condition(formulas, rule);
    let matches_condition = if effect == Effect::Grant { rails.holds } else { !rails.fails };
    let mut scope = resource.map_or(Formula::TRUE, |resource| terms.is_within(resource.id));
    let (members, matches_permission) = match rule {
        RuleKind::Binding(binding) => (&binding.members, terms.role_has_permission(binding.role)),
        RuleKind::Deny(rule) => {
            let both =
                [terms.is_permission_denied(formulas, &rule.permissions), !terms.is_in(formulas, &rule.excepted, true)];
            (&rule.denied, formulas.all(both))
        }
        RuleKind::Boundary(binding) => {
            let inside = formulas.any(binding.resources.iter().map(|id| terms.is_within(*id)));
            scope = if effect == Effect::Admit { inside } else { !inside };
            (&binding.target, Formula::TRUE)
        }
    };
    let matches_member = terms.is_in(formulas, members, effect.favours_access());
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
