//! Which parts of a policy its cases leave untested.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use serde::Serialize;

use crate::condition::{Condition, Facts, Input, Test, Truth};
use crate::engine::{Evaluation, Resource, RuleKind, Snapshot};
use crate::policy::{AccessLevel, Expr, Span};
use crate::request::Access;

/// The rules and statements that the cases exercised. Rules are told apart by their place, so a file that several
/// resources share is covered through any of them.
pub(crate) struct Coverage<'s> {
    snapshot: &'s Snapshot,
    levels: HashMap<&'s str, &'s AccessLevel>,
    decided: HashSet<Span>,
    /// For each rule or level, the values that each of its statements took.
    seen: HashMap<Span, Vec<Seen>>,
}

#[derive(Clone, Copy, Default)]
struct Seen {
    as_true: bool,
    as_false: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CoverageReport {
    pub rules: usize,
    pub undecided_rules: Vec<UndecidedRule>,
    pub statements: usize,
    pub one_sided_statements: Vec<OneSidedStatement>,
}

#[derive(Serialize)]
pub(crate) struct UndecidedRule {
    pub kind: &'static str,
    pub file: String,
    pub line: usize,
    /// Its title, or else a binding's role.
    pub title: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct OneSidedStatement {
    pub file: String,
    pub line: usize,
    pub text: String,
    pub seen_true: bool,
    pub seen_false: bool,
}

impl<'s> Coverage<'s> {
    pub(crate) fn measure<'a>(snapshot: &'s Snapshot, accesses: impl Iterator<Item = &'a Access<'static>>) -> Self {
        let levels = snapshot.policy.config.access_levels.iter().map(|level| (level.name.as_str(), &*level.value));
        let mut coverage =
            Self { snapshot, levels: levels.collect(), decided: HashSet::default(), seen: HashMap::default() };
        accesses.for_each(|access| coverage.observe(access));
        coverage
    }

    pub(crate) fn report(&self) -> CoverageReport {
        let rules = rules(self.snapshot, self.snapshot.resources.iter());
        let rules: BTreeMap<_, _> = rules.map(|rule| (rule.span(), rule)).collect();
        let undecided = rules.values().filter(|rule| !self.decided.contains(&rule.span()));
        let mut report = CoverageReport {
            rules: rules.len(),
            undecided_rules: undecided.map(|rule| self.undecided(*rule)).collect(),
            statements: 0,
            one_sided_statements: Vec::new(),
        };
        for (span, rule) in rules {
            if let Some((condition, written)) = rule.condition() {
                self.add_statements(span, condition, Some(written), &mut report);
            }
        }
        for (name, condition) in self.snapshot.levels.iter() {
            if let Some(level) = self.levels.get(name) {
                let written = level.custom.as_ref().map(|custom| &custom.expr);
                self.add_statements(level.name.span, condition, written, &mut report);
            }
        }
        report
    }

    fn observe(&mut self, access: &Access<'_>) {
        let snapshot = self.snapshot;
        let decision = snapshot.decide(access);
        self.decided.extend(decision.rule.map(|rule| rule.kind.span()));
        let Some(resource) = decision.resource else { return };
        let membership = snapshot.members.of(&access.caller);
        let mut evaluation = snapshot.evaluation(resource, access, &membership);
        let mut recorded = HashSet::default();
        for path in evaluation.facts.paths() {
            evaluation.facts.path = path;
            recorded.clear();
            for rule in
                rules(snapshot, snapshot.lineage(resource)).filter(|rule| depends_on_condition(&evaluation, *rule))
            {
                if let Some((condition, _)) = rule.condition() {
                    self.record(rule.span(), condition, &evaluation.facts, &mut recorded);
                }
            }
        }
    }

    /// Records the value of each statement, and of those in the levels that they test.
    fn record(&mut self, owner: Span, condition: &Condition, facts: &Facts<'_>, recorded: &mut HashSet<Span>) {
        if !recorded.insert(owner) {
            return;
        }
        let mut statements = Vec::new();
        condition.visit(&mut |statement, _| statements.push(statement));
        let seen = self.seen.entry(owner).or_default();
        seen.resize(statements.len(), Seen::default());
        let mut levels: Vec<&str> = Vec::new();
        for (statement, seen) in statements.into_iter().zip(seen) {
            let truth = statement.evaluate(facts);
            seen.as_true |= truth == Truth::True;
            seen.as_false |= truth == Truth::False;
            match &statement.test {
                Test::Level(name) => levels.push(name),
                Test::Interpreted(program) => levels.extend(program.inputs().iter().filter_map(|input| match input {
                    Input::Level(name) => Some(name.as_str()),
                    _ => None,
                })),
                _ => {}
            }
        }
        for name in levels {
            if let Some((level, condition)) = self.levels.get(name).zip(self.snapshot.levels.get(name)) {
                self.record(level.name.span, condition, facts, recorded);
            }
        }
    }

    fn undecided(&self, rule: RuleKind<'_>) -> UndecidedRule {
        let (file, line) = self.snapshot.sources().file_and_line(rule.span());
        let role = if let RuleKind::Binding(binding) = rule { Some(binding.written.role.as_str()) } else { None };
        UndecidedRule {
            kind: rule.name(),
            file: file.into_owned(),
            line,
            title: rule.title().or(role).map(str::to_owned),
        }
    }

    /// Adds a condition's statements to the report. A basic level has no expression, so its statements are placed at
    /// its name.
    fn add_statements(&self, owner: Span, condition: &Condition, written: Option<&Expr>, report: &mut CoverageReport) {
        let sources = self.snapshot.sources();
        for (index, (_, bytes)) in condition.statements().into_iter().enumerate() {
            report.statements += 1;
            let seen = self.seen.get(&owner).and_then(|seen| seen.get(index)).copied().unwrap_or_default();
            if !(seen.as_true && seen.as_false) {
                let text = condition.text().get(bytes.clone()).unwrap_or_default().to_owned();
                let (file, line) =
                    sources.file_and_line(written.map_or(owner, |written| sources.within(&written.expression, bytes)));
                let (file, seen_true, seen_false) = (file.into_owned(), seen.as_true, seen.as_false);
                report.one_sided_statements.push(OneSidedStatement { file, line, text, seen_true, seen_false });
            }
        }
    }
}

/// The boundary bindings, and the rules on these resources. Just-in-time grants come and go, so are left out.
fn rules<'s>(
    snapshot: &'s Snapshot,
    resources: impl Iterator<Item = &'s Resource>,
) -> impl Iterator<Item = RuleKind<'s>> {
    let attached = resources.flat_map(|resource| {
        let standing = resource.bindings.iter().filter(|binding| binding.grant.is_none());
        resource.deny_rules.iter().map(RuleKind::Deny).chain(standing.map(RuleKind::Binding))
    });
    snapshot.boundaries.bindings.iter().map(RuleKind::Boundary).chain(attached)
}

/// Whether the rule applies, ignoring its condition. Only then does a request test that condition.
fn depends_on_condition(evaluation: &Evaluation<'_, '_>, rule: RuleKind<'_>) -> bool {
    match rule {
        RuleKind::Binding(binding) => evaluation.matches_role_and_member(binding),
        RuleKind::Deny(rule) => evaluation.matches_permission_and_principal(rule),
        RuleKind::Boundary(binding) => evaluation.bounded_as(binding).is_some(),
    }
}
