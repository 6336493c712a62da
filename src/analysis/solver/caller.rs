//! Encodes who the caller is. This mirrors [`crate::request::Caller`], mapping a key back to those who hold it.

use super::formula::{Formula, Formulas};
use super::intervals::Intervals;
use super::text::Field;
use super::variable::{Flag, Predicate, Variable};
use crate::condition::TextOp;
use crate::request::{Principal, group_name, keys, kubernetes, split_pool};

const WORKLOAD_POOLS: &str = "iam.googleapis.com/projects/";

/// The kind of principal. The order matters: ranges of kinds are tested as intervals.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Anonymous,
    User,
    ServiceAccount,
    Federated,
    Peer,
}

impl Formulas {
    /// True if the caller certainly holds this key.
    pub(crate) fn has_key(&mut self, key: &str) -> Formula {
        match key.split_once(':') {
            None if key == keys::EVERYONE => Formula::TRUE,
            None if key == keys::AUTHENTICATED => self.has_email(),
            Some(("domain", domain)) => {
                let both = [self.in_domain(domain), !self.flag(Flag::DomainUnverified)];
                self.all(both)
            }
            Some(("group", name)) if group_name(name.trim()) == name => {
                let both = [self.has_email(), self.flag(Flag::Group(name.to_owned()))];
                self.all(both)
            }
            Some(("account", project)) => self.is_account_of(project),
            Some(("home", project)) => self.belongs_to_project(project),
            Some(("principalSet", set)) => set.strip_prefix("//").map_or(Formula::FALSE, |set| self.in_set(set)),
            Some(("serviceAccount", name)) => {
                let either = [self.caller_is(key), self.is_kubernetes_account(name).unwrap_or(Formula::FALSE)];
                self.any(either)
            }
            _ => {
                let respelt =
                    Principal::parse(key).filter(|named| named.to_string() == key).and_then(|named| named.respelt());
                let either =
                    [self.caller_is(key), respelt.map_or(Formula::FALSE, |other| self.caller_is(&other.to_string()))];
                self.any(either)
            }
        }
    }

    /// True if the caller may hold this key, but that is unverified.
    pub(crate) fn has_doubtful_key(&mut self, key: &str) -> Formula {
        let both = match key.split_once(':') {
            Some(("domain", domain)) => [self.in_domain(domain), self.flag(Flag::DomainUnverified)],
            Some(("agent", number)) if number.bytes().all(|byte| byte.is_ascii_digit()) => {
                let names = ["service-", ""].map(|word| self.starts(Field::AccountEmail, format!("{word}{number}@")));
                [self.caller_kind(Kind::ServiceAccount), self.any(names)]
            }
            _ => return Formula::FALSE,
        };
        self.all(both)
    }

    pub(crate) fn groups_unknown(&mut self) -> Formula {
        let both = [self.has_token(), self.flag(Flag::GroupsUnknown)];
        self.all(both)
    }

    pub(super) fn has_email(&mut self) -> Formula {
        self.caller_kind_between(Kind::User, Kind::ServiceAccount)
    }

    fn in_pool(&mut self, pool: &str) -> Formula {
        self.of_kind_with(Kind::Federated, Field::Pool, pool)
    }

    pub(crate) fn has_token(&mut self) -> Formula {
        self.caller_kind_between(Kind::User, Kind::Federated)
    }

    pub(super) fn caller_kind(&mut self, kind: Kind) -> Formula {
        self.caller_kind_between(kind, kind)
    }

    /// True if the caller has exactly this name.
    pub(crate) fn caller_is(&mut self, name: &str) -> Formula {
        let both = match Principal::parse(name).filter(|principal| principal.to_string() == name) {
            Some(Principal::User(email)) => return self.of_kind_with(Kind::User, Field::UserEmail, &email),
            Some(Principal::ServiceAccount(email)) => {
                return self.of_kind_with(Kind::ServiceAccount, Field::AccountEmail, &email);
            }
            Some(Principal::Federated { pool, subject }) => {
                [self.in_pool(&pool), self.equals(Field::PoolSubject, &subject)]
            }
            Some(Principal::Peer { trust_domain, path }) => {
                [self.of_kind_with(Kind::Peer, Field::TrustDomain, &trust_domain), self.equals(Field::PeerPath, &path)]
            }
            Some(Principal::Anonymous) | None => return Formula::FALSE,
        };
        self.all(both)
    }

    pub(super) fn caller_type_matches(&mut self, op: &TextOp) -> Formula {
        let is_workload = self.starts(Field::Pool, WORKLOAD_POOLS.to_owned());
        let of_pool = |pool: String| Principal::Federated { pool, subject: String::new() };
        let examples = [
            (Kind::User, Formula::TRUE, Principal::User(String::new())),
            (Kind::ServiceAccount, Formula::TRUE, Principal::ServiceAccount(String::new())),
            (Kind::Federated, !is_workload, of_pool(String::new())),
            (Kind::Federated, is_workload, of_pool(format!("{WORKLOAD_POOLS}0"))),
            (Kind::Peer, Formula::TRUE, Principal::Peer { trust_domain: String::new(), path: String::new() }),
        ];
        let each = examples.map(|(kind, pool, example)| {
            let parts = [self.caller_kind(kind), pool, example.type_name().is_some_and(|name| op.matches(name)).into()];
            self.all(parts)
        });
        self.any(each)
    }

    pub(super) fn subject_matches(&mut self, op: &TextOp) -> Formula {
        let subjects = [
            (Kind::User, Field::UserEmail),
            (Kind::ServiceAccount, Field::AccountEmail),
            (Kind::Federated, Field::PoolSubject),
            (Kind::Peer, Field::PeerPath),
        ];
        let each = subjects.map(|(kind, field)| {
            let both = [self.caller_kind(kind), self.text(field, op.clone())];
            self.all(both)
        });
        self.any(each)
    }

    fn in_domain(&mut self, domain: &str) -> Formula {
        let both =
            [self.caller_kind(Kind::User), self.text(Field::UserEmail, TextOp::Suffix(format!("@{domain}").into()))];
        self.all(both)
    }

    fn is_account_of(&mut self, project: &str) -> Formula {
        let defaults = [
            format!("{project}@appspot.gserviceaccount.com"),
            format!("{project}-compute@developer.gserviceaccount.com"),
        ];
        let emails = [
            self.text(Field::AccountEmail, TextOp::Suffix(format!("@{project}.iam.gserviceaccount.com").into())),
            self.text(Field::AccountEmail, TextOp::one_of(defaults.iter().map(String::as_str))),
        ];
        let account = [self.caller_kind(Kind::ServiceAccount), self.any(emails)];
        self.all(account)
    }

    fn belongs_to_project(&mut self, project: &str) -> Formula {
        let of_project = self.starts(Field::Pool, format!("{WORKLOAD_POOLS}{project}/"));
        let pool = [self.caller_kind(Kind::Federated), of_project, (!project.contains('/')).into()];
        let either = [self.is_account_of(project), self.all(pool)];
        self.any(either)
    }

    fn in_set(&mut self, set: &str) -> Formula {
        let Some((pool, subset)) = split_pool(set) else {
            return set
                .strip_suffix("/*")
                .map_or(Formula::FALSE, |domain| self.of_kind_with(Kind::Peer, Field::TrustDomain, domain));
        };
        let in_subset = match subset.split_once('/') {
            None => (subset == "*").into(),
            Some(("group", name)) if name.trim() == name => self.flag(Flag::PoolGroup(name.to_owned())),
            Some(("namespace", name)) if kubernetes::is_pool(pool) && is_namespace(name) => {
                let prefixes = both_spellings(format!("ns/{name}/sa/"));
                let each: Vec<_> = prefixes.map(|prefix| self.starts(Field::PoolSubject, prefix)).collect();
                self.any(each)
            }
            Some((kind, value)) => match kind.strip_prefix("attribute.") {
                Some(name) => self.flag(Flag::PoolAttribute(name.to_owned(), value.to_owned())),
                None => Formula::FALSE,
            },
        };
        let both = [self.in_pool(pool), in_subset];
        self.all(both)
    }

    /// Encodes a member of the form `PROJECT.svc.id.goog[NAMESPACE/ACCOUNT]`.
    fn is_kubernetes_account(&mut self, name: &str) -> Option<Formula> {
        let (id, account) = name.strip_suffix(']')?.split_once('[')?;
        let splits = account.match_indices('/').filter_map(|(at, _)| account.split_at_checked(at));
        let subjects: Vec<_> = splits
            .filter(|(namespace, _)| is_namespace(namespace))
            .flat_map(|(namespace, rest)| both_spellings(format!("ns/{namespace}/sa{rest}")))
            .collect();
        let parts = [
            (kubernetes::is_pool(id) && !id.contains('/')).into(),
            self.caller_kind(Kind::Federated),
            self.text(Field::Pool, TextOp::Suffix(format!("/{id}").into())),
            self.text(Field::PoolSubject, TextOp::one_of(subjects.iter().map(String::as_str))),
        ];
        Some(self.all(parts))
    }

    fn of_kind_with(&mut self, kind: Kind, field: Field, text: &str) -> Formula {
        let both = [self.caller_kind(kind), self.equals(field, text)];
        self.all(both)
    }

    fn caller_kind_between(&mut self, first: Kind, last: Kind) -> Formula {
        self.atom(Variable::CallerKind, Predicate::Within(Intervals::between(first as u8, last as u8)))
    }

    fn starts(&mut self, field: Field, prefix: String) -> Formula {
        self.text(field, TextOp::Prefix(prefix.into()))
    }
}

fn both_spellings(subject: String) -> impl Iterator<Item = String> {
    let other = kubernetes::respell(&subject);
    std::iter::once(subject).chain(other)
}

/// A subject's namespace ends at its first `/sa/`.
fn is_namespace(name: &str) -> bool {
    !format!("{name}/").contains("/sa/")
}
