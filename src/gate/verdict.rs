//! Who is calling, and the engine's decision on what they ask for.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use super::authentication::{Credential, Source};
use super::sign_in::APP_SESSION;
use super::{LivePolicy, Request};
use crate::engine::Decision;
use crate::identity::{Rejection, SealingKeys, Site, VerifiedToken, peer};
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
    /// Where the accepted or rejected token of a listed issuer was.
    pub(super) source: Option<Source>,
}

impl LivePolicy {
    /// The verdict borrows its caller from the token, which is kept in `token_slot`.
    pub(crate) fn authorize<'a>(
        &'a self,
        request: &'a Result<Request<'a>, Malformed>,
        keys: &SealingKeys,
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

        let mut access = request.to_access(origin, now);
        let resource = access.as_ref().ok().and_then(|access| self.snapshot.select(access));
        let web = access.as_ref().ok().and_then(|access| access.web.as_ref());
        let site = web.map(|web| (Site { kind: APP_SESSION, host: &web.host }, keys));

        let credential = self.authenticate(headers, site, resource, now);
        let source =
            credential.as_ref().filter(|credential| !credential.is_foreign()).map(|credential| credential.source);
        let (token, mut rejection) = match credential {
            Some(Credential { outcome: Ok(verified), .. }) => (Some(&**token_slot.insert(verified)), None),
            Some(Credential { outcome: Err(rejection), .. }) => (None, Some(rejection)),
            None => (None, None),
        };
        let Ok(read) = &mut access else {
            return Verdict { access, decision: Decision::malformed(), origin, token, rejection: None, source };
        };
        if let Some(token) = token {
            read.caller = Cow::Borrowed(&token.caller);
        } else if source.is_none() {
            // Only without a token: a workload that relays a user's bad token must not lend its own rights.
            if let Some(peer) = peer::caller(identity, request.peer) {
                (read.caller, rejection) = (Cow::Owned(peer), None);
            }
        }
        let decision = self.snapshot.decide_on(resource, read);
        Verdict { access, decision, origin, token, rejection, source }
    }
}

impl Verdict<'_> {
    fn malformed(problem: Malformed) -> Self {
        Self {
            access: Err(problem),
            decision: Decision::malformed(),
            origin: None,
            token: None,
            rejection: None,
            source: None,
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
