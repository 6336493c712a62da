//! Who a caller can be, and how each kind is spelt.

use std::fmt;

use super::{keys, kubernetes};

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Principal {
    #[default]
    Anonymous,
    User(String),
    ServiceAccount(String),
    /// The subject of a workforce or workload identity pool.
    Federated {
        pool: String,
        subject: String,
    },
    /// An mTLS peer, `spiffe://TRUST_DOMAIN/PATH`.
    Peer {
        trust_domain: String,
        path: String,
    },
}

impl Principal {
    /// Reads a principal as a policy writes it.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        if let Some(email) = text.strip_prefix("user:") {
            return address(email.trim()).map(Self::User);
        }
        if let Some(email) = text.strip_prefix("serviceAccount:") {
            return address(email.trim()).map(Self::ServiceAccount);
        }
        let rest = text.strip_prefix("principal://")?;
        if let Some(email) = rest.strip_prefix("goog/subject/") {
            return Self::of_email(email.trim());
        }
        if let Some(email) = rest.strip_prefix("iam.googleapis.com/projects/-/serviceAccounts/") {
            return address(email.trim()).map(Self::ServiceAccount);
        }
        match split_pool(rest) {
            Some((pool, rest)) => Self::federated(pool, rest.strip_prefix("subject/")?),
            None => Self::peer(rest),
        }
    }

    pub(crate) fn of_email(email: &str) -> Option<Self> {
        let email = address(email)?;
        Some(if email.ends_with(".gserviceaccount.com") { Self::ServiceAccount(email) } else { Self::User(email) })
    }

    pub(crate) fn federated(pool: &str, subject: &str) -> Option<Self> {
        let is_plain = !subject.is_empty() && subject.trim() == subject && !subject.contains(char::is_control);
        is_plain.then(|| Self::Federated { pool: pool.to_owned(), subject: subject.to_owned() })
    }

    /// Reads `TRUST_DOMAIN/PATH`.
    pub(crate) fn peer(id: &str) -> Option<Self> {
        let (trust_domain, path) = id.split_once('/')?;
        let is_path = !path.is_empty() && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'*');
        let trust_domain = Self::trust_domain(trust_domain).filter(|_| is_path)?;
        Some(Self::Peer { trust_domain, path: path.to_owned() })
    }

    /// Parses a trust domain. Google's own are refused, or a peer could pass for a user or a pool's subject.
    pub(crate) fn trust_domain(text: &str) -> Option<String> {
        let name = text.to_ascii_lowercase();
        let is_reserved = name == "goog" || name.ends_with(".googleapis.com");
        (!name.is_empty() && name.bytes().all(super::host::is_name_byte) && !is_reserved).then_some(name)
    }

    pub(crate) fn has_token(&self) -> bool {
        !matches!(self, Self::Anonymous | Self::Peer { .. })
    }

    pub(crate) fn email(&self) -> Option<&str> {
        match self {
            Self::User(email) | Self::ServiceAccount(email) => Some(email),
            _ => None,
        }
    }

    /// `principal.type` in a boundary binding's condition.
    pub(crate) fn type_name(&self) -> Option<&'static str> {
        Some(match self {
            Self::Anonymous => return None,
            Self::User(_) => "iam.googleapis.com/WorkspaceIdentity",
            Self::ServiceAccount(_) => "iam.googleapis.com/ServiceAccount",
            Self::Federated { pool, .. } if pool_project(pool).is_none() => "iam.googleapis.com/WorkforcePoolIdentity",
            Self::Federated { .. } | Self::Peer { .. } => "iam.googleapis.com/WorkloadPoolIdentity",
        })
    }

    /// `principal.subject` in a boundary binding's condition.
    pub(crate) fn subject(&self) -> Option<&str> {
        match self {
            Self::Federated { subject, .. } | Self::Peer { path: subject, .. } => Some(subject),
            _ => self.email(),
        }
    }

    /// The same Kubernetes service account, with its subject in the other spelling.
    pub(crate) fn respelt(&self) -> Option<Self> {
        match self {
            Self::Federated { pool, subject } if kubernetes::is_pool(pool) => {
                Some(Self::Federated { pool: pool.clone(), subject: kubernetes::respell(subject)? })
            }
            _ => None,
        }
    }

    pub(crate) fn keys(&self) -> Vec<String> {
        let own = self.to_string();
        match self {
            Self::Anonymous => Vec::new(),
            Self::User(email) => vec![own, keys::domain(domain_of(email)), keys::AUTHENTICATED.to_owned()],
            Self::ServiceAccount(email) => {
                let of_project = account_project(email).map(|project| [keys::home(project), keys::account_of(project)]);
                [own, keys::AUTHENTICATED.to_owned()].into_iter().chain(of_project.into_iter().flatten()).collect()
            }
            Self::Federated { pool, subject } => {
                let mut keys = vec![own, keys::everyone_in(pool)];
                keys.extend(self.respelt().map(|other| other.to_string()));
                keys.extend(pool_project(pool).map(keys::home));
                keys.extend(kubernetes_keys(pool, subject).into_iter().flatten());
                keys
            }
            Self::Peer { trust_domain, .. } => vec![own, keys::everyone_in(trust_domain)],
        }
    }

    /// The key of an account named like a service agent. Anyone can choose `service-NUMBER`, so it proves nothing.
    pub(crate) fn service_agent_key(&self) -> Option<String> {
        let Self::ServiceAccount(email) = self else { return None };
        let (local, _) = email.split_once('@')?;
        let number = local.strip_prefix("service-").unwrap_or(local);
        number.bytes().all(|byte| byte.is_ascii_digit()).then(|| keys::agent_of(number))
    }
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anonymous => f.write_str("anonymous"),
            Self::User(email) => write!(f, "user:{email}"),
            Self::ServiceAccount(email) => write!(f, "serviceAccount:{email}"),
            Self::Federated { pool, subject } => write!(f, "principal://{pool}/subject/{subject}"),
            Self::Peer { trust_domain, path } => write!(f, "principal://{trust_domain}/{path}"),
        }
    }
}

/// Lower-cases an address without merging different letters, as the Kelvin sign would merge with `k`.
pub(crate) fn fold_address(text: &str) -> String {
    text.chars()
        .map(|character| match character.to_lowercase().next() {
            Some(lower) if lower.to_uppercase().eq([character]) => lower,
            _ => character,
        })
        .collect()
}

/// Normalises a group's name. One that looks like an address has no case; any other keeps its own.
pub(crate) fn group_name(name: &str) -> String {
    if name.contains('@') { fold_address(name) } else { name.to_owned() }
}

/// Splits `POOL/REST`, or `POOL` alone, where POOL has one of Google's two forms.
pub(crate) fn split_pool(text: &str) -> Option<(&str, &str)> {
    let path = text.strip_prefix("iam.googleapis.com/")?;
    let from_id = match path.strip_prefix("projects/") {
        Some(rest) => rest.split_once('/')?.1.strip_prefix("locations/global/workloadIdentityPools/")?,
        None => path.strip_prefix("locations/global/workforcePools/")?,
    };
    let (id, rest) = from_id.split_once('/').unwrap_or((from_id, ""));
    let pool = text.get(..text.len() - from_id.len() + id.len())?;
    (!id.is_empty() && !pool.contains([' ', '*'])).then_some((pool, rest))
}

fn address(text: &str) -> Option<String> {
    let (local, domain) = text.split_once('@')?;
    let is_forbidden = |c: char| c.is_whitespace() || c.is_control() || matches!(c, ',' | '<' | '>');
    let is_domain = !domain.contains(['@', '/', '?', '*', ';']) && !domain.split('.').any(str::is_empty);
    (!local.is_empty() && is_domain && !text.contains(is_forbidden)).then(|| fold_address(text))
}

pub(super) fn domain_of(email: &str) -> &str {
    email.rsplit('@').next().unwrap_or_default()
}

fn account_project(email: &str) -> Option<&str> {
    match email.split_once('@')? {
        (local, "appspot.gserviceaccount.com") => Some(local),
        (local, "developer.gserviceaccount.com") => local.strip_suffix("-compute"),
        (_, domain) => domain.strip_suffix(".iam.gserviceaccount.com"),
    }
}

fn pool_project(pool: &str) -> Option<&str> {
    pool.strip_prefix("iam.googleapis.com/projects/")?.split('/').next()
}

fn kubernetes_keys(pool: &str, subject: &str) -> Option<[String; 2]> {
    let id = pool.rsplit('/').next().filter(|id| kubernetes::is_pool(id))?;
    let (namespace, account) = kubernetes::account(subject)?;
    Some([
        format!("principalSet://{pool}/namespace/{namespace}"),
        format!("serviceAccount:{id}[{namespace}/{account}]"),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_folding_never_merges_two_people() {
        assert_eq!(fold_address("JÖRG@Example.com"), "jörg@example.com");
        assert_ne!(fold_address("\u{212a}im@example.com"), "kim@example.com");
        assert_ne!(fold_address("İda@example.com"), "ida@example.com");
    }

    #[test]
    fn an_address_has_one_domain() {
        for email in
            ["a@b@example.com", "a@example.com ", "a@example.com\n", "@example.com", "a@", "a", "a@example.com."]
        {
            assert_eq!(Principal::of_email(email), None, "{email:?}");
        }
    }

    #[test]
    fn a_peer_cannot_pass_for_a_google_identity() {
        assert_eq!(Principal::peer("goog/subject/a@example.com"), None);
        assert_eq!(Principal::peer("iam.googleapis.com/locations/global/workforcePools/p/subject/a"), None);
    }
}
