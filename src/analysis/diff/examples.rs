//! Answers the questions: with a request that the engine confirms, with a proof, or with a doubt.

use foldhash::HashMap;

use super::blame::{self, Rival, Scene};
use super::guess::guess;
use super::meaning::Meanings;
use super::questions::{Question, plan};
use super::statements::Statements;
use super::terms::{Term, Verdict};
use super::wishes::Wishes;
use super::{Change, Comparison, Direction, Gap, Side, entitlements, unseen};
use crate::analysis::solver::{Answer, Doubt, Formula, Formulas, Search, Support};
use crate::condition::Test;
use crate::engine::Snapshot;
use crate::request::{Millis, RequestFields};

/// The whole comparison may take the work of this many hard questions.
const HARD_QUESTIONS: u64 = 100;

/// Further examples of an edit are worth having while there are few edits.
const MAX_EXAMPLES: usize = 10;
const EXAMPLES_IN_ALL: usize = 200;

struct Inquest<'a> {
    snapshots: [&'a Snapshot; 2],
    now: Millis,
    /// The work that one question may take.
    effort: u64,
    most_examples: usize,
    formulas: Formulas,
    meanings: Meanings<'a>,
    verdicts: [Verdict<'a>; 2],
    edited: [Vec<Term<'a>>; 2],
    wishes: Wishes,
    search: Search,
    statements: Statements<'a>,
    /// Where each request stands among the changes.
    listed: HashMap<String, usize>,
    comparison: Comparison,
}

/// One case of a question, as it is being answered.
struct Asked<'q, 'a> {
    question: &'q Question<'a>,
    name: &'a str,
    goals: Vec<Formula>,
    /// Goals that only steer which example is found, so that the example does not rest on them.
    steering: Vec<Formula>,
}

pub(super) fn find(
    snapshots: [&Snapshot; 2],
    now: Millis,
    effort: u64,
    progress: &mut dyn FnMut(usize, usize),
) -> Comparison {
    let mut formulas = Formulas::new();
    let mut meanings = Meanings::of(&mut formulas, snapshots);
    let verdicts = Side::BOTH.map(|side| Verdict::of(&mut formulas, &mut meanings, side));
    let (questions, edited) = plan(&mut formulas, &mut meanings, &verdicts);
    let total: usize = questions.iter().map(|question| question.cases.len()).sum();
    let mut inquest = Inquest {
        snapshots,
        now,
        effort,
        most_examples: (EXAMPLES_IN_ALL / total.max(1)).clamp(1, MAX_EXAMPLES),
        wishes: Wishes::new(&mut formulas, now),
        formulas,
        meanings,
        verdicts,
        edited,
        search: Search::new(now),
        statements: Statements::new(snapshots),
        listed: HashMap::default(),
        comparison: Comparison::default(),
    };
    let left = total - inquest.answer_all(&questions, &mut |done| progress(done, total));
    if left > 0 {
        let message = format!("the work bound was reached with {left} of {total} questions left; raise --effort");
        inquest.comparison.doubt(Gap { message, lines: Vec::new() });
    }
    let audiences = unseen::audiences_matter(&mut inquest.formulas, &inquest.meanings, &inquest.verdicts);
    let audiences = (inquest.formulas.all(audiences), unseen::audiences(snapshots));
    let of_entitlements = entitlements::gaps(&mut inquest.formulas, &mut inquest.meanings, &inquest.verdicts);
    for (matters, gap) in of_entitlements.into_iter().chain([audiences]) {
        if inquest.search.solve(&inquest.formulas, &[matters], &[], effort) != Answer::Impossible {
            inquest.comparison.doubt(gap);
        }
    }
    inquest.comparison
}

impl<'a> Inquest<'a> {
    /// Gives the number of cases that the work bound left time for.
    fn answer_all(&mut self, questions: &[Question<'a>], progress: &mut dyn FnMut(usize)) -> usize {
        let mut done = 0;
        for question in questions {
            for (index, &(case, name)) in question.cases.iter().enumerate() {
                progress(done);
                if self.search.work() > self.effort.saturating_mul(HARD_QUESTIONS) {
                    return done;
                }
                if index == 0 && question.cases.len() > 2 && self.is_harmless(question) {
                    done += question.cases.len();
                    break;
                }
                let goals = self.goals(question, case);
                self.answer(Asked { question, name, goals, steering: Vec::new() }, case);
                done += 1;
            }
        }
        done
    }

    /// One proof for all of a question's cases.
    fn is_harmless(&mut self, question: &Question<'_>) -> bool {
        let any_case = self.formulas.any(question.cases.iter().map(|(case, _)| *case));
        let goals = self.goals(question, any_case);
        self.search.solve(&self.formulas, &goals, &[], self.effort) == Answer::Impossible
    }

    fn answer(&mut self, mut asked: Asked<'_, 'a>, case: Formula) {
        // Ruling out a plain example can be harder than finding another.
        let mut answer = self.solve(&mut asked, &self.wishes.ordered.clone(), self.effort / 4);
        if answer == Answer::Undecided(Doubt::OutOfWork) {
            answer = self.solve(&mut asked, &[self.wishes.not_past], self.effort - self.effort / 4);
        }
        let message = match answer {
            Answer::Impossible => return,
            Answer::Undecided(Doubt::OutOfWork) => "the work bound was reached; raise --effort".to_owned(),
            Answer::Undecided(Doubt::Attribute(name)) => {
                format!("the tests on {name} could be neither met nor ruled out")
            }
            Answer::Found => {
                let support = self.search.support(&self.formulas, &asked.goals);
                let example = self.example(&asked, &support);
                let mut assumed = support.assumed;
                // Once an example is confirmed, an unchanged statement in some other rule no longer matters.
                if example.is_some() && !assumed.is_empty() {
                    let in_edit =
                        self.search.support(&self.formulas, &[&[case], &asked.question.edit[..]].concat()).assumed;
                    assumed.retain(|test| in_edit.contains(test) || !self.statements.is_in_both(test));
                }
                assumed.iter().for_each(|test| self.comparison.doubt(self.statements.gap(test)));
                if example.is_some() || !assumed.is_empty() {
                    return self.more_examples(asked, example);
                }
                "the engine did not confirm the example that was found".to_owned()
            }
        };
        self.comparison.doubt(Gap { message, lines: blame::lines(self.snapshots, asked.question, asked.name, None) });
    }

    /// Examples for other people or resources, as plain as the first. They prove nothing more, so little is spent.
    fn more_examples(&mut self, mut asked: Asked<'_, 'a>, mut latest: Option<RequestFields>) {
        let wishes = self.wishes.ordered.clone();
        asked.steering.extend(wishes.iter().filter(|wish| self.search.holds(&self.formulas, **wish)));
        let claims_nothing = self.search.holds(&self.formulas, self.wishes.claims_nothing);
        for _ in 1..self.most_examples {
            let Some(request) = latest.take() else { return };
            let allowing = self.meanings.side(asked.question.direction.allowing());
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
            asked.steering.push(!self.formulas.all([who, allowing.selection.selected[resource.id]]));
            if self.solve(&mut asked, &wishes, self.effort / 100) == Answer::Found {
                let support = self.search.support(&self.formulas, &asked.goals);
                latest = self.example(&asked, &support);
            }
        }
    }

    fn goals(&mut self, question: &Question<'_>, case: Formula) -> Vec<Formula> {
        let goals = [&[case], &question.edit[..], &[self.formulas.well_formed()], &question.context].concat();
        let slashed = self.formulas.sent_with_granted_slash();
        if slashed == Formula::FALSE {
            return goals;
        }
        // A grant with an escaped slash holds on a normal reading that it would not hold on as a path of its own.
        let as_sent = self.formulas.all(goals);
        let allowed = self.verdicts[question.direction.allowing() as usize].allowed;
        let on_normal = [slashed, allowed, self.formulas.on_normal_path(as_sent)];
        let on_normal = self.formulas.all(on_normal);
        vec![self.formulas.any([as_sent, on_normal])]
    }

    /// The goals speak of the path as sent. A normal reading is a path too, so that loses no difference;
    /// but an example with a second reading needs that one allowed as well.
    fn solve(&mut self, asked: &mut Asked<'_, 'a>, wishes: &[Formula], budget: u64) -> Answer {
        let goals = [&asked.steering[..], &asked.goals].concat();
        let answer = self.search.solve(&self.formulas, &goals, wishes, budget);
        if answer != Answer::Found {
            return answer;
        }
        self.search.simplify(&self.formulas, &goals, wishes);
        if self.search.has_two_readings(&self.formulas) {
            let on_both =
                self.formulas.on_normal_path(self.verdicts[asked.question.direction.allowing() as usize].allowed);
            if !asked.goals.contains(&on_both) {
                asked.goals.push(on_both);
                return self.solve(asked, wishes, budget);
            }
        }
        answer
    }

    /// Lists the search's candidate, or a guess near it, if the engine confirms it.
    fn example(&mut self, asked: &Asked<'_, 'a>, support: &Support) -> Option<RequestFields> {
        let question = asked.question;
        let mut change = self.confirmed(question.direction, support)?;
        let request = change.request.clone();
        let mut holds = |formula| self.search.holds(&self.formulas, formula);
        change.is_past = !holds(self.wishes.not_past) && support.assumed.is_empty();
        let others = self.edited[question.side.other() as usize].iter();
        let covering: Vec<_> = others.filter(|term| holds(term.scope)).collect();
        let rival = |term: &Term<'a>| Rival {
            term: *term,
            names_caller: holds(term.who),
            concerns_request: holds(term.concerns),
        };
        let rivals: Vec<_> = covering.into_iter().map(rival).collect();
        let lines = blame::lines(
            self.snapshots,
            question,
            asked.name,
            Some(&Scene { request: &request, now: self.now, rivals: &rivals }),
        );
        let changes = &mut self.comparison.changes;
        let index = *self.listed.entry(format!("{request:?}")).or_insert_with(|| {
            changes.push(change);
            changes.len() - 1
        });
        blame::merge(&mut changes[index].lines, lines);
        Some(request)
    }

    fn confirmed(&self, direction: Direction, support: &Support) -> Option<Change> {
        let confirm = |request: &RequestFields| {
            Change::of(self.snapshots, request, self.now).ok().flatten().filter(|change| change.direction == direction)
        };
        let mut request = self.search.request(&self.formulas);
        request.time = request.time.filter(|_| support.needs_time);
        confirm(&request).or_else(|| {
            let readable = support.assumed.iter().filter_map(|test| match test {
                Test::Interpreted(program) => Some((&**program, self.statements.text(test))),
                _ => None,
            });
            guess(&request, &readable.collect::<Vec<_>>(), confirm)
        })
    }
}
