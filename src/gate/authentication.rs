//! Finds the credential that a request is judged by, among all that it carries.

use std::borrow::Cow;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{LivePolicy, cookies};
use crate::engine::Resource;
use crate::identity::{Rejection, SealingKeys, Site, TokenFailure, VerifiedToken};
use crate::request::{Headers, Millis};

/// Where a request carries a credential, in the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Source {
    ProxyAuthorization,
    Authorization,
    /// One of `identity.headers`.
    Header,
    Session,
    /// One of `identity.cookie`.
    Cookie,
}

/// The credential that counts: the first of a listed issuer, or the rejection that explains why none does.
pub(super) struct Credential {
    pub source: Source,
    pub outcome: Result<Arc<VerifiedToken>, Rejection>,
}

impl LivePolicy {
    /// `site` is where a session would have to be from, with the keys that open it.
    pub(super) fn authenticate(
        &self,
        headers: &Headers<'_>,
        site: Option<(Site<'_>, &SealingKeys)>,
        resource: Option<&Resource>,
        now: Millis,
    ) -> Option<Credential> {
        let identity = Some(self.snapshot.identity()).filter(|identity| !identity.issuers.is_empty())?;
        let verify = |token: &str| self.authenticator.verify(token, now);
        let in_header = |name: &str, read: fn(&str) -> Option<Cow<'_, str>>| verify(&read(&headers.get(name)?)?);
        let in_session = || {
            let (sessions, (site, keys)) = (self.authenticator.sessions.as_ref()?, site?);
            sessions.open(&cookies::session(headers, site.kind)?, site, keys, now)
        };
        let mut search = Search { resource, failed: None };
        let found = (search.consider(Source::ProxyAuthorization, || in_header("proxy-authorization", proxy_token)))
            .or_else(|| search.consider(Source::Authorization, || in_header("authorization", bearer)))
            .or_else(|| {
                identity.headers.iter().find_map(|name| search.consider(Source::Header, || in_header(name, bare)))
            })
            .or_else(|| search.consider(Source::Session, in_session))
            .or_else(|| {
                let mut values = identity.cookies.iter().flat_map(|name| cookies::values(headers, name));
                values.find_map(|value| search.consider(Source::Cookie, || verify(value)))
            });
        found.or(search.failed)
    }
}

struct Search<'a> {
    resource: Option<&'a Resource>,
    /// A rejection that a later credential may make up for.
    failed: Option<Credential>,
}

impl Search<'_> {
    /// Gives the credential that ends the search, if this one does.
    fn consider(
        &mut self,
        source: Source,
        verify: impl FnOnce() -> Option<Result<Arc<VerifiedToken>, Rejection>>,
    ) -> Option<Credential> {
        let outcome = verify()?.and_then(|token| match self.resource {
            Some(resource) if !accepts(Some(resource), &token) => {
                Err(Rejection::audience(&token.audiences, resource.audiences.iter()))
            }
            _ => Ok(token),
        });
        let Err(Rejection { cause, .. }) = outcome else { return Some(Credential { source, outcome }) };
        let is_skipped = match source {
            _ if cause == TokenFailure::Issuer => true,
            // An app's own bearer may be from our issuer too.
            Source::Authorization => cause == TokenFailure::Audience,
            Source::Session => true,
            _ => false,
        };
        let credential = Credential { source, outcome };
        if !is_skipped {
            return Some(credential);
        }
        if self.failed.as_ref().is_none_or(Credential::is_foreign) {
            self.failed = Some(credential);
        }
        None
    }
}

impl Credential {
    /// Whether it is a JWT of an unlisted issuer, which counts as no credential.
    pub(super) fn is_foreign(&self) -> bool {
        self.outcome.as_ref().is_err_and(|rejection| rejection.cause == TokenFailure::Issuer)
    }
}

/// Whether the token has one of the resource's audiences. If not, its bearer is anonymous there.
pub(super) fn accepts(resource: Option<&Resource>, token: &VerifiedToken) -> bool {
    resource.is_none_or(|resource| token.is_meant_for(&resource.audiences))
}

fn after_scheme<'a>(value: &'a str, wanted: &str) -> Option<&'a str> {
    let (scheme, rest) = value.trim_ascii().split_at_checked(wanted.len())?;
    (scheme.eq_ignore_ascii_case(wanted) && rest.starts_with([' ', '\t'])).then(|| rest.trim_ascii_start())
}

fn bearer(value: &str) -> Option<Cow<'_, str>> {
    after_scheme(value, "bearer").map(Cow::from)
}

fn bare(value: &str) -> Option<Cow<'_, str>> {
    bearer(value).or(Some(value.trim_ascii().into()))
}

/// Most tunnel clients can send only a user name and a password.
fn proxy_token(value: &str) -> Option<Cow<'_, str>> {
    bearer(value).or_else(|| {
        let pair = String::from_utf8(BASE64_STANDARD.decode(after_scheme(value, "basic")?).ok()?).ok()?;
        Some(pair.rsplit_once(':')?.1.trim_ascii().to_owned().into())
    })
}
