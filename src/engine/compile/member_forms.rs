//! Every way to write a member, in allow and deny spelling, read into the key that callers carry.

use std::borrow::Cow;

use crate::engine::Snapshot;
use crate::policy;
use crate::request::{Principal, keys, kubernetes, split_pool};

pub(super) const ACCOUNT_SETS: &str = "cloudresourcemanager.googleapis.com/";

/// A parsed member of a binding, rule or group.
#[derive(Debug, PartialEq)]
pub(super) enum Form<'a> {
    /// A member that needs no declaration, by its key.
    Plain(String),
    Person(Principal),
    Group(String),
    Customer(String),
    /// The service accounts, or service agents, below a resource.
    Accounts {
        resource: &'a str,
        are_agents: bool,
    },
    PoolSet {
        key: String,
        pool: &'a str,
        attribute: Option<&'a str>,
    },
    TrustDomain(String),
    Deleted,
    /// Well formed, but no caller here can be it.
    Unsupported,
}

impl Snapshot {
    /// The key of a member that is written outside the policy, as in a test or on the command line.
    pub(crate) fn member_key(&self, text: &str) -> Result<String, String> {
        let declared = |key: String| match self.members.id(&key) {
            Some(_) => Ok(key),
            None => Err(format!("the policy does not name the set {text}, so nobody is known to be in it")),
        };
        match parse(text.trim()).ok_or_else(|| format!("{text:?} is not a member; {}", hint(text)))? {
            Form::Plain(key) | Form::Group(key) | Form::PoolSet { key, .. } => Ok(key),
            Form::Person(principal) => Ok(principal.to_string()),
            Form::TrustDomain(trust_domain) => Ok(keys::everyone_in(&trust_domain)),
            Form::Customer(key) => declared(key),
            Form::Accounts { .. } => declared(text.trim().to_owned()),
            Form::Deleted | Form::Unsupported => Err(format!("{text} can never match a caller")),
        }
    }
}

/// A member's key as a policy writes it. `None` for a key that no policy can write.
pub(crate) fn written_member(key: &str) -> Option<Cow<'_, str>> {
    match key.strip_prefix("customer:") {
        Some(id) => Some(format!("principalSet://goog/cloudIdentityCustomerId/{id}").into()),
        None => parse(key).map(|_| key.into()),
    }
}

pub(super) fn customer_key(id: &str) -> String {
    format!("customer:{id}")
}

pub(super) fn parse(text: &str) -> Option<Form<'_>> {
    if text == keys::EVERYONE || text == keys::AUTHENTICATED {
        return Some(Form::Plain(text.to_owned()));
    }
    let (kind, value) = text.split_once(':').filter(|_| !text.contains(is_invisible))?;
    let value = Some(value.trim()).filter(|value| !value.is_empty())?;
    match kind {
        "serviceAccount" if value.contains(".svc.id.goog[") && value.ends_with(']') => {
            Some(Form::Plain(format!("{kind}:{value}")))
        }
        "user" | "serviceAccount" => person(text),
        "principal" => person(text).or_else(|| {
            let (_, rest) = split_pool(value.strip_prefix("//")?)?;
            rest.starts_with("kubernetes.serviceaccount.uid/").then_some(Form::Unsupported)
        }),
        "group" => group(value),
        "domain" => policy::domain(value).map(|domain| Form::Plain(keys::domain(&domain))),
        "principalSet" => set(value.strip_prefix("//")?),
        "deleted" if !value.starts_with("deleted") => parse(value.split("?uid=").next()?).map(|_| Form::Deleted),
        "projectOwner" | "projectEditor" | "projectViewer" => Some(Form::Unsupported),
        _ => None,
    }
}

fn person(text: &str) -> Option<Form<'static>> {
    Principal::parse(text).filter(|principal| !principal.email().is_some_and(has_paste_artifact)).map(Form::Person)
}

/// Whether an address has leftovers of pasting. A token may hold such an address; no author means one.
fn has_paste_artifact(address: &str) -> bool {
    let lower_case = address.to_lowercase();
    ["mailto:", "user:", "group:", "serviceaccount:"].iter().any(|prefix| lower_case.starts_with(prefix))
        || address.contains(['*', '"', '[', ']', '(', ')', '\\'])
        || address.ends_with(|last: char| !last.is_alphanumeric())
}

fn is_invisible(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

pub(super) fn group(name: &str) -> Option<Form<'static>> {
    let is_name = if name.contains('@') {
        Principal::of_email(name).is_some() && !has_paste_artifact(name)
    } else {
        !name.is_empty()
    };
    is_name.then(|| Form::Group(keys::group(name)))
}

fn set(text: &str) -> Option<Form<'_>> {
    if let Some(rest) = text.strip_prefix("goog/") {
        return match rest.split_once('/') {
            None => (rest == "public:all").then(|| Form::Plain(keys::EVERYONE.to_owned())),
            Some(("group", name)) => group(name.trim()),
            Some(("cloudIdentityCustomerId", id)) => Some(Form::Customer(customer_key(id))),
            Some(_) => None,
        };
    }
    if let Some(rest) = text.strip_prefix(ACCOUNT_SETS) {
        let (resource, kind) = rest.split_once("/type/")?;
        return ["ServiceAccount", "ServiceAgent"]
            .contains(&kind)
            .then_some(Form::Accounts { resource, are_agents: kind == "ServiceAgent" });
    }
    if let Some((pool, rest)) = split_pool(text) {
        let attribute = match rest.split_once('/') {
            None if rest == "*" => None,
            None | Some((_, "")) => return None,
            Some(("group", _)) => None,
            Some(("namespace", _)) if kubernetes::is_pool(pool) => None,
            Some(("kubernetes.cluster" | "namespace", _)) => return Some(Form::Unsupported),
            Some((name, _)) => Some(name.strip_prefix("attribute.")?),
        };
        return Some(Form::PoolSet { key: format!("principalSet://{text}"), pool, attribute });
    }
    let (trust_domain, rest) = text.split_once('/')?;
    let trust_domain = Principal::trust_domain(trust_domain)?;
    if rest == "*" {
        Some(Form::TrustDomain(trust_domain))
    } else {
        rest.starts_with("attribute.").then_some(Form::Unsupported)
    }
}

/// What to write in place of a malformed member.
pub(super) fn hint(text: &str) -> String {
    const KINDS: [&str; 6] = ["user", "group", "domain", "serviceAccount", "principal", "principalSet"];
    match text.split_once(':') {
        None if text.contains('@') => format!("say what it is: user:{text}, group:{text} or serviceAccount:{text}"),
        None => policy::did_you_mean(text, [keys::EVERYONE, keys::AUTHENTICATED])
            .unwrap_or("write user:EMAIL, group:EMAIL, domain:DOMAIN, serviceAccount:EMAIL or allUsers".to_owned()),
        Some(("spiffe", rest)) => format!("a peer is written principal:{rest}"),
        Some((kind, _)) if KINDS.contains(&kind) => {
            "give one member to an item; docs/policy.md lists the forms".to_owned()
        }
        Some((kind, _)) => {
            policy::did_you_mean(kind, KINDS).unwrap_or("docs/policy.md lists the forms of a member".to_owned())
        }
    }
}
