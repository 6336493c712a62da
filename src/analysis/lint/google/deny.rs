//! Deny policies.

use super::{Violations, is_container, members};
use crate::policy::{DenyPolicy, Resource};
use crate::request::permission;

pub(super) fn check(resource: &Resource, errors: &mut Violations<'_>) {
    let Some(first) = resource.deny_policies.first() else { return };
    if !is_container(&resource.name) {
        let hint = "attach it to a project, a folder or an organization";
        errors.add(first.span, &format!("a deny policy on {}", resource.name.value), hint);
    }
    resource.deny_policies.iter().for_each(|policy| check_policy(policy, errors));
    let rules = resource.deny_policies.iter().flat_map(|policy| &policy.rules).map(|rule| &rule.deny_rule);
    let named = rules.clone().flat_map(|rule| rule.denied_principals.iter().chain(&rule.exception_principals));
    let is_group_or_domain =
        |member: &str| member.starts_with("principalSet://goog/group/") || member.starts_with(members::CUSTOMER);
    for (count, max, things) in [
        (resource.deny_policies.len(), 500, "deny policies on one resource"),
        (rules.count(), 500, "deny rules on one resource"),
        (named.clone().count(), 2500, "principals in the deny rules of one resource"),
        (
            named.filter(|member| is_group_or_domain(member)).count(),
            500,
            "groups and domains in the deny rules of one resource",
        ),
    ] {
        errors.limit(first.span, count, max, things);
    }
}

fn check_policy(policy: &DenyPolicy, errors: &mut Violations<'_>) {
    errors.limit(policy.span, policy.display_name.0.chars().count(), 63, "characters in a displayName");
    if let Some((_, id)) = policy.name.0.rsplit_once("/denypolicies/") {
        let is_id = (3..=63).contains(&id.len())
            && id.starts_with(|first: char| first.is_ascii_lowercase())
            && id.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'));
        if !is_id {
            let hint = "write 3 to 63 of a-z, 0-9, - and ., with a letter first";
            errors.add(policy.span, &format!("{id:?} as a deny policy's id"), hint);
        }
    }
    for written in &policy.rules {
        errors.limit(written.span, written.description.0.chars().count(), 256, "characters in a rule's description");
        let rule = &written.deny_rule;
        for member in rule.denied_principals.iter().chain(&rule.exception_principals) {
            members::check_in_deny(member, errors);
        }
        for named in rule.denied_permissions.iter().chain(&rule.exception_permissions) {
            if let Some(spelling) = permission::pattern(named).filter(|spelling| *spelling != named.value) {
                errors.add(named.span, &format!("{} in a deny rule", named.value), &format!("write {spelling}"));
            }
        }
    }
}
