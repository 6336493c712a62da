//! The spellings under which callers and a policy's members meet.

pub(crate) const EVERYONE: &str = "allUsers";
pub(crate) const AUTHENTICATED: &str = "allAuthenticatedUsers";

pub(crate) fn domain(domain: &str) -> String {
    format!("domain:{domain}")
}

pub(crate) fn group(name: &str) -> String {
    format!("group:{}", super::group_name(name))
}

pub(crate) fn pool_group(pool: &str, name: &str) -> String {
    format!("principalSet://{pool}/group/{name}")
}

pub(crate) fn everyone_in(pool_or_trust_domain: &str) -> String {
    format!("principalSet://{pool_or_trust_domain}/*")
}

/// The key of a project's service accounts and workload pools. No policy can write it.
pub(crate) fn home(project: &str) -> String {
    format!("home:{project}")
}

/// The key of a project's service accounts alone. No policy can write it.
pub(crate) fn account_of(project: &str) -> String {
    format!("account:{project}")
}

/// The key that Google's service agents for a project may have. No policy can write it.
pub(crate) fn agent_of(project: &str) -> String {
    format!("agent:{project}")
}
