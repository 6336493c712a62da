//! A caller of the API or the console, and what the policy lets them do there.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use serde_json::json;

use super::authentication::accepts;
use super::call::Call;
use super::sign_in::CONSOLE_SESSION;
use super::{LivePolicy, Secrets};
use crate::engine::members::MemberList;
use crate::engine::{Decision, Reason, Resource, Snapshot};
use crate::identity::{Rejection, Site, TokenFailure, VerifiedToken, peer};
use crate::request::permission::IAP_SERVICE;
use crate::request::{Access, Caller, Headers, JsonMap, Millis};
use crate::system::now;

const MODIFIED_ROLES: &str = "iam.googleapis.com/modifiedGrantsByRole";

/// What a call says about its caller, not yet verified.
pub(crate) struct Credentials {
    /// `Authorization` and `X-Forwarded-For`.
    headers: http::HeaderMap,
    /// If there is one, no token counts.
    cookie: Option<ConsoleCookie>,
    pub peer: Option<IpAddr>,
    /// The peer may be a proxy, so its own address is never taken for the caller's.
    may_be_proxied: bool,
}

/// A sealed session of the console, with what opens it.
pub(super) struct ConsoleCookie {
    pub sealed: String,
    pub host: String,
    pub secrets: Arc<Secrets>,
}

/// A verified caller who is not suspended, on one snapshot at one time.
#[derive(Clone)]
pub(crate) struct Session {
    policy: Arc<LivePolicy>,
    credentials: Arc<Credentials>,
    token: Arc<VerifiedToken>,
    pub origin: Option<IpAddr>,
    pub time: Millis,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SessionError {
    #[error("send `authorization: Bearer TOKEN`, with a token of a configured issuer")]
    NoToken,
    #[error("the token is not accepted: {}", .0.as_str())]
    BadToken(TokenFailure),
    #[error("you are not signed in, or your session has ended")]
    NotSignedIn,
    #[error("a session counts only on the console's own pages, at {0}")]
    ForeignOrigin(String),
    /// Some calls need no permission, so the suspension's deny rule alone would not stop them.
    #[error("{0} is suspended")]
    Suspended(String),
}

impl SessionError {
    /// Whether other credentials might do, as opposed to the call being forbidden.
    pub(crate) fn is_unauthenticated(&self) -> bool {
        matches!(self, Self::NoToken | Self::BadToken(_) | Self::NotSignedIn)
    }
}

impl ConsoleCookie {
    pub(super) fn open(&self, policy: &LivePolicy, now: Millis) -> Option<Result<Arc<VerifiedToken>, Rejection>> {
        let site = Site { kind: CONSOLE_SESSION, host: &self.host };
        policy.authenticator.sessions.as_ref()?.open(&self.sealed, site, &self.secrets.keys, now)
    }
}

impl Credentials {
    pub(crate) fn of(head: &http::request::Parts) -> Self {
        let sent =
            head.headers.iter().filter(|(name, _)| ["authorization", "x-forwarded-for"].contains(&name.as_str()));
        Self {
            headers: sent.map(|(name, value)| (name.clone(), value.clone())).collect(),
            cookie: None,
            peer: head.extensions.get::<std::net::SocketAddr>().map(|peer| peer.ip().to_canonical()),
            may_be_proxied: false,
        }
    }

    pub(super) fn proxied_if(self, may_be_proxied: bool) -> Self {
        Self { may_be_proxied, ..self }
    }

    pub(super) fn with_cookie(self, cookie: ConsoleCookie) -> Self {
        Self { cookie: Some(cookie), ..self }
    }

    fn token(&self, policy: &LivePolicy) -> Option<Result<Arc<VerifiedToken>, Rejection>> {
        if let Some(cookie) = &self.cookie {
            return cookie.open(policy, now());
        }
        let credential = policy.authenticate(&Headers::from(&self.headers), None, None, now());
        Some(credential.filter(|credential| !credential.is_foreign())?.outcome)
    }
}

impl Session {
    /// Verifies the caller, waiting if their token's key is being fetched.
    pub(crate) async fn open(credentials: Credentials, policy: Arc<LivePolicy>) -> Result<Self, SessionError> {
        if let Some(Err(Rejection { fetch: Some(fetch), .. })) = credentials.token(&policy) {
            fetch.finished().await;
        }
        Self::verify(Arc::new(credentials), policy)
    }

    /// The same caller, verified again under another policy.
    pub(crate) fn renew(&self, policy: Arc<LivePolicy>) -> Result<Self, SessionError> {
        Self::verify(Arc::clone(&self.credentials), policy)
    }

    fn verify(credentials: Arc<Credentials>, policy: Arc<LivePolicy>) -> Result<Self, SessionError> {
        let token = match credentials.token(&policy) {
            Some(Ok(token)) => token,
            _ if credentials.cookie.is_some() => return Err(SessionError::NotSignedIn),
            Some(Err(rejection)) => return Err(SessionError::BadToken(rejection.cause)),
            None => return Err(SessionError::NoToken),
        };
        let snapshot = &policy.snapshot;
        if snapshot.is_suspended(&snapshot.members.of(&token.caller)) {
            return Err(SessionError::Suspended(token.caller.principal().to_string()));
        }
        let origin = peer::origin(snapshot.identity(), "", credentials.peer, &Headers::from(&credentials.headers));
        let origin = origin.filter(|origin| !credentials.may_be_proxied || Some(*origin) != credentials.peer);
        Ok(Self { policy, credentials, token, origin, time: now() })
    }

    pub(crate) fn snapshot(&self) -> &Snapshot {
        &self.policy.snapshot
    }

    pub(crate) fn caller(&self) -> &Caller {
        &self.token.caller
    }

    pub(crate) fn name(&self) -> &str {
        self.caller().name().unwrap_or_default()
    }

    /// Whether the caller signed in to the console, and sent no token.
    pub(crate) fn is_from_console(&self) -> bool {
        self.credentials.cookie.is_some()
    }

    /// Whether the caller's token has one of these audiences, or none is listed.
    pub(crate) fn is_meant_for(&self, audiences: &[String]) -> bool {
        self.token.is_meant_for(audiences)
    }

    /// Decides an access as the proxy would have it decided for this caller.
    pub(crate) fn decide_as_caller<'a>(&'a self, access: Access<'a>) -> Decision<'a> {
        let resource = self.snapshot().select(&access);
        let caller = if accepts(resource, &self.token) { Cow::Borrowed(self.caller()) } else { Cow::default() };
        self.snapshot().decide_on(resource, &Access { caller, origin: self.origin, ..access })
    }

    pub(crate) fn may_get_policy(&self, name: &str) -> bool {
        self.has_permission(name, &self.policy_permission(name, "getIamPolicy"))
    }

    /// For the console, which shows them all. No token is meant for every app, so only the roots' audiences count.
    pub(crate) fn may_get_every_policy(&self) -> bool {
        let resources = &self.snapshot().resources;
        let may_get = |resource: &Resource| {
            let permission = self.policy_permission(&resource.name, "getIamPolicy");
            let decision = self.call().decide(&resource.name, &permission, None);
            decision.allowed() && (resource.parent.is_some() || accepts(decision.resource, &self.token))
        };
        !resources.is_empty() && resources.iter().all(may_get)
    }

    pub(crate) fn may_set_policy(&self, name: &str, modified_roles: &BTreeSet<&str>) -> bool {
        let api = JsonMap::from_iter([(MODIFIED_ROLES.to_owned(), json!(modified_roles))]);
        self.decide(name, &self.policy_permission(name, "setIamPolicy"), Some(api)) == Some(Reason::Granted)
    }

    /// `permission` is canonical. A name that is not declared is decided below its longest declared prefix.
    pub(crate) fn has_permission(&self, name: &str, permission: &str) -> bool {
        self.decide(name, permission, None) == Some(Reason::Granted)
    }

    /// For what a list of members allows, as an entitlement's do. Boundaries and deny rules still apply.
    /// The token's audience is left to [`Self::is_meant_for`].
    pub(crate) fn is_listed(&self, members: &MemberList, resource: &Resource, permission: &str) -> bool {
        self.snapshot().members.of(self.caller()).certainly_in(members).is_some()
            && self.call().is_unrestricted(resource, permission)
    }

    /// Words for a refusal that are the same whether or not `what` exists.
    pub(crate) fn refusal(&self, action: &str, what: &str) -> String {
        format!("{} may not {action} {what:?}, or it does not exist", self.name())
    }

    /// `None` if the token is meant for another resource.
    fn decide(&self, name: &str, permission: &str, api: Option<JsonMap>) -> Option<Reason> {
        let decision = self.call().decide(name, permission, api);
        accepts(decision.resource, &self.token).then_some(decision.reason)
    }

    /// Its decisions ignore the token's audience.
    fn call(&self) -> Call<'_> {
        Call { snapshot: self.snapshot(), caller: self.caller(), origin: self.origin, time: self.time }
    }

    fn policy_permission(&self, name: &str, verb: &str) -> String {
        format!("{IAP_SERVICE}/{}.{verb}", self.call().kind(name).map_or("web", |kind| kind.collection))
    }
}
