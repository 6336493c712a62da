//! A policy as it serves: its snapshot, and the issuers that it trusts.

use std::path::Path;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::reload::{LoadError, Reloadable, Subject};
use super::{Settings, now};
use crate::engine::Snapshot;
use crate::identity::{Authenticator, DEVELOPMENT_ISSUER, KeyFetcher, TokenFailure, VerifiedToken};
use crate::load::load;
use crate::policy::Files;
use crate::request::Headers;

const MAX_WARNINGS_LOGGED: usize = 20;

pub(super) struct Live {
    pub snapshot: Snapshot,
    pub authenticator: Arc<Authenticator>,
}

impl Live {
    pub(super) fn open(settings: &Settings, fetcher: &Arc<KeyFetcher>) -> Result<Reloadable<Self>, LoadError> {
        let (path, fetcher) = (settings.policy.clone(), Arc::clone(fetcher));
        let exposed = settings.exposed_address().filter(|_| !settings.allow_dev_issuer).cloned();
        Reloadable::open("policy", move |files, previous: Option<&Self>| {
            let snapshot = load(&path, files)?;
            let issuers = &snapshot.identity().issuers;
            if let Some(address) = exposed.as_ref().filter(|_| issuers.iter().any(|it| it.issuer == DEVELOPMENT_ISSUER))
            {
                return Err(LoadError::Refused(format!(
                    "the policy trusts the development issuer {DEVELOPMENT_ISSUER}, whose key lets anyone be anyone, \
                     and {address} is not loopback; remove that issuer, or pass --allow-dev-issuer"
                )));
            }
            let earlier = previous.map(|previous| &previous.authenticator);
            Ok(Self { authenticator: Authenticator::new(issuers, &fetcher, earlier.as_slice()), snapshot })
        })
    }

    /// A candidate shares the keys and verified tokens of `policy` as far as their settings agree.
    pub(super) fn open_shadow(
        path: &Path,
        fetcher: &Arc<KeyFetcher>,
        policy: &Arc<Reloadable<Self>>,
    ) -> Result<Reloadable<Self>, LoadError> {
        let (path, fetcher, policy) = (path.to_owned(), Arc::clone(fetcher), Arc::clone(policy));
        Reloadable::open("shadow", move |files, previous: Option<&Self>| {
            let (snapshot, serving) = (load(&path, files)?, policy.get());
            let earlier: Vec<_> = [&*serving].into_iter().chain(previous).map(|live| &live.authenticator).collect();
            Ok(Self { authenticator: Authenticator::new(&snapshot.identity().issuers, &fetcher, &earlier), snapshot })
        })
    }

    /// Verifies the bearer in `Authorization`. The error is `None` if there is no token of a configured issuer.
    ///
    /// A resource's own audiences remain to be checked, with [`VerifiedToken::is_meant_for`].
    pub(super) async fn authenticate(&self, sent: &HeaderMap) -> Result<Arc<VerifiedToken>, Option<TokenFailure>> {
        let mut headers = Headers::default();
        for value in sent.get_all(AUTHORIZATION) {
            headers.push("authorization", String::from_utf8_lossy(value.as_bytes()));
        }
        let find = || self.authenticator.find(&headers, &[], now()).map(|presented| presented.outcome).ok_or(None);
        let rejection = match find()? {
            Ok(token) => return Ok(token),
            Err(rejection) => rejection,
        };
        rejection.fetch.ok_or(rejection.cause)?.finished().await;
        find()?.map_err(|rejection| Some(rejection.cause))
    }
}

impl Subject for Live {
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

    fn announce(&self, name: &str, previous: Option<&Self>) {
        let (version, warnings) = (self.snapshot.version(), self.snapshot.warnings());
        tracing::info!(version, warnings = warnings.len(), "{name} loaded");
        if previous.is_none_or(|previous| previous.snapshot.version() != version) {
            for warning in warnings.iter().take(MAX_WARNINGS_LOGGED) {
                tracing::warn!("{}", warning.render(self.snapshot.sources(), false).trim_end());
            }
        }
    }
}
