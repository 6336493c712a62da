//! A policy's own tests: requests with the verdicts that their author expects.

mod coverage;
mod file;

use std::borrow::Cow;

use serde::Serialize;

pub(crate) use coverage::{Coverage, CoverageReport};
pub(crate) use file::read;

use crate::engine::{Decision, Explanation, Reason, Snapshot};
use crate::policy::{Sources, Span};
use crate::request::{Access, Malformed};

pub(crate) struct Suite {
    cases: Vec<Case>,
    sources: Sources,
}

struct Case {
    name: String,
    span: Span,
    /// The request, which a case may expect to be malformed.
    request: Result<Access<'static>, Malformed>,
    expects_allow: bool,
    reason: Option<Reason>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CaseResult<'a> {
    pub name: &'a str,
    pub file: Cow<'a, str>,
    pub line: usize,
    pub passed: bool,
    /// `allow` or `deny`.
    pub expected: &'static str,
    pub expected_reason: Option<Reason>,
    pub allowed: bool,
    pub reason: Reason,
    /// Only for a case that failed.
    pub explanation: Option<Explanation>,
}

impl Suite {
    pub(crate) fn run(&self, snapshot: &Snapshot) -> Vec<CaseResult<'_>> {
        self.cases.iter().map(|case| self.run_case(case, snapshot)).collect()
    }

    /// The requests that reach the policy.
    pub(crate) fn accesses(&self) -> impl Iterator<Item = &Access<'static>> {
        self.cases.iter().filter_map(|case| case.request.as_ref().ok())
    }

    fn run_case<'a>(&'a self, case: &'a Case, snapshot: &Snapshot) -> CaseResult<'a> {
        let decision = case.request.as_ref().map_or(Decision::malformed(), |access| snapshot.decide(access));
        let passed =
            decision.allowed() == case.expects_allow && case.reason.is_none_or(|reason| reason == decision.reason);
        let (file, line) = self.sources.file_and_line(case.span);
        CaseResult {
            name: &case.name,
            file,
            line,
            passed,
            expected: if case.expects_allow { "allow" } else { "deny" },
            expected_reason: case.reason,
            allowed: decision.allowed(),
            reason: decision.reason,
            explanation: (!passed).then(|| snapshot.explain_read(&case.request)),
        }
    }
}
