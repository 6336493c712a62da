//! What a candidate policy would have said. It changes no response.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Serialize;
use serde_json::Value;

use super::{LivePolicy, Request, Verdict};
use crate::engine::Reason;
use crate::identity::SealingKeys;
use crate::request::{Malformed, Millis};

#[derive(Clone, Debug, Serialize)]
pub(crate) struct ShadowVerdict {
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
pub(crate) enum Change {
    Gains,
    Loses,
}

impl ShadowVerdict {
    /// `None` if the candidate panics, which must not change the response either.
    pub(super) fn of(
        candidate: &LivePolicy,
        request: &Result<Request<'_>, Malformed>,
        keys: &SealingKeys,
        time: Millis,
        served: &Verdict<'_>,
    ) -> Option<Self> {
        let compare = || {
            let mut token = None;
            let verdict = candidate.authorize(request, keys, time, &mut token);
            let allowed = verdict.is_allowed();
            let change =
                (allowed != served.is_allowed()).then_some(if allowed { Change::Gains } else { Change::Loses });
            let version = candidate.snapshot.version().to_owned();
            Self {
                version,
                allowed,
                reason: verdict.decision.reason,
                rule: change.and_then(|_| verdict.rule()),
                change,
            }
        };
        catch_unwind(AssertUnwindSafe(compare)).ok()
    }
}
