//! A policy's own tests: requests with the verdicts that their author expects, and what must never happen.

mod coverage;
mod file;
mod never;

use std::borrow::Cow;

use serde::Serialize;

pub(crate) use coverage::{Coverage, CoverageReport};
pub(crate) use file::read;
pub(crate) use never::Violation;

use super::encoding::on_solver_stack;
use crate::engine::{Decision, Explanation, Reason, Snapshot};
use crate::policy::{Sources, Span};
use crate::request::{Access, Malformed, Millis};
use never::{Invariant, Prover};

pub(crate) struct Suite {
    cases: Vec<Case>,
    sources: Sources,
    now: Millis,
}

struct Case {
    name: String,
    span: Span,
    expectation: Expectation,
}

enum Expectation {
    Verdict {
        /// The request, which a case may expect to be malformed.
        request: Box<Result<Access<'static>, Malformed>>,
        allow: bool,
        reason: Option<Reason>,
    },
    Never(Box<Invariant>),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CaseResult<'a> {
    pub name: &'a str,
    pub file: Cow<'a, str>,
    pub line: usize,
    pub passed: bool,
    /// `allow`, `deny` or `never`.
    pub expected: &'static str,
    pub expected_reason: Option<Reason>,
    pub allowed: bool,
    /// Absent for a `never` case without a counterexample.
    pub reason: Option<Reason>,
    /// Only for a case that failed.
    pub explanation: Option<Explanation>,
    #[serde(flatten)]
    pub violation: Option<Violation>,
}

impl Suite {
    pub(crate) fn run(&self, snapshot: &Snapshot) -> std::io::Result<Vec<CaseResult<'_>>> {
        on_solver_stack(&[snapshot], || {
            let mut prover = None;
            self.cases.iter().map(|case| self.run_case(case, snapshot, &mut prover)).collect()
        })
    }

    /// The requests that reach the policy.
    pub(crate) fn accesses(&self) -> impl Iterator<Item = &Access<'static>> {
        self.cases.iter().filter_map(|case| match &case.expectation {
            Expectation::Verdict { request, .. } => Result::as_ref(request).ok(),
            Expectation::Never(_) => None,
        })
    }

    fn run_case<'a, 's>(
        &'a self,
        case: &'a Case,
        snapshot: &'s Snapshot,
        prover: &mut Option<Prover<'s>>,
    ) -> CaseResult<'a> {
        let (file, line) = self.sources.file_and_line(case.span);
        let mut result = CaseResult {
            name: &case.name,
            file,
            line,
            passed: false,
            expected: "never",
            expected_reason: None,
            allowed: false,
            reason: None,
            explanation: None,
            violation: None,
        };
        let counterexample;
        let request = match &case.expectation {
            Expectation::Verdict { request, allow, reason } => {
                (result.expected, result.expected_reason) = (if *allow { "allow" } else { "deny" }, *reason);
                request
            }
            Expectation::Never(invariant) => {
                result.violation = prover.get_or_insert_with(|| Prover::new(snapshot, self.now)).prove(invariant).err();
                counterexample = match &result.violation {
                    Some(Violation::Counterexample { request, .. }) if let Ok(read) = request.to_access(self.now) => {
                        read
                    }
                    other => return CaseResult { passed: other.is_none(), ..result },
                };
                &counterexample
            }
        };
        let decision = request.as_ref().map_or(Decision::malformed(), |access| snapshot.decide(access));
        let passed = matches!(case.expectation, Expectation::Verdict { allow, reason, .. }
            if decision.allowed() == allow && reason.is_none_or(|reason| reason == decision.reason));
        let explanation = (!passed).then(|| snapshot.explain_read(request));
        CaseResult { passed, allowed: decision.allowed(), reason: Some(decision.reason), explanation, ..result }
    }
}
