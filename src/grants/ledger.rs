//! Keeps the grants file bounded, and in step with the entitlements.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::json;
use tonic::Status;

use super::audit::{AuditLog, Entry};
use super::replace::{DirectoryLock, Replacement};
use crate::engine::Snapshot;
use crate::policy::{Disk, Grant, GrantState, Time};
use crate::request::Millis;
use crate::server::{lock, now};

const MAX_FINISHED_GRANTS: usize = 1000;
const FINISHED_KEPT_SECONDS: u32 = 7 * 24 * 3600;
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// What a change to its entitlement does to an open grant. The engine applies it at once by itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cut {
    End,
    ToSeconds(u32),
}

/// Writes cuts down, or putting an entitlement back as it was would bring its grants back too.
pub(super) struct Sweeper {
    audit: Arc<AuditLog>,
    owed: Mutex<Owed>,
}

#[derive(Default)]
struct Owed {
    /// The policy that was last looked at.
    version: String,
    /// By the grant's id.
    cuts: HashMap<String, Cut>,
    last_failure: Option<Instant>,
}

/// The grant as it stands under this snapshot's entitlements.
pub(super) fn settled(snapshot: &Snapshot, grant: &Grant, now: Millis) -> Grant {
    let mut grant = grant.clone();
    if let Some(cut) = Cut::due(snapshot, &grant, now) {
        cut.apply(&mut grant, now);
    }
    grant
}

/// The grants on disk, and the text of their file if there is one.
pub(super) fn read(config_file: &Path) -> Result<(Vec<Arc<Grant>>, Option<String>), Status> {
    Grant::read_file(config_file, &mut Disk).ok_or_else(|| Status::failed_precondition("the grants file does not load"))
}

/// The file's text with `changed` in it, and without the oldest of the finished grants.
pub(super) fn render_with(stored: &[Arc<Grant>], changed: &Grant, now: Millis) -> String {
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
    Grant::render_all(&grants)
}

impl Cut {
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
    pub(super) fn new(audit: Arc<AuditLog>) -> Self {
        Self { audit, owed: Mutex::default() }
    }

    /// Is shown each snapshot that served, before the next one loads. It is quick when there is nothing to do.
    pub(super) fn sweep(&self, snapshot: &Snapshot) {
        let mut owed = lock(&self.owed);
        if owed.version != snapshot.version() {
            (owed.version, owed.last_failure) = (snapshot.version().to_owned(), None);
            for grant in &snapshot.policy.grants {
                if let Some(cut) = Cut::due(snapshot, grant, now()) {
                    owed.cuts.entry(grant.id.clone()).and_modify(|earlier| *earlier = cut.min(*earlier)).or_insert(cut);
                }
            }
        }
        if owed.cuts.is_empty() || owed.last_failure.is_some_and(|failure| failure.elapsed() < RETRY_AFTER) {
            return;
        }
        match self.write(&snapshot.policy.file, &owed.cuts) {
            Ok(()) => owed.cuts.clear(),
            Err(status) => {
                if owed.last_failure.replace(Instant::now()).is_none() {
                    tracing::warn!(error = status.message(), "cannot yet record that grants lost their entitlement");
                }
            }
        }
    }

    /// Reads only the grants file, so that it works whatever state the rest of the policy is in.
    fn write(&self, config_file: &Path, cuts: &HashMap<String, Cut>) -> Result<(), Status> {
        let (_lock, path, now) = (DirectoryLock::beside(config_file)?, Grant::file(config_file), now());
        let (stored, based_on) = read(config_file)?;
        let mut grants: Vec<_> = stored.iter().map(|grant| Grant::clone(grant)).collect();
        for grant in grants.iter_mut().filter(|grant| grant.is_open(now)) {
            cuts.get(&grant.id).inspect(|cut| cut.apply(grant, now));
        }
        let changed: Vec<_> = grants.iter().zip(&stored).filter(|(new, old)| **new != ***old).collect();
        if changed.is_empty() {
            return Ok(());
        }
        let replacement =
            Replacement::prepare_from_reserve(&path, based_on.as_deref(), &Grant::render_all(&grants), config_file)?;
        replacement.rename()?;
        for (grant, _) in changed {
            let mut entry = Entry::new("EntitlementChanged".to_owned(), None, None);
            entry.note("resource", grant.resource.as_str());
            entry.note("grant", json!(grant));
            self.audit.revoking(entry);
        }
        replacement.sync()
    }
}
