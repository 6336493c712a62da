//! Principal access boundaries.

use foldhash::HashSet;

use super::{Violations, first_over_limit, is_container};
use crate::policy::{BoundaryPolicy, Config};

const RESOURCE_MANAGER: &str = "//cloudresourcemanager.googleapis.com/";

pub(super) fn check(config: &Config, errors: &mut Violations<'_>) {
    config.boundary_policies.iter().for_each(|policy| check_policy(policy, errors));
    let names = config.boundary_policies.iter().map(|policy| &policy.name);
    for (_, name) in first_over_limit(names.map(|name| (name.split('/').nth(1), name)), 1000) {
        errors.add(name.span, "more than 1000 boundary policies in one organization", "join some of them");
    }
    let mut seen = HashSet::default();
    let mut targets = Vec::new();
    for binding in &config.boundary_bindings {
        let target = &binding.target.principal_set;
        if target.strip_prefix(RESOURCE_MANAGER).is_some_and(|name| !is_container(name)) {
            let hint = "name a project, a folder or an organization";
            errors.add(target.span, &format!("{} as a principal set", target.value), hint);
        }
        if seen.insert((target.as_str(), binding.policy.as_str())) {
            targets.push((target.as_str(), target.span));
        }
    }
    for (target, span) in first_over_limit(targets.into_iter(), 10) {
        errors.add(span, &format!("more than 10 boundary policies on {target}"), "join some of them");
    }
}

fn check_policy(policy: &BoundaryPolicy, errors: &mut Violations<'_>) {
    let parts: Vec<_> = policy.name.split('/').collect();
    if !matches!(parts[..], ["organizations", _, "locations", "global", "principalAccessBoundaryPolicies", _]) {
        let hint = "write organizations/NUMBER/locations/global/principalAccessBoundaryPolicies/ID";
        errors.add(policy.name.span, &format!("{:?} as a boundary policy's name", policy.name.value), hint);
    }
    let Some(details) = &policy.details else { return };
    let resources = details.rules.iter().flat_map(|rule| rule.resources.iter());
    errors.limit(policy.name.span, details.rules.len(), 500, "rules in one boundary policy");
    errors.limit(policy.name.span, resources.clone().count(), 500, "resources in one boundary policy");
    for resource in resources.filter(|resource| !resource.strip_prefix(RESOURCE_MANAGER).is_some_and(is_container)) {
        let hint = format!("write {RESOURCE_MANAGER} and a project, a folder or an organization");
        errors.add(resource.span, &format!("{} in a boundary", resource.value), &hint);
    }
    let is_version = |text: &str| text == "latest" || text.bytes().all(|byte| byte.is_ascii_digit());
    if let Some(version) = details.enforcement_version.as_ref().filter(|version| !is_version(version)) {
        errors.add(version.span, &format!("the enforcementVersion {:?}", version.value), "write a number, or latest");
    }
}
