//! What is kept of one check: a line of the decision log, and an entry of the console's list.

use serde::Serialize;

use crate::engine::{Reason, Rule};
use crate::gate::{Outcome, Refusal, ShadowVerdict};
use crate::identity::AudienceMismatch;
use crate::request::{RequestFields, format_time};

const MAX_MALFORMED_FIELD_CHARS: usize = 1024;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Record<'a> {
    pub time: String,
    pub request_id: &'a str,
    pub version: &'a str,
    pub allowed: bool,
    pub status: u16,
    pub reason: Reason,
    pub resource: Option<&'a str>,
    pub rule: Option<Rule<'a>>,
    /// Why the request's token was not accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_failure: Option<&'static str>,
    /// With the failure `audience`: which were sent, and which were wanted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audiences: Option<&'a AudienceMismatch>,
    /// Why the request is malformed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<&'static str>,
    /// Replays to the same verdict.
    pub request: RequestFields,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shadow: Option<&'a ShadowVerdict>,
    /// An open connection was closed, because its access is now refused.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub ended: bool,
}

impl<'a> Record<'a> {
    #[inline]
    pub(super) fn new(outcome: &'a Outcome<'_>, status: u16) -> Self {
        let Outcome { verdict, snapshot, .. } = outcome;
        let request = match &verdict.access {
            Ok(access) => snapshot.loggable(access),
            Err(_) => malformed_request(outcome),
        };
        Self {
            time: request.time.clone().unwrap_or_default(),
            request_id: outcome.request_id(),
            version: snapshot.version(),
            allowed: verdict.is_allowed(),
            status,
            reason: verdict.decision.reason,
            resource: verdict.resource_name(),
            rule: verdict.decision.rule,
            token_failure: verdict.rejection.as_ref().map(|rejection| rejection.cause.as_str()),
            audiences: verdict.rejection.as_ref().and_then(|rejection| rejection.audiences.as_deref()),
            problem: verdict.access.as_ref().err().map(|problem| problem.0),
            request,
            shadow: outcome.shadow.as_ref(),
            ended: false,
        }
    }

    pub(super) fn of_ended_connection(request_id: &'a str, Refusal { policy, access }: &'a Refusal) -> Self {
        let (snapshot, decision) = (&policy.snapshot, policy.snapshot.decide(access));
        Self {
            time: format_time(access.time),
            request_id,
            version: snapshot.version(),
            allowed: false,
            status: decision.status,
            reason: decision.reason,
            resource: decision.resource.map(|resource| &*resource.name).filter(|name| !name.is_empty()),
            rule: decision.rule,
            token_failure: None,
            audiences: None,
            problem: None,
            request: snapshot.loggable(access),
            shadow: None,
            ended: true,
        }
    }
}

fn malformed_request(outcome: &Outcome<'_>) -> RequestFields {
    let shorten = |text: &str| text.chars().take(MAX_MALFORMED_FIELD_CHARS).collect();
    let (host, path) = outcome.http().map(|http| http.loggable_target()).unzip();
    RequestFields {
        principal: outcome.verdict.principal().map(str::to_owned),
        host: host.map(shorten),
        path: path.map(shorten),
        source_ip: outcome.verdict.origin.map(|ip| ip.to_string()),
        time: Some(format_time(outcome.time)),
        malformed: Some(true),
        ..RequestFields::default()
    }
}
