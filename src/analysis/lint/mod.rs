//! Warnings for what loads but is probably a mistake, and errors for what Google would refuse.
//!
//! Lints read the documents rather than a snapshot, so they also run on a policy that has errors.

mod attributes;
mod comments;
mod constant;
mod google;
mod headers;
mod issuers;
mod literals;
mod paths;
mod reach;
mod redundant;
mod usage;

use std::ops::Range;
use std::path::Path;

use foldhash::HashSet;

use crate::engine::Snapshot;
use crate::policy::{Diagnostic, Diagnostics, Files, Policy, Report};
use crate::request::Millis;
use usage::ConditionUse;

/// Who has to accept the policy.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Target {
    Iamgate,
    Google,
}

/// A likely mistake in some bytes of an expression.
struct Finding {
    code: &'static str,
    bytes: Range<usize>,
    message: String,
    hint: String,
}

/// Every error and warning, whether or not the policy loads.
pub(crate) fn validate(path: &Path, files: &mut dyn Files, now: Millis, target: Target) -> Report {
    let check = |policy: &Policy, snapshot: Option<&Snapshot>, diagnostics: &mut Diagnostics| {
        lint(policy, snapshot, now, diagnostics);
        if target == Target::Google {
            google::check(policy, snapshot, diagnostics);
        }
    };
    let mut report = match crate::load::load(path, files) {
        Ok(snapshot) => {
            let mut diagnostics = snapshot.diagnostics.clone();
            check(&snapshot.policy, Some(&snapshot), &mut diagnostics);
            diagnostics.into_report(snapshot.policy.sources)
        }
        Err(mut report) => {
            let (policy, mut diagnostics) = Policy::read(path, files);
            check(&policy, None, &mut diagnostics);
            let known: HashSet<_> =
                report.diagnostics.iter().map(|found| (found.span, found.message.clone())).collect();
            let mut more = diagnostics.into_report(policy.sources).diagnostics;
            more.retain(|found| !known.contains(&(found.span, found.message.clone())));
            report.diagnostics.extend(more);
            report.diagnostics.sort_by_key(|found| found.span);
            report
        }
    };
    let refused: HashSet<_> =
        report.diagnostics.iter().filter(|found| found.is_error()).map(|found| found.span).collect();
    report.diagnostics.retain(|found| found.is_error() || !refused.contains(&found.span));
    report
}

/// The engine's warnings and the lints', in source order.
pub(crate) fn warnings(snapshot: &Snapshot, now: Millis) -> Vec<Diagnostic> {
    let mut diagnostics = snapshot.diagnostics.clone();
    lint(&snapshot.policy, Some(snapshot), now, &mut diagnostics);
    let mut warnings = diagnostics.warnings().to_vec();
    warnings.sort_by_key(|warning| warning.span);
    warnings
}

fn lint(policy: &Policy, snapshot: Option<&Snapshot>, now: Millis, diagnostics: &mut Diagnostics) {
    let checker = constant::ConstantChecker::new(snapshot.map(|snapshot| &snapshot.levels), now);
    for usage in usage::all(policy) {
        for finding in findings(&usage, policy, &checker) {
            let span = policy.sources.within(&usage.written.expression, finding.bytes);
            diagnostics.warning(finding.code, span, finding.message).hint(finding.hint);
        }
    }
    issuers::check(policy, diagnostics);
    if let Some(snapshot) = snapshot {
        reach::check(snapshot, diagnostics);
        redundant::check(snapshot, diagnostics);
    }
}

/// Lints one condition. A lint skips the statements that a more specific one has reported.
fn findings(usage: &ConditionUse<'_>, policy: &Policy, checker: &constant::ConstantChecker) -> Vec<Finding> {
    let clauses = usage.clauses();
    if let Some(finding) = comments::swallowed_lines(usage, &clauses, &policy.sources) {
        return vec![finding];
    }
    let unreported =
        |findings: &[Finding]| -> Vec<_> { clauses.iter().filter(|clause| !clause.is_reported_in(findings)).collect() };
    let mut findings = attributes::never_present(usage, &clauses);
    findings.extend(unreported(&findings).into_iter().filter_map(literals::impossible));
    findings.extend(checker.constant_parts(usage, &clauses, &findings));
    let sound = unreported(&findings);
    findings.extend(sound.iter().find_map(|clause| paths::exclusion(clause)));
    findings.extend(sound.iter().find_map(|clause| headers::exclusion(usage.owner, clause)));
    findings
        .extend(sound.iter().filter_map(|clause| paths::open_prefix(clause).or_else(|| literals::open_suffix(clause))));
    findings.extend(attributes::holds_by_default(usage));
    findings.dedup_by(|later, first| later.code == attributes::ABSENT && first.code == attributes::ABSENT);
    findings
}

impl Finding {
    fn new(code: &'static str, bytes: &Range<usize>, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { code, bytes: bytes.clone(), message: message.into(), hint: hint.into() }
    }
}
