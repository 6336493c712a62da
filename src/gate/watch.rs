//! Decides open connections again whenever the policy changes, or time may change its verdicts.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::{Connection, LivePolicy};
use crate::engine::TimeDependence;
use crate::request::{Access, Millis};
use crate::store::Reloadable;
use crate::system::{lock, now};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a new connection waits for this replica to catch up with the one that allowed it.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);
/// The most connections that a listing visits while it holds the lock.
const MAX_VISITED_AT_ONCE: usize = 256;

/// The connections that this replica watches. They sleep between changes.
pub(crate) struct Watcher {
    policy: Arc<Reloadable<LivePolicy>>,
    changes: watch::Sender<()>,
    open: Mutex<BTreeMap<u64, Summary>>,
    next_number: AtomicU64,
}

/// A watched connection, for people to read.
#[derive(Clone)]
pub(crate) struct Summary {
    pub request_id: String,
    pub principal: Option<String>,
    pub resource: Option<String>,
    pub target: String,
    pub is_tunnel: bool,
    pub opened: Millis,
}

/// A connection that is allowed as of its last decision. Dropping it ends the watch.
pub(crate) struct Watched {
    watcher: Arc<Watcher>,
    number: u64,
    /// The [`Connection`] as JSON, which takes a fraction of the memory.
    connection: String,
    changes: watch::Receiver<()>,
    /// The policy that `access` was made under. Weak, so that an old one can be freed.
    made_under: Weak<LivePolicy>,
    access: Access<'static>,
}

/// An access that its policy no longer allows.
pub(crate) struct Refusal {
    pub policy: Arc<LivePolicy>,
    pub access: Access<'static>,
}

impl Watcher {
    /// Nothing is decided again until [`Self::announce_changes`] runs.
    pub(crate) fn new(policy: Arc<Reloadable<LivePolicy>>) -> Arc<Self> {
        Arc::new(Self {
            policy,
            changes: watch::Sender::new(()),
            open: Mutex::default(),
            next_number: AtomicU64::new(0),
        })
    }

    /// `None` if the connection's facts are not those of any access.
    pub(crate) fn watch(self: &Arc<Self>, connection: &Connection) -> Option<Watched> {
        // Subscribed first, so that no change after the policy is loaded goes unseen.
        let changes = self.changes.subscribe();
        let policy = self.policy.get();
        let access = connection.access(&policy)?;
        let target = match (&access.web, &access.destination) {
            (Some(web), _) => format!("{}{}", web.host, web.path.raw()),
            (None, destination) => destination.as_ref()?.to_string(),
        };
        let summary = Summary {
            request_id: connection.request_id.clone(),
            principal: access.caller.name().map(str::to_owned),
            resource: policy.snapshot.select(&access).map(|resource| resource.name.clone()),
            target: crate::text::clip(&target, 300),
            is_tunnel: access.web.is_none(),
            opened: connection.opened,
        };
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        let connection = serde_json::to_string(connection).ok()?;
        lock(&self.open).insert(number, summary);
        Some(Watched {
            watcher: Arc::clone(self),
            number,
            connection,
            changes,
            made_under: Arc::downgrade(&policy),
            access,
        })
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.open).len()
    }

    /// Visits the connections, newest first. It copies none, and lets them open and close meanwhile.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&Summary)) {
        let mut next = Some(u64::MAX);
        while let Some(end) = next.take() {
            for (number, summary) in lock(&self.open).range(..end).rev().take(MAX_VISITED_AT_ONCE) {
                visit(summary);
                next = Some(*number);
            }
            // The lock is not fair.
            std::thread::yield_now();
        }
    }

    /// Wakes the connections whenever a verdict may have changed. It never returns.
    pub(crate) async fn announce_changes(self: Arc<Self>) {
        let (mut seen, mut dependence) = (Weak::new(), TimeDependence::default());
        // The verdicts are the same throughout this span.
        let mut steady = 0..0;
        loop {
            sleep(POLL_INTERVAL).await;
            if self.changes.receiver_count() == 0 {
                continue;
            }
            let (policy, time) = (self.policy.get(), now());
            let is_new = !seen.ptr_eq(&Arc::downgrade(&policy));
            if is_new {
                (seen, dependence) = (Arc::downgrade(&policy), TimeDependence::of_policy(&policy.snapshot));
            }
            if is_new || !steady.contains(&time) {
                steady = time..dependence.next_change(time);
                self.changes.send_replace(());
            }
        }
    }
}

impl Watched {
    /// The first decision. A replica whose policy or clock may be behind waits a while before it refuses.
    pub(crate) async fn admit(&mut self, connection: &Connection) -> Result<(), Box<Refusal>> {
        let deadline = Instant::now() + CATCH_UP_TIMEOUT;
        loop {
            let Err(refusal) = self.decide() else { return Ok(()) };
            let may_be_behind =
                refusal.policy.snapshot.version() != connection.version || refusal.access.time < connection.opened;
            if !may_be_behind || Instant::now() >= deadline {
                return Err(refusal);
            }
            drop(refusal);
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Returns once the connection is no longer allowed. It is safe to cancel.
    pub(crate) async fn refused(&mut self) -> Box<Refusal> {
        loop {
            // The watcher holds the sender, and this holds the watcher.
            let _ = self.changes.changed().await;
            if let Err(refusal) = self.decide() {
                return refusal;
            }
        }
    }

    fn decide(&mut self) -> Result<(), Box<Refusal>> {
        let policy = self.watcher.policy.get();
        if !self.made_under.ptr_eq(&Arc::downgrade(&policy)) {
            // The empty access is never allowed.
            let access = serde_json::from_str::<Connection>(&self.connection).ok().and_then(|it| it.access(&policy));
            (self.access, self.made_under) = (access.unwrap_or_default(), Arc::downgrade(&policy));
        }
        self.access.time = now();
        if policy.snapshot.decide(&self.access).allowed() {
            return Ok(());
        }
        Err(Box::new(Refusal { policy, access: self.access.clone() }))
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        lock(&self.watcher.open).remove(&self.number);
    }
}
