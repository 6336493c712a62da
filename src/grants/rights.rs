//! Who may request, approve and see a grant.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::engine::Snapshot;
use crate::engine::model::Entitlement;
use crate::gate::Session;
use crate::policy::Grant;
use crate::request::permission::{APPROVE_GRANT, REQUEST_GRANT};
use crate::request::{Caller, fold_address};

pub(crate) fn may_request(session: &Session, entitlement: &Entitlement) -> bool {
    session.is_listed(&entitlement.eligible, &session.snapshot().resources[entitlement.resource], REQUEST_GRANT)
}

pub(crate) fn may_approve(session: &Session, entitlement: &Entitlement) -> bool {
    let resource = &session.snapshot().resources[entitlement.resource];
    entitlement.approvers.as_ref().is_some_and(|approvers| session.is_listed(approvers, resource, APPROVE_GRANT))
}

pub(crate) fn may_see(session: &Session, grant: &Grant) -> bool {
    session.caller().is_named(&grant.requester)
        || is_approver(session, grant)
        || session.may_get_policy(&grant.resource)
}

/// Whether the caller approves the grant's entitlement, and that is still on the grant's resource.
pub(crate) fn is_approver(session: &Session, grant: &Grant) -> bool {
    session.snapshot().entitlement(&grant.entitlement).is_some_and(|entitlement| {
        session.snapshot().resource_ids.get(&grant.resource) == Some(&entitlement.resource)
            && may_approve(session, entitlement)
    })
}

/// Whether the requester is eligible today, by the groups that their token had.
pub(super) fn is_requester_eligible(snapshot: &Snapshot, grant: &Grant) -> bool {
    let membership = snapshot.members.of_keys(grant.requester_is.iter().chain([&grant.requester]));
    !snapshot.is_suspended(&membership)
        && snapshot.entitlement(&grant.entitlement).is_some_and(|it| membership.certainly_in(&it.eligible).is_some())
}

/// A name that shows the caller and the requester to be one person.
pub(super) fn name_shared_with_requester(session: &Session, grant: &Grant) -> Option<String> {
    let shared_alias = || aliases(session.caller()).into_iter().find(|alias| grant.requester_aliases.contains(alias));
    session.caller().is_named(&grant.requester).then(|| grant.requester.clone()).or_else(shared_alias)
}

/// The members that the caller's token makes them, as far as the policy names them.
pub(super) fn named_members(session: &Session) -> Vec<String> {
    let named = session.caller().keys().iter().filter(|key| session.snapshot().members.id(key).is_some());
    named.map(|key| key.to_string()).collect()
}

/// What a second token of the same person may have in common with this one: a mailbox, or an account at the issuer.
pub(super) fn aliases(caller: &Caller) -> Vec<String> {
    let claim = |name| caller.claims().and_then(|claims| claims.get(name)).and_then(Value::as_str);
    let addresses = [caller.principal().subject(), claim("email"), claim("upn"), claim("preferred_username")];
    let mailboxes = addresses.into_iter().flatten().filter_map(|address| {
        let (local, domain) = address.trim().rsplit_once('@')?;
        Some(fold_address(&format!("{}@{domain}", local.split('+').next()?)))
    });
    let account = claim("iss").zip(claim("sub")).map(|(issuer, subject)| format!("the subject {subject} at {issuer}"));
    Vec::from_iter(mailboxes.chain(account).collect::<BTreeSet<_>>())
}
