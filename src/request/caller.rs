//! Who is calling, and the member names that this makes them match.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::fast::RandomState;

use super::principal::domain_of;
use super::{Claims, JsonMap, Principal, keys};

/// What a token says beyond who its bearer is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Claimed {
    pub groups: Vec<String>,
    /// The caller may be in other groups too.
    pub groups_unknown: bool,
    /// The issuer vouches for the address, but not that it belongs to its domain's organization.
    pub domain_unverified: bool,
    pub attributes: BTreeMap<String, Vec<String>>,
    pub claims: Claims,
}

/// A principal, what its token claims, and the member keys that it matches.
#[derive(Clone, Debug, Default)]
pub(crate) struct Caller {
    principal: Principal,
    name: String,
    claimed: Option<Claimed>,
    keys: Vec<MemberKey>,
    possible_key: Option<String>,
}

/// A member's name with its hash, computed once for all the checks that a token is used in.
#[derive(Clone, Debug)]
pub(crate) struct MemberKey {
    hash: u64,
    name: Box<str>,
}

impl MemberKey {
    fn new(name: String) -> Self {
        Self { hash: Self::hash_of(&name), name: name.into() }
    }

    pub(crate) fn hash_of(name: &str) -> u64 {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        HASHER.hash_one(name)
    }

    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }
}

impl std::ops::Deref for MemberKey {
    type Target = str;

    fn deref(&self) -> &str {
        &self.name
    }
}

impl Caller {
    /// Computes a caller's keys. `claimed` is dropped for a principal that has no token.
    pub(crate) fn new(principal: Principal, claimed: Claimed) -> Self {
        let claimed = principal.has_token().then_some(claimed);
        let mut keys = principal.keys();
        let mut possible_key = principal.service_agent_key();
        if let Some(claimed) = &claimed {
            if let (Principal::User(email), true) = (&principal, claimed.domain_unverified) {
                let domain = keys::domain(domain_of(email));
                keys.retain(|key| *key != domain);
                possible_key = Some(domain);
            }
            match &principal {
                Principal::Federated { pool, .. } => {
                    keys.extend(claimed.groups.iter().map(|group| keys::pool_group(pool, group)));
                    for (name, values) in &claimed.attributes {
                        keys.extend(
                            values.iter().map(|value| format!("principalSet://{pool}/attribute.{name}/{value}")),
                        );
                    }
                }
                _ => keys.extend(claimed.groups.iter().map(|group| keys::group(group))),
            }
        }
        Self {
            name: principal.to_string(),
            principal,
            claimed,
            keys: keys.into_iter().map(MemberKey::new).collect(),
            possible_key,
        }
    }

    pub(crate) fn principal(&self) -> &Principal {
        &self.principal
    }

    /// The principal as a policy writes it; `None` for an anonymous caller.
    pub(crate) fn name(&self) -> Option<&str> {
        (!self.is_anonymous()).then_some(&self.name)
    }

    /// Whether this is the caller's [`Self::name`], in any spelling.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.name() == Some(name) || self.principal.respelt().is_some_and(|other| other.to_string() == name)
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        matches!(self.principal, Principal::Anonymous)
    }

    pub(crate) fn claimed(&self) -> Option<&Claimed> {
        self.claimed.as_ref()
    }

    pub(crate) fn claims(&self) -> Option<&JsonMap> {
        self.claimed.as_ref().map(|claimed| &*claimed.claims)
    }

    pub(crate) fn groups_unknown(&self) -> bool {
        self.claimed.as_ref().is_some_and(|claimed| claimed.groups_unknown)
    }

    /// The members that the caller is without any help from the policy, `allUsers` aside.
    pub(crate) fn keys(&self) -> &[MemberKey] {
        &self.keys
    }

    /// A member that the caller possibly matches: enough to be denied, not to be granted.
    pub(crate) fn possible_key(&self) -> Option<&str> {
        self.possible_key.as_deref()
    }
}
