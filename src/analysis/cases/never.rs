//! Proves that nobody of some kind ever reaches something, or finds a request that does.

use serde::Serialize;

use crate::analysis::encoding::Side;
use crate::analysis::encoding::mutate::mutate;
use crate::analysis::encoding::policy::Encodings;
use crate::analysis::encoding::readings::{Search, on_any_reading};
use crate::analysis::encoding::rules::EncodedDecision;
use crate::analysis::encoding::soft_constraints::SoftConstraints;
use crate::analysis::solver::{DualRail, Field, Flag, Formula, Formulas, SolveResult, Solver, UnknownReason};
use crate::condition::{Condition, Facts, Logic, Test, Truth};
use crate::engine::Snapshot;
use crate::request::{Millis, RequestFields, keys};

/// The work bound for one case.
const MAX_STEPS: u64 = 100_000_000;
const POLICY: Side = Side::Old;

/// What must never happen. Members are as written.
#[derive(Clone, Debug, Default)]
pub(super) struct Invariant {
    pub resource: Option<String>,
    /// Everyone, if absent.
    pub principals: Option<Vec<String>>,
    pub except: Vec<String>,
    /// Compiled as a restriction, so that it matches every spelling of a path.
    pub condition: Option<Condition>,
}

/// Why an invariant is not proved.
#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Violation {
    /// The engine allows this request, or would with a grant of the entitlement.
    Counterexample { request: Box<RequestFields>, entitlement: Option<String> },
    /// The case matches nothing, or could not be decided.
    Unproved { problem: String },
}

/// One policy, encoded once for all its invariants.
pub(super) struct Prover<'a> {
    snapshot: &'a Snapshot,
    now: Millis,
    formulas: Formulas,
    encodings: Encodings<'a>,
    /// True if the request is allowed, or would be with a grant that its caller may ask for.
    could_be_allowed: Formula,
    allowed: Formula,
    solver: Solver,
}

impl<'a> Prover<'a> {
    pub(super) fn new(snapshot: &'a Snapshot, now: Millis) -> Self {
        let mut formulas = Formulas::new();
        let mut encodings = Encodings::of(&mut formulas, &[snapshot]);
        let decision = EncodedDecision::of(&mut formulas, &mut encodings, POLICY);
        let mut granted = vec![decision.granted];
        for entitlement in &snapshot.entitlements {
            let reach = encodings.entitlement_reach(&mut formulas, POLICY, entitlement);
            let is_eligible = encodings.side(POLICY).membership.is_in(&mut formulas, &entitlement.eligible, true);
            let has_token = formulas.has_token();
            granted.push(formulas.all([has_token, is_eligible, reach]));
        }
        let granted = formulas.any(granted);
        let could_be_allowed = formulas.all([granted, !decision.refused]);
        Self {
            snapshot,
            now,
            formulas,
            encodings,
            could_be_allowed,
            allowed: decision.allowed,
            solver: Solver::new(now),
        }
    }

    pub(super) fn prove(&mut self, invariant: &Invariant) -> Result<(), Violation> {
        let matching = self.matching(invariant).map_err(unproved)?;
        let slashed = self.formulas.has_granted_escaped_slash();
        let goals = [&matching[..], &[self.could_be_allowed]].concat();
        let goals = on_any_reading(&mut self.formulas, goals, self.could_be_allowed, slashed);
        let mut soft = SoftConstraints::new(&mut self.formulas, self.now);
        // A request that is allowed today says more than one that a grant would allow.
        soft.ordered.push(self.allowed);
        let mut search = Search { goals, steering: Vec::new(), allowed: self.could_be_allowed };
        Err(match search.solve_plainly(&mut self.solver, &mut self.formulas, &soft, MAX_STEPS) {
            SolveResult::Unsat => return Ok(()),
            SolveResult::Sat => self.counterexample(invariant, &search.goals),
            SolveResult::Unknown(reason) => undecided(reason),
        })
    }

    /// Goals for the requests that the invariant speaks of. It is an error if there are none.
    fn matching(&mut self, invariant: &Invariant) -> Result<Vec<Formula>, String> {
        let within = match &invariant.resource {
            Some(name) => {
                let resource = self.snapshot.resource(name).ok_or(format!("the resource {name:?} is not declared"))?;
                self.encodings.side(POLICY).selection.within[resource.id]
            }
            None => Formula::TRUE,
        };
        let principals = invariant.principals.as_ref().map_or(Ok(Formula::TRUE), |list| self.is_in(list, false))?;
        let who = [principals, !self.is_in(&invariant.except, true)?];
        let holds = invariant.condition.as_ref().map_or(Formula::TRUE, |condition| self.may_hold(condition));
        let formulas = &mut self.formulas;
        let kinds = [formulas.flag(Flag::Web), formulas.flag(Flag::Destination)];
        let has_own_permission = formulas.flag(Flag::Given(Field::Permission));
        let mut goals =
            vec![formulas.not_before(self.now), formulas.any(kinds), !has_own_permission, formulas.well_formed()];
        for (goal, problem) in [
            (formulas.all(who), "nobody is in `principals` and outside `except`"),
            (holds, "`where` cannot hold for these callers, from now on"),
            (within, "`where` cannot hold on this resource"),
        ] {
            goals.insert(0, goal);
            if self.solver.solve(formulas, &goals, &[], MAX_STEPS) == SolveResult::Unsat {
                return Err(format!("{problem}, so the case would prove nothing"));
            }
        }
        Ok(goals)
    }

    /// Whether the caller is certainly one of these members, or else possibly.
    fn is_in(&mut self, members: &[String], certainly: bool) -> Result<Formula, String> {
        let mut each = Vec::new();
        for member in members {
            let key = self.snapshot.member_key(member)?;
            each.push(match self.snapshot.members.id(&key) {
                Some(id) => self.encodings.side(POLICY).membership.is(id, certainly),
                None => self.formulas.has_key(&key),
            });
        }
        Ok(self.formulas.any(each))
    }

    /// Encodes [`may_be`] true.
    fn may_hold(&mut self, condition: &Condition) -> Formula {
        let encodings = &mut self.encodings;
        let rails = self.formulas.fold(&condition.logic(), &mut |formulas, statement| {
            let rails = formulas.statement(statement, &mut |formulas, test| encodings.test(formulas, POLICY, test));
            // A pattern on a string errs only for want of budget, and both values that it could have are covered.
            if let Test::Interpreted(program) = &statement.test
                && matches!(program.necessary_test(), Some(Test::Text(..)))
            {
                return rails;
            }
            let present =
                statement.test.attributes().map(|it| encodings.test(formulas, POLICY, &Test::Present(it)).holds);
            let present: Vec<_> = present.collect();
            let errs = formulas.all(present.into_iter().chain([!rails.holds, !rails.fails]));
            DualRail { holds: formulas.any([rails.holds, errs]), fails: formulas.any([rails.fails, errs]) }
        });
        rails.holds
    }

    /// The model, or a mutation of it, if the engine confirms it.
    fn counterexample(&mut self, invariant: &Invariant, goals: &[Formula]) -> Violation {
        let support = self.solver.support(&self.formulas, goals);
        let mut request = self.solver.request(&self.formulas);
        request.time = request.time.filter(|_| support.needs_time);
        let confirm = |request: &RequestFields| invariant.violated_by(self.snapshot, request, self.now);
        if let Some(confirmed) = confirm(&request) {
            return confirmed;
        }
        let offered = self.snapshot.entitlements.iter().flat_map(|it| &it.roles).flat_map(|role| &role.condition);
        let conditions = invariant.condition.iter().chain(self.snapshot.conditions()).chain(offered);
        let assumed: Vec<_> = conditions.flat_map(|condition| texts_of(condition, &support.assumed)).collect();
        let programs = assumed.iter().filter_map(|(test, text)| match test {
            Test::Interpreted(program) => Some((&**program, *text)),
            _ => None,
        });
        mutate(&request, &Vec::from_iter(programs), confirm).unwrap_or_else(|| match assumed.first() {
            Some((_, text)) => unproved(format!(
                "it could not be decided: `{text}` could matter, and the solver knows it only in part"
            )),
            None => {
                unproved("it could not be decided: the engine did not confirm the request that was found".to_owned())
            }
        })
    }
}

impl Invariant {
    /// Asks the engine whether this request is one that must never be allowed, and is.
    pub(super) fn violated_by(&self, snapshot: &Snapshot, request: &RequestFields, now: Millis) -> Option<Violation> {
        let access = request.to_access(now).ok()?.ok()?;
        let (resource, membership) = (snapshot.select(&access)?, snapshot.members.of(&access.caller));
        let is_in = |member: &String, certainly: bool| {
            let Ok(key) = snapshot.member_key(member) else { return false };
            match snapshot.members.id(&key).map(|id| [id].into_iter().collect()) {
                Some(list) if certainly => membership.certainly_in(&list).is_some(),
                Some(list) => membership.possibly_in(&list, &snapshot.members).is_some(),
                None => key == keys::EVERYONE || access.caller.keys().iter().any(|own| **own == *key),
            }
        };
        let is_within = |name: &String| {
            snapshot.resource(name).is_some_and(|top| snapshot.lineage(resource).any(|above| above.id == top.id))
        };
        let mut evaluation = snapshot.evaluation(resource, &access, &membership);
        let matches = access.time >= now
            && access.route.permission.is_none()
            && (access.web.is_some() || access.destination.is_some())
            && self.resource.as_ref().is_none_or(is_within)
            && self.principals.as_ref().is_none_or(|list| list.iter().any(|member| is_in(member, false)))
            && !self.except.iter().any(|member| is_in(member, true))
            && self.condition.as_ref().is_none_or(|condition| {
                let mut paths = evaluation.facts.paths();
                paths.any(|path| may_be(true, &condition.logic(), &evaluation.with_path(path).facts))
            });
        let entitlement = match snapshot.decide(&access).allowed() {
            _ if !matches => return None,
            true => None,
            false => Some(snapshot.entitlement_allowing(&access, |_| true)?.written.name.value.clone()),
        };
        Some(Violation::Counterexample { request: Box::new(request.clone()), entitlement })
    }
}

/// Whether a condition has this value, if a statement that errs although its attributes are there has both.
fn may_be(wanted: bool, logic: &Logic, facts: &Facts<'_>) -> bool {
    match (logic, wanted) {
        (Logic::Statement(statement), _) => match statement.evaluate(facts) {
            Truth::Unknown => statement.test.attributes().all(|attribute| facts.is_present(attribute)),
            truth => truth.as_bool() == Some(wanted),
        },
        (Logic::Not(inner), _) => may_be(!wanted, inner, facts),
        (Logic::All(parts), true) | (Logic::Any(parts), false) => parts.iter().all(|part| may_be(wanted, part, facts)),
        (Logic::All(parts), false) | (Logic::Any(parts), true) => parts.iter().any(|part| may_be(wanted, part, facts)),
    }
}

/// The statements of a condition that are among `tests`, with their text.
fn texts_of<'a>(condition: &'a Condition, tests: &[Test]) -> Vec<(&'a Test, &'a str)> {
    let mut has_one = false;
    condition.visit(&mut |statement, _| has_one |= tests.contains(&statement.test));
    let statements = if has_one { condition.statements() } else { Vec::new() };
    let wanted = statements.into_iter().filter(|(statement, _)| tests.contains(&statement.test));
    wanted.map(|(statement, bytes)| (&statement.test, condition.text().get(bytes).unwrap_or_default())).collect()
}

fn unproved(problem: String) -> Violation {
    Violation::Unproved { problem }
}

fn undecided(reason: UnknownReason) -> Violation {
    unproved(match reason {
        UnknownReason::OutOfBudget => {
            "it could not be decided within the work bound; name a smaller resource".to_owned()
        }
        UnknownReason::IncompleteTheory(name) => {
            format!("it could not be decided: the tests on {name} could be neither met nor ruled out")
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::generator::{self, NOW, PolicyGenerator};
    use crate::condition::Scope;
    use crate::testing::{Rng, load_config};

    #[test]
    fn no_request_violates_an_invariant_that_is_proved() {
        let requests = Rng(1).several(600..=600, |rng| RequestFields::from_json(&generator::request(rng)).unwrap());
        let (mut proved, mut refuted, mut undecided) = (0, 0, 0);
        for seed in 0..90 {
            let (mut generator, rng) = (PolicyGenerator::new(seed, seed % 4 == 0), &mut Rng(seed));
            let text = generator.write_with_entitlement();
            let snapshot = load_config(text.as_str()).unwrap_or_else(|report| panic!("{report}"));
            let mut prover = Prover::new(&snapshot, NOW);
            for case in 0..8 {
                let condition = generator.condition(&format!("never.{case}")).map(|written| {
                    let compiled = Condition::compile(written["expression"].as_str().unwrap(), Scope::RoleBinding);
                    compiled.unwrap().restricting(Scope::RoleBinding)
                });
                let invariant = Invariant {
                    resource: rng.perhaps(&generator::RESOURCES).map(str::to_owned),
                    principals: (!rng.one_in(4)).then(|| vec![generator::member(rng)]),
                    except: rng.several(0..=3, generator::member),
                    condition,
                };
                match prover.prove(&invariant) {
                    Ok(()) => {
                        let violation =
                            requests.iter().find_map(|request| invariant.violated_by(&snapshot, request, NOW));
                        assert!(violation.is_none(), "seed {seed}: {violation:?} against {invariant:?}\n{text}");
                        proved += 1;
                    }
                    Err(Violation::Counterexample { .. }) => refuted += 1,
                    Err(Violation::Unproved { problem }) => undecided += usize::from(problem.contains("decided")),
                }
            }
        }
        assert!(
            proved > 60 && refuted > 80 && undecided < 30,
            "{proved} proved, {refuted} refuted, {undecided} undecided"
        );
    }
}
