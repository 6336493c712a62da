//! Who is calling, and the engine's decision on what they ask for.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use super::{LivePolicy, Request};
use crate::engine::{Decision, Resource};
use crate::identity::{PresentedToken, Rejection, TokenFailure, VerifiedToken, peer};
use crate::request::{Access, Headers, Malformed, Millis};

/// A decision, with the access and the credentials that it was made on.
pub(crate) struct Verdict<'a> {
    pub access: Result<Access<'a>, Malformed>,
    pub decision: Decision<'a>,
    pub origin: Option<IpAddr>,
    /// The accepted token.
    pub token: Option<&'a VerifiedToken>,
    /// Why a token was not accepted.
    pub rejection: Option<Rejection>,
    pub(super) is_token_in_proxy_authorization: bool,
}

impl LivePolicy {
    /// The verdict borrows its caller from the token, which is kept in `token_slot`.
    pub(crate) fn authorize<'a>(
        &'a self,
        request: &'a Result<Request<'a>, Malformed>,
        now: Millis,
        token_slot: &'a mut Option<Arc<VerifiedToken>>,
    ) -> Verdict<'a> {
        let request = match request {
            Ok(request) => request,
            Err(problem) => return Verdict::malformed(*problem),
        };
        let identity = self.snapshot.identity();
        let no_headers = Headers::default();
        let headers = request.http.as_ref().map_or(&no_headers, |http| &http.headers);
        let origin = peer::origin(identity, request.peer, request.source, headers);

        let presented = self.authenticator.find(headers, &identity.cookies, now);
        let is_token_in_proxy_authorization = presented.as_ref().is_some_and(|token| token.is_in_proxy_authorization);
        let (mut token, mut rejection) = match presented {
            Some(PresentedToken { outcome: Ok(verified), .. }) => (Some(&**token_slot.insert(verified)), None),
            Some(PresentedToken { outcome: Err(rejection), .. }) => (None, Some(rejection)),
            None => (None, None),
        };
        let mut access = match request.to_access(origin, now) {
            Ok(access) => access,
            Err(problem) => return Verdict { origin, token, ..Verdict::malformed(problem) },
        };

        let resource = self.snapshot.select(&access);
        if token.is_some_and(|token| !accepts(resource, token)) {
            (token, rejection) = (None, Some(Rejection { cause: TokenFailure::Audience, fetch: None }));
        }
        if let Some(token) = token {
            access.caller = Cow::Borrowed(&token.caller);
        } else if rejection.is_none() {
            // Only without a token: a workload that relays a user's bad token must not lend its own rights.
            if let Some(peer) = peer::caller(identity, request.peer) {
                access.caller = Cow::Owned(peer);
            }
        }
        let decision = self.snapshot.decide_on(resource, &access);
        Verdict { access: Ok(access), decision, origin, token, rejection, is_token_in_proxy_authorization }
    }
}

/// Whether the token has one of the resource's audiences. If not, its bearer is anonymous there.
pub(super) fn accepts(resource: Option<&Resource>, token: &VerifiedToken) -> bool {
    resource.is_none_or(|resource| token.is_meant_for(&resource.audiences))
}

impl Verdict<'_> {
    fn malformed(problem: Malformed) -> Self {
        Self {
            access: Err(problem),
            decision: Decision::malformed(),
            origin: None,
            token: None,
            rejection: None,
            is_token_in_proxy_authorization: false,
        }
    }

    pub(crate) fn is_allowed(&self) -> bool {
        self.decision.allowed()
    }

    pub(crate) fn principal(&self) -> Option<&str> {
        match &self.access {
            Ok(access) => access.caller.name(),
            Err(_) => self.token?.caller.name(),
        }
    }

    /// A bare policy's one resource has no name.
    pub(crate) fn resource_name(&self) -> Option<&str> {
        Some(&*self.decision.resource?.name).filter(|name| !name.is_empty())
    }

    /// The rule that decided, as the decision log has it.
    pub(crate) fn rule(&self) -> Option<serde_json::Value> {
        serde_json::to_value(self.decision.rule.as_ref()?).ok()
    }
}
