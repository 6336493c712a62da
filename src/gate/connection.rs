//! What was allowed when a tunnel or WebSocket opened, in a form that any replica can decide again.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::authentication::{Source, accepts};
use super::{LivePolicy, Outcome};
use crate::identity::peer;
use crate::request::{Access, JsonMap, Millis, RequestFields};

/// The facts of an allowed connection. It holds no credential, and only the header values that the policy read.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Connection {
    pub request_id: String,
    /// Of the policy that allowed it.
    pub version: String,
    pub opened: Millis,
    /// [`RequestFields`], without the caller.
    request: Value,
    /// The other headers that were sent.
    withheld_headers: Vec<String>,
    caller: Identity,
}

/// What the caller was known by.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
enum Identity {
    Anonymous,
    Peer(String),
    Token(JsonMap),
    Session { client_id: String, claims: JsonMap },
}

impl Outcome<'_> {
    /// Present for an allowed `CONNECT` or upgrade, which outlives its check.
    pub(crate) fn connection(&self) -> Option<Connection> {
        let (http, verdict) = (self.http()?, &self.verdict);
        let lasts = http.method == "CONNECT" || http.header("upgrade").is_some();
        let access = verdict.access.as_ref().ok().filter(|_| lasts && verdict.is_allowed())?;
        let caller = match (verdict.token, access.caller.claims().cloned()) {
            (Some(token), Some(claims)) if verdict.source == Some(Source::Session) => {
                Identity::Session { client_id: token.audiences.first()?.clone(), claims }
            }
            (_, Some(claims)) => Identity::Token(claims),
            _ if access.caller.is_anonymous() => Identity::Anonymous,
            _ => Identity::Peer(self.request?.peer.to_owned()),
        };
        let holds_token = |name: &str| self.snapshot.identity().headers.iter().any(|header| header == name);
        let is_carried = |name: &str| self.snapshot.reads.headers.includes(name) && !holds_token(name);
        let request = RequestFields::of(&Access { caller: Cow::default(), ..access.clone() }, is_carried);
        let sent = access.web.iter().flat_map(|web| web.headers.iter()).map(|(name, _)| name);
        let withheld = sent.filter(|name| !request.headers.as_ref().is_some_and(|carried| carried.contains_key(*name)));
        Some(Connection {
            request_id: self.request_id().to_owned(),
            version: self.snapshot.version().to_owned(),
            opened: self.time,
            withheld_headers: withheld.map(str::to_owned).collect(),
            request: json!(request),
            caller,
        })
    }
}

impl Connection {
    /// The access under `policy`. A caller whom its identity settings no longer accept is anonymous.
    pub(crate) fn access(&self, policy: &LivePolicy) -> Option<Access<'static>> {
        let mut access = RequestFields::from_json(&self.request).ok()?.to_access(self.opened).ok()?.ok()?;
        if let Some(web) = &mut access.web {
            self.withheld_headers.iter().for_each(|name| web.headers.push_withheld(name.clone()));
        }
        let (snapshot, authenticator) = (&policy.snapshot, &policy.authenticator);
        let token = match &self.caller {
            Identity::Token(claims) => authenticator.readmit(claims),
            Identity::Session { client_id, claims } => {
                authenticator.sessions.as_ref().and_then(|sessions| sessions.readmit(claims, client_id))
            }
            Identity::Anonymous | Identity::Peer(_) => None,
        };
        let caller = match &self.caller {
            Identity::Peer(id) => peer::caller(snapshot.identity(), id),
            _ => token.filter(|token| accepts(snapshot.select(&access), token)).map(|token| token.caller),
        };
        access.caller = Cow::Owned(caller.unwrap_or_default());
        Some(access)
    }
}
