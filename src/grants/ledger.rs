//! Keeps the grants file bounded, and in step with the entitlements.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::json;

use super::{Error, Webhook};
use crate::engine::Snapshot;
use crate::gate::LivePolicy;
use crate::policy::{Grant, GrantState, Time};
use crate::request::Millis;
use crate::store::{self, Editor, Revision, Write};
use crate::system::{lock, now};
use crate::telemetry::audit::{AuditLog, Entry};

const MAX_FINISHED_GRANTS: usize = 1000;
const FINISHED_KEPT_SECONDS: u32 = 7 * 24 * 3600;
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The grants file, read on its own so that it works whatever state the rest of the policy is in.
pub(super) struct Ledger {
    pub grants: Vec<Arc<Grant>>,
    path: PathBuf,
    revision: Revision,
}

/// What a change to its entitlement does to an open grant. The engine applies it at once by itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reduction {
    End,
    ToSeconds(u32),
}

/// Persists the revocations that an entitlement's edit caused, so that reverting the edit does not revive grants.
pub(super) struct Sweeper {
    audit: Arc<AuditLog>,
    webhook: Option<Arc<Webhook>>,
    backlog: Mutex<Backlog>,
}

#[derive(Default)]
struct Backlog {
    /// The policy that was last looked at.
    version: String,
    /// By the grant's id.
    reductions: HashMap<String, Reduction>,
    last_failure: Option<Instant>,
}

/// The grant as it stands under this snapshot's entitlements.
pub(super) fn current(snapshot: &Snapshot, grant: &Grant, now: Millis) -> Grant {
    let mut grant = grant.clone();
    if let Some(reduction) = Reduction::due(snapshot, &grant, now) {
        reduction.apply(&mut grant, now);
    }
    grant
}

/// The file's text with `changed` in it, and without the oldest of the finished grants.
pub(super) fn render_with(stored: &[Arc<Grant>], changed: &Grant, now: Millis, max_bytes: usize) -> String {
    let mut grants: Vec<_> = stored.iter().map(|grant| Grant::clone(grant)).collect();
    match grants.iter_mut().find(|grant| grant.id == changed.id) {
        Some(place) => place.clone_from(changed),
        None => grants.push(changed.clone()),
    }
    let mut ends: Vec<_> = grants.iter().filter(|grant| !grant.is_open(now)).map(|grant| grant.end_time).collect();
    ends.sort_unstable_by_key(|end| Reverse(*end));
    let is_recent = |end: Time| {
        end.after(FINISHED_KEPT_SECONDS).0 > now && ends.get(MAX_FINISHED_GRANTS).is_none_or(|too_old| end > *too_old)
    };
    grants.retain(|grant| grant.is_open(now) || is_recent(grant.end_time));
    render_within(grants, now, max_bytes)
}

/// Leaves out more of the oldest finished grants while the text is too long, so that closing one always fits.
fn render_within(mut grants: Vec<Grant>, now: Millis, max_bytes: usize) -> String {
    loop {
        let text = Grant::render_all(&grants);
        let mut ends: Vec<_> = grants.iter().filter(|grant| !grant.is_open(now)).map(|grant| grant.end_time).collect();
        ends.sort_unstable();
        match ends.get(ends.len() / 8) {
            Some(last) if text.len() > max_bytes => grants.retain(|grant| grant.is_open(now) || grant.end_time > *last),
            _ => return text,
        }
    }
}

impl Ledger {
    /// Also begins a write.
    pub(super) fn read(editor: &mut Editor<'_, LivePolicy>, config_file: &Path) -> Result<Self, Error> {
        editor.begin_write()?;
        let path = Grant::file(config_file);
        let (grants, revision) = editor.read_one(&path, |files| Grant::read_file(config_file, files));
        Ok(Self { grants: grants.ok_or(Error::DamagedFile)?, path, revision })
    }

    pub(super) fn store_revocation(&self, editor: &mut Editor<'_, LivePolicy>, text: &str) -> Result<(), store::Error> {
        editor.replace(&Write { path: &self.path, based_on: self.revision.clone(), text, is_revocation: true })
    }
}

impl Reduction {
    fn due(snapshot: &Snapshot, grant: &Grant, now: Millis) -> Option<Self> {
        match snapshot.entitlement_behind(grant).map(|entitlement| entitlement.max_seconds) {
            _ if !grant.is_open(now) => None,
            None => Some(Self::End),
            Some(longest) => (longest < grant.duration_seconds).then_some(Self::ToSeconds(longest)),
        }
    }

    fn apply(self, grant: &mut Grant, now: Millis) {
        match self {
            Self::ToSeconds(seconds) => grant.limit(seconds),
            Self::End => {
                (grant.state, grant.end_time) = (GrantState::Revoked, Time(now));
                grant.reason = Some("its entitlement was removed or changed".to_owned());
            }
        }
    }
}

impl Sweeper {
    pub(super) fn new(audit: Arc<AuditLog>, webhook: Option<Arc<Webhook>>) -> Self {
        Self { audit, webhook, backlog: Mutex::default() }
    }

    /// Looks at each snapshot that served, before the next one loads. It is quick when there is nothing to do.
    pub(super) fn sweep(&self, editor: &mut Editor<'_, LivePolicy>) {
        let snapshot = &editor.serving().snapshot;
        let mut backlog = lock(&self.backlog);
        if backlog.version != snapshot.version() {
            (backlog.version, backlog.last_failure) = (snapshot.version().to_owned(), None);
            for grant in &snapshot.policy.grants {
                if let Some(reduction) = Reduction::due(snapshot, grant, now()) {
                    backlog
                        .reductions
                        .entry(grant.id.clone())
                        .and_modify(|earlier| *earlier = reduction.min(*earlier))
                        .or_insert(reduction);
                }
            }
        }
        if backlog.reductions.is_empty() || backlog.last_failure.is_some_and(|failure| failure.elapsed() < RETRY_AFTER)
        {
            return;
        }
        match self.write(editor, &snapshot.policy.file, &backlog.reductions) {
            Ok(()) => backlog.reductions.clear(),
            Err(error) => {
                if backlog.last_failure.replace(Instant::now()).is_none() {
                    tracing::warn!(%error, "cannot yet record that grants lost their entitlement");
                }
            }
        }
    }

    fn write(
        &self,
        editor: &mut Editor<'_, LivePolicy>,
        config_file: &Path,
        reductions: &HashMap<String, Reduction>,
    ) -> Result<(), Error> {
        let ledger = Ledger::read(editor, config_file)?;
        let (stored, now) = (&ledger.grants, now());
        let mut grants: Vec<_> = stored.iter().map(|grant| Grant::clone(grant)).collect();
        for grant in grants.iter_mut().filter(|grant| grant.is_open(now)) {
            reductions.get(&grant.id).inspect(|reduction| reduction.apply(grant, now));
        }
        let changed: Vec<_> = grants.iter().zip(stored).filter(|(new, old)| **new != ***old).collect();
        if changed.is_empty() {
            return Ok(());
        }
        let text = render_within(grants.clone(), now, editor.store().max_file_bytes());
        ledger.store_revocation(editor, &text)?;
        for (grant, _) in changed {
            let mut entry = Entry::new("EntitlementChanged".to_owned(), None, None);
            entry.note("resource", grant.resource.as_str());
            entry.note("grant", json!(grant));
            self.audit.revoking(entry);
            self.webhook
                .iter()
                .filter(|_| grant.state == GrantState::Revoked)
                .for_each(|webhook| webhook.announce(&editor.serving().snapshot, grant));
        }
        Ok(())
    }
}
