//! When deny rules and boundaries refuse one principal on one target.

use std::borrow::Cow;
use std::cell::OnceCell;

use super::principal::Principal;
use super::target::Target;
use crate::analysis::encoding::membership::Membership;
use crate::analysis::encoding::rules::{Effect, EncodedDecision, Terms};
use crate::analysis::solver::{DualRail, Formula, Formulas};
use crate::condition::{Facts, ResourceFacts};
use crate::engine::members::{MemberId, MemberList};
use crate::engine::model::{DeniedPermissions, ResourceId, RoleId};
use crate::engine::{RuleKind, Snapshot};
use crate::request::{self, Access};

/// Encodes the refusals of one policy.
pub(super) struct Refusals<'a> {
    snapshot: &'a Snapshot,
    /// Who is in which member. Only the review of a set needs it.
    membership: OnceCell<Membership>,
}

pub(super) struct Refusal<'a> {
    /// True if the caller is the principal, or in it.
    pub is_caller: Formula,
    /// For each reading of the path.
    pub refused: Vec<Formula>,
    /// Each rule that may refuse, and when it does.
    pub rules: Vec<(RuleKind<'a>, Formula)>,
    /// The groups that a person's token was assumed to claim.
    pub assumed_groups: Vec<MemberId>,
}

/// The terms of the rules. A person's memberships are constants, and those of someone in a set are open.
struct KnownRequest<'t, 'a> {
    target: &'t Target<'a>,
    principal: &'t Principal<'t>,
    of_set: Option<&'t Membership>,
    reading: usize,
    assumed_groups: Option<Vec<MemberId>>,
}

impl<'a> Refusals<'a> {
    pub(super) fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, membership: OnceCell::new() }
    }

    /// `assumes_groups` lets a person's token claim any group that would help.
    pub(super) fn of(
        &self,
        formulas: &mut Formulas,
        target: &Target<'a>,
        principal: &Principal<'_>,
        assumes_groups: bool,
    ) -> Refusal<'a> {
        let snapshot = self.snapshot;
        let is_set = principal.caller.is_none();
        let of_set = is_set.then(|| self.membership.get_or_init(|| Membership::of(formulas, &snapshot.members)));
        let is_caller = match (of_set, snapshot.members.id(&principal.key)) {
            (None, _) => Formula::TRUE,
            (Some(membership), Some(id)) => membership.is(id, true),
            (Some(_), None) => formulas.has_key(&principal.key),
        };
        let may_be_in = |list| is_set || principal.membership.possibly_in(list, &snapshot.members).is_some();
        let denying = snapshot.lineage(target.resource).flat_map(|above| above.deny_rules.iter());
        let denying = denying.filter(|rule| may_be_in(&rule.denied)).map(RuleKind::Deny);
        let bounding = snapshot.boundaries.bindings.iter().filter(|binding| may_be_in(&binding.target));
        let written: Vec<_> = denying.chain(bounding.map(RuleKind::Boundary)).map(|rule| (rule, None)).collect();
        let mut terms =
            KnownRequest { target, principal, of_set, reading: 0, assumed_groups: assumes_groups.then(Vec::new) };
        let (mut refused, mut rules) = (Vec::new(), Vec::<(RuleKind<'a>, Formula)>::new());
        for reading in 0..target.readings() {
            terms.reading = reading;
            let decision = EncodedDecision::of_rules(formulas, &mut terms, written.iter().copied());
            let refusing = decision.rules.iter().filter(|rule| !rule.effect.favours_access());
            for (position, rule) in refusing.enumerate() {
                let decides = if rule.effect == Effect::Exclude { decision.excluded } else { Formula::TRUE };
                let applies = formulas.all([rule.scope, rule.body, decides]);
                match rules.get_mut(position) {
                    Some((_, before)) => *before = formulas.any([*before, applies]),
                    None => rules.push((rule.kind, applies)),
                }
            }
            refused.push(decision.refused);
        }
        Refusal { is_caller, refused, rules, assumed_groups: terms.assumed_groups.unwrap_or_default() }
    }
}

impl Terms for KnownRequest<'_, '_> {
    fn condition(&mut self, formulas: &mut Formulas, rule: RuleKind<'_>) -> DualRail {
        let condition = rule.condition().map(|(condition, _)| condition);
        match (rule, condition, &self.principal.caller) {
            // A boundary's condition reads only the principal.
            (RuleKind::Boundary(_), Some(condition), Some(caller)) => {
                let access = Access { caller: Cow::Borrowed(caller), ..Access::default() };
                condition.evaluate(&Facts::new(&access, ResourceFacts::default(), &self.target.snapshot.levels)).into()
            }
            _ => self.target.condition(formulas, condition, self.reading),
        }
    }

    fn role_has_permission(&self, role: RoleId) -> Formula {
        self.target.evaluation().role_has_permission(role).into()
    }

    fn is_permission_denied(&self, _: &mut Formulas, permissions: &DeniedPermissions) -> Formula {
        self.target.evaluation().permission.is_some_and(|permission| permissions.has(permission)).into()
    }

    fn is_in(&mut self, formulas: &mut Formulas, list: &MemberList, certainly: bool) -> Formula {
        let (members, membership) = (&self.target.snapshot.members, &self.principal.membership);
        match (self.of_set, &mut self.assumed_groups) {
            // Whoever a deny rule names has a row of their own, or none.
            (Some(of_set), _) => {
                let counts = |id: &MemberId| certainly || request::Principal::parse(&members.get(*id).key).is_none();
                formulas.any(list.iter().filter(counts).map(|id| of_set.is(id, certainly)))
            }
            _ if !certainly => membership.possibly_in(list, members).is_some().into(),
            _ if membership.certainly_in(list).is_some() => Formula::TRUE,
            (None, Some(assumed)) => {
                let before = assumed.len();
                assumed.extend(list.iter().filter(|id| members.get(*id).is_through_group));
                (assumed.len() > before).into()
            }
            (None, None) => Formula::FALSE,
        }
    }

    fn is_within(&self, resource: ResourceId) -> Formula {
        self.target.snapshot.lineage(self.target.resource).any(|above| above.id == resource).into()
    }
}
