//! A policy as it serves: its snapshot, and the issuers that it trusts.

use std::path::Path;
use std::sync::Arc;

use crate::engine::Snapshot;
use crate::identity::{Authenticator, KeyFetcher};
use crate::load::load;
use crate::policy::Files;
use crate::store::{self, Error, Reloadable, Subject};

const MAX_WARNINGS_LOGGED: usize = 20;

pub(crate) struct LivePolicy {
    pub snapshot: Snapshot,
    pub authenticator: Arc<Authenticator>,
}

impl LivePolicy {
    /// `validate` may refuse a policy that loads, and says why.
    pub(crate) fn open(
        path: &Path,
        fetcher: &Arc<KeyFetcher>,
        validate: impl Fn(&Snapshot) -> Result<(), String> + Send + Sync + 'static,
    ) -> Result<Reloadable<Self>, Error> {
        let (store, path, fetcher) = (store::open(path)?, path.to_owned(), Arc::clone(fetcher));
        Reloadable::open("policy", store, move |files, previous: Option<&Self>| {
            let snapshot = load(&path, files)?;
            validate(&snapshot).map_err(Error::Refused)?;
            Ok(Self::new(snapshot, &fetcher, previous.as_slice()))
        })
    }

    /// A candidate shares the keys and verified tokens of `policy` as far as their settings agree.
    pub(crate) fn open_shadow(
        path: &Path,
        fetcher: &Arc<KeyFetcher>,
        policy: &Arc<Reloadable<Self>>,
    ) -> Result<Reloadable<Self>, Error> {
        let (store, path) = (store::open(path)?, path.to_owned());
        let (fetcher, policy) = (Arc::clone(fetcher), Arc::clone(policy));
        Reloadable::open("shadow", store, move |files, previous: Option<&Self>| {
            let serving = policy.get();
            Ok(Self::new(load(&path, files)?, &fetcher, &Vec::from_iter([&*serving].into_iter().chain(previous))))
        })
    }

    /// Takes over keys and verified tokens from `earlier` policies.
    pub(crate) fn new(snapshot: Snapshot, fetcher: &Arc<KeyFetcher>, earlier: &[&Self]) -> Self {
        let earlier: Vec<_> = earlier.iter().map(|policy| &policy.authenticator).collect();
        Self { authenticator: Authenticator::new(snapshot.identity(), fetcher, &earlier), snapshot }
    }
}

impl Subject for LivePolicy {
    /// Taking access away does not wait until every file is mended.
    fn fallback(&self, files: &mut dyn Files) -> Option<Self> {
        let policy = Some(&self.snapshot.policy).filter(|policy| !policy.is_bare)?;
        let mut revocations = policy.revocations.clone();
        revocations.add_suspensions(policy, files);
        revocations.add_closed_grants(policy, files);
        let reduced = (revocations != policy.revocations).then(|| self.snapshot.with_revocations(revocations))?;
        let snapshot = reduced.inspect_err(|error| tracing::error!("cannot apply revocations:\n{error}")).ok()?;
        tracing::warn!(version = snapshot.version(), "applied suspensions and closed grants to the last good policy");
        Some(Self { snapshot, authenticator: Arc::clone(&self.authenticator) })
    }

    fn log_loaded(&self, name: &str, previous: Option<&Self>) {
        let (version, warnings) = (self.snapshot.version(), self.snapshot.warnings());
        tracing::info!(version, warnings = warnings.len(), "{name} loaded");
        if previous.is_none_or(|previous| previous.snapshot.version() != version) {
            for warning in warnings.iter().take(MAX_WARNINGS_LOGGED) {
                tracing::warn!("{}", warning.render(self.snapshot.sources(), false).trim_end());
            }
        }
    }
}
