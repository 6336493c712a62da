//! What one person may ask for, their grants, and those that they approve.

use std::cmp::Reverse;

use serde_json::{Value, json};

use crate::engine::model::Entitlement;
use crate::gate::Session;
use crate::grants::{self, rights};
use crate::policy::{Grant, GrantState};

/// The most items in each list.
const MAX_ITEMS: usize = 200;
const MAX_FINISHED_GRANTS: usize = 5;

pub(super) fn of(session: &Session, can_write: bool) -> Value {
    let (mut own, others): (Vec<_>, Vec<_>) =
        grants::all(session.snapshot(), session.time).partition(|grant| session.caller().is_named(&grant.requester));
    own.sort_by_key(|grant| Reverse(grant.end_time));
    let (open, finished): (Vec<_>, Vec<_>) = own.iter().partition(|grant| grant.is_open(session.time));
    let is_active = |grant: &Grant| grant.state == GrantState::Active && grant.is_open(session.time);
    let waiting = others.iter().filter(|grant| rights::awaits(session, grant));
    let approved = others.iter().filter(|grant| is_active(grant) && rights::is_approver(session, grant));
    let own = open.into_iter().chain(finished.into_iter().take(MAX_FINISHED_GRANTS));
    let offered = session.snapshot().entitlements.iter().filter(|it| rights::may_request(session, it));
    let describe = |grant| describe_grant(session, grant);
    json!({
        "principal": session.name(),
        "canWrite": can_write,
        "entitlements": first(offered.map(|entitlement| describe_entitlement(session, entitlement))),
        "own": first(own.map(describe)),
        "waiting": first(waiting.map(describe)),
        "approved": first(approved.map(describe)),
        "hiddenRequests": rights::hidden_requests(session),
    })
}

fn first(mut items: impl Iterator<Item = Value>) -> Value {
    let listed = Vec::from_iter(items.by_ref().take(MAX_ITEMS));
    json!({"items": listed, "complete": items.next().is_none()})
}

fn describe_entitlement(session: &Session, entitlement: &Entitlement) -> Value {
    json!({
        "name": entitlement.written.name.value,
        "resource": session.snapshot().resources[entitlement.resource].name,
        "roles": Vec::from_iter(entitlement.roles.iter().map(|role| &role.terms.role)),
        "maxSeconds": entitlement.max_seconds,
        "requiresJustification": entitlement.written.require_justification,
        "requiresApproval": entitlement.approvers.is_some(),
    })
}

fn describe_grant(session: &Session, grant: &Grant) -> Value {
    json!({
        "id": grant.id,
        "state": grants::state_name(grant, session.time),
        "entitlement": grant.entitlement,
        "resource": grant.resource,
        "roles": Vec::from_iter(grant.roles.iter().map(|granted| &granted.role)),
        "requester": grant.requester,
        "justification": grant.justification,
        "seconds": grant.duration_seconds,
        "requestTime": grant.request_time,
        "endTime": grant.end_time,
        "approver": grant.approver,
        "closedBy": grant.closed_by,
        "reason": grant.reason,
    })
}
