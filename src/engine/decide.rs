//! Deciding: a boundary passes, then no deny rule applies, then a binding grants.

use super::decision::{Decision, Permit, Reason, Rule, RuleKind};
use super::members::{MemberId, Membership};
use super::model::{
    Binding, BoundaryBinding, DenyRule, EntitledRole, Entitlement, Permission, Resource, RoleId, Snapshot,
};
use crate::condition::{Condition, Facts, ResourceFacts, Truth};
use crate::request::{Access, Web};

/// One access to one resource, with everything that its rules are evaluated against.
pub(crate) struct Evaluation<'s, 'a> {
    pub snapshot: &'s Snapshot,
    pub resource: &'s Resource,
    /// The permission needed. Absent when the request is neither web nor tunnel and names none; no role has that.
    pub permission: Option<Permission<'a>>,
    pub membership: &'a Membership,
    pub facts: Facts<'a>,
}

impl Snapshot {
    /// Selects the resource and decides the access.
    pub(crate) fn decide(&self, access: &Access<'_>) -> Decision<'_> {
        self.decide_on(self.select(access), access)
    }

    /// Decides the access on `resource`, which is what [`Self::select`] gave for it.
    pub(crate) fn decide_on<'s>(&'s self, resource: Option<&'s Resource>, access: &Access<'_>) -> Decision<'s> {
        let (reason, rule) = match resource {
            Some(resource) => self.evaluation(resource, access, &self.members.of(&access.caller)).decide(),
            None => (Reason::UnknownResource, None),
        };
        let could_sign_in = access.caller.is_anonymous() && !self.identity().issuers.is_empty();
        let status = match (reason, could_sign_in) {
            (Reason::Granted, _) => 200,
            (_, false) => 403,
            _ if access.is_connect => 407,
            _ if self.identity().redirects_browsers() && access.web.as_ref().is_some_and(Web::is_navigation) => 302,
            _ => 401,
        };
        let permit = (reason == Reason::Granted).then_some(Permit(()));
        Decision { reason, status, resource, permit, rule: rule.map(|kind| Rule { kind, sources: self.sources() }) }
    }

    /// Prepares the evaluation of an access. `membership` is that of its caller.
    #[inline(always)]
    pub(crate) fn evaluation<'s: 'a, 'a>(
        &'s self,
        resource: &'s Resource,
        access: &'a Access<'a>,
        membership: &'a Membership,
    ) -> Evaluation<'s, 'a> {
        // A name that only hangs below the resource is not of its type, and keeps its own name.
        let below = self.undeclared_name(access);
        let is_declared = below.is_none() && !self.policy.is_bare;
        let described = ResourceFacts {
            name: is_declared.then_some(&resource.name),
            kind: resource.kind.as_deref().filter(|_| is_declared),
            service: resource.service.as_deref(),
            tags: Some(&resource.tags),
        };
        let permission = match access.route.permission.as_deref().or(resource.permission.as_deref()) {
            Some(named) => Some(Permission::new(named)),
            None if access.web.is_some() => Some(Permission::WEB),
            None if access.destination.is_none() => None,
            None if resource.is_destination_group || below.is_some_and(is_destination_group) => {
                Some(Permission::DESTINATION_GROUP)
            }
            None => Some(Permission::TUNNEL),
        };
        Evaluation {
            snapshot: self,
            resource,
            permission,
            membership,
            facts: Facts::new(access, described, &self.levels),
        }
    }

    /// A wanted entitlement that the caller is eligible for, and whose grant would turn this refusal into an allow.
    pub(crate) fn entitlement_allowing(
        &self,
        access: &Access<'_>,
        is_wanted: impl Fn(&Entitlement) -> bool,
    ) -> Option<&Entitlement> {
        let (resource, membership) = (self.select(access)?, self.members.of(&access.caller));
        let mut evaluation = self.evaluation(resource, access, &membership);
        if access.caller.claimed().is_none() || evaluation.decide().0 != Reason::NoBinding {
            return None;
        }
        self.entitlements.iter().find(|entitlement| {
            membership.certainly_in(&entitlement.eligible).is_some()
                && evaluation.is_granted_with(entitlement, |_| true)
                && is_wanted(entitlement)
        })
    }

    /// The names of the access levels that the request meets.
    pub(crate) fn levels_met(&self, access: &Access<'_>) -> Vec<String> {
        Facts::new(access, ResourceFacts::default(), &self.levels).levels_met().flatten().map(str::to_owned).collect()
    }
}

pub(super) fn is_destination_group(name: &str) -> bool {
    name.contains("/destGroups/")
}

impl<'s, 'a> Evaluation<'s, 'a> {
    fn decide(&mut self) -> (Reason, Option<RuleKind<'s>>) {
        if let Some(binding) = self.excluding_boundary() {
            return (Reason::OutsideBoundary, Some(RuleKind::Boundary(binding)));
        }
        // Each reading of the path must pass, and a denial of any comes before a missing grant.
        let as_sent = self.facts.path;
        let has_others = self.facts.second_path().is_some();
        let mut denying = self.denying_rule();
        if denying.is_none() && has_others {
            denying = self.facts.paths().skip(1).find_map(|path| self.with_path(path).denying_rule());
        }
        if let Some(rule) = denying {
            return (Reason::DeniedByRule, Some(RuleKind::Deny(rule)));
        }
        let mut granting = self.with_path(as_sent).granting_binding();
        if has_others {
            for path in self.facts.paths().skip(1) {
                granting = granting.and_then(|_| self.with_path(path).granting_binding());
            }
        }
        granting.map_or((Reason::NoBinding, None), |binding| (Reason::Granted, Some(RuleKind::Binding(binding))))
    }

    pub(crate) fn with_path(&mut self, path: Option<&'a str>) -> &Self {
        self.facts.path = path;
        self
    }

    /// True if each reading of the path is granted, once the caller has these of the entitlement's roles too.
    pub(crate) fn is_granted_with(&mut self, entitlement: &Entitlement, has: impl Fn(&EntitledRole) -> bool) -> bool {
        self.snapshot.lineage(self.resource).any(|above| above.id == entitlement.resource)
            && self.facts.paths().all(|path| {
                let on_path = self.with_path(path);
                let grants = |role: &EntitledRole| {
                    has(role) && on_path.role_has_permission(role.id) && on_path.truth(&role.condition) == Truth::True
                };
                entitlement.roles.iter().any(grants) || on_path.granting_binding().is_some()
            })
    }

    /// The boundary that shuts the caller out, if any. They are a union: one that certainly applies and admits wins.
    pub(super) fn excluding_boundary(&self) -> Option<&'s BoundaryBinding> {
        let boundaries = &self.snapshot.boundaries;
        if boundaries.bindings.is_empty() {
            return None;
        }
        let mut excluding = None;
        let admitting = boundaries.index.find(&boundaries.bindings, self.membership, |binding| {
            if self.bounded_as(binding).is_none() || self.truth(&binding.condition) == Truth::False {
                return false;
            }
            if !self.is_inside(binding) {
                excluding.get_or_insert(binding);
                return false;
            }
            self.membership.certainly_in(&binding.target).is_some()
        });
        excluding.filter(|_| admitting.is_none())
    }

    #[inline(always)]
    pub(super) fn denying_rule(&self) -> Option<&'s DenyRule> {
        if self.resource.deny_rules.is_empty() && self.resource.denying_ancestor.is_none() {
            return None;
        }
        let applies = |rule: &DenyRule| {
            self.matches_permission_and_principal(rule) && self.truth(&rule.condition) != Truth::False
        };
        let mut lineage = self.snapshot.lineage_by(self.resource, |resource| resource.denying_ancestor);
        lineage.find_map(|resource| resource.deny_rules.find(self.membership, applies))
    }

    pub(crate) fn granting_binding(&self) -> Option<&'s Binding> {
        let grants =
            |binding: &Binding| self.matches_role_and_member(binding) && self.truth(&binding.condition) == Truth::True;
        self.snapshot.lineage_by(self.resource, |resource| resource.granting_ancestor).find_map(|resource| {
            resource.binding_index.find(
                &resource.bindings,
                self.membership,
                &self.facts,
                |role| self.role_has_permission(role),
                grants,
            )
        })
    }

    /// True if the binding applies, ignoring its condition.
    #[inline(always)]
    pub(crate) fn matches_role_and_member(&self, binding: &Binding) -> bool {
        self.role_has_permission(binding.role) && self.membership.certainly_in(&binding.members).is_some()
    }

    /// True if the deny rule applies, ignoring its condition.
    pub(crate) fn matches_permission_and_principal(&self, rule: &DenyRule) -> bool {
        self.permission_denied(rule)
            && self.denied_as(rule).is_some()
            && self.membership.certainly_in(&rule.excepted).is_none()
    }

    pub(crate) fn bounded_as(&self, binding: &BoundaryBinding) -> Option<MemberId> {
        self.membership.possibly_in(&binding.target, &self.snapshot.members)
    }

    pub(super) fn denied_as(&self, rule: &DenyRule) -> Option<MemberId> {
        self.membership.possibly_in(&rule.denied, &self.snapshot.members)
    }

    pub(super) fn permission_denied(&self, rule: &DenyRule) -> bool {
        self.permission.is_some_and(|permission| rule.permissions.has(permission))
    }

    #[inline(always)]
    pub(crate) fn role_has_permission(&self, role: RoleId) -> bool {
        self.permission.is_some_and(|permission| self.snapshot.roles[role].has(permission))
    }

    pub(crate) fn is_inside(&self, binding: &BoundaryBinding) -> bool {
        self.snapshot.lineage(self.resource).any(|resource| binding.resources.binary_search(&resource.id).is_ok())
    }

    pub(crate) fn truth(&self, condition: &Option<Condition>) -> Truth {
        condition.as_ref().map_or(Truth::True, |condition| condition.evaluate(&self.facts))
    }
}
