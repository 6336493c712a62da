//! Allow policies.

use foldhash::HashSet;

use super::{Violations, first_over_limit, members};
use crate::engine::Snapshot;
use crate::engine::select::name_and_prefixes;
use crate::policy::{AllowPolicy, Resource, Spanned};
use crate::request::keys;

const MAX_CONDITIONS_PER_GRANT: usize = 20;

pub(super) fn check(resource: &Resource, snapshot: Option<&Snapshot>, errors: &mut Violations<'_>) {
    let Some(policy) = &resource.allow_policy else { return };
    let start = policy.version.as_ref().map_or(policy.value.span, |version| version.span);
    let has_conditions = policy.bindings.iter().any(|binding| binding.condition.is_some());
    if has_conditions && policy.version.as_ref().is_none_or(|version| version.value < 3) {
        errors.add(start, "conditions in a policy without `version: 3`", "write `version: 3`");
    }
    for binding in &policy.bindings {
        for member in binding.members.iter() {
            members::check_in_allow(member, errors);
            if binding.condition.is_some() && [keys::EVERYONE, keys::AUTHENTICATED].contains(&member.as_str()) {
                let hint = "name who is meant; only iamgate can limit a public grant";
                errors.add(member.span, &format!("a condition on {}", member.value), hint);
            }
        }
        if is_out_of_scope(&binding.role, resource, snapshot) {
            let hint = "a custom role can be granted only where it is defined, and below";
            errors.add(binding.role.span, &format!("{} on {}", binding.role.value, resource.name.value), hint);
        }
    }
    check_quotas(policy, errors);
}

fn check_quotas(policy: &AllowPolicy, errors: &mut Violations<'_>) {
    let start = policy.bindings.first().map_or(policy.span, |binding| binding.role.span);
    let granted = policy.bindings.iter().flat_map(|binding| binding.members.iter().map(|member| member.as_str()));
    let logs = policy.audit_configs.iter().flat_map(|config| &config.audit_log_configs);
    let named: Vec<_> = granted.chain(logs.flat_map(|log| &log.exempted_members).map(String::as_str)).collect();
    errors.limit(start, named.len(), 1500, "principals in one allow policy, counting each appearance");
    let groups: HashSet<_> =
        named.iter().filter(|member| member.starts_with("group:")).map(|group| group.to_lowercase()).collect();
    let domains = named.iter().filter(|member| member.starts_with("domain:")).count();
    errors.limit(start, groups.len() + domains, 250, "groups and domains in one allow policy");

    let mut seen = HashSet::default();
    let conditional = policy.bindings.iter().filter_map(|binding| Some((binding, binding.condition.as_ref()?)));
    let grants = conditional.flat_map(|(binding, condition)| {
        binding.members.iter().map(move |member| ((binding.role.as_str(), member.to_lowercase()), (member, condition)))
    });
    let distinct = grants
        .filter(|(grant, (_, condition))| seen.insert((grant.clone(), &condition.expression.text, &condition.title.0)));
    for ((role, _), (member, _)) in first_over_limit(distinct, MAX_CONDITIONS_PER_GRANT) {
        let what = format!("more than {MAX_CONDITIONS_PER_GRANT} conditional grants of {role} to {}", member.value);
        errors.add(member.span, &what, "join some of the conditions with ||");
    }
}

/// Whether a custom role is certainly granted outside its scope. An undeclared project may be an alias.
fn is_out_of_scope(role: &Spanned<String>, resource: &Resource, snapshot: Option<&Snapshot>) -> bool {
    let Some((home, _)) = role.split_once("/roles/") else { return false };
    let Some((snapshot, resource)) = snapshot.and_then(|snapshot| Some((snapshot, snapshot.resource(&resource.name)?)))
    else {
        return false;
    };
    let lineage = snapshot.lineage(resource).map(|above| &above.written);
    let names = lineage.flat_map(|above| std::iter::once(&above.name).chain(&above.aliases));
    let names: Vec<_> = names.flat_map(|name| name_and_prefixes(name)).collect();
    if names.contains(&home) {
        return false;
    }
    if home.starts_with("organizations/") {
        return names.iter().any(|name| name.starts_with("organizations/"));
    }
    let is_number = |project: &str| project.bytes().skip("projects/".len()).all(|byte| byte.is_ascii_digit());
    let mut projects =
        names.iter().filter(|name| name.starts_with("projects/") && super::is_container(name)).peekable();
    projects.peek().is_none()
        || snapshot.resource(home).is_some()
        || projects.any(|project| is_number(project) == is_number(home))
}
