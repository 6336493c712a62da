//! Each condition of a policy, with what depends on it.

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::Finding;
use crate::condition::{Attribute, Condition, Scope, Test};
use crate::policy::{DenyConditions, Expr, Policy, Spanned};
use crate::request::permission;

/// A compiled condition and the kind of rule that it belongs to.
pub(super) struct ConditionUse<'a> {
    pub written: &'a Expr,
    pub condition: Condition,
    pub owner: Owner,
    pub traffic: Traffic,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Owner {
    Binding,
    DenyRule,
    Boundary,
    Level,
}

/// The requests that a rule's permissions are about.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Traffic {
    pub web: bool,
    pub tunnel: bool,
    /// Any permission that only a route can ask for.
    pub other: bool,
}

/// One statement in its place.
pub(super) struct Clause<'a> {
    pub test: &'a Test,
    pub text: &'a str,
    pub bytes: Range<usize>,
    /// Whether the test's being true counts against the caller, as under a `!` or in a deny rule, but not both.
    pub excludes: bool,
}

/// Returns the conditions that compile, each once however many resources share its file.
pub(super) fn all(policy: &Policy) -> impl Iterator<Item = ConditionUse<'_>> {
    let config = &policy.config;
    let mut roles = HashMap::from_iter([
        ("roles/iap.httpsResourceAccessor", Traffic::WEB),
        ("roles/iap.tunnelResourceAccessor", Traffic::TUNNEL),
    ]);
    roles.extend(config.roles.iter().map(|role| (role.name.as_str(), Traffic::of(&role.included_permissions))));
    let bindings = config.allow_policies().flat_map(|policy| &policy.bindings);
    let offered = config.entitlements.iter().flat_map(|entitlement| entitlement.roles.iter());
    let granting = bindings.map(|binding| (&binding.role, &binding.condition));
    let granting = granting.chain(offered.map(|offer| (&offer.role, &offer.condition)));
    let bindings = granting.filter_map(move |(role, condition)| {
        let traffic = roles.get(role.as_str()).copied().unwrap_or_default();
        Some((condition.as_ref()?, Scope::RoleBinding, Owner::Binding, traffic))
    });
    let in_deny =
        if config.deny_conditions == Some(DenyConditions::Any) { Scope::RoleBinding } else { Scope::DenyRule };
    let rules = config.deny_policies().flat_map(|policy| &policy.rules);
    let rules = rules.map(|rule| &rule.deny_rule).filter_map(move |rule| {
        Some((rule.denial_condition.as_ref()?, in_deny, Owner::DenyRule, Traffic::of(&rule.denied_permissions)))
    });
    let boundaries = config.boundary_bindings.iter().filter_map(|binding| {
        Some((binding.condition.as_ref()?, Scope::BoundaryBinding, Owner::Boundary, Traffic::default()))
    });
    let levels = config.access_levels.iter().filter_map(|level| {
        let prefix = level.name.get(..=level.name.rfind('/')?)?;
        Some((&level.custom.as_ref()?.expr, Scope::AccessLevel { prefix }, Owner::Level, Traffic::default()))
    });
    let mut seen = HashSet::default();
    let written = bindings.chain(rules).chain(boundaries).chain(levels);
    written
        .filter(move |(written, _, _, traffic)| seen.insert((written.expression.span, traffic.web, traffic.tunnel)))
        .filter_map(|(written, place, owner, traffic)| {
            let condition = Condition::compile(&written.expression.text, place).ok()?;
            Some(ConditionUse { written, condition, owner, traffic })
        })
}

impl ConditionUse<'_> {
    pub(super) fn clauses(&self) -> Vec<Clause<'_>> {
        let restricts = matches!(self.owner, Owner::DenyRule | Owner::Boundary);
        let mut negations = Vec::new();
        self.condition.visit(&mut |_, is_negated| negations.push(is_negated));
        let statements = self.condition.statements().into_iter().zip(negations);
        let clauses = statements.map(|((statement, bytes), is_negated)| {
            let text = self.condition.text().get(bytes.clone()).unwrap_or_default();
            Clause { test: &statement.test, text, bytes, excludes: is_negated != restricts }
        });
        clauses.collect()
    }
}

impl Clause<'_> {
    pub(super) fn is_reported_in(&self, findings: &[Finding]) -> bool {
        findings.iter().any(|finding| finding.bytes.contains(&self.bytes.start))
    }

    /// Whether it needs the attribute's value. `has()` does not.
    pub(super) fn reads(&self, wanted: Attribute) -> bool {
        self.test.attributes().any(|attribute| attribute == wanted)
    }
}

impl Traffic {
    pub(super) const WEB: Self = Self { web: true, tunnel: false, other: false };
    pub(super) const TUNNEL: Self = Self { web: false, tunnel: true, other: false };

    fn of(permissions: &[Spanned<String>]) -> Self {
        let mut traffic = Self::default();
        for pattern in permissions.iter().filter_map(|written| permission::pattern(written)) {
            let covers = |name| permission::covers(&pattern, name);
            traffic.web |= covers(permission::WEB);
            traffic.tunnel |= covers(permission::TUNNEL) || covers(permission::DESTINATION_GROUP);
            traffic.other |= !permission::ACCESS.contains(&pattern.as_ref());
        }
        traffic
    }
}
