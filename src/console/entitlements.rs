//! Entitlements, and the requests and grants that come of them.

use std::cmp::Reverse;

use serde_json::{Value, json};

use super::paging::excerpt;
use super::scope::Scope;
use super::tree::texts;
use crate::engine::Snapshot;
use crate::grants::{self, state_name};
use crate::policy::{Grant, GrantState};
use crate::request::{Access, Millis};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Pending,
    Active,
    Finished,
}

pub(super) fn list(scope: &Scope<'_>) -> Value {
    let (snapshot, search, mut pager) = (scope.snapshot, &scope.search, scope.pager());
    for entitlement in &snapshot.entitlements {
        let (written, resource) = (&entitlement.written, snapshot.resources[entitlement.resource].name.as_str());
        let is_among = |list| scope.member.as_ref().is_some_and(|member| member.is_in(list));
        let (is_eligible, approves) = (is_among(&entitlement.eligible), entitlement.approvers.iter().any(is_among));
        let people = texts(&written.eligible).chain(texts(&written.approvers.0));
        if scope.overlaps_resource(resource)
            && (scope.member.is_none() || is_eligible || approves)
            && search.is_in(people.chain([written.name.as_str(), resource]))
        {
            pager.offer(|| (entitlement, resource, is_eligible, approves));
        }
    }
    pager.describe(|(entitlement, resource, is_eligible, approves)| {
        let written = &entitlement.written;
        let (file, line) = snapshot.sources().file_and_line(written.span);
        let roles = entitlement.roles.iter().map(|role| match &role.condition {
            Some(condition) => format!("{} if {}", role.terms.role, condition.text().trim()),
            None => role.terms.role.clone(),
        });
        json!({
            "name": written.name.as_str(),
            "file": file,
            "line": line,
            "resource": resource,
            "roles": excerpt(roles, search),
            "eligible": excerpt(texts(&written.eligible), search),
            "approvers": excerpt(texts(&written.approvers.0), search),
            "maxSeconds": entitlement.max_seconds,
            "isEligible": is_eligible,
            "approves": approves,
        })
    })
}

/// The grants at one stage of their life, newest first.
pub(super) fn list_grants(scope: &Scope<'_>, stage: Stage, now: Millis) -> Value {
    let is_wanted = |grant: &Grant| {
        Stage::of(grant, now) == stage
            && scope.overlaps_resource(&grant.resource)
            && scope.includes_caller(&grant.requester)
            && scope.search.is_in([&grant.id, &grant.entitlement, &grant.requester, &grant.resource])
    };
    let mut wanted: Vec<_> = grants::all(scope.snapshot, now).filter(is_wanted).collect();
    wanted.sort_by_key(|grant| Reverse(grant.request_time));
    let mut pager = scope.pager();
    wanted.iter().for_each(|grant| pager.offer(|| grant));
    pager.describe(|grant| describe(grant, now))
}

pub(super) fn count_grants(snapshot: &Snapshot, stage: Stage, now: Millis) -> usize {
    grants::all(snapshot, now).filter(|grant| Stage::of(grant, now) == stage).count()
}

/// For an access that no binding grants: the caller's latest grant that would have allowed it, were it active.
pub(super) fn missed_grant(snapshot: &Snapshot, access: &Access<'_>, now: Millis) -> Option<Value> {
    let membership = snapshot.members.of(&access.caller);
    let mut evaluation = snapshot.evaluation(snapshot.select(access)?, access, &membership);
    let would_allow = |grant: &Grant| {
        access.caller.is_named(&grant.requester)
            && grant.request_time.0 <= access.time
            && snapshot.entitlement_behind(grant).is_some_and(|entitlement| {
                evaluation.is_granted_with(entitlement, |role| grant.roles.contains(&role.terms))
            })
    };
    grants::all(snapshot, now)
        .filter(would_allow)
        .max_by_key(|grant| grant.request_time)
        .map(|grant| describe(&grant, now))
}

fn describe(grant: &Grant, now: Millis) -> Value {
    json!({
        "id": grant.id,
        "state": state_name(grant, now),
        "entitlement": grant.entitlement,
        "resource": grant.resource,
        "requester": grant.requester,
        "justification": grant.justification,
        "durationSeconds": grant.duration_seconds,
        "requestTime": grant.request_time,
        "startTime": grant.start_time,
        "endTime": grant.end_time,
        "approver": grant.approver,
        "closedBy": grant.closed_by,
        "reason": grant.reason,
    })
}

impl Stage {
    fn of(grant: &Grant, now: Millis) -> Self {
        match grant.state {
            _ if !grant.is_open(now) => Self::Finished,
            GrantState::Pending => Self::Pending,
            _ => Self::Active,
        }
    }
}
