//! iamgate reads every spelling of a member everywhere. Google has one for allow policies and one for deny.

use super::Violations;
use crate::policy::Spanned;
use crate::request::keys;

/// The allow spelling's prefix, and the deny spelling's.
const SPELLINGS: [(&str, &str); 4] = [
    ("user:", "principal://goog/subject/"),
    ("serviceAccount:", "principal://iam.googleapis.com/projects/-/serviceAccounts/"),
    ("group:", "principalSet://goog/group/"),
    (keys::EVERYONE, "principalSet://goog/public:all"),
];
pub(super) const CUSTOMER: &str = "principalSet://goog/cloudIdentityCustomerId/";

pub(super) fn check_in_allow(member: &Spanned<String>, errors: &mut Violations<'_>) {
    let hint = respelt(member, SPELLINGS.map(|(allow, deny)| (deny, allow)))
        .or_else(|| member.starts_with(CUSTOMER).then(|| "write domain:DOMAIN".to_owned()))
        .or_else(|| unknown_to_google(member));
    if let Some(hint) = hint {
        errors.add(member.span, &format!("{} in an allow policy", member.value), &hint);
    }
}

pub(super) fn check_in_deny(member: &Spanned<String>, errors: &mut Violations<'_>) {
    let hint = respelt(member, SPELLINGS)
        .or_else(|| member.starts_with("domain:").then(|| format!("write {CUSTOMER}CUSTOMER_ID")))
        .or_else(|| (!member.contains("://")).then(|| "a deny rule has no such principal there".to_owned()))
        .or_else(|| unknown_to_google(member));
    if let Some(hint) = hint {
        errors.add(member.span, &format!("{} in a deny rule", member.value), &hint);
    }
}

fn respelt(member: &str, spellings: [(&str, &str); 4]) -> Option<String> {
    let live = member.trim_start_matches("deleted:");
    let deleted = &member[..member.len() - live.len()];
    spellings
        .iter()
        .find_map(|(wrong, right)| Some(format!("write {deleted}{right}{}", live.strip_prefix(wrong)?.trim())))
}

fn unknown_to_google(member: &str) -> Option<String> {
    let group = member.strip_prefix("group:").or_else(|| member.strip_prefix("principalSet://goog/group/"));
    let authority = member.split_once("://").and_then(|(_, rest)| rest.split('/').next());
    let is_googles = |authority: &str| {
        authority == "goog" || authority.ends_with(".googleapis.com") || authority.ends_with(".id.goog")
    };
    let hint = if group.is_some_and(|name| !name.contains('@')) {
        "a group there has an e-mail address"
    } else if authority.is_some_and(|authority| !is_googles(authority)) {
        "a mesh's trust domain is unknown there; use a workload identity pool"
    } else if authority.is_none() && member.contains(char::is_whitespace) {
        "remove the space"
    } else {
        return None;
    };
    Some(hint.to_owned())
}
