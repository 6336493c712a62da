//! What is kept of one check: a line of the decision log, and an entry of the console's list.

use serde::Serialize;
use serde_json::Value;

use crate::engine::{Reason, Snapshot};
use crate::envoy::{Judgement, Reply};
use crate::request::{Millis, RequestFields, format_time};

const MAX_MALFORMED_FIELD_CHARS: usize = 1024;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Record {
    pub time: String,
    pub request_id: String,
    pub version: String,
    pub allowed: bool,
    pub status: u16,
    pub reason: Reason,
    pub resource: Option<String>,
    pub rule: Option<Value>,
    /// Why the request's token was not accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_failure: Option<&'static str>,
    /// Why the request is malformed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<&'static str>,
    /// Replays to the same verdict.
    pub request: RequestFields,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shadow: Option<ShadowVerdict>,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct ShadowVerdict {
    pub version: String,
    pub allowed: bool,
    pub reason: Reason,
    /// Only where the candidate disagrees.
    pub rule: Option<Value>,
    pub change: Option<Change>,
}

/// What the caller would notice if the candidate served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Change {
    Gains,
    Loses,
}

impl Record {
    pub(super) fn new(reply: &Reply<'_>, status: u16, time: Millis, shadow: Option<ShadowVerdict>) -> Self {
        let judgement = reply.judgement;
        Self {
            time: format_time(time),
            request_id: reply.request_id.to_owned(),
            version: reply.snapshot.version().to_owned(),
            allowed: judgement.is_allowed(),
            status,
            reason: judgement.decision.reason,
            resource: judgement.resource_name().map(str::to_owned),
            rule: rule(judgement),
            token_failure: judgement.rejection.as_ref().map(|rejection| rejection.cause.as_str()),
            problem: judgement.access.as_ref().err().map(|problem| problem.0),
            request: match &judgement.access {
                Ok(access) => reply.snapshot.loggable(access),
                Err(_) => unread_request(reply, time),
            },
            shadow,
        }
    }
}

impl ShadowVerdict {
    pub(super) fn new(candidate: &Snapshot, judgement: &Judgement<'_>, served: &Judgement<'_>) -> Self {
        let allowed = judgement.is_allowed();
        let change = (allowed != served.is_allowed()).then_some(if allowed { Change::Gains } else { Change::Loses });
        let rule = change.and_then(|_| rule(judgement));
        Self { version: candidate.version().to_owned(), allowed, reason: judgement.decision.reason, rule, change }
    }
}

fn rule(judgement: &Judgement<'_>) -> Option<Value> {
    serde_json::to_value(judgement.decision.rule.as_ref()?).ok()
}

fn unread_request(reply: &Reply<'_>, time: Millis) -> RequestFields {
    let shorten = |text: &str| text.chars().take(MAX_MALFORMED_FIELD_CHARS).collect();
    let (host, path) = reply.check.and_then(|check| check.raw_target()).unzip();
    RequestFields {
        principal: reply.judgement.principal().map(str::to_owned),
        host: host.map(shorten),
        path: path.map(shorten),
        source_ip: reply.judgement.origin.map(|ip| ip.to_string()),
        time: Some(format_time(time)),
        malformed: Some(true),
        ..RequestFields::default()
    }
}
