//! One issuer's current keys, and the task that keeps them fresh.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use serde_json::Value;
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout, timeout_at};

use super::jwks::KeySet;
use super::oidc::Provider;
use super::{KeyFetcher, Rejection, TokenFailure};
use crate::policy::{Issuer, KeySource};

/// How often tokens under unknown keys may cause a fetch.
const DEMAND_INTERVAL: Duration = Duration::from_secs(10);
/// Counted from the start of a fetch, so an issuer that hangs holds up few checks.
const MAX_WAIT: Duration = Duration::from_millis(1500);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

pub(super) struct KeyRing {
    shared: Arc<Shared>,
    refresher: Option<AbortHandle>,
}

#[derive(Default)]
pub(super) struct Keys {
    pub keys: KeySet,
    /// Changes with the keys, which voids the tokens verified before.
    pub generation: u64,
}

/// A fetch that a check can wait for.
pub(crate) struct KeyWait {
    progress: watch::Receiver<Progress>,
    deadline: Instant,
}

#[derive(Default)]
struct Shared {
    current: ArcSwap<Keys>,
    /// From the last discovery that succeeded.
    provider: ArcSwapOption<Result<Provider, String>>,
    progress: watch::Sender<Progress>,
    demand: Notify,
}

#[derive(Default)]
struct Progress {
    fetching_since: Option<Instant>,
    last_demand: Option<Instant>,
    error: Option<String>,
}

impl KeyRing {
    pub(super) fn new(issuer: &Issuer, fetcher: &Arc<KeyFetcher>) -> Self {
        let shared = Arc::new(Shared::default());
        if let KeySource::File { document, .. } = &issuer.keys {
            let error = shared.install(document).err();
            shared.progress.send_modify(|progress| progress.error = error);
            return Self { shared, refresher: None };
        }
        let refresher = fetcher.runtime.as_ref().map(|runtime| {
            shared.progress.send_modify(|progress| progress.fetching_since = Some(Instant::now()));
            runtime.spawn(refresh(Arc::clone(&shared), Arc::clone(fetcher), issuer.clone())).abort_handle()
        });
        Self { shared, refresher }
    }

    pub(super) fn current(&self) -> Guard<Arc<Keys>> {
        self.shared.current.load()
    }

    /// The issuer's endpoints for signing in, or why they are not known.
    pub(super) fn provider(&self) -> Result<Provider, String> {
        let discovered = self.shared.provider.load().as_deref().cloned();
        discovered.unwrap_or_else(|| Err(self.error().unwrap_or("discovery has not finished".to_owned())))
    }

    pub(super) fn error(&self) -> Option<String> {
        self.shared.progress.borrow().error.clone()
    }

    pub(super) async fn tried(&self) {
        let _ = self.shared.progress.subscribe().wait_for(|progress| progress.fetching_since.is_none()).await;
    }

    /// The rejection for a token that failed. One under an unknown key asks for a fetch.
    pub(super) fn reject(&self, cause: TokenFailure) -> Rejection {
        Rejection { fetch: (cause == TokenFailure::UnknownKey).then(|| self.ask_for_fetch()).flatten(), ..cause.into() }
    }

    /// Starts a fetch unless one was asked for lately. Returns the fetch under way, if it is worth waiting for.
    fn ask_for_fetch(&self) -> Option<KeyWait> {
        self.refresher.as_ref()?;
        let now = Instant::now();
        let is_started = self.shared.progress.send_if_modified(|progress| {
            let is_due = progress.fetching_since.is_none()
                && progress.last_demand.is_none_or(|last| now.duration_since(last) >= DEMAND_INTERVAL);
            if is_due {
                (progress.fetching_since, progress.last_demand) = (Some(now), Some(now));
            }
            is_due
        });
        if is_started {
            self.shared.demand.notify_one();
        }
        let started = if is_started { now } else { self.shared.progress.borrow().fetching_since? };
        let deadline = started + MAX_WAIT;
        (now < deadline).then(|| KeyWait { progress: self.shared.progress.subscribe(), deadline })
    }
}

impl Drop for KeyRing {
    fn drop(&mut self) {
        if let Some(refresher) = &self.refresher {
            refresher.abort();
        }
    }
}

impl KeyWait {
    pub(crate) async fn finished(mut self) {
        let _ = timeout_at(self.deadline, self.progress.wait_for(|progress| progress.fetching_since.is_none())).await;
    }
}

impl Shared {
    fn install(&self, document: &Value) -> Result<(), String> {
        let keys = KeySet::read(document)?;
        self.current.store(Arc::new(Keys { keys, generation: self.current.load().generation + 1 }));
        Ok(())
    }
}

async fn refresh(shared: Arc<Shared>, fetcher: Arc<KeyFetcher>, settings: Issuer) {
    let issuer = &settings.issuer;
    let mut installed = None;
    let mut failures = 0;
    loop {
        let discovered = |document: &Value| shared.provider.store(Some(Arc::new(Provider::read(issuer, document))));
        let outcome = fetcher.fetch(&settings, discovered).await.and_then(|document| {
            if installed.as_ref() != Some(&document) {
                shared.install(&document)?;
                installed = Some(document);
                tracing::info!(issuer, keys = shared.current.load().keys.len(), "fetched new keys");
            }
            // A set without a usable key is in force too: its keys were withdrawn.
            match &shared.current.load().keys {
                keys if keys.len() == 0 => Err(format!("the key set has no usable key: {:?}", keys.remarks())),
                _ => Ok(()),
            }
        });
        let pause = match &outcome {
            Ok(()) => {
                fetcher.successes.inc();
                failures = 0;
                fetcher.refresh_interval
            }
            Err(error) => {
                fetcher.failures.inc();
                tracing::warn!(issuer, error, "could not fetch keys");
                failures += 1;
                // An issuer without keys locks its users out, so it is retried sooner.
                let step = if installed.is_some() { DEMAND_INTERVAL } else { Duration::from_secs(1) };
                step.saturating_mul(failures).min(MAX_RETRY_DELAY).min(fetcher.refresh_interval)
            }
        };
        shared.progress.send_modify(|progress| (progress.fetching_since, progress.error) = (None, outcome.err()));
        let _ = timeout(pause, shared.demand.notified()).await;
        shared
            .progress
            .send_modify(|progress| progress.fetching_since = progress.fetching_since.or(Some(Instant::now())));
    }
}
