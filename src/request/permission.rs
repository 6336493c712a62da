//! Permissions, which Google spells in two ways.

use std::borrow::Cow;

pub(crate) const IAP_SERVICE: &str = "iap.googleapis.com";
pub(crate) const WEB: &str = "iap.googleapis.com/webServiceVersions.accessViaIAP";
pub(crate) const TUNNEL: &str = "iap.googleapis.com/tunnelInstances.accessViaIAP";
pub(crate) const DESTINATION_GROUP: &str = "iap.googleapis.com/tunnelDestGroups.accessViaIAP";
/// No role grants these two: an entitlement's lists do. A deny rule can take them away.
pub(crate) const REQUEST_GRANT: &str = "iamgate.googleapis.com/grants.request";
pub(crate) const APPROVE_GRANT: &str = "iamgate.googleapis.com/grants.approve";
/// The pattern of a suspension, which covers every permission. No deny policy can write it.
pub(crate) const EVERY: &str = "*.*";
pub(crate) const ACCESS: [&str; 3] = [WEB, TUNNEL, DESTINATION_GROUP];

/// Turns `service.resource.verb` into `SERVICE_DOMAIN/resource.verb`, which is kept as it is.
pub(crate) fn canonical(permission: &str) -> Option<Cow<'_, str>> {
    pattern(permission).filter(|permission| !permission.contains('*'))
}

/// Like [`canonical`], but the resource and the verb may each be `*`.
pub(crate) fn pattern(permission: &str) -> Option<Cow<'_, str>> {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    let is_name = |name: &str| name.split('.').all(is_word);
    let (service, rest) = permission.split_once('/').or_else(|| permission.split_once('.'))?;
    let (resource, verb) = rest.rsplit_once('.')?;
    if !(is_name(service) && (resource == "*" || is_name(resource)) && (verb == "*" || is_word(verb))) {
        return None;
    }
    let short = match service.strip_suffix(".googleapis.com") {
        Some(short) => short,
        None if permission.contains('/') => return service.contains('.').then_some(permission.into()),
        None => service,
    };
    let renamed = match (short, resource) {
        ("resourcemanager", _) => "cloudresourcemanager",
        ("bigquery", "connections") => "bigqueryconnection",
        _ if short != service => return Some(permission.into()),
        _ => short,
    };
    Some(format!("{renamed}.googleapis.com/{rest}").into())
}

/// Whether a [`pattern`] covers a [`canonical`] permission.
pub(crate) fn covers(pattern: &str, permission: &str) -> bool {
    fn parts(permission: &str) -> Option<(&str, &str, &str)> {
        let (service, rest) = permission.split_once('/')?;
        let (resource, verb) = rest.rsplit_once('.')?;
        Some((service, resource, verb))
    }
    pattern == permission
        || pattern == EVERY
        || parts(pattern).zip(parts(permission)).is_some_and(|(wanted, given)| {
            wanted.0 == given.0 && (wanted.1 == "*" || wanted.1 == given.1) && (wanted.2 == "*" || wanted.2 == given.2)
        })
}

/// The spelling that people know from roles, where there is one.
pub(crate) fn display(permission: &str) -> String {
    let short =
        permission.replacen("cloudresourcemanager.", "resourcemanager.", 1).replacen(".googleapis.com/", ".", 1);
    if canonical(&short).as_deref() == Some(permission) { short } else { permission.to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_have_one_canonical_form() {
        for (input, expected) in [
            ("iap.webServiceVersions.accessViaIAP", WEB),
            (WEB, WEB),
            ("resourcemanager.projects.delete", "cloudresourcemanager.googleapis.com/projects.delete"),
            ("resourcemanager.googleapis.com/projects.delete", "cloudresourcemanager.googleapis.com/projects.delete"),
            ("bigquery.connections.use", "bigqueryconnection.googleapis.com/connections.use"),
            ("shop.example.com/orders.refund", "shop.example.com/orders.refund"),
        ] {
            assert_eq!(canonical(input).as_deref(), Some(expected));
            assert_eq!(canonical(&display(expected)).as_deref(), Some(expected));
        }
        for input in ["", "orders", "shop.orders", "shop.orders.*", "shop/orders.get", "a.b.c d"] {
            assert_eq!(canonical(input), None, "{input}");
        }
    }

    #[test]
    fn wildcards_stand_for_whole_parts() {
        for wanted in
            ["iap.googleapis.com/*.*", "iap.googleapis.com/*.accessViaIAP", "iap.googleapis.com/webServiceVersions.*"]
        {
            assert!(covers(wanted, WEB));
        }
        assert!(!covers("iap.googleapis.com/web.*", WEB));
        assert!(!covers("iam.googleapis.com/*.*", WEB));
        for input in ["*", "*/*.*", "iap.googleapis.com/*", "iap.googleapis.com/web*.get"] {
            assert_eq!(pattern(input), None, "{input}");
        }
    }
}
