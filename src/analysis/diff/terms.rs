//! Each rule as a formula, and the decision as a formula over those. This mirrors `engine::decide`.

use super::Side;
use super::meaning::Meanings;
use crate::analysis::solver::{Formula, Formulas};
use crate::condition::Condition;
use crate::engine::members::MemberList;
use crate::engine::{Resource, RuleKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Effect {
    Grant,
    Deny,
    /// A boundary leaves the resource out.
    Exclude,
    /// A boundary lets it in, which makes up for any that leave it out.
    Admit,
}

/// When one rule has its effect: `scope` and `body`.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub effect: Effect,
    pub rule: RuleKind<'a>,
    /// Where the rule is written. A boundary is on none.
    pub resource: Option<&'a Resource>,
    pub scope: Formula,
    /// All of the next three.
    pub body: Formula,
    /// The permission fits, and the caller is not excepted.
    pub concerns: Formula,
    pub who: Formula,
    pub when: Formula,
}

/// One policy's decision on one reading of the path.
pub(super) struct Verdict<'a> {
    pub terms: Vec<Term<'a>>,
    pub granted: Formula,
    pub excluded: Formula,
    /// A boundary or a deny rule refuses the request, whatever is granted.
    pub refused: Formula,
    pub allowed: Formula,
}

impl Effect {
    pub(super) fn favours_access(self) -> bool {
        matches!(self, Self::Grant | Self::Admit)
    }
}

impl<'a> Term<'a> {
    pub(super) fn members(&self) -> &'a MemberList {
        match self.rule {
            RuleKind::Binding(binding) => &binding.members,
            RuleKind::Deny(rule) => &rule.denied,
            RuleKind::Boundary(binding) => &binding.target,
        }
    }

    pub(super) fn excepted(&self) -> Option<&'a MemberList> {
        if let RuleKind::Deny(rule) = self.rule { Some(&rule.excepted) } else { None }
    }

    pub(super) fn condition(&self) -> Option<&'a Condition> {
        self.rule.condition().map(|(condition, _)| condition)
    }
}

impl<'a> Verdict<'a> {
    pub(super) fn of(formulas: &mut Formulas, meanings: &mut Meanings<'a>, side: Side) -> Self {
        let snapshot = meanings.side(side).snapshot;
        let mut terms = Vec::new();
        for resource in &snapshot.resources {
            let granting = resource.bindings.iter().map(|binding| (Effect::Grant, RuleKind::Binding(binding)));
            let denying = resource.deny_rules.iter().map(|rule| (Effect::Deny, RuleKind::Deny(rule)));
            terms.extend(
                granting
                    .chain(denying)
                    .map(|(effect, rule)| term(formulas, meanings, side, effect, rule, Some(resource))),
            );
        }
        for binding in &snapshot.boundaries.bindings {
            terms.extend(
                [Effect::Exclude, Effect::Admit]
                    .map(|effect| term(formulas, meanings, side, effect, RuleKind::Boundary(binding), None)),
            );
        }
        let [granted, denied, left_out, let_in] =
            [Effect::Grant, Effect::Deny, Effect::Exclude, Effect::Admit].map(|effect| {
                let alike: Vec<_> = terms.iter().filter(|term| term.effect == effect).collect();
                let scoped = alike.chunk_by(|one, next| one.scope == next.scope).map(|terms| {
                    let bodies = formulas.any(terms.iter().map(|term| term.body));
                    formulas.all([terms[0].scope, bodies])
                });
                let scoped: Vec<_> = scoped.collect();
                formulas.any(scoped)
            });
        let excluded = formulas.all([left_out, !let_in]);
        let refused = formulas.any([excluded, denied]);
        Self { terms, granted, excluded, refused, allowed: formulas.all([!excluded, !denied, granted]) }
    }
}

fn term<'a>(
    formulas: &mut Formulas,
    meanings: &mut Meanings<'a>,
    side: Side,
    effect: Effect,
    rule: RuleKind<'a>,
    resource: Option<&'a Resource>,
) -> Term<'a> {
    let rails = meanings.condition(formulas, side, rule.condition().map(|(condition, _)| condition));
    let when = if effect == Effect::Grant { rails.holds } else { !rails.fails };
    let meaning = meanings.side(side);
    let within = &meaning.selection.within;
    let mut scope = resource.map_or(Formula::TRUE, |resource| within[resource.id]);
    let (members, concerns) = match rule {
        RuleKind::Binding(binding) => (&binding.members, meaning.roles[binding.role]),
        RuleKind::Deny(rule) => {
            let both = [
                meaning.permission_denied(formulas, &rule.permissions),
                !meaning.membership.is_in(formulas, &rule.excepted, true),
            ];
            (&rule.denied, formulas.all(both))
        }
        RuleKind::Boundary(binding) => {
            let inside = formulas.any(binding.resources.iter().map(|id| within[*id]));
            scope = if effect == Effect::Admit { inside } else { !inside };
            (&binding.target, Formula::TRUE)
        }
    };
    let who = meaning.membership.is_in(formulas, members, effect.favours_access());
    Term { effect, rule, resource, scope, body: formulas.all([concerns, who, when]), concerns, who, when }
}
