//! The life of a just-in-time grant: requested, approved or denied, and revoked.

mod ledger;
pub(crate) mod rights;
mod webhook;

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::json;

use crate::engine::Snapshot;
use crate::gate::{LivePolicy, Session, SessionError};
use crate::policy::{Grant, GrantState, Time};
use crate::request::Millis;
use crate::store::{self, Reloadable};
use crate::system::{now, random_id};
use crate::telemetry::audit::{AuditLog, Entry};
use ledger::{Ledger, Sweeper};
pub(crate) use webhook::Webhook;

const REQUEST_LIFE_SECONDS: u32 = 24 * 3600;
const MAX_OPEN_GRANTS: usize = 2000;
const MAX_NOTE_BYTES: usize = 1000;

/// Changes grants. Each method blocks, and notes what it does in the call's audit entry.
pub(crate) struct Grants {
    policy: Arc<Reloadable<LivePolicy>>,
    audit: Arc<AuditLog>,
    webhook: Option<Arc<Webhook>>,
}

/// What someone asks for.
pub(crate) struct Application<'a> {
    pub entitlement: &'a str,
    /// By default, the entitlement's longest.
    pub seconds: Option<f64>,
    pub justification: &'a str,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    NotAllowed(String),
    #[error("{0}")]
    InvalidInput(String),
    #[error("the grant {id} is already {state}")]
    WrongState { id: String, state: &'static str },
    #[error("your grant {id} is still {state}; revoke it to ask again")]
    AlreadyOpen { id: String, state: &'static str },
    #[error("{0} is no longer eligible")]
    NoLongerEligible(String),
    #[error("{MAX_OPEN_GRANTS} grants are pending or active, and no more fit")]
    TooMany,
    #[error("the grants file does not load")]
    DamagedFile,
    #[error(transparent)]
    Session(#[from] SessionError),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Grants {
    /// From here on, the server also records the grants that edits of their entitlements end.
    pub(crate) fn new(
        policy: Arc<Reloadable<LivePolicy>>,
        audit: Arc<AuditLog>,
        webhook: Option<Arc<Webhook>>,
    ) -> Self {
        let sweeper = Sweeper::new(Arc::clone(&audit), webhook.clone());
        policy.before_edit.get_or_init(|| Box::new(move |editor| sweeper.sweep(editor)));
        Self { policy, audit, webhook }
    }

    /// The session on a policy that has the grants which other replicas made a moment ago.
    pub(crate) fn caught_up(&self, session: &Session) -> Result<Session, SessionError> {
        let fresh = self.may_know_newer_grants(session).then(|| self.policy.caught_up()).flatten();
        fresh.map_or(Ok(session.clone()), |policy| session.renew(policy))
    }

    /// Whether the caller may speak of a grant that has not reached this replica. A stranger has none.
    fn may_know_newer_grants(&self, session: &Session) -> bool {
        let snapshot = session.snapshot();
        self.policy.has_other_writers
            && snapshot.entitlements.iter().any(|entitlement| {
                rights::may_request(session, entitlement)
                    || rights::may_approve(session, entitlement)
                    || session.may_get_policy(&snapshot.resources[entitlement.resource].name)
            })
    }

    pub(crate) fn request(
        &self,
        session: &Session,
        entry: &mut Entry,
        asked: &Application<'_>,
    ) -> Result<Grant, Error> {
        let justification = note(asked.justification, "justification")?.unwrap_or_default();
        self.open(session, entry, |session| {
            let entitlement = session.snapshot().entitlement(asked.entitlement);
            let entitlement = entitlement.filter(|entitlement| rights::may_request(session, entitlement));
            let entitlement = entitlement
                .ok_or_else(|| Error::NotAllowed(session.refusal("request the entitlement", asked.entitlement)))?;
            let duration_seconds = duration(asked.seconds, entitlement.max_seconds)?;
            if entitlement.written.require_justification && justification.is_empty() {
                return Err(Error::InvalidInput(format!("{} needs a justification", asked.entitlement)));
            }
            require_room(session, asked.entitlement)?;
            let grant = Grant {
                span: Default::default(),
                id: random_id(),
                state: GrantState::Pending,
                entitlement: asked.entitlement.to_owned(),
                resource: session.snapshot().resources[entitlement.resource].name.clone(),
                roles: entitlement.roles.iter().map(|role| role.terms.clone()).collect(),
                requester: session.name().to_owned(),
                requester_aliases: rights::aliases(session.caller()),
                requester_is: rights::named_members(session),
                justification: justification.clone(),
                duration_seconds,
                request_time: Time(session.time),
                start_time: None,
                end_time: Time(session.time).after(REQUEST_LIFE_SECONDS),
                approver: None,
                closed_by: None,
                reason: None,
            };
            Ok(if entitlement.approvers.is_none() { activated(grant, session.time) } else { grant })
        })
    }

    pub(crate) fn approve(&self, session: &Session, entry: &mut Entry, id: &str, reason: &str) -> Result<Grant, Error> {
        let reason = note(reason, "reason")?;
        self.open(session, entry, |session| {
            let grant = find(session, &session.snapshot().policy.grants, id, "approve", rights::is_approver)?;
            if let Some(name) = rights::name_shared_with_requester(session, &grant) {
                let message = format!("nobody approves their own request, and both tokens are those of {name}");
                return Err(Error::NotAllowed(message));
            }
            require_state(&grant, session.time, &[GrantState::Pending])?;
            if !rights::is_requester_eligible(session.snapshot(), &grant) {
                return Err(Error::NoLongerEligible(grant.requester));
            }
            let approver = Some(session.name().to_owned());
            Ok(Grant { approver, reason: reason.clone(), ..activated(grant, session.time) })
        })
    }

    pub(crate) fn deny(&self, session: &Session, entry: &mut Entry, id: &str, reason: &str) -> Result<Grant, Error> {
        self.close(session, entry, GrantState::Denied, reason, |stored| {
            let grant = find(session, stored, id, "deny", rights::is_approver)?;
            require_state(&grant, session.time, &[GrantState::Pending]).map(|()| grant)
        })
    }

    pub(crate) fn revoke(&self, session: &Session, entry: &mut Entry, id: &str, reason: &str) -> Result<Grant, Error> {
        let may_revoke = |session: &Session, grant: &Grant| {
            let roles: BTreeSet<_> = grant.roles.iter().map(|granted| granted.role.as_str()).collect();
            session.caller().is_named(&grant.requester)
                || rights::is_approver(session, grant)
                || session.may_set_policy(&grant.resource, &roles)
        };
        self.close(session, entry, GrantState::Revoked, reason, |stored| {
            let grant = find(session, stored, id, "revoke", may_revoke)?;
            require_state(&grant, session.time, &[GrantState::Pending, GrantState::Active]).map(|()| grant)
        })
    }

    /// Stores the pending or active grant that `make` gives under the policy as it is in the store now.
    fn open(
        &self,
        session: &Session,
        entry: &mut Entry,
        make: impl Fn(&Session) -> Result<Grant, Error>,
    ) -> Result<Grant, Error> {
        // A stranger must neither cause a load nor learn how it went.
        if let Err(refusal @ Error::NotAllowed(_)) = make(session)
            && !self.may_know_newer_grants(session)
        {
            return Err(refusal);
        }
        let mut editor = self.policy.edit();
        editor.begin_write()?;
        let session = session.renew(editor.refresh()?)?;
        let grant = make(&session)?;
        let policy = &session.snapshot().policy;
        let path = Grant::file(&policy.file);
        let text = ledger::render_with(&policy.grants, &grant, session.time, editor.store().max_file_bytes());
        let draft = editor.draft(&path, &text)?;
        describe(entry, &grant, &draft.value);
        editor.commit(draft, false, || self.audit.changing(entry.clone()))?;
        self.webhook.iter().for_each(|webhook| webhook.announce(session.snapshot(), &grant));
        Ok(grant)
    }

    /// Closes the grant that `pick` gives. It needs the grants file alone, so no other file can stand in its way.
    fn close(
        &self,
        session: &Session,
        entry: &mut Entry,
        state: GrantState,
        reason: &str,
        pick: impl Fn(&[Arc<Grant>]) -> Result<Grant, Error>,
    ) -> Result<Grant, Error> {
        let reason = note(reason, "reason")?;
        let policy = &session.snapshot().policy;
        let mut editor = self.policy.edit();
        let stored = Ledger::read(&mut editor, &policy.file);
        // A stranger must not learn what state the store is in.
        let ledger = stored.or_else(|error| match self.may_know_newer_grants(session) {
            true => Err(error),
            false => pick(&policy.grants).and(Err(error)),
        })?;
        let closed_by = Some(session.name().to_owned());
        let grant = Grant { state, end_time: Time(now()), closed_by, reason, ..pick(&ledger.grants)? };
        let text = ledger::render_with(&ledger.grants, &grant, session.time, editor.store().max_file_bytes());
        let stored = ledger.store_revocation(&mut editor, &text);
        if matches!(stored, Ok(()) | Err(store::Error::NotSynced(_))) {
            // If the policy does not load, the revocation applies on top of the last good one.
            let _ = editor.refresh();
            describe(entry, &grant, &editor.serving());
            self.audit.revoking(entry.clone());
            self.webhook.iter().for_each(|webhook| webhook.announce(session.snapshot(), &grant));
        }
        Ok(stored.map(|()| grant)?)
    }
}

/// Every stored grant, as it stands under today's entitlements.
pub(crate) fn all(snapshot: &Snapshot, now: Millis) -> impl Iterator<Item = Grant> {
    snapshot.policy.grants.iter().map(move |grant| ledger::current(snapshot, grant, now))
}

/// The name of a grant's state at a time, which tells also whether it has run out.
pub(crate) fn state_name(grant: &Grant, now: Millis) -> &'static str {
    match (grant.state, grant.is_open(now)) {
        (GrantState::Pending, true) => "PENDING",
        (GrantState::Pending, false) => "EXPIRED",
        (GrantState::Active, true) => "ACTIVE",
        (GrantState::Active, false) => "ENDED",
        (GrantState::Denied, _) => "DENIED",
        (GrantState::Revoked, _) => "REVOKED",
    }
}

fn find(
    session: &Session,
    grants: &[Arc<Grant>],
    id: &str,
    verb: &str,
    is_allowed: impl Fn(&Session, &Grant) -> bool,
) -> Result<Grant, Error> {
    let found = grants.iter().find(|grant| grant.id == id);
    let found = found.map(|grant| ledger::current(session.snapshot(), grant, session.time));
    let refusal = || Error::NotAllowed(session.refusal(&format!("{verb} the grant"), id));
    found.filter(|grant| is_allowed(session, grant)).ok_or_else(refusal)
}

fn describe(entry: &mut Entry, grant: &Grant, policy: &LivePolicy) {
    entry.note("resource", grant.resource.as_str());
    entry.note("grant", json!(grant));
    entry.note("version", policy.snapshot.version());
}

fn activated(grant: Grant, now: Millis) -> Grant {
    let end_time = Time(now).after(grant.duration_seconds);
    Grant { state: GrantState::Active, start_time: Some(Time(now)), end_time, ..grant }
}

fn require_room(session: &Session, entitlement: &str) -> Result<(), Error> {
    let open: Vec<_> = all(session.snapshot(), session.time).filter(|grant| grant.is_open(session.time)).collect();
    let is_own = |grant: &&Grant| grant.entitlement == entitlement && session.caller().is_named(&grant.requester);
    match open.iter().find(is_own) {
        Some(own) => Err(Error::AlreadyOpen { id: own.id.clone(), state: state_name(own, session.time) }),
        None if open.len() >= MAX_OPEN_GRANTS => Err(Error::TooMany),
        None => Ok(()),
    }
}

fn require_state(grant: &Grant, now: Millis, expected: &[GrantState]) -> Result<(), Error> {
    if grant.is_open(now) && expected.contains(&grant.state) {
        return Ok(());
    }
    Err(Error::WrongState { id: grant.id.clone(), state: state_name(grant, now) })
}

fn duration(asked: Option<f64>, max_seconds: u32) -> Result<u32, Error> {
    match asked {
        None => Ok(max_seconds),
        Some(seconds) if seconds.fract() == 0.0 && (1.0..=max_seconds.into()).contains(&seconds) => Ok(seconds as u32),
        _ => Err(Error::InvalidInput(format!("the duration must be whole seconds, from 1s to {max_seconds}s"))),
    }
}

fn note(text: &str, field: &str) -> Result<Option<String>, Error> {
    if text.len() > MAX_NOTE_BYTES {
        return Err(Error::InvalidInput(format!("the {field} is longer than {MAX_NOTE_BYTES} bytes")));
    }
    Ok((!text.trim().is_empty()).then(|| text.to_owned()))
}
