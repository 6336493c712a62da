//! From a check to an access with its caller, and the engine's decision on it.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use super::{Check, context};
use crate::engine::{Decision, Snapshot};
use crate::identity::{Authenticator, PresentedToken, Rejection, TokenFailure, VerifiedToken, peer};
use crate::request::{Access, Address, Caller, Destination, Headers, Malformed, Millis, Web, host};

static ANONYMOUS: LazyLock<Caller> = LazyLock::new(Caller::default);

pub(crate) struct Judgement<'a> {
    pub access: Result<Access<'a>, Malformed>,
    pub decision: Decision<'a>,
    pub origin: Option<IpAddr>,
    /// The accepted token.
    pub token: Option<&'a VerifiedToken>,
    /// Why a token was not accepted.
    pub rejection: Option<Rejection>,
    pub(super) is_token_in_proxy_authorization: bool,
}

/// The judgement borrows its caller from the token, which `held` keeps alive.
pub(crate) fn judge<'a>(
    check: &'a Result<Check<'a>, Malformed>,
    snapshot: &'a Snapshot,
    authenticator: &Authenticator,
    now: Millis,
    held: &'a mut Option<Arc<VerifiedToken>>,
) -> Judgement<'a> {
    let unread = |problem| Judgement {
        access: Err(problem),
        decision: Decision::malformed(),
        origin: None,
        token: None,
        rejection: None,
        is_token_in_proxy_authorization: false,
    };
    let check = match check {
        Ok(check) => check,
        Err(problem) => return unread(*problem),
    };
    let identity = snapshot.identity();
    let headers = check.headers();
    let origin = peer::origin(identity, check.source.principal, check.source.ip(), &headers);
    let presented = authenticator.find(&headers, &identity.cookies, now);
    let is_token_in_proxy_authorization = presented.as_ref().is_some_and(|token| token.is_in_proxy_authorization);
    let (mut token, mut rejection) = match presented {
        Some(PresentedToken { outcome: Ok(verified), .. }) => (Some(&**held.insert(verified)), None),
        Some(PresentedToken { outcome: Err(rejection), .. }) => (None, Some(rejection)),
        None => (None, None),
    };
    let mut access = match read_access(check, headers, origin, now) {
        Ok(access) => access,
        Err(problem) => return Judgement { origin, token, ..unread(problem) },
    };

    let resource = snapshot.select(&access);
    if token.zip(resource).is_some_and(|(token, resource)| !token.is_meant_for(&resource.audiences)) {
        (token, rejection) = (None, Some(Rejection { cause: TokenFailure::Audience, fetch: None }));
    }
    if let Some(token) = token {
        access.caller = Cow::Borrowed(&token.caller);
    } else if rejection.is_none() {
        // Only without a token: a workload that relays a user's bad token must not lend its own rights.
        if let Some(peer) = peer::caller(identity, check.source.principal) {
            access.caller = Cow::Owned(peer);
        }
    }
    let decision = snapshot.decide_on(resource, &access);
    Judgement { access: Ok(access), decision, origin, token, rejection, is_token_in_proxy_authorization }
}

impl Judgement<'_> {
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
}

fn read_access<'a>(
    check: &'a Check<'a>,
    headers: Headers<'a>,
    origin: Option<IpAddr>,
    time: Millis,
) -> Result<Access<'a>, Malformed> {
    let port = check.destination.port.and_then(|port| u16::try_from(port).ok());
    let socket = check.destination.ip().zip(port).map(|(ip, port)| Destination { address: Address::Ip(ip), port });
    let (web, destination) = match &check.http {
        None => (None, Some(socket.ok_or(Malformed("the check has neither a request nor a destination address"))?)),
        // Here the socket is Envoy's own listener.
        Some(http) if http.is_tunnel() => (None, Some(host::destination(http.host)?)),
        Some(http) => (Some(Web::read(http.method, http.host, http.path, headers)?), socket),
    };
    let (route, context) = context::read(check)?;
    Ok(Access {
        caller: Cow::Borrowed(&ANONYMOUS),
        is_connect: check.http.is_some() && web.is_none(),
        web,
        destination,
        origin,
        time,
        workload: Some(check.destination.principal.trim()).filter(|id| !id.is_empty()).map(Cow::Borrowed),
        route,
        context,
    })
}
