//! Solves each question, giving an example that the engine confirms, a proof that there is none, or a gap.

use foldhash::{HashMap, HashSet};

use super::attribution::{self, Counterpart, Example};
use super::counterparts::EditedRules;
use super::listings::Listings;
use super::questions::{Cause, Question, plan};
use super::statements::Statements;
use super::{Change, Comparison, Direction, Gap, GapKind, Side, authentication, entitlements};
use crate::analysis::encoding::mutate::mutate;
use crate::analysis::encoding::policy::Encodings;
use crate::analysis::encoding::readings::{Search, on_any_reading};
use crate::analysis::encoding::rules::{EncodedDecision, EncodedRule};
use crate::analysis::encoding::soft_constraints::SoftConstraints;
use crate::analysis::solver::{Formula, Formulas, SolveResult, Solver, Support, UnknownReason};
use crate::condition::Test;
use crate::engine::Snapshot;
use crate::request::{Millis, RequestFields};

/// The budget of the whole comparison, as a multiple of the effort for one question.
const MAX_HARD_QUESTIONS: u64 = 100;

/// The most examples for one case.
const MAX_EXAMPLES_PER_CASE: usize = 10;
/// The number of examples that the cases share out. Each may have one, however many there are.
const MAX_SHARED_EXAMPLES: usize = 200;

/// The state of one comparison.
struct Differ<'a> {
    snapshots: [&'a Snapshot; 2],
    now: Millis,
    /// The work that one question may take.
    effort: u64,
    max_examples: usize,
    formulas: Formulas,
    encodings: Encodings<'a>,
    decisions: [EncodedDecision<'a>; 2],
    edited: [EditedRules<'a>; 2],
    has_granted_escaped_slash: Formula,
    soft: SoftConstraints,
    solver: Solver,
    statements: Statements<'a>,
    listings: Listings<'a>,
    /// The index in `comparison.gaps` of each kind so far.
    gaps: HashMap<GapKind, usize>,
    /// The index in `comparison.changes` of each request listed so far.
    listed: HashMap<String, usize>,
    comparison: Comparison,
}

/// The case of a question that is being solved.
struct OpenCase<'q, 'a> {
    question: &'q Question<'a>,
    name: &'a str,
    search: Search,
}

pub(super) fn find(
    snapshots: [&Snapshot; 2],
    now: Millis,
    effort: u64,
    progress: &mut dyn FnMut(usize, usize),
) -> Comparison {
    let mut formulas = Formulas::new();
    let mut encodings = Encodings::of(&mut formulas, &snapshots);
    let decisions = Side::BOTH.map(|side| EncodedDecision::of(&mut formulas, &mut encodings, side));
    let (questions, [old, new]) = plan(&mut formulas, &mut encodings, &decisions);
    let total: usize = questions.iter().map(|question| question.cases.len()).sum();
    let mut differ = Differ {
        snapshots,
        now,
        effort,
        max_examples: (MAX_SHARED_EXAMPLES / total.max(1)).clamp(1, MAX_EXAMPLES_PER_CASE),
        soft: SoftConstraints::new(&mut formulas, now),
        has_granted_escaped_slash: formulas.has_granted_escaped_slash(),
        formulas,
        encodings,
        decisions,
        edited: [EditedRules::new(snapshots[0], old), EditedRules::new(snapshots[1], new)],
        solver: Solver::new(now),
        statements: Statements::new(snapshots),
        listings: Listings::default(),
        gaps: HashMap::default(),
        listed: HashMap::default(),
        comparison: Comparison::default(),
    };
    let left = total - differ.solve_all(&questions, &mut |done| progress(done, total));
    if left > 0 {
        let kind = GapKind::QuestionsLeft { left, total };
        differ.record_gap(Gap { kind, lines: Vec::new() });
    }
    let audiences = authentication::audiences_matter(&mut differ.formulas, &differ.encodings, &differ.decisions);
    let audiences = (differ.formulas.all(audiences), authentication::audiences(snapshots));
    let of_entitlements = entitlements::gaps(&mut differ.formulas, &mut differ.encodings, &differ.decisions);
    for (matters, gap) in of_entitlements.into_iter().chain([audiences]) {
        if differ.solver.solve(&differ.formulas, &[matters], &[], effort) != SolveResult::Unsat {
            differ.record_gap(gap);
        }
    }
    differ.comparison
}

impl<'a> Differ<'a> {
    /// Solves the questions, and returns how many cases were done within the budget.
    fn solve_all(&mut self, questions: &[Question<'a>], progress: &mut dyn FnMut(usize)) -> usize {
        let mut done = 0;
        for question in questions {
            for (index, &(case, name)) in question.cases.iter().enumerate() {
                progress(done);
                if self.solver.work() > self.effort.saturating_mul(MAX_HARD_QUESTIONS) {
                    return done;
                }
                if index == 0 && question.cases.len() > 2 && self.is_unsat(question) {
                    done += question.cases.len();
                    break;
                }
                let goals = self.goals(question, case);
                let search = Search { goals, steering: Vec::new(), allowed: self.allowed(question) };
                self.solve_case(OpenCase { question, name, search }, case);
                done += 1;
            }
        }
        done
    }

    /// Whether a single query proves all of a question's cases unsatisfiable.
    fn is_unsat(&mut self, question: &Question<'_>) -> bool {
        let any_case = self.formulas.any(question.cases.iter().map(|(case, _)| *case));
        let goals = self.goals(question, any_case);
        self.solver.solve(&self.formulas, &goals, &[], self.effort) == SolveResult::Unsat
    }

    #[expect(clippy::mutable_key_type, reason = "a regular expression's cache is no part of a test's hash")]
    fn solve_case(&mut self, mut open: OpenCase<'_, 'a>, case: Formula) {
        let kind = match open.search.solve_plainly(&mut self.solver, &mut self.formulas, &self.soft, self.effort) {
            SolveResult::Unsat => return,
            SolveResult::Unknown(UnknownReason::OutOfBudget) => GapKind::OutOfBudget,
            SolveResult::Unknown(UnknownReason::IncompleteTheory(name)) => GapKind::IncompleteTheory(name),
            SolveResult::Sat => {
                let support = self.solver.support(&self.formulas, &open.search.goals);
                let example = self.example(&open, &support);
                let mut assumed = support.assumed;
                // Once an example is confirmed, an unchanged statement in some other rule no longer matters.
                if example.is_some() && !assumed.is_empty() {
                    let in_edit =
                        self.solver.support(&self.formulas, &[&[case], &open.question.edit[..]].concat()).assumed;
                    let in_edit: HashSet<&Test> = in_edit.iter().collect();
                    assumed.retain(|test| in_edit.contains(test) || !self.statements.is_in_both(test));
                }
                assumed.iter().for_each(|test| self.record_gap(self.statements.gap(test)));
                if example.is_some() || !assumed.is_empty() {
                    return self.more_examples(open, example);
                }
                GapKind::Unconfirmed
            }
        };
        let lines = attribution::lines(self.snapshots, &self.listings, open.question, open.name, None);
        self.record_gap(Gap { kind, lines });
    }

    fn record_gap(&mut self, gap: Gap) {
        let gaps = &mut self.comparison.gaps;
        let index = *self.gaps.entry(gap.kind.clone()).or_insert(gaps.len());
        match gaps.get_mut(index) {
            Some(known) => attribution::merge(&mut known.lines, gap.lines),
            None => gaps.push(gap),
        }
    }

    /// Looks for examples with other callers or resources. They prove nothing more, so the budget is small.
    fn more_examples(&mut self, mut open: OpenCase<'_, 'a>, mut latest: Option<RequestFields>) {
        let soft = self.soft.ordered.clone();
        open.search.steering.extend(soft.iter().filter(|soft| self.solver.holds(&self.formulas, **soft)));
        let claims_nothing = self.solver.holds(&self.formulas, self.soft.claims_nothing);
        for _ in 1..self.max_examples {
            let Some(request) = latest.take() else { return };
            let allowing = self.encodings.side(open.question.direction.allowing());
            let access = request.to_access(self.now).ok().and_then(Result::ok);
            let Some(resource) = access.and_then(|access| allowing.snapshot.select(&access)) else { return };
            // Anyone that the policies do not name stands for all who are left.
            let is_named = |name: &&str| {
                claims_nothing && self.snapshots.iter().any(|snapshot| snapshot.members.id(name).is_some())
            };
            let who = request
                .principal
                .as_deref()
                .filter(is_named)
                .map_or(Formula::TRUE, |name| self.formulas.caller_is(name));
            open.search.steering.push(!self.formulas.all([who, allowing.selection.selected[resource.id]]));
            if open.search.solve(&mut self.solver, &mut self.formulas, &soft, self.effort / 100) == SolveResult::Sat {
                let support = self.solver.support(&self.formulas, &open.search.goals);
                latest = self.example(&open, &support);
            }
        }
    }

    fn goals(&mut self, question: &Question<'_>, case: Formula) -> Vec<Formula> {
        let goals = [&[case], &question.edit[..], &[self.formulas.well_formed()], &question.context].concat();
        let allowed = self.allowed(question);
        on_any_reading(&mut self.formulas, goals, allowed, self.has_granted_escaped_slash)
    }

    fn allowed(&self, question: &Question<'_>) -> Formula {
        self.decisions[question.direction.allowing() as usize].allowed
    }

    /// Lists the model, or a mutation of it, if the engine confirms it.
    fn example(&mut self, open: &OpenCase<'_, 'a>, support: &Support) -> Option<RequestFields> {
        let question = open.question;
        let mut change = self.confirmed(question.direction, support)?;
        let request = change.request.clone();
        let mut holds = |formula| self.solver.holds(&self.formulas, formula);
        change.is_past = !holds(self.soft.not_past) && support.assumed.is_empty();
        let alike = match (&question.cause, request.to_access(self.now)) {
            (Cause::Rule(rule), Ok(Ok(access))) => self.edited[question.side.other() as usize].like(rule, &access),
            _ => Vec::new(),
        };
        let covering: Vec<_> = alike.into_iter().filter(|rule| holds(rule.scope)).collect();
        let counterpart = |rule: EncodedRule<'a>| Counterpart {
            rule,
            matches_member: holds(rule.matches_member),
            matches_permission: holds(rule.matches_permission),
        };
        let counterparts: Vec<_> = covering.into_iter().map(counterpart).collect();
        let lines = attribution::lines(
            self.snapshots,
            &self.listings,
            question,
            open.name,
            Some(&Example { request: &request, now: self.now, counterparts: &counterparts }),
        );
        let changes = &mut self.comparison.changes;
        let index = *self.listed.entry(format!("{request:?}")).or_insert_with(|| {
            changes.push(change);
            changes.len() - 1
        });
        attribution::merge(&mut changes[index].lines, lines);
        Some(request)
    }

    fn confirmed(&self, direction: Direction, support: &Support) -> Option<Change> {
        let confirm = |request: &RequestFields| {
            Change::of(self.snapshots, request, self.now).ok().flatten().filter(|change| change.direction == direction)
        };
        let mut request = self.solver.request(&self.formulas);
        request.time = request.time.filter(|_| support.needs_time);
        confirm(&request).or_else(|| {
            let readable = support.assumed.iter().filter_map(|test| match test {
                Test::Interpreted(program) => Some((&**program, self.statements.text(test))),
                _ => None,
            });
            mutate(&request, &readable.collect::<Vec<_>>(), confirm)
        })
    }
}
