//! Groups, domains and principal sets, and whether a member can match anyone here.

use super::Compiler;
use super::member_forms::{self, Form, customer_key};
use crate::engine::members::{MemberId, MemberList};
use crate::engine::model::Resource;
use crate::policy::{self, Spanned, did_you_mean};
use crate::request::{Principal, keys, split_pool};

/// What becomes of a member that matches nobody.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Listed {
    /// Someone lacks access, and will say so.
    ToAdmit,
    /// A restriction silently misses.
    ToRestrict,
}

pub(super) fn within_key(resource: &Resource) -> String {
    format!("within:{}", resource.name)
}

fn accounts_key(resource: &Resource, are_agents: bool) -> String {
    let kind = if are_agents { "ServiceAgent" } else { "ServiceAccount" };
    format!("principalSet://cloudresourcemanager.googleapis.com/{}/type/{kind}", resource.name)
}

impl Compiler<'_> {
    pub(super) fn principals(&mut self) {
        self.check_identity();
        for resource in &self.config.resources {
            let Some(customer) = &resource.customer_id else { continue };
            if resource.domains.is_empty() {
                self.diagnostics
                    .error(customer.span, "a customerId without domains names nobody")
                    .hint("list them under `domains:`");
            }
            self.declared_members.insert(customer_key(customer));
        }
        let mut groups = Vec::new();
        for (name, listed) in &self.config.groups.0 {
            match member_forms::group(name.strip_prefix("group:").unwrap_or(name).trim()) {
                Some(Form::Group(key)) if self.declared_members.insert(key.clone()) => {
                    groups.push((self.built.members.intern(&key), listed))
                }
                Some(_) => self
                    .diagnostics
                    .error(name.span, format!("the group {:?} is repeated", name.value))
                    .hint("join the two lists"),
                None => self
                    .diagnostics
                    .error(name.span, format!("{:?} is not a group's name", name.value))
                    .hint("write an address such as eng@example.com"),
            }
        }
        for (group, listed) in groups {
            self.members(listed, Listed::ToAdmit).iter().for_each(|member| self.built.members.put(member, group));
        }
    }

    pub(super) fn members(&mut self, written: &[Spanned<String>], listed: Listed) -> MemberList {
        written.iter().filter_map(|member| self.member(member, listed)).collect()
    }

    /// Fills the sets that the documents named. A set that nothing names would only slow each check.
    pub(super) fn link_principal_sets(&mut self) {
        let named: Vec<_> = (self.built.resources.iter())
            .map(|resource| [within_key(resource), accounts_key(resource, false), accounts_key(resource, true)])
            .map(|keys| keys.map(|key| self.built.members.id(&key)))
            .collect();
        for (id, written) in self.config.resources.iter().enumerate() {
            let domains =
                policy::each(&written.domains, "a domain such as example.com", self.diagnostics, policy::domain);
            let domains: Vec<_> =
                domains.iter().map(|domain| self.built.members.intern(&keys::domain(domain))).collect();
            if let Some(customer) =
                written.customer_id.as_ref().and_then(|customer| self.built.members.id(&customer_key(customer)))
            {
                domains.iter().for_each(|domain| self.built.members.put(*domain, customer));
            }
            let people: Vec<_> = self.members(&written.principals, Listed::ToRestrict).iter().chain(domains).collect();
            let names = std::iter::once(&written.name).chain(&written.aliases);
            let projects: Vec<_> =
                names.filter_map(|name| name.strip_prefix("projects/")).filter(|id| !id.contains('/')).collect();
            if people.is_empty() && projects.is_empty() {
                continue;
            }
            let lineage: Vec<_> =
                self.built.lineage(&self.built.resources[id]).map(|resource| named[resource.id]).collect();
            let members = &mut self.built.members;
            for sets @ [within, ..] in lineage {
                within.into_iter().for_each(|set| people.iter().for_each(|member| members.put(*member, set)));
                for (set, key_of) in sets.into_iter().zip([keys::home, keys::account_of, keys::agent_of]) {
                    for (set, project) in
                        set.into_iter().flat_map(|set| projects.iter().map(move |project| (set, project)))
                    {
                        let member = members.intern(&key_of(project));
                        members.put(member, set);
                    }
                }
            }
        }
    }

    pub(super) fn has_pool(&self, pool: &str) -> bool {
        self.identity.issuers.iter().any(|issuer| issuer.pool.as_deref() == Some(pool))
    }

    fn member(&mut self, written: &Spanned<String>, listed: Listed) -> Option<MemberId> {
        let Some(form) = member_forms::parse(written) else {
            self.diagnostics
                .error(written.span, format!("{:?} is not a member", written.value))
                .hint(member_forms::hint(written));
            return None;
        };
        if let Some((problem, hint)) = self.why_nobody_is(&form) {
            let message = format!("{} can never match here: {problem}", written.value);
            let is_set =
                !matches!(form, Form::Deleted | Form::Person(Principal::Federated { .. } | Principal::Peer { .. }));
            if listed == Listed::ToRestrict && is_set {
                self.diagnostics.error(written.span, message).hint(hint);
            } else {
                self.diagnostics.warning("unmatchable-member", written.span, message).hint(hint);
            }
        }
        let key = match form {
            Form::Group(key) => {
                if listed == Listed::ToRestrict && !self.declared_members.contains(&key) {
                    let hint = did_you_mean(&key, &self.declared_members);
                    let hint = hint.unwrap_or(
                        "only a token that claims it will match; list it, even empty, if that is meant".to_owned(),
                    );
                    self.diagnostics
                        .warning("undeclared-group", written.span, format!("{key} is not in `groups:`"))
                        .hint(hint);
                }
                key
            }
            Form::Plain(key) | Form::Customer(key) | Form::PoolSet { key, .. } => key,
            Form::Person(principal) => principal.to_string(),
            Form::Accounts { resource, are_agents } => accounts_key(self.built.resource(resource)?, are_agents),
            Form::TrustDomain(trust_domain) => keys::everyone_in(&trust_domain),
            Form::Deleted | Form::Unsupported => return None,
        };
        Some(self.built.members.intern(&key))
    }

    fn why_nobody_is(&self, form: &Form<'_>) -> Option<(&'static str, &'static str)> {
        let no_pool =
            |pool| (!self.has_pool(pool)).then_some(("its pool is not declared", "give an issuer this `pool`"));
        let no_trust = |domain| {
            (!self.identity.trust_domains.contains(domain))
                .then_some(("its trust domain is not declared", "add it to identity.trustDomains"))
        };
        match form {
            Form::Deleted => Some(("it was deleted", "remove it")),
            Form::Unsupported => {
                Some(("no token or certificate says who is in it", "list the callers in a group instead"))
            }
            Form::Customer(key) if !self.declared_members.contains(key) => {
                Some(("the customer is not declared", "set `customerId` and `domains` on the organization"))
            }
            Form::Accounts { resource, .. } if self.built.resource(resource).is_none() => {
                Some(("its resource is not declared", "add it under `resources:`, or to a resource's `aliases`"))
            }
            // A bare policy declares nobody, and is meant to be tried with any principal.
            _ if self.is_bare => None,
            Form::PoolSet { pool, attribute, .. } => no_pool(pool).or_else(|| {
                let mut mapped = self
                    .identity
                    .issuers
                    .iter()
                    .filter(|issuer| issuer.pool.as_deref() == Some(pool))
                    .flat_map(|issuer| &issuer.attributes);
                let is_missing = attribute.is_some_and(|wanted| !mapped.any(|(name, _)| name == wanted));
                is_missing
                    .then_some(("its attribute is not declared", "map it to a claim under the issuer's `attributes`"))
            }),
            Form::Person(Principal::Federated { pool, .. }) => no_pool(pool),
            Form::TrustDomain(trust_domain) | Form::Person(Principal::Peer { trust_domain, .. }) => {
                no_trust(trust_domain)
            }
            Form::Person(principal) if principal.email().and_then(Principal::of_email).as_ref() != Some(principal) => {
                Some((
                    "it is of the other kind",
                    "an address that ends in .gserviceaccount.com is a serviceAccount:, any other a user:",
                ))
            }
            _ => None,
        }
    }

    /// The names in `identity:` that callers' keys are made of.
    fn check_identity(&mut self) {
        let Some(settings) = &self.config.identity else { return };
        let pools: Vec<_> = settings.issuers.iter().filter_map(|issuer| issuer.pool.clone()).collect();
        let expected = "iam.googleapis.com/projects/NUMBER/locations/global/workloadIdentityPools/ID \
                        or iam.googleapis.com/locations/global/workforcePools/ID";
        policy::each(&pools, expected, self.diagnostics, |pool| {
            split_pool(pool.trim_start_matches("//")).filter(|(whole, _)| pool.ends_with(whole)).map(drop)
        });
        policy::each(
            &settings.trust_domains,
            "a trust domain such as cluster.local",
            self.diagnostics,
            Principal::trust_domain,
        );
    }
}
