//! `iamgate.v1.Grants`.

use std::collections::BTreeSet;
use std::sync::Arc;

use prost_types::{Duration, Timestamp};
use serde_json::{Value, json};
use tonic::{Code, Status};

use super::call::{Call, Session};
use super::proto::iamgate::v1::{
    self as wire, ApproveGrantRequest, DenyGrantRequest, ListEntitlementsRequest, ListEntitlementsResponse,
    ListGrantsRequest, ListGrantsResponse, RequestGrantRequest, RevokeGrantRequest,
};
use super::replace::{self, DirectoryLock, Replacement};
use super::transaction::{Transaction, unusable};
use super::{Operation, clip, ledger};
use crate::engine::model::Entitlement;
use crate::policy::{self, Disk, Grant, GrantState, Time};
use crate::request::permission::{APPROVE_GRANT, REQUEST_GRANT};
use crate::request::{Caller, Millis, fold_address};
use crate::server::check::unique_number;
use crate::server::reload::LoadError;

const REQUEST_LIFE_SECONDS: u32 = 24 * 3600;
const MAX_OPEN_GRANTS: usize = 2000;
const MAX_NOTE_BYTES: usize = 1000;

impl Operation for ListEntitlementsRequest {
    const NAME: &str = "ListEntitlements";
    type Reply = ListEntitlementsResponse;

    fn run(self, call: &mut Call<'_>) -> Result<Self::Reply, Status> {
        let session = &call.session;
        let described = session.snapshot().entitlements.iter().map(|entitlement| {
            let written = &entitlement.written;
            let role = |written: &policy::EntitledRole| wire::entitlement::Role {
                role: written.role.value.clone(),
                condition: written.condition.as_ref().map(Into::into),
            };
            wire::Entitlement {
                name: written.name.value.clone(),
                resource: session.snapshot().resources[entitlement.resource].name.clone(),
                roles: written.roles.iter().map(role).collect(),
                max_duration: Some(duration(entitlement.max_seconds)),
                requires_justification: written.require_justification,
                requires_approval: entitlement.approvers.is_some(),
                caller_may_request: session.may_request(entitlement),
                caller_may_approve: session.may_approve(entitlement),
            }
        });
        let entitlements = described.filter(|it| it.caller_may_request || it.caller_may_approve).collect();
        Ok(ListEntitlementsResponse { entitlements })
    }
}

impl Operation for ListGrantsRequest {
    const NAME: &str = "ListGrants";
    type Reply = ListGrantsResponse;

    fn run(self, call: &mut Call<'_>) -> Result<Self::Reply, Status> {
        let session = &call.session;
        let is_shown = |grant: &Grant| {
            (self.include_finished || grant.is_open(session.time))
                && (session.caller().is_named(&grant.requester)
                    || session.approves(grant)
                    || session.may_get_policy(&grant.resource))
        };
        Ok(ListGrantsResponse {
            grants: session.grants().filter(is_shown).map(|it| describe(it, session.time)).collect(),
        })
    }
}

impl Operation for RequestGrantRequest {
    const NAME: &str = "RequestGrant";
    const WRITES: bool = true;
    type Reply = wire::Grant;

    fn run(self, call: &mut Call<'_>) -> Result<wire::Grant, Status> {
        call.entry.note("entitlement", clip(&self.entitlement));
        let justification = checked_note(&self.justification, "justification")?.unwrap_or_default();
        store(call, |session| {
            let entitlement = session.snapshot().entitlement(&self.entitlement).filter(|it| session.may_request(it));
            let entitlement =
                entitlement.ok_or_else(|| session.denial("request the entitlement", &self.entitlement))?;
            let duration_seconds = checked_duration(self.duration, entitlement.max_seconds)?;
            if entitlement.written.require_justification && justification.is_empty() {
                return Err(Status::invalid_argument(format!("{} needs a justification", self.entitlement)));
            }
            check_room(session, &self.entitlement)?;
            let mut grant = Grant {
                span: Default::default(),
                id: format!("{:016x}", unique_number()),
                state: GrantState::Pending,
                entitlement: self.entitlement.clone(),
                resource: session.snapshot().resources[entitlement.resource].name.clone(),
                roles: entitlement.roles.iter().map(|role| role.terms.clone()).collect(),
                requester: session.name().to_owned(),
                requester_aliases: aliases(session.caller()),
                requester_is: session.own_members(),
                justification: justification.clone(),
                duration_seconds,
                request_time: Time(session.time),
                start_time: None,
                end_time: Time(session.time).after(REQUEST_LIFE_SECONDS),
                approver: None,
                closed_by: None,
                reason: None,
            };
            if entitlement.approvers.is_none() {
                activate(&mut grant, session.time);
            }
            Ok(grant)
        })
    }
}

impl Operation for ApproveGrantRequest {
    const NAME: &str = "ApproveGrant";
    const WRITES: bool = true;
    type Reply = wire::Grant;

    fn run(self, call: &mut Call<'_>) -> Result<wire::Grant, Status> {
        call.entry.note("grantId", clip(&self.id));
        let reason = checked_note(&self.reason, "reason")?;
        store(call, |session| {
            let mut grant = session.grant(&self.id, "approve the grant", |grant| session.approves(grant))?;
            let shared = aliases(session.caller()).into_iter().find(|alias| grant.requester_aliases.contains(alias));
            if let Some(name) = session.caller().is_named(&grant.requester).then(|| grant.requester.clone()).or(shared)
            {
                let message = format!("nobody approves their own request, and both tokens are those of {name}");
                return Err(Status::permission_denied(message));
            }
            check_state(&grant, session.time, &[GrantState::Pending])?;
            if !session.is_still_eligible(&grant) {
                return Err(Status::failed_precondition(format!("{} is no longer eligible", grant.requester)));
            }
            activate(&mut grant, session.time);
            Ok(Grant { approver: Some(session.name().to_owned()), reason: reason.clone(), ..grant })
        })
    }
}

impl Operation for DenyGrantRequest {
    const NAME: &str = "DenyGrant";
    const WRITES: bool = true;
    type Reply = wire::Grant;

    fn run(self, call: &mut Call<'_>) -> Result<wire::Grant, Status> {
        call.entry.note("grantId", clip(&self.id));
        let reason = checked_note(&self.reason, "reason")?;
        close(call, &self.id, GrantState::Denied, reason, Session::approves)
    }
}

impl Operation for RevokeGrantRequest {
    const NAME: &str = "RevokeGrant";
    const WRITES: bool = true;
    type Reply = wire::Grant;

    fn run(self, call: &mut Call<'_>) -> Result<wire::Grant, Status> {
        call.entry.note("grantId", clip(&self.id));
        let reason = checked_note(&self.reason, "reason")?;
        close(call, &self.id, GrantState::Revoked, reason, |session, grant| {
            let roles: BTreeSet<_> = grant.roles.iter().map(|granted| granted.role.as_str()).collect();
            session.caller().is_named(&grant.requester)
                || session.approves(grant)
                || session.may_set_policy(&grant.resource, &roles)
        })
    }
}

impl Session {
    fn may_request(&self, entitlement: &Entitlement) -> bool {
        self.is_listed(&entitlement.eligible, &self.snapshot().resources[entitlement.resource], REQUEST_GRANT)
    }

    /// What the caller's token makes them, as far as the policy names it.
    fn own_members(&self) -> Vec<String> {
        let named = self.caller().keys().iter().filter(|key| self.snapshot().members.id(key).is_some());
        named.map(|key| key.to_string()).collect()
    }

    fn is_still_eligible(&self, grant: &Grant) -> bool {
        let membership = self.snapshot().members.of_keys(grant.requester_is.iter().chain([&grant.requester]));
        self.snapshot().entitlement(&grant.entitlement).is_some_and(|it| {
            membership.certainly_in(&it.eligible).is_some() && !self.snapshot().is_suspended(&membership)
        })
    }

    fn may_approve(&self, entitlement: &Entitlement) -> bool {
        let resource = &self.snapshot().resources[entitlement.resource];
        entitlement.approvers.as_ref().is_some_and(|approvers| self.is_listed(approvers, resource, APPROVE_GRANT))
    }

    fn approves(&self, grant: &Grant) -> bool {
        self.snapshot().entitlement(&grant.entitlement).is_some_and(|entitlement| {
            self.snapshot().resource_ids.get(&grant.resource) == Some(&entitlement.resource)
                && self.may_approve(entitlement)
        })
    }

    fn grants(&self) -> impl Iterator<Item = Grant> {
        self.snapshot().policy.grants.iter().map(|grant| ledger::settled(self.snapshot(), grant, self.time))
    }

    fn grant(&self, id: &str, action: &str, is_allowed: impl FnOnce(&Grant) -> bool) -> Result<Grant, Status> {
        self.grants().find(|grant| grant.id == id).filter(is_allowed).ok_or_else(|| self.denial(action, id))
    }
}

/// Writes the grant that `decide` makes of the files as they are on disk.
fn store(call: &mut Call<'_>, decide: impl Fn(&Session) -> Result<Grant, Status>) -> Result<wire::Grant, Status> {
    // A stranger must neither cause a load nor learn how it went.
    if let Some(denial) = decide(&call.session).err().filter(|status| status.code() == Code::PermissionDenied) {
        return Err(denial);
    }
    let mut transaction = Transaction::begin(call)?;
    let session = transaction.session.clone();
    let (grant, policy) = (decide(&session)?, &session.snapshot().policy);
    let (path, text) = (Grant::file(&policy.file), ledger::render_with(&policy.grants, &grant, session.time));
    let draft = transaction.draft(&path, &text, |_| Status::internal("the grant would not read back from its file"))?;
    call.entry.note("resource", grant.resource.as_str());
    call.entry.note("grant", json!(grant));
    transaction.commit(draft, false, call)?;
    replace::reserve_room(&path, text.len());
    Ok(describe(grant, session.time))
}

/// Denies or revokes a grant. It reads and writes the grants file alone, so no other file can stand in its way.
fn close(
    call: &mut Call<'_>,
    id: &str,
    state: GrantState,
    reason: Option<String>,
    may_close: impl Fn(&Session, &Grant) -> bool,
) -> Result<wire::Grant, Status> {
    let (action, from): (_, &[_]) = match state {
        GrantState::Denied => ("deny the grant", &[GrantState::Pending]),
        _ => ("revoke the grant", &[GrantState::Pending, GrantState::Active]),
    };
    let (session, config_file) = (&call.session, &call.session.snapshot().policy.file);
    let path = Grant::file(config_file);
    let find = |stored: &[Arc<Grant>]| {
        let grant = stored.iter().find(|grant| grant.id == id);
        let grant = grant.map(|grant| ledger::settled(session.snapshot(), grant, session.time));
        grant.filter(|grant| may_close(session, grant)).ok_or_else(|| session.denial(action, id))
    };
    // A stranger must neither hold up a reload nor learn what state the file is in.
    find(&session.snapshot().policy.grants)
        .or_else(|denial| find(&Grant::read_file(config_file, &mut Disk).ok_or(denial)?.0))?;

    let mut editor = call.api.state.policy.edit();
    let _lock = DirectoryLock::beside(config_file)?;
    let (stored, based_on) = ledger::read(config_file)?;
    let grant = find(&stored)?;
    check_state(&grant, session.time, from)?;
    let grant =
        Grant { state, end_time: Time(session.time), closed_by: Some(session.name().to_owned()), reason, ..grant };
    if editor.is_being_written(&path) {
        return Err(unusable(LoadError::Unsettled(path)));
    }
    let text = ledger::render_with(&stored, &grant, session.time);
    let replacement = Replacement::prepare_from_reserve(&path, based_on.as_deref(), &text, config_file)?;
    replacement.rename()?;
    let synced = replacement.sync();
    replace::reserve_room(&path, text.len());
    editor.refresh();
    call.entry.note("resource", grant.resource.as_str());
    call.entry.note("grant", json!(grant));
    call.entry.note("version", call.api.state.policy.get().snapshot.version());
    call.api.audit.revoking(call.entry.clone());
    synced.map(|()| describe(grant, session.time))
}

fn activate(grant: &mut Grant, now: Millis) {
    grant.state = GrantState::Active;
    (grant.start_time, grant.end_time) = (Some(Time(now)), Time(now).after(grant.duration_seconds));
}

/// What a second token of the same person may have in common with this one: a mailbox, or an account at the issuer.
fn aliases(caller: &Caller) -> Vec<String> {
    let claim = |name| caller.claims().and_then(|claims| claims.get(name)).and_then(Value::as_str);
    let addresses = [caller.principal().subject(), claim("email"), claim("upn"), claim("preferred_username")];
    let mailboxes = addresses.into_iter().flatten().filter_map(|address| {
        let (local, domain) = address.trim().rsplit_once('@')?;
        Some(fold_address(&format!("{}@{domain}", local.split('+').next()?)))
    });
    let account = claim("iss").zip(claim("sub")).map(|(issuer, subject)| format!("the subject {subject} at {issuer}"));
    Vec::from_iter(mailboxes.chain(account).collect::<BTreeSet<_>>())
}

fn check_room(session: &Session, entitlement: &str) -> Result<(), Status> {
    let open: Vec<_> = session.grants().filter(|grant| grant.is_open(session.time)).collect();
    if let Some(own) =
        open.iter().find(|grant| grant.entitlement == entitlement && session.caller().is_named(&grant.requester))
    {
        let state = state_of(own, session.time).as_str_name();
        return Err(Status::already_exists(format!("your grant {} is still {state}; revoke it to ask again", own.id)));
    }
    if open.len() >= MAX_OPEN_GRANTS {
        return Err(Status::resource_exhausted(format!(
            "{MAX_OPEN_GRANTS} grants are pending or active, and no more fit"
        )));
    }
    Ok(())
}

fn check_state(grant: &Grant, now: Millis, expected: &[GrantState]) -> Result<(), Status> {
    if grant.is_open(now) && expected.contains(&grant.state) {
        return Ok(());
    }
    Err(Status::failed_precondition(format!(
        "the grant {} is already {}",
        grant.id,
        state_of(grant, now).as_str_name()
    )))
}

fn checked_duration(asked: Option<Duration>, longest: u32) -> Result<u32, Status> {
    let Some(asked) = asked else { return Ok(longest) };
    let seconds =
        u32::try_from(asked.seconds).ok().filter(|seconds| asked.nanos == 0 && (1..=longest).contains(seconds));
    seconds
        .ok_or_else(|| Status::invalid_argument(format!("the duration must be whole seconds, from 1s to {longest}s")))
}

fn checked_note(text: &str, field: &str) -> Result<Option<String>, Status> {
    if text.len() > MAX_NOTE_BYTES {
        return Err(Status::invalid_argument(format!("the {field} is longer than {MAX_NOTE_BYTES} bytes")));
    }
    Ok((!text.trim().is_empty()).then(|| text.to_owned()))
}

fn state_of(grant: &Grant, now: Millis) -> wire::grant::State {
    use wire::grant::State;
    match (grant.state, grant.is_open(now)) {
        (GrantState::Pending, true) => State::Pending,
        (GrantState::Pending, false) => State::Expired,
        (GrantState::Active, true) => State::Active,
        (GrantState::Active, false) => State::Ended,
        (GrantState::Denied, _) => State::Denied,
        (GrantState::Revoked, _) => State::Revoked,
    }
}

fn describe(grant: Grant, now: Millis) -> wire::Grant {
    let timestamp = |Time(time)| Timestamp { seconds: time / 1000, nanos: (time % 1000) as i32 * 1_000_000 };
    wire::Grant {
        state: state_of(&grant, now).into(),
        id: grant.id,
        entitlement: grant.entitlement,
        resource: grant.resource,
        roles: grant.roles.into_iter().map(|granted| granted.role).collect(),
        requester: grant.requester,
        justification: grant.justification,
        duration: Some(duration(grant.duration_seconds)),
        request_time: Some(timestamp(grant.request_time)),
        start_time: grant.start_time.map(timestamp),
        end_time: Some(timestamp(grant.end_time)),
        approver: grant.approver.unwrap_or_default(),
        closed_by: grant.closed_by.unwrap_or_default(),
        reason: grant.reason.unwrap_or_default(),
    }
}

fn duration(seconds: u32) -> Duration {
    Duration { seconds: seconds.into(), nanos: 0 }
}
