//! Groups, domains and principal sets, and whether a member can match anyone here.

use foldhash::HashMap;

use super::Compiler;
use super::member_forms::{self, ACCOUNT_SETS, Form, customer_key};
use crate::engine::members::{MemberId, MemberList};
use crate::engine::model::Resource;
use crate::policy::{self, Spanned, did_you_mean};
use crate::request::{Principal, keys, split_pool};

/// What a list of members is for, which determines how one that matches nobody is reported.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MemberUse {
    /// It gives access. A miss is a warning: someone lacks access, and will say so.
    Grant,
    /// It takes access away, so a miss would go unnoticed.
    Restrict,
}

/// The sets of callers that a resource stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SetKind {
    /// All who belong to it, for boundaries.
    Principals,
    ServiceAccounts,
    ServiceAgents,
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
            match member_forms::group(bare_group_name(name)) {
                Some(Form::Group(key)) if self.declared_members.insert(key.clone()) => {
                    groups.push((self.snapshot.members.intern(&key), listed))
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
            self.members(listed, MemberUse::Grant)
                .iter()
                .for_each(|member| self.snapshot.members.add_to(member, group));
        }
    }

    /// Checks the members of denied groups as strictly as those in the rule itself: either can silently miss.
    pub(super) fn check_denied_groups(&mut self) {
        let mut pending: Vec<_> = self.snapshot.deny_rules().flat_map(|rule| rule.denied.iter()).collect();
        let id_of = |name: &str| self.snapshot.members.id(&keys::group(bare_group_name(name)));
        let groups = self.config.groups.0.iter().filter(|_| !pending.is_empty());
        let mut unchecked: HashMap<_, _> = groups.filter_map(|(name, listed)| Some((id_of(name)?, listed))).collect();
        while let Some(member) = pending.pop() {
            if let Some(listed) = unchecked.remove(&member) {
                pending.extend(self.members(listed, MemberUse::Restrict).iter());
            }
        }
    }

    pub(super) fn members(&mut self, parsed: &[Spanned<String>], usage: MemberUse) -> MemberList {
        parsed.iter().filter_map(|member| self.member(member, usage)).collect()
    }

    /// Fills the sets that the documents named. A set that nothing names would only slow each check.
    pub(super) fn link_principal_sets(&mut self) {
        // Read first, since they may name sets too.
        let resources = &self.config.resources;
        let listed: Vec<_> =
            resources.iter().map(|parsed| self.members(&parsed.principals, MemberUse::Restrict)).collect();
        for (id, (parsed, listed)) in resources.iter().zip(listed).enumerate() {
            let people: Vec<_> = listed.iter().chain(self.domains(parsed)).collect();
            let names = std::iter::once(&parsed.name).chain(&parsed.aliases);
            let projects: Vec<_> =
                names.filter_map(|name| name.strip_prefix("projects/")).filter(|id| !id.contains('/')).collect();
            if people.is_empty() && projects.is_empty() {
                continue;
            }
            let lineage = self.snapshot.lineage(&self.snapshot.resources[id]);
            let above: Vec<_> = lineage.filter_map(|resource| self.named_sets.get(&resource.id)).flatten().collect();
            for &(kind, set) in above {
                let (key_of, people): (fn(&str) -> String, &[_]) = match kind {
                    SetKind::Principals => (keys::home, &people),
                    SetKind::ServiceAccounts => (keys::account_of, &[]),
                    SetKind::ServiceAgents => (keys::agent_of, &[]),
                };
                let members = &mut self.snapshot.members;
                let of_projects: Vec<_> = projects.iter().map(|project| members.intern(&key_of(project))).collect();
                of_projects.iter().chain(people).for_each(|member| members.add_to(*member, set));
            }
        }
    }

    /// A resource's domains, which are also put in its customer.
    fn domains(&mut self, parsed: &policy::Resource) -> Vec<MemberId> {
        let names = policy::each(&parsed.domains, "a domain such as example.com", self.diagnostics, policy::domain);
        let members = &mut self.snapshot.members;
        let domains: Vec<_> = names.iter().map(|name| members.intern(&keys::domain(name))).collect();
        if let Some(customer) = parsed.customer_id.as_ref().and_then(|id| members.id(&customer_key(id))) {
            domains.iter().for_each(|domain| members.add_to(*domain, customer));
        }
        domains
    }

    /// The member that stands for one of a resource's sets. `None` if the resource is not declared.
    pub(super) fn set_of(&mut self, resource: &str, kind: SetKind) -> Option<MemberId> {
        let Resource { id, name, .. } = self.snapshot.resource(resource)?;
        let key = match kind {
            SetKind::Principals => format!("within:{name}"),
            SetKind::ServiceAccounts => format!("principalSet://{ACCOUNT_SETS}{name}/type/ServiceAccount"),
            SetKind::ServiceAgents => format!("principalSet://{ACCOUNT_SETS}{name}/type/ServiceAgent"),
        };
        let named = self.named_sets.entry(*id).or_default();
        let set = self.snapshot.members.intern(&key);
        if !named.contains(&(kind, set)) {
            named.push((kind, set));
        }
        Some(set)
    }

    pub(super) fn has_pool(&self, pool: &str) -> bool {
        self.identity.issuers.iter().any(|issuer| issuer.pool.as_deref() == Some(pool))
    }

    fn member(&mut self, parsed: &Spanned<String>, usage: MemberUse) -> Option<MemberId> {
        let Some(form) = member_forms::parse(parsed) else {
            self.diagnostics
                .error(parsed.span, format!("{:?} is not a member", parsed.value))
                .hint(member_forms::hint(parsed));
            return None;
        };
        if let Some((problem, hint)) = self.unmatchable_reason(&form) {
            let message = format!("{} can never match here: {problem}", parsed.value);
            let is_set =
                !matches!(form, Form::Deleted | Form::Person(Principal::Federated { .. } | Principal::Peer { .. }));
            if usage == MemberUse::Restrict && is_set {
                self.diagnostics.error(parsed.span, message).hint(hint);
            } else {
                self.diagnostics.warning("unmatchable-member", parsed.span, message).hint(hint);
            }
        }
        let key = match form {
            Form::Group(key) => {
                if usage == MemberUse::Restrict && !self.declared_members.contains(&key) {
                    let hint = did_you_mean(&key, &self.declared_members);
                    let hint = hint.unwrap_or(
                        "only a token that claims it will match; list it, even empty, if that is meant".to_owned(),
                    );
                    self.diagnostics
                        .warning("undeclared-group", parsed.span, format!("{key} is not in `groups:`"))
                        .hint(hint);
                }
                key
            }
            Form::Plain(key) | Form::Customer(key) | Form::PoolSet { key, .. } => key,
            Form::Person(principal) => principal.to_string(),
            Form::Accounts { resource, are_agents } => {
                return self
                    .set_of(resource, if are_agents { SetKind::ServiceAgents } else { SetKind::ServiceAccounts });
            }
            Form::TrustDomain(trust_domain) => keys::everyone_in(&trust_domain),
            Form::Deleted | Form::Unsupported => return None,
        };
        Some(self.snapshot.members.intern(&key))
    }

    fn unmatchable_reason(&self, form: &Form<'_>) -> Option<(&'static str, &'static str)> {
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
            Form::Accounts { resource, .. } if self.snapshot.resource(resource).is_none() => {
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

    /// Validates the pools and trust domains in `identity:`, which callers' keys are made of.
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

fn bare_group_name(key: &str) -> &str {
    key.strip_prefix("group:").unwrap_or(key).trim()
}
