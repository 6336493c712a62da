//! Who may request, approve and see a grant.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::Value;

use crate::engine::Snapshot;
use crate::engine::model::Entitlement;
use crate::gate::Session;
use crate::policy::{Grant, GrantState};
use crate::request::permission::{APPROVE_GRANT, REQUEST_GRANT};
use crate::request::{Caller, fold_address};

/// Pending requests that the caller could approve with a token for another audience.
#[derive(Default, Serialize)]
pub(crate) struct HiddenRequests {
    pub count: u32,
    /// Each of these would show some of them.
    pub audiences: BTreeSet<String>,
}

pub(crate) fn may_request(session: &Session, entitlement: &Entitlement) -> bool {
    let resource = &session.snapshot().resources[entitlement.resource];
    session.is_meant_for(&entitlement.audiences) && session.is_listed(&entitlement.eligible, resource, REQUEST_GRANT)
}

pub(crate) fn may_approve(session: &Session, entitlement: &Entitlement) -> bool {
    session.is_meant_for(&entitlement.audiences) && is_among_approvers(session, entitlement)
}

/// Whether the grant is a request that the caller can approve now.
pub(crate) fn awaits(session: &Session, grant: &Grant) -> bool {
    is_pending_of_another(session, grant) && is_approver(session, grant)
}

/// `None` if the token's audience hides no request from the caller.
pub(crate) fn hidden_requests(session: &Session) -> Option<HiddenRequests> {
    let (snapshot, mut hidden) = (session.snapshot(), HiddenRequests::default());
    let pending = snapshot.policy.grants.iter().filter(|grant| is_pending_of_another(session, grant));
    for entitlement in pending.filter_map(|grant| snapshot.entitlement_behind(grant)) {
        if !session.is_meant_for(&entitlement.audiences) && is_among_approvers(session, entitlement) {
            hidden.count += 1;
            hidden.audiences.extend(entitlement.audiences.iter().cloned());
        }
    }
    (hidden.count > 0).then_some(hidden)
}

fn is_pending_of_another(session: &Session, grant: &Grant) -> bool {
    grant.state == GrantState::Pending
        && grant.is_open(session.time)
        && name_shared_with_requester(session, grant).is_none()
}

fn is_among_approvers(session: &Session, entitlement: &Entitlement) -> bool {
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
