//! From a proxy-neutral request to its outcome. The only place that joins token, audience, peer and decision.

mod authentication;
mod call;
mod connection;
mod console;
mod cookies;
mod denial;
mod policy;
mod request;
mod resource_kind;
mod response;
mod session;
mod shadow;
mod sign_in;
mod verdict;
mod watch;

use std::cell::OnceCell;
use std::sync::Arc;

pub(crate) use connection::Connection;
pub(crate) use console::{ConsoleUrl, PORTAL_PATH};
pub(crate) use denial::DenialPage;
pub(crate) use policy::LivePolicy;
pub(crate) use request::{Http, Request};
pub(crate) use response::{Allow, Deny, Response};
pub(crate) use session::{Credentials, Session, SessionError};
pub(crate) use shadow::{Change, ShadowVerdict};
pub(crate) use sign_in::{Secrets, SignIn};
pub(crate) use verdict::Verdict;
pub(crate) use watch::{Refusal, Watcher};

use crate::engine::Snapshot;
use crate::identity::{Asserter, KeyWait};
use crate::request::{Malformed, Millis};
use crate::store::{Reloadable, Subject};
use crate::system::{now, random_id};

/// The policy, and all else that a response is made from.
pub(crate) struct Gate {
    pub policy: Arc<Reloadable<LivePolicy>>,
    pub shadow: Option<Arc<Reloadable<LivePolicy>>>,
    pub sign_in: SignIn,
    pub watcher: Arc<Watcher>,
    pub asserter: Option<Arc<Reloadable<Asserter>>>,
    pub denial_page: Option<Arc<Reloadable<DenialPage>>>,
    pub console_url: Option<ConsoleUrl>,
}

/// What became of one request, for the response and for the logs.
pub(crate) struct Outcome<'a> {
    /// Absent if the proxy's message could not be read.
    pub request: Option<&'a Request<'a>>,
    pub snapshot: &'a Snapshot,
    pub verdict: Verdict<'a>,
    pub shadow: Option<ShadowVerdict>,
    pub time: Millis,
    generated_id: OnceCell<String>,
}

impl Subject for Asserter {}
impl Subject for DenialPage {}

impl Gate {
    /// Authorizes a request and hands the result to `finish`. It waits only if the token's key is being fetched,
    /// or for the provider in a sign-in's callback. A request for one of our own paths has no outcome.
    pub(crate) async fn authorize<R>(
        &self,
        request: &Result<Request<'_>, Malformed>,
        finish: impl Fn(Option<&Outcome<'_>>, Response) -> R,
    ) -> R {
        // An app on that host, as through a wildcard, could pose as the console and set its cookie.
        let refused;
        let request = if self.is_for_console(request) {
            refused = Err(Malformed("the host is the console's, which must be routed to it without ext_authz"));
            &refused
        } else {
            request
        };
        if let Ok(Request { http: Some(http), .. }) = request
            && sign_in::is_own_path(http)
            && let Some(visit) = self.sign_in.visit(&self.policy.get(), http, sign_in::APP_SESSION)
        {
            let page = Box::pin(visit.route()).await;
            return finish(None, Response::Deny(page));
        }
        let mut may_wait = true;
        loop {
            match self.try_authorize(request, may_wait, &finish) {
                Ok(finished) => return finished,
                Err(fetch) => fetch.finished().await,
            }
            may_wait = false;
        }
    }

    fn try_authorize<R>(
        &self,
        request: &Result<Request<'_>, Malformed>,
        may_wait: bool,
        finish: impl Fn(Option<&Outcome<'_>>, Response) -> R,
    ) -> Result<R, KeyWait> {
        let policy = self.policy.peek();
        let keys = &self.sign_in.secrets.peek().keys;
        let time = now();
        let mut token = None;
        let mut verdict = policy.authorize(request, keys, time, &mut token);
        if may_wait && let Some(fetch) = verdict.rejection.as_mut().and_then(|rejection| rejection.fetch.take()) {
            return Err(fetch);
        }
        let shadow =
            self.shadow.as_ref().and_then(|shadow| ShadowVerdict::of(&shadow.peek(), request, keys, time, &verdict));
        let outcome = Outcome {
            request: request.as_ref().ok(),
            snapshot: &policy.snapshot,
            verdict,
            shadow,
            time,
            generated_id: OnceCell::new(),
        };
        Ok(finish(Some(&outcome), self.response(&policy, &outcome)))
    }
}

impl Outcome<'_> {
    /// The proxy's id for the request, or else a random one.
    pub(crate) fn request_id(&self) -> &str {
        self.http().and_then(Http::request_id).unwrap_or_else(|| self.generated_id.get_or_init(random_id))
    }

    pub(crate) fn http(&self) -> Option<&Http<'_>> {
        self.request?.http.as_ref()
    }
}
