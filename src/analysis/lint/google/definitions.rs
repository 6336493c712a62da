//! Custom roles and access levels.

use super::{Violations, first_over_limit};
use crate::policy::{Config, Role};
use crate::request::permission;

/// Checks custom roles. A role named `roles/…` only describes one of Google's own, so no limit applies to it.
pub(super) fn roles(config: &Config, errors: &mut Violations<'_>) {
    let custom = config.roles.iter().filter_map(|role| Some((role.name.split_once("/roles/")?, role)));
    custom.clone().for_each(|((_, id), role)| check_role(id, role, errors));
    for (home, role) in first_over_limit(custom.map(|((home, _), role)| (home, role)), 300) {
        errors.add(role.name.span, &format!("more than 300 custom roles in {home}"), "join some of them");
    }
}

pub(super) fn levels(config: &Config, errors: &mut Violations<'_>) {
    for level in &config.access_levels {
        let Some((access_policy, id)) = level.name.split_once("/accessLevels/") else { continue };
        let is_id = id.len() <= 50
            && id.starts_with(|first: char| first.is_ascii_alphabetic())
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_id {
            let hint = "write at most 50 letters, digits and _, with a letter first";
            errors.add(level.name.span, &format!("{id:?} as an access level's id"), hint);
        }
        let conditions = level.basic.iter().flat_map(|basic| basic.conditions.iter());
        for required in conditions.flat_map(|condition| condition.required_access_levels.iter().flatten()) {
            if required.split_once("/accessLevels/").is_some_and(|(other, _)| other != access_policy) {
                let hint = format!("require only levels of {access_policy}");
                errors.add(required.span, "a required level from another access policy", &hint);
            }
        }
    }
}

fn check_role(id: &str, role: &Role, errors: &mut Violations<'_>) {
    let span = role.name.span;
    if !((3..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte))) {
        errors.add(span, &format!("{id:?} as a custom role's id"), "write 3 to 64 letters, digits, _ and .");
    }
    let (title, description) = (role.title.0.len(), role.description.0.len());
    let size = title + description + role.included_permissions.iter().map(|named| named.len()).sum::<usize>();
    errors.limit(span, title, 100, "bytes in a role's title");
    errors.limit(span, description, 300, "bytes in a role's description");
    errors.limit(span, role.included_permissions.len(), 3000, "permissions in one role");
    errors.limit(span, size, 64 * 1024, "bytes in one role");
    // A few other services do spell permissions with their domain in roles.
    for named in role.included_permissions.iter().filter(|named| named.starts_with("iap.googleapis.com/")) {
        errors.add(named.span, &format!("{} in a role", named.value), &format!("write {}", permission::display(named)));
    }
}
