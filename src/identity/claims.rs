//! From a signed token's claims to a caller. A claim of the wrong type fails; it never counts as absent.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde_json::Value;

use super::TokenFailure;
use crate::policy::{GroupsFormat, Issuer};
use crate::request::{Caller, Claimed, Claims, JsonMap, Millis, Principal, fold_address};

const CLOCK_SKEW: Millis = 30_000;
/// A value that no reader of claims accepts.
static WRONG_TYPE: LazyLock<Value> = LazyLock::new(|| serde_json::json!([[]]));
const GOOGLE: [&str; 2] = ["https://accounts.google.com", "accounts.google.com"];

/// A token that passed every check but that of a resource's own audiences.
#[derive(Debug)]
pub(crate) struct VerifiedToken {
    pub caller: Caller,
    /// The caller's id as applications behind IAP know it, with a namespace in front.
    pub user_id: String,
    /// The claim `hd` names the address's own domain, the only one that its issuer may vouch for.
    pub(super) has_hosted_domain: bool,
    pub audiences: Vec<String>,
    valid_from: Millis,
    pub(super) valid_until: Millis,
}

impl VerifiedToken {
    /// Reads a bearer's claims, which are given both parsed and in the form to keep.
    pub(super) fn read(issuer: &Issuer, claims: &JsonMap, kept: Claims, now: Millis) -> Result<Self, TokenFailure> {
        let (valid_from, valid_until) = validity(claims, now)?;
        let audiences = audiences(claims, &issuer.audience_claim);
        if !issuer.audiences.iter().any(|audience| audiences.contains(audience)) {
            return Err(TokenFailure::Audience);
        }
        Ok(Self { valid_from, ..Self::of_claims(issuer, claims, kept, audiences, valid_until)? })
    }

    /// Applies the issuer's rules on who is calling. Audience and time are settled already.
    pub(super) fn of_claims(
        issuer: &Issuer,
        claims: &JsonMap,
        kept: Claims,
        audiences: Vec<String>,
        valid_until: Millis,
    ) -> Result<Self, TokenFailure> {
        if !issuer.required_claims.iter().all(|(name, accepted)| has_value(find(claims, name), accepted)) {
            return Err(TokenFailure::Claims);
        }
        let (principal, user_id) = principal(issuer, claims)?;
        let hosted_domain = claims.get("hd").and_then(Value::as_str).map(fold_address);
        let has_hosted_domain = hosted_domain.is_some() && hosted_domain == principal.email().map(domain);
        // A personal Google account can have a verified address in any domain; only `hd` shows who manages it.
        let needs_hosted_domain = matches!(principal, Principal::User(_)) && GOOGLE.contains(&issuer.issuer.as_str());
        if needs_hosted_domain {
            text(claims, "hd")?;
        }
        let (groups, is_complete) = groups(issuer, claims);
        let claimed = Claimed {
            groups_unknown: !is_complete,
            groups,
            domain_unverified: needs_hosted_domain && !has_hosted_domain,
            attributes: attributes(issuer, claims)?,
            claims: kept,
        };
        Ok(Self {
            caller: Caller::new(principal, claimed),
            user_id,
            has_hosted_domain,
            audiences,
            valid_from: Millis::MIN,
            valid_until,
        })
    }

    pub(super) fn check_time(&self, now: Millis) -> Result<(), TokenFailure> {
        check_time(self.valid_from, self.valid_until, now)
    }

    /// Whether a resource with these audiences takes the token. One without any takes them all.
    pub(crate) fn is_meant_for(&self, audiences: &[String]) -> bool {
        audiences.is_empty() || audiences.iter().any(|audience| self.audiences.contains(audience))
    }
}

/// From when until when the claims are valid, if they are so `now`.
pub(super) fn validity(claims: &JsonMap, now: Millis) -> Result<(Millis, Millis), TokenFailure> {
    let until = time(claims, "exp")?.ok_or(TokenFailure::Claims)?.saturating_add(CLOCK_SKEW);
    let from = time(claims, "nbf")?.unwrap_or(Millis::MIN).saturating_sub(CLOCK_SKEW);
    time(claims, "iat")?;
    check_time(from, until, now).map(|()| (from, until))
}

/// The audiences in a claim. One of the wrong type has none.
pub(super) fn audiences(claims: &JsonMap, name: &str) -> Vec<String> {
    let listed =
        find(claims, name).and_then(|claim| items(claim).iter().map(Value::as_str).collect::<Option<Vec<_>>>());
    listed.unwrap_or_default().into_iter().map(str::to_owned).collect()
}

pub(super) fn has_email(issuer: &Issuer, claims: &JsonMap) -> bool {
    find(claims, &issuer.email_claim).is_some_and(|email| !email.is_null())
}

fn check_time(from: Millis, until: Millis, now: Millis) -> Result<(), TokenFailure> {
    match now {
        _ if now >= until => Err(TokenFailure::Expired),
        _ if now < from => Err(TokenFailure::NotYetValid),
        _ => Ok(()),
    }
}

fn principal(issuer: &Issuer, claims: &JsonMap) -> Result<(Principal, String), TokenFailure> {
    let subject = text(claims, &issuer.subject_claim)?.filter(|subject| !subject.is_empty());
    // The subject is passed on in a header.
    if subject.is_some_and(|subject| subject.trim() != subject || subject.contains(char::is_control)) {
        return Err(TokenFailure::Claims);
    }
    if let Some(pool) = &issuer.pool {
        let principal = subject.and_then(|subject| Principal::federated(pool, subject)).ok_or(TokenFailure::Claims)?;
        let user_id = format!("sts.google.com:{principal}");
        return Ok((principal, user_id));
    }
    let is_verified = issuer.ignore_email_verified
        || (find(claims, &issuer.email_verified_claim).map_or(issuer.trust_email, is_true)
            && !claims.get("email_verified").is_some_and(is_false));
    let email = find(claims, &issuer.email_claim).and_then(Value::as_str);
    let email = email.filter(|email| is_verified && vouches_for(issuer, email)).ok_or(TokenFailure::Email)?;
    let principal = Principal::of_email(email).ok_or(TokenFailure::Email)?;
    let user_id = format!("accounts.google.com:{}", subject.or(principal.email()).unwrap_or_default());
    Ok((principal, user_id))
}

/// The groups that the token names, and whether those are all.
fn groups(issuer: &Issuer, claims: &JsonMap) -> (Vec<String>, bool) {
    let name = issuer.groups_claim.as_str();
    let is_held_elsewhere =
        claims.get("_claim_names").is_some_and(|names| names.as_object().is_none_or(|names| names.contains_key(name)));
    let is_left_out = name == "groups" && claims.get("hasgroups").is_some_and(|value| !is_false(value));
    if is_held_elsewhere || is_left_out {
        return (Vec::new(), false);
    }
    let (listed, is_complete) = match (find(claims, name), issuer.groups_format) {
        (None, _) => (Vec::new(), !issuer.require_groups),
        // Some providers join a list into one string, so by default there may be more.
        (Some(Value::String(one)), format) => (vec![one.as_str()], format == Some(GroupsFormat::String)),
        (Some(Value::Object(map)), Some(GroupsFormat::Keys)) => (map.keys().map(String::as_str).collect(), true),
        (Some(other), _) => strings(other).map_or((Vec::new(), false), |listed| (listed, true)),
    };
    let named = listed.into_iter().filter(|group| !group.is_empty()).filter_map(|group| match group.contains('@') {
        true => vouches_for(issuer, group).then(|| group.to_owned()),
        false => Some(format!("{}{group}", issuer.group_prefix)),
    });
    // No policy can name a group with space around it, and a replay would trim it into another.
    (named.filter(|group| group.trim() == group).collect(), is_complete)
}

fn attributes(issuer: &Issuer, claims: &JsonMap) -> Result<BTreeMap<String, Vec<String>>, TokenFailure> {
    let scalar = |value: &Value| match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err(TokenFailure::Claims),
    };
    let present = issuer
        .attributes
        .iter()
        .filter_map(|(name, claim)| Some((name, find(claims, claim).filter(|value| !value.is_null())?)));
    present
        .map(|(name, value)| Ok((name.clone(), items(value).iter().map(scalar).collect::<Result<_, _>>()?)))
        .collect()
}

fn vouches_for(issuer: &Issuer, address: &str) -> bool {
    issuer.email_domains.is_empty() || issuer.email_domains.contains(&domain(address))
}

fn domain(address: &str) -> String {
    fold_address(address.rsplit('@').next().unwrap_or_default())
}

fn has_value(claim: Option<&Value>, accepted: &[Value]) -> bool {
    claim.is_some_and(|claim| items(claim).iter().any(|value| accepted.contains(value)))
}

/// The claim of this name, or else the one that its dots lead to, as in `realm_access.roles`.
fn find<'a>(claims: &'a JsonMap, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| {
        name.match_indices('.').find_map(|(at, _)| match claims.get(name.get(..at)?)? {
            Value::Object(inner) => find(inner, name.get(at + 1..)?),
            null @ Value::Null => Some(null),
            _ => Some(&WRONG_TYPE),
        })
    })
}

/// Cognito and others send flags as strings.
fn is_true(flag: &Value) -> bool {
    flag == true || flag == "true" || flag == "1"
}

fn is_false(flag: &Value) -> bool {
    flag == false || flag == 0 || flag == "0" || flag.as_str().is_some_and(|text| text.eq_ignore_ascii_case("false"))
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn strings(value: &Value) -> Option<Vec<&str>> {
    value.as_array()?.iter().map(Value::as_str).collect()
}

fn text<'a>(claims: &'a JsonMap, name: &str) -> Result<Option<&'a str>, TokenFailure> {
    find(claims, name).map(|value| value.as_str().ok_or(TokenFailure::Claims)).transpose()
}

fn time(claims: &JsonMap, name: &str) -> Result<Option<Millis>, TokenFailure> {
    let seconds = claims.get(name).map(|value| value.as_f64().ok_or(TokenFailure::Claims)).transpose()?;
    Ok(seconds.map(|seconds| (seconds * 1000.0) as Millis))
}
