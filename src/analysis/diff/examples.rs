//! Answers the questions: with a request that the engine confirms, with a proof, or with a doubt.

use foldhash::HashMap;

use super::blame::{self, Statements};
use super::guess::guess;
use super::meaning::Meanings;
use super::questions::{Plan, Question};
use super::selection::ROUTE_NAME;
use super::terms::Verdict;
use super::{Change, Comparison, Direction, Gap, Side, unseen};
use crate::analysis::solver::{Answer, Doubt, Field, Flag, Formula, Formulas, Search};
use crate::condition::{Attribute, Test};
use crate::engine::Snapshot;
use crate::request::{Millis, RequestFields};

/// The whole comparison may take the work of this many hard questions.
const HARD_QUESTIONS: u64 = 100;

/// Further examples of an edit are worth having while there are few edits.
const MOST_EXAMPLES: usize = 10;
const EXAMPLES_IN_ALL: usize = 200;

pub(super) struct Inquest<'a> {
    snapshots: [&'a Snapshot; 2],
    now: Millis,
    /// The work that one question may take.
    effort: u64,
    formulas: Formulas,
    meanings: Meanings<'a>,
    verdicts: [Verdict<'a>; 2],
    search: Search,
    statements: Statements<'a>,
    /// Where each request stands among the changes.
    listed: HashMap<String, usize>,
    comparison: Comparison,
}

/// What makes an example plain.
struct Wishes {
    ordered: Vec<Formula>,
    not_past: Formula,
    claims_nothing: Formula,
}

impl<'a> Inquest<'a> {
    pub(super) fn new(snapshots: [&'a Snapshot; 2], now: Millis, effort: u64) -> Self {
        let mut formulas = Formulas::new();
        let mut meanings = Meanings::of(&mut formulas, snapshots);
        let verdicts = Side::BOTH.map(|side| Verdict::of(&mut formulas, &mut meanings, side));
        let (search, statements) = (Search::new(now), Statements::new(snapshots));
        Self {
            snapshots,
            now,
            effort,
            formulas,
            meanings,
            verdicts,
            search,
            statements,
            listed: HashMap::default(),
            comparison: Comparison::default(),
        }
    }

    pub(super) fn run(mut self, progress: &mut dyn FnMut(usize, usize)) -> Comparison {
        let plan = super::questions::plan(&mut self.formulas, &mut self.meanings, &self.verdicts);
        let wishes = Wishes::new(&mut self.formulas, self.now);
        let total: usize = plan.questions.iter().map(|question| question.cases.len()).sum();
        let most_examples = (EXAMPLES_IN_ALL / total.max(1)).clamp(1, MOST_EXAMPLES);
        let mut done = 0;
        'questions: for question in &plan.questions {
            if question.cases.len() > 2 && self.is_harmless(question) {
                done += question.cases.len();
                continue;
            }
            for &(case, name) in &question.cases {
                progress(done, total);
                if self.search.work() > self.effort.saturating_mul(HARD_QUESTIONS) {
                    let message = format!(
                        "the work bound was reached with {} of {total} questions left; raise --effort",
                        total - done
                    );
                    self.comparison.doubt(Gap { message, lines: Vec::new() });
                    break 'questions;
                }
                self.answer(&plan, question, (case, name), &wishes, most_examples);
                done += 1;
            }
        }
        let audiences = unseen::audiences_matter(&mut self.formulas, &self.meanings, &self.verdicts);
        if self.search.solve(&self.formulas, &audiences, &[], self.effort) != Answer::Impossible {
            self.comparison.doubt(unseen::audiences(self.snapshots));
        }
        self.comparison
    }

    /// One proof for all of a question's cases.
    fn is_harmless(&mut self, question: &Question<'_>) -> bool {
        let any_case = self.formulas.any(question.cases.iter().map(|(case, _)| *case));
        let goals = self.goals(question, any_case);
        self.search.solve(&self.formulas, &goals, &[], self.effort) == Answer::Impossible
    }

    fn answer(
        &mut self,
        plan: &Plan<'a>,
        question: &Question<'a>,
        (case, name): (Formula, &str),
        wishes: &Wishes,
        most_examples: usize,
    ) {
        let mut goals = self.goals(question, case);
        let edit = [&[case], &question.edit[..]].concat();
        let message = match self.solve(question.direction, &mut goals, &wishes.ordered, self.effort) {
            Answer::Impossible => return,
            Answer::Undecided(Doubt::OutOfWork) => "the work bound was reached; raise --effort".to_owned(),
            Answer::Undecided(Doubt::Attribute(name)) => {
                format!("the tests on {name} could be neither met nor ruled out")
            }
            Answer::Found => {
                let example = self.example(plan, question, name, &goals, wishes);
                if self.doubt_statements(&edit, &goals, example.is_some()) || example.is_some() {
                    return self.more_examples(plan, question, name, goals, wishes, example, most_examples);
                }
                "the engine did not confirm the example that was found".to_owned()
            }
        };
        let lines = blame::lines(self.snapshots, question, name, None);
        self.comparison.doubt(Gap { message, lines });
    }

    /// Examples for other people or resources, as plain as the first. They prove nothing more, so little is spent.
    #[expect(clippy::too_many_arguments, reason = "it carries on where `answer` stopped")]
    fn more_examples(
        &mut self,
        plan: &Plan<'a>,
        question: &Question<'a>,
        name: &str,
        mut goals: Vec<Formula>,
        wishes: &Wishes,
        mut latest: Option<RequestFields>,
        most_examples: usize,
    ) {
        goals
            .extend(wishes.ordered.iter().filter(|wish| self.search.holds(&self.formulas, **wish)).collect::<Vec<_>>());
        let claims_nothing = self.search.holds(&self.formulas, wishes.claims_nothing);
        for _ in 1..most_examples {
            let Some(request) = latest else { return };
            let allowing = self.meanings.side(question.direction.allowing());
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
            goals.insert(0, !self.formulas.all([who, allowing.selection.selected[resource.id]]));
            let is_found =
                self.solve(question.direction, &mut goals, &wishes.ordered, self.effort / 100) == Answer::Found;
            latest = if is_found { self.example(plan, question, name, &goals, wishes) } else { None };
        }
    }

    fn goals(&mut self, question: &Question<'_>, case: Formula) -> Vec<Formula> {
        [&[case], &question.edit[..], &[self.formulas.well_formed()], &question.context].concat()
    }

    /// The goals speak of the path as sent. A normal reading is a path too, so that loses no difference;
    /// but an example with a second reading needs that one allowed as well.
    fn solve(&mut self, direction: Direction, goals: &mut Vec<Formula>, wishes: &[Formula], budget: u64) -> Answer {
        let mut answer = self.search.solve(&self.formulas, goals, wishes, budget);
        if answer == Answer::Found {
            self.search.simplify(&self.formulas, goals, wishes);
        }
        if answer == Answer::Found && self.search.has_two_readings(&self.formulas) {
            let on_both = self.formulas.on_normal_path(self.verdicts[direction.allowing() as usize].allowed);
            if !goals.contains(&on_both) {
                goals.push(on_both);
                answer = self.solve(direction, goals, wishes, budget);
            }
        }
        answer
    }

    /// Lists the search's candidate, or a guess near it, if the engine confirms it.
    fn example(
        &mut self,
        plan: &Plan<'a>,
        question: &Question<'a>,
        name: &str,
        goals: &[Formula],
        wishes: &Wishes,
    ) -> Option<RequestFields> {
        let support = self.search.support(&self.formulas, goals);
        let confirm = |request: &RequestFields| {
            let change = Change::of(self.snapshots, request, self.now).ok().flatten();
            change.filter(|change| change.direction == question.direction)
        };
        let mut request = self.search.request(&self.formulas);
        if !support.needs_time {
            request.time = None;
        }
        let mut change = confirm(&request).or_else(|| {
            let readable = support.assumed.iter().filter_map(|test| match test {
                Test::Interpreted(program) => Some((&**program, self.statements.find(test).first()?.text)),
                _ => None,
            });
            confirm(&guess(&request, &readable.collect::<Vec<_>>(), |request| confirm(request).is_some())?)
        })?;
        let request = change.request.clone();
        change.is_past = !self.search.holds(&self.formulas, wishes.not_past);
        let rivals = plan.edited[question.side.other() as usize]
            .iter()
            .filter(|term| [term.scope, term.concerns].iter().all(|part| self.search.holds(&self.formulas, *part)));
        let rivals: Vec<_> = rivals.collect();
        let rivals: Vec<_> =
            rivals.into_iter().map(|term| (*term, self.search.holds(&self.formulas, term.who))).collect();
        let lines = blame::lines(
            self.snapshots,
            question,
            name,
            Some(&blame::Scene { request: &request, now: self.now, rivals: &rivals }),
        );
        let changes = &mut self.comparison.changes;
        let index = *self.listed.entry(format!("{request:?}")).or_insert_with(|| {
            changes.push(change);
            changes.len() - 1
        });
        blame::merge(&mut changes[index].lines, lines);
        Some(request)
    }

    /// Reports the interpreted statements that the answer hangs on, and tells whether there were any.
    /// Once an example is confirmed, an unchanged statement in some other rule is not one of them.
    fn doubt_statements(&mut self, edit: &[Formula], goals: &[Formula], is_confirmed: bool) -> bool {
        let mut assumed = self.search.support(&self.formulas, goals).assumed;
        if is_confirmed && !assumed.is_empty() {
            let in_edit = self.search.support(&self.formulas, edit).assumed;
            assumed.retain(|test| in_edit.contains(test) || !self.statements.is_in_both(test));
        }
        for test in &assumed {
            self.comparison.doubt(self.statements.gap(test));
        }
        !assumed.is_empty()
    }
}

impl Wishes {
    fn new(formulas: &mut Formulas, now: Millis) -> Self {
        let given = [
            Field::Permission,
            ROUTE_NAME,
            Field::Attribute(Attribute::ResourceType),
            Field::Attribute(Attribute::ResourceService),
        ];
        let [permission, resource, kind, service] = given.map(|field| formulas.flag(Flag::Given(field)));
        let (web, destination) = (formulas.flag(Flag::Web), formulas.flag(Flag::Destination));
        let mut none = |wanted: fn(&Flag) -> bool| {
            let flags = formulas.flags(wanted);
            !formulas.any(flags)
        };
        let no_doubts = none(|flag| matches!(flag, Flag::GroupsUnknown | Flag::DomainUnverified));
        let no_given_levels = none(|flag| matches!(flag, Flag::Level(_)));
        let no_groups = none(|flag| matches!(flag, Flag::Group(_) | Flag::PoolGroup(_)));
        let not_past = formulas.not_before(now);
        let ordered = vec![
            not_past,
            !permission,
            formulas.any([permission, !resource]),
            formulas.all([!kind, !service]),
            no_doubts,
            no_given_levels,
            no_groups,
            formulas.any([permission, web, destination]),
            formulas.any([!web, !destination]),
        ];
        Self { ordered, not_past, claims_nothing: formulas.all([no_doubts, no_groups]) }
    }
}
