//! Audiences and addresses that do not fit any issuer.

use foldhash::HashSet;

use crate::policy::{Config, Diagnostics, Issuer, Policy, Spanned, did_you_mean};
use crate::request::{Principal, fold_address, keys};

pub(super) fn check(policy: &Policy, diagnostics: &mut Diagnostics) {
    // Without an issuer, the policy is for peers or for `check`, whose requests name their caller.
    if !policy.identity.issuers.is_empty() {
        audiences(policy, diagnostics);
        addresses(policy, diagnostics);
    }
}

fn audiences(policy: &Policy, diagnostics: &mut Diagnostics) {
    let accepted: Vec<_> = policy.identity.issuers.iter().flat_map(|issuer| &issuer.audiences).collect();
    let of_resources = policy.config.resources.iter().map(|resource| (&resource.audiences, "resource"));
    let of_entitlements = policy.config.entitlements.iter().map(|it| (&it.audiences, "entitlement"));
    for (listed, owner) in of_resources.chain(of_entitlements) {
        let Some(listed) = listed else { continue };
        for audience in listed.iter().filter(|audience| !accepted.contains(audience)) {
            let message = format!("no issuer accepts the audience {audience:?}, so a token for it alone is refused");
            let hint = did_you_mean(audience, accepted.iter().copied())
                .unwrap_or("add it to its issuer's `audiences`".to_owned());
            diagnostics.warning("unaccepted-audience", listed.span, message).hint(hint);
        }
        if let Some(sign_in) = policy.identity.sign_in.as_ref().filter(|sign_in| !sign_in.is_meant_for(listed)) {
            let message = format!("these audiences lack {:?}, so no browser can sign in here", sign_in.client_id);
            let hint = format!("add signIn's clientId, unless the {owner} is only for programs or tunnels");
            diagnostics.warning("no-sign-in", listed.span, message).hint(hint);
        }
    }
}

fn addresses(policy: &Policy, diagnostics: &mut Diagnostics) {
    // The callers of a pool have no address.
    let issuers: Vec<&Issuer> = policy.identity.issuers.iter().filter(|issuer| issuer.pool.is_none()).collect();
    if issuers.iter().any(|issuer| issuer.email_domains.is_empty()) {
        return;
    }
    let vouched: Vec<_> = issuers.iter().flat_map(|issuer| &issuer.email_domains).collect();
    let declared: HashSet<_> = policy.config.groups.0.iter().map(|(name, _)| keys::group(name)).collect();
    let mut seen = HashSet::default();
    for member in members(&policy.config) {
        let Some(domain) = domain_of(member, &declared).filter(|domain| !vouched.contains(&domain)) else { continue };
        if seen.insert(member.span) {
            let message = format!("no issuer may vouch for an address in {domain:?}, so no token matches this member");
            let hint = did_you_mean(&domain, vouched.iter().copied())
                .unwrap_or("add the domain to its issuer's `emailDomains`, or remove the member".to_owned());
            diagnostics.warning("unvouched-address", member.span, message).hint(hint);
        }
    }
}

/// The domain that an issuer must vouch for. A declared group needs none: the policy lists its members.
fn domain_of(member: &str, declared_groups: &HashSet<String>) -> Option<String> {
    if let Some(domain) = member.strip_prefix("domain:") {
        return Some(fold_address(domain.trim()));
    }
    let address = match member.strip_prefix("group:").or_else(|| member.strip_prefix("principalSet://goog/group/")) {
        Some(group) if declared_groups.contains(&keys::group(group.trim())) => return None,
        Some(group) => group.trim().to_owned(),
        None => Principal::parse(member)?.email()?.to_owned(),
    };
    address.rsplit_once('@').map(|(_, domain)| fold_address(domain))
}

/// Every member that the policy writes.
fn members(config: &Config) -> Vec<&Spanned<String>> {
    let mut members: Vec<_> = config.groups.0.iter().flat_map(|(_, members)| members).collect();
    let bindings = config.allow_policies().flat_map(|policy| &policy.bindings);
    members.extend(bindings.flat_map(|binding| binding.members.iter()));
    for rule in config.deny_policies().flat_map(|policy| &policy.rules) {
        members.extend(rule.deny_rule.denied_principals.iter().chain(&rule.deny_rule.exception_principals));
    }
    members.extend(config.resources.iter().flat_map(|resource| &resource.principals));
    for entitlement in &config.entitlements {
        members.extend(entitlement.eligible.iter().chain(&entitlement.approvers.0));
    }
    let levels = config.access_levels.iter().filter_map(|level| level.basic.as_ref());
    let conditions = levels.flat_map(|basic| basic.conditions.iter());
    members.extend(conditions.flat_map(|condition| condition.members.iter().flatten()));
    members
}
