//! Why a request got its verdict. It makes the same checks as the decision, and keeps each result.

mod report;
mod text;

use std::cmp::Reverse;
use std::collections::BTreeMap;

pub(crate) use report::{ConditionReport, Explanation, InputValue, Part, RuleReport, Stage, StatementReport, Step};

use super::members::MemberId;
use super::{Decision, Evaluation, Reason, Resource, RuleKind, Snapshot};
use crate::condition::{Attribute, Condition, Facts, Number, Test, Truth};
use crate::policy::SelectBy;
use crate::request::{Access, Malformed, keys, permission};

const MAX_NEAR_MISSES: usize = 6;
/// The lower limit for a step that passed, where near misses matter less.
const MAX_NEAR_MISSES_WHEN_PASSED: usize = 3;
const MAX_LEVEL_DEPTH: usize = 3;

/// One rule, with the parts of it that did not match.
struct Candidate<'s> {
    rule: RuleKind<'s>,
    resource: Option<&'s Resource>,
    member: Option<MemberId>,
    failed: Vec<Part>,
}

impl Snapshot {
    pub(crate) fn explain(&self, access: &Access<'_>) -> Explanation {
        let decision = self.decide(access);
        let mut explanation =
            Explanation { principal: access.caller.name().map(str::to_owned), ..self.without_steps(decision) };
        let Some(resource) = decision.resource else {
            return Explanation { summary: self.no_resource_summary(access), ..explanation };
        };
        let membership = self.members.of(&access.caller);
        let mut evaluation = self.evaluation(resource, access, &membership);
        explanation.resource = evaluation.facts.text(Attribute::ResourceName).map(str::to_owned);
        explanation.permission = evaluation.permission.map(|wanted| permission::display(wanted.name));
        let sets = evaluation.membership.certain().iter().map(|id| &*self.members.get(*id).key);
        let is_group_or_set =
            |key: &&str| ["group:", "domain:", "principalSet:"].iter().any(|kind| key.starts_with(kind));
        explanation.memberships = sets.filter(is_group_or_set).map(str::to_owned).collect();
        explanation.steps.push(evaluation.boundary_step());
        for step in [Evaluation::deny_step, Evaluation::allow_step] {
            for path in evaluation.facts.paths() {
                evaluation.facts.path = path;
                let path = evaluation.facts.second_path().and(path).map(str::to_owned);
                explanation.steps.push(Step { path, ..step(&evaluation) });
            }
        }
        let deciding = explanation.steps.iter().find(|step| !step.passed).or(explanation.steps.last());
        explanation.summary = deciding.map(Step::summary_with_path).unwrap_or_default();
        explanation
    }

    /// Explains what reading a request gave, which may be that it is malformed.
    pub(crate) fn explain_read(&self, read: &Result<Access<'_>, Malformed>) -> Explanation {
        match read {
            Ok(access) => self.explain(access),
            Err(cause) => Explanation { summary: cause.to_string(), ..self.without_steps(Decision::malformed()) },
        }
    }

    fn without_steps(&self, decision: Decision<'_>) -> Explanation {
        Explanation {
            allowed: decision.reason == Reason::Granted,
            status: decision.status,
            reason: decision.reason,
            summary: String::new(),
            version: self.version().to_owned(),
            principal: None,
            memberships: Vec::new(),
            resource: None,
            permission: None,
            steps: Vec::new(),
        }
    }

    fn no_resource_summary(&self, access: &Access<'_>) -> String {
        match (&access.route.resource, &access.workload, &access.web, &access.destination) {
            (Some(name), ..) => format!("neither {name} nor a prefix of it is a declared resource"),
            (_, Some(workload), ..) if self.selectors.by == Some(SelectBy::Workload) => {
                format!("no resource lists the workload {workload}")
            }
            _ if self.selectors.by == Some(SelectBy::Workload) => {
                "resources are selected by workload, and the request names none".to_owned()
            }
            (.., None) if self.selectors.by == Some(SelectBy::Destination) => {
                "resources are selected by destination, and the request names none".to_owned()
            }
            (_, _, Some(web), _) if self.selectors.by != Some(SelectBy::Destination) => {
                format!("no resource lists the host {}", web.host)
            }
            (.., Some(destination)) => format!("no resource lists the destination {destination}"),
            _ => "the request has no URL, destination or resource".to_owned(),
        }
    }
}

impl<'s> Evaluation<'s, '_> {
    fn boundary_step(&self) -> Step {
        let candidates = self.snapshot.boundaries.bindings.iter().map(|binding| {
            let member = self.bounded_as(binding);
            let failed = failing([
                (Part::Condition, self.truth(&binding.condition) == Truth::False),
                (Part::Member, member.is_none()),
            ]);
            Candidate { rule: RuleKind::Boundary(binding), resource: None, member, failed }
        });
        let candidates: Vec<_> = candidates.collect();
        let excluding = self.excluding_boundary().map(RuleKind::Boundary);
        let mut enforced =
            candidates.iter().filter(|candidate| candidate.failed.is_empty()).map(|candidate| candidate.rule);
        let deciding = excluding
            .or_else(|| enforced.find(|rule| matches!(rule, RuleKind::Boundary(binding) if self.is_inside(binding))));
        let summary = match (excluding, deciding) {
            (Some(rule), _) => format!("the resource is outside the boundary bound at {}", self.location(rule)),
            (None, Some(_)) => "the resource is inside a boundary of the caller's".to_owned(),
            (None, None) => "no boundary applies to the caller".to_owned(),
        };
        self.step(Stage::Boundary, excluding.is_none(), summary, deciding, candidates)
    }

    fn deny_step(&self) -> Step {
        let rules = self
            .snapshot
            .lineage(self.resource)
            .flat_map(|resource| resource.deny_rules.iter().map(move |rule| (resource, rule)));
        let candidates = rules.map(|(resource, rule)| {
            let (denied, excepted) = (self.denied_as(rule), self.membership.certainly_in(&rule.excepted));
            let failed = failing([
                (Part::Condition, self.truth(&rule.condition) == Truth::False),
                (Part::Exception, excepted.is_some()),
                (Part::Member, denied.is_none()),
                (Part::Permission, !self.permission_denied(rule)),
            ]);
            Candidate { rule: RuleKind::Deny(rule), resource: Some(resource), member: excepted.or(denied), failed }
        });
        let deciding = self.denying_rule().map(RuleKind::Deny);
        let summary = deciding.map_or("no deny rule applies".to_owned(), |rule| {
            format!("the deny rule at {} applies", self.location(rule))
        });
        self.step(Stage::Deny, deciding.is_none(), summary, deciding, candidates.collect())
    }

    fn allow_step(&self) -> Step {
        let bindings = self
            .snapshot
            .lineage(self.resource)
            .flat_map(|resource| resource.bindings.iter().map(move |binding| (resource, binding)));
        let candidates = bindings.map(|(resource, binding)| {
            let member = self.membership.certainly_in(&binding.members);
            let failed = failing([
                (Part::Condition, self.truth(&binding.condition) != Truth::True),
                (Part::Role, !self.role_has_permission(binding.role)),
                (Part::Member, member.is_none()),
            ]);
            Candidate { rule: RuleKind::Binding(binding), resource: Some(resource), member, failed }
        });
        let deciding = self.granting_binding().map(RuleKind::Binding);
        let caller = self.facts.access.caller.name().unwrap_or("an anonymous caller");
        let summary = match (deciding, self.permission) {
            (Some(rule), _) => format!("the binding at {} grants it", self.location(rule)),
            (None, Some(wanted)) => format!("no binding grants {} to {caller}", permission::display(wanted.name)),
            (None, None) => {
                "the request names no permission, and has no URL or destination that would imply one".to_owned()
            }
        };
        self.step(Stage::Allow, deciding.is_some(), summary, deciding, candidates.collect())
    }

    fn step(
        &self,
        stage: Stage,
        passed: bool,
        summary: String,
        deciding: Option<RuleKind<'s>>,
        mut candidates: Vec<Candidate<'s>>,
    ) -> Step {
        let total = candidates.len();
        let decided = deciding.and_then(|rule| candidates.iter().position(|candidate| candidate.rule.is(rule)));
        let decided = decided.map(|position| candidates.remove(position));
        // What applies to other people says nothing about a caller who got past it.
        let is_near = |candidate: &Candidate<'_>| match candidate.failed[..] {
            [] | [Part::Condition | Part::Exception] => true,
            [Part::Role | Part::Member] => !passed && stage == Stage::Allow,
            _ => false,
        };
        if passed || stage != Stage::Allow || candidates.iter().any(is_near) {
            candidates.retain(is_near);
        }
        candidates.sort_by_cached_key(|candidate| {
            let (is_elsewhere, matching_statements) = self.closeness(candidate.rule);
            let first = candidate.failed.first().copied();
            (candidate.failed.len(), is_elsewhere, first > Some(Part::Exception), Reverse(matching_statements), first)
        });
        candidates.truncate(if passed { MAX_NEAR_MISSES_WHEN_PASSED } else { MAX_NEAR_MISSES });
        let flagged = decided
            .iter()
            .map(|candidate| (candidate, true))
            .chain(candidates.iter().map(|candidate| (candidate, false)));
        let rules: Vec<_> = flagged.map(|(candidate, decided)| self.report(candidate, decided)).collect();
        Step { stage, path: None, passed, summary, omitted: total - rules.len(), rules }
    }

    /// Whether the rule is about another host, path or destination, and how many of its statements went its way.
    fn closeness(&self, rule: RuleKind<'_>) -> (bool, usize) {
        let Some((condition, _)) = rule.condition() else { return (false, 0) };
        let (mut targets, mut matching_statements) = (BTreeMap::<Attribute, bool>::new(), 0);
        condition.visit(&mut |statement, is_negated| {
            let helps = statement.test.evaluate(&self.facts).as_bool() == Some(!is_negated);
            matching_statements += usize::from(helps);
            let target = match statement.test {
                Test::Text(target @ (Attribute::Host | Attribute::Path | Attribute::DestinationHost), _)
                | Test::Address(target @ Attribute::DestinationIp, _) => target,
                Test::Number(Number::Port, _) => Attribute::DestinationPort,
                _ => return,
            };
            *targets.entry(target).or_default() |= helps;
        });
        (condition.evaluate(&self.facts) != Truth::True && targets.values().any(|is_met| !is_met), matching_statements)
    }

    fn report(&self, candidate: &Candidate<'_>, decided: bool) -> RuleReport {
        let (file, line) = self.snapshot.sources().file_and_line(candidate.rule.span());
        let condition = candidate.rule.condition().map(|(condition, _)| ConditionReport::of(condition, &self.facts, 0));
        let member = candidate.member.map(|id| match candidate.rule {
            RuleKind::Boundary(binding) => binding.written.target.principal_set.value.clone(),
            _ => self.snapshot.members.get(id).key.to_string(),
        });
        RuleReport {
            decided,
            file: file.into_owned(),
            line,
            title: candidate.rule.title().map(str::to_owned),
            resource: candidate.resource.map(|resource| resource.name.clone()).filter(|name| !name.is_empty()),
            role: if let RuleKind::Binding(binding) = candidate.rule {
                Some(binding.written.role.value.clone())
            } else {
                None
            },
            summary: self.rule_summary(
                candidate,
                member.as_deref(),
                condition.as_ref().map(|condition| condition.value),
            ),
            member,
            failed: candidate.failed.clone(),
            condition,
        }
    }

    fn rule_summary(&self, candidate: &Candidate<'_>, member: Option<&str>, condition: Option<Truth>) -> String {
        let is_certain = candidate.member.is_some_and(|id| self.membership.certain().contains(&id));
        let mut clauses = vec![match (member, candidate.rule) {
            (Some(member), _) if candidate.failed.contains(&Part::Exception) => {
                format!("the caller is excepted as {member}")
            }
            (Some(keys::EVERYONE), _) => "it is for everyone".to_owned(),
            (Some(member), _) if is_certain => format!("the caller matches {member}"),
            (Some(member), _) => format!("the caller may be in {member}; the token does not say"),
            (None, RuleKind::Binding(binding)) => {
                let listed: Vec<_> = binding.written.members.iter().take(3).map(|member| member.as_str()).collect();
                let more = if binding.written.members.len() > listed.len() { ", …" } else { "" };
                format!("the caller is not among its members ({}{more})", listed.join(", "))
            }
            (None, _) => "the caller is not among its principals".to_owned(),
        }];
        match candidate.rule {
            RuleKind::Binding(binding) if !self.snapshot.roles[binding.role].is_known => {
                clauses.push("the role is unknown".to_owned())
            }
            RuleKind::Binding(_) if candidate.failed.contains(&Part::Role) => {
                clauses.push("the role lacks the permission".to_owned())
            }
            RuleKind::Boundary(binding) if candidate.failed.is_empty() => {
                let verb = if self.is_inside(binding) { "admits" } else { "does not admit" };
                clauses.push(format!("{} {verb} the resource", binding.written.policy.value));
            }
            _ => {}
        }
        clauses.extend(condition.map(|value| match (value, candidate.rule) {
            (Truth::Unknown, RuleKind::Binding(_)) => {
                "the condition cannot be evaluated, so it grants nothing".to_owned()
            }
            (Truth::Unknown, _) => "the condition cannot be evaluated, which counts as true here".to_owned(),
            (value, _) => format!("the condition is {}", value.as_str()),
        }));
        clauses.join("; ")
    }

    fn location(&self, rule: RuleKind<'_>) -> String {
        let (file, line) = self.snapshot.sources().file_and_line(rule.span());
        format!("{file}:{line}")
    }
}

impl ConditionReport {
    fn of(condition: &Condition, facts: &Facts<'_>, depth: usize) -> Self {
        let mut negations = Vec::new();
        condition.visit(&mut |statement, is_negated| negations.push(is_negated != statement.negated));
        let statements = condition.statements().into_iter().zip(negations).map(|((statement, bytes), negated)| {
            let reads = statement.input_values(facts).into_iter();
            let level = match &statement.test {
                Test::Level(name) if depth < MAX_LEVEL_DEPTH => facts.declared_level(name),
                _ => None,
            };
            StatementReport {
                text: condition.text().get(bytes).unwrap_or_default().to_owned(),
                value: statement.evaluate(facts),
                negated,
                reads: reads
                    .map(|(name, value)| InputValue { name, absent: value.is_none(), value: value.unwrap_or_default() })
                    .collect(),
                error: statement.failure(facts),
                level: level.map(|level| Self::of(level, facts, depth + 1)),
            }
        });
        Self {
            expression: condition.text().to_owned(),
            value: condition.evaluate(facts),
            statements: statements.collect(),
        }
    }
}

fn failing<const N: usize>(parts: [(Part, bool); N]) -> Vec<Part> {
    parts.into_iter().filter(|(_, has_failed)| *has_failed).map(|(part, _)| part).collect()
}
