//! From a signed token's claims to a caller. A claim of the wrong type fails; it never counts as absent.

use std::collections::BTreeMap;

use serde_json::Value;

use super::TokenFailure;
use crate::policy::Issuer;
use crate::request::{Caller, Claimed, Claims, JsonMap, Millis, Principal, fold_address};

const CLOCK_SKEW: Millis = 30_000;
const GOOGLE: [&str; 2] = ["https://accounts.google.com", "accounts.google.com"];

/// A token that passed every check but that of a resource's own audiences.
#[derive(Debug)]
pub(crate) struct VerifiedToken {
    pub caller: Caller,
    /// The caller's id as applications behind IAP know it, with a namespace in front.
    pub user_id: String,
    /// The claim `hd` names the address's own domain, the only one that its issuer may vouch for.
    pub(super) has_hosted_domain: bool,
    audiences: Vec<String>,
    valid_from: Millis,
    valid_until: Millis,
}

impl VerifiedToken {
    pub(super) fn read(issuer: &Issuer, claims: &JsonMap, kept: Claims, now: Millis) -> Result<Self, TokenFailure> {
        let valid_until = time(claims, "exp")?.ok_or(TokenFailure::Claims)?.saturating_add(CLOCK_SKEW);
        let valid_from = time(claims, "nbf")?.unwrap_or(Millis::MIN).saturating_sub(CLOCK_SKEW);
        time(claims, "iat")?;
        check_time(valid_from, valid_until, now)?;
        let audiences = match claims.get("aud") {
            Some(Value::String(one)) => vec![one.clone()],
            many => many.and_then(strings).ok_or(TokenFailure::Audience)?.into_iter().map(str::to_owned).collect(),
        };
        if !issuer.audiences.iter().any(|audience| audiences.contains(audience)) {
            return Err(TokenFailure::Audience);
        }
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
        let groups = groups(issuer, claims);
        let claimed = Claimed {
            groups_unknown: groups.is_none(),
            groups: groups.unwrap_or_default(),
            domain_unverified: needs_hosted_domain && !has_hosted_domain,
            attributes: attributes(issuer, claims)?,
            claims: kept,
        };
        Ok(Self {
            caller: Caller::new(principal, claimed),
            user_id,
            has_hosted_domain,
            audiences,
            valid_from,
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

fn check_time(from: Millis, until: Millis, now: Millis) -> Result<(), TokenFailure> {
    match now {
        _ if now >= until => Err(TokenFailure::Expired),
        _ if now < from => Err(TokenFailure::NotYetValid),
        _ => Ok(()),
    }
}

fn principal(issuer: &Issuer, claims: &JsonMap) -> Result<(Principal, String), TokenFailure> {
    let subject = text(claims, "sub")?.filter(|subject| !subject.is_empty());
    // The subject is passed on in a header.
    if subject.is_some_and(|subject| subject.trim() != subject || subject.contains(char::is_control)) {
        return Err(TokenFailure::Claims);
    }
    if let Some(pool) = &issuer.pool {
        let principal = subject.and_then(|subject| Principal::federated(pool, subject)).ok_or(TokenFailure::Claims)?;
        let user_id = format!("sts.google.com:{principal}");
        return Ok((principal, user_id));
    }
    let is_verified = find(claims, &issuer.email_verified_claim).map_or(issuer.trust_email, |value| value == true)
        && claims.get("email_verified").is_none_or(|value| value != false);
    let email = find(claims, &issuer.email_claim).and_then(Value::as_str);
    let email = email.filter(|email| is_verified && vouches_for(issuer, email)).ok_or(TokenFailure::Email)?;
    let principal = Principal::of_email(email).ok_or(TokenFailure::Email)?;
    let user_id = format!("accounts.google.com:{}", subject.or(principal.email()).unwrap_or_default());
    Ok((principal, user_id))
}

/// `None` when the token does not tell which groups its bearer is in.
fn groups(issuer: &Issuer, claims: &JsonMap) -> Option<Vec<String>> {
    let name = issuer.groups_claim.as_str();
    let is_held_elsewhere =
        claims.get("_claim_names").is_some_and(|names| names.as_object().is_none_or(|names| names.contains_key(name)));
    let is_left_out = name == "groups" && claims.get("hasgroups").is_some_and(|value| value != false);
    if is_held_elsewhere || is_left_out {
        return None;
    }
    let listed = find(claims, name).map_or(Some(Vec::new()), strings)?;
    let named = listed.into_iter().filter(|group| !group.is_empty()).filter_map(|group| match group.contains('@') {
        true => vouches_for(issuer, group).then(|| group.to_owned()),
        false => Some(format!("{}{group}", issuer.group_prefix)),
    });
    // No policy can name a group with space around it, and a replay would trim it into another.
    Some(named.filter(|group| group.trim() == group).collect())
}

fn attributes(issuer: &Issuer, claims: &JsonMap) -> Result<BTreeMap<String, Vec<String>>, TokenFailure> {
    let scalar = |value: &Value| match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err(TokenFailure::Claims),
    };
    let present = issuer.attributes.iter().filter_map(|(name, claim)| Some((name, find(claims, claim)?)));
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
            // Of the wrong type for every reader.
            _ => Some(&Value::Null),
        })
    })
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn strings(value: &Value) -> Option<Vec<&str>> {
    value.as_array()?.iter().map(Value::as_str).collect()
}

fn text<'a>(claims: &'a JsonMap, name: &str) -> Result<Option<&'a str>, TokenFailure> {
    claims.get(name).map(|value| value.as_str().ok_or(TokenFailure::Claims)).transpose()
}

fn time(claims: &JsonMap, name: &str) -> Result<Option<Millis>, TokenFailure> {
    let seconds = claims.get(name).map(|value| value.as_f64().ok_or(TokenFailure::Claims)).transpose()?;
    Ok(seconds.map(|seconds| (seconds * 1000.0) as Millis))
}
