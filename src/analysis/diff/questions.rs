//! Splits "who is allowed by one policy and not by the other" into one question for each edit.
//!
//! Such a request has a rule that helps it only under the one, or hinders it only under the other. Either the rule
//! has no twin that is written the same, or something that both twins read differs for the request. So if no
//! question is satisfiable, there is no such request.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::lemmas::Lemmas;
use super::{Direction, Side};
use crate::analysis::encoding::policy::{Dependency, Encodings};
use crate::analysis::encoding::rules::{Effect, EncodedDecision, EncodedRule};
use crate::analysis::solver::{Formula, Formulas};
use crate::engine::members::{MemberId, MemberList, Members};
use crate::engine::model::Role;
use crate::engine::{RuleKind, Snapshot};

/// The most questions that are quicker to solve without lemmas.
const MAX_UNAIDED_QUESTIONS: usize = if cfg!(test) { 2 } else { 16 };

/// A solver query: does one edit change the decision on some request?
pub(super) struct Question<'a> {
    pub direction: Direction,
    /// The policy under which the rule has its effect.
    pub side: Side,
    pub cause: Cause<'a>,
    /// True where the edit changes a rule's effect.
    pub edit: Vec<Formula>,
    /// True where no other rule masks that change.
    pub context: Vec<Formula>,
    /// The alternatives, each solved separately and named by a member or a permission.
    pub cases: Vec<(Formula, &'a str)>,
}

/// The kind of edit that a question is about.
#[derive(Clone)]
pub(super) enum Cause<'a> {
    Rule(EncodedRule<'a>),
    /// Different requests select the rule's resource.
    Scope,
    /// Under `side` only, the case's member is directly in this one.
    Container {
        side: Side,
        key: &'a str,
    },
    Role(&'a str),
    Dependency(Dependency),
}

/// A rule's normalized text. Two rules with the same key, one in each policy, are twins.
#[derive(PartialEq, Eq, Hash)]
struct RuleKey<'a> {
    effect: Effect,
    condition: Option<&'a str>,
    lists: Vec<Vec<&'a str>>,
}

/// An input that twins read. A scope has one formula for each side.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Read<'a> {
    Scope(Formula, Formula),
    Member(&'a str, bool),
    Role(&'a str),
    Dependency(Dependency),
}

struct Planner<'p, 'a> {
    formulas: &'p mut Formulas,
    encodings: &'p mut Encodings<'a>,
    decisions: &'p [EncodedDecision<'a>; 2],
    /// For each side, the roles by name.
    roles: [HashMap<&'a str, &'a Role>; 2],
    questions: Vec<Question<'a>>,
}

/// Returns the questions and, for each side, the rules that have no twin.
pub(super) fn plan<'a>(
    formulas: &mut Formulas,
    encodings: &mut Encodings<'a>,
    decisions: &[EncodedDecision<'a>; 2],
) -> (Vec<Question<'a>>, [Vec<EncodedRule<'a>>; 2]) {
    let snapshots = Side::BOTH.map(|side| encodings.side(side).snapshot);
    let formula = |rule: &EncodedRule<'_>| (rule.effect, rule.scope, rule.body);
    let changed = Side::BOTH.map(|side| {
        let others: HashSet<_> = decisions[side.other() as usize].rules.iter().map(formula).collect();
        let changed = decisions[side as usize].rules.iter().filter(|rule| !others.contains(&formula(rule)));
        changed.map(|rule| (RuleKey::of(rule, snapshots[side as usize]), *rule)).collect::<Vec<_>>()
    });
    let (mut edited, mut twins) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    for side in Side::BOTH {
        let others: HashMap<_, _> =
            changed[side.other() as usize].iter().map(|(rule_key, rule)| (rule_key, *rule)).collect();
        for (rule_key, rule) in &changed[side as usize] {
            match others.get(rule_key) {
                Some(twin) => twins[side as usize].push((*rule, *twin)),
                None => edited[side as usize].push(*rule),
            }
        }
    }
    let roles = snapshots.map(|it| it.roles.iter().map(|role| (role.name.as_str(), role)).collect());
    let mut planner = Planner { formulas, encodings, decisions, roles, questions: Vec::new() };
    for side in [Side::New, Side::Old] {
        planner.plan_edited(side, &edited);
        for effect in [Effect::Grant, Effect::Deny, Effect::Exclude, Effect::Admit] {
            let alike: Vec<_> = twins[side as usize].iter().filter(|(rule, _)| rule.effect == effect).collect();
            planner.plan_unedited(side, effect, &alike);
        }
    }
    if planner.questions.len() > MAX_UNAIDED_QUESTIONS {
        Side::BOTH.into_iter().for_each(|side| planner.add_lemmas(side));
    }
    (planner.questions, edited)
}

impl<'a> RuleKey<'a> {
    fn of(rule: &EncodedRule<'a>, snapshot: &'a Snapshot) -> Self {
        let keys = |list: &MemberList| list.iter().map(|id| &*snapshot.members.get(id).key).collect();
        let texts = |list: &'a [String]| list.iter().map(String::as_str).collect();
        let mut lists: Vec<Vec<&str>> = match rule.kind {
            RuleKind::Binding(binding) => vec![vec![&snapshot.roles[binding.role].name]],
            RuleKind::Deny(rule) => {
                vec![keys(&rule.excepted), texts(&rule.permissions.denied), texts(&rule.permissions.excepted)]
            }
            RuleKind::Boundary(binding) => {
                vec![binding.resources.iter().map(|id| snapshot.resources[*id].name.as_str()).collect()]
            }
        };
        lists.extend([keys(rule.members()), rule.resource.iter().map(|resource| resource.name.as_str()).collect()]);
        lists.iter_mut().for_each(|list| list.sort_unstable());
        Self { effect: rule.effect, condition: rule.condition().map(|condition| condition.text()), lists }
    }
}

impl<'a> Planner<'_, 'a> {
    /// Adds a question for each edited rule, with a case for each member that the other policy treats differently.
    fn plan_edited(&mut self, side: Side, edited: &[Vec<EncodedRule<'a>>; 2]) {
        let by_member = |side: Side, rule: &EncodedRule<'a>| -> Vec<_> {
            let encoding = self.encodings.side(side);
            let case = |id| {
                (encoding.membership.is(id, rule.effect.favours_access()), &*encoding.snapshot.members.get(id).key)
            };
            rule.members().iter().map(case).collect()
        };
        let signature = |rule: &EncodedRule<'_>, who: Formula| {
            (rule.effect, rule.scope, rule.matches_permission, rule.matches_condition, who)
        };
        let others = edited[side.other() as usize]
            .iter()
            .flat_map(|rule| by_member(side.other(), rule).into_iter().map(|(who, _)| signature(rule, who)));
        let others: HashSet<_> = others.collect();
        let cases = edited[side as usize].iter().map(|rule| {
            (
                rule,
                by_member(side, rule).into_iter().filter(|(who, _)| !others.contains(&signature(rule, *who))).collect(),
            )
        });
        for (rule, cases) in cases.collect::<Vec<_>>() {
            self.add_question(
                side,
                rule.effect,
                Cause::Rule(*rule),
                vec![rule.matches_permission, rule.matches_condition, rule.scope],
                cases,
            );
        }
    }

    /// Adds a question for each input that can make a rule and its twin disagree.
    fn plan_unedited(&mut self, side: Side, effect: Effect, twins: &[&(EncodedRule<'a>, EncodedRule<'a>)]) {
        let snapshot = self.encodings.side(side).snapshot;
        // By what they read, in the order met: where a rule has its effect and its twin has not.
        let mut flips: HashMap<Read<'a>, (usize, Vec<Formula>)> = HashMap::default();
        let mut note = |read: Read<'a>, flip: Formula| {
            let order = flips.len();
            flips.entry(read).or_insert((order, Vec::new())).1.push(flip);
        };
        for (rule, twin) in twins {
            note(Read::Scope(rule.scope, twin.scope), rule.body);
            let flip = self.formulas.all([rule.scope, twin.scope, rule.body, !twin.body]);
            if flip == Formula::FALSE {
                continue;
            }
            let lists =
                [(rule.members(), effect.favours_access())].into_iter().chain(rule.excepted().map(|list| (list, true)));
            for (list, certainly) in lists {
                list.iter().for_each(|id| note(Read::Member(&snapshot.members.get(id).key, certainly), flip));
            }
            if let RuleKind::Binding(binding) = rule.kind {
                note(Read::Role(&snapshot.roles[binding.role].name), flip);
            }
            if rule.matches_permission != twin.matches_permission {
                note(Read::Dependency(Dependency::Permission), flip);
            }
            if let Some(condition) = rule.condition() {
                condition.visit(&mut |statement, _| {
                    Dependency::of(&statement.test).into_iter().for_each(|read| note(Read::Dependency(read), flip))
                });
            }
        }
        let mut flips: Vec<_> = flips.into_iter().collect();
        flips.sort_unstable_by_key(|(_, (order, _))| *order);
        let mut by_member = HashMap::default();
        for (read, (_, flips)) in flips {
            let flips = self.formulas.any(flips);
            let (cause, cases) = match read {
                Read::Scope(here, there) => (Cause::Scope, vec![(self.formulas.all([here, !there]), "")]),
                Read::Role(name) => (Cause::Role(name), self.permissions_gained(side, name)),
                Read::Dependency(read) => {
                    (Cause::Dependency(read.clone()), vec![(self.encodings.differs(self.formulas, &read), "")])
                }
                Read::Member(key, certainly) => {
                    by_member.insert((key, certainly), flips);
                    continue;
                }
            };
            self.add_question(side, effect, cause, vec![flips], cases);
        }
        if !by_member.is_empty() {
            // A member that grows gives the rule effect; so does an exception that shrinks.
            self.plan_containers(side, effect, side, effect.favours_access(), &by_member);
            if effect == Effect::Deny {
                self.plan_containers(side, effect, side.other(), true, &by_member);
            }
        }
    }

    /// Adds a question for each group or set that has more direct members under `larger`. If a caller is in a member
    /// only under `larger`, the chain of containers that leads there has a first one that the caller is in only under
    /// `larger`, and the link into that one is an edit.
    fn plan_containers(
        &mut self,
        side: Side,
        effect: Effect,
        larger: Side,
        certainly: bool,
        flips: &HashMap<(&'a str, bool), Formula>,
    ) {
        let [here, there] = [larger, larger.other()].map(|side| self.encodings.side(side));
        let (members, others) = (&here.snapshot.members, &there.snapshot.members);
        let mut added = BTreeMap::<MemberId, Vec<(Formula, &'a str)>>::new();
        for (id, member) in members.iter() {
            let before = others.id(&member.key).map_or(&[][..], |id| &others.get(id).containers);
            let before: HashSet<&str> = before.iter().map(|id| &*others.get(*id).key).collect();
            for container in
                member.containers.iter().filter(|container| !before.contains(&*members.get(**container).key))
            {
                added.entry(*container).or_default().push((here.membership.is(id, certainly), &member.key));
            }
        }
        let mut asked = Vec::new();
        for (container, cases) in added {
            let key = &*members.get(container).key;
            let was_in = others.id(key).map_or(Formula::FALSE, |id| there.membership.is(id, certainly));
            let reached = self
                .formulas
                .any(ancestor_keys(members, container).filter_map(|key| flips.get(&(key, certainly)).copied()));
            asked.push((Cause::Container { side: larger, key }, vec![!was_in, reached], cases));
        }
        for (cause, edit, cases) in asked {
            self.add_question(side, effect, cause, edit, cases);
        }
    }

    fn add_lemmas(&mut self, allowing: Side) {
        let lemmas = Lemmas::of(self.formulas, self.encodings.side(allowing), &self.decisions[allowing as usize]);
        for question in self.questions.iter_mut().filter(|question| question.direction.allowing() == allowing) {
            if let Cause::Rule(rule) = &question.cause {
                question.context.insert(0, lemmas.within(self.formulas, rule));
            }
        }
    }

    fn permissions_gained(&mut self, side: Side, name: &str) -> Vec<(Formula, &'a str)> {
        let [here, there] = [side, side.other()].map(|side| self.roles[side as usize].get(name).copied());
        let gained =
            here.zip(there).into_iter().flat_map(|(here, there)| here.permissions.difference(&there.permissions));
        gained
            .map(|permission| {
                (self.encodings.side(side).permission_like(self.formulas, permission), permission.as_str())
            })
            .collect()
    }

    fn add_question(
        &mut self,
        side: Side,
        effect: Effect,
        cause: Cause<'a>,
        edit: Vec<Formula>,
        mut cases: Vec<(Formula, &'a str)>,
    ) {
        cases.retain(|(case, _)| *case != Formula::FALSE);
        if cases.is_empty() || edit.contains(&Formula::FALSE) {
            return;
        }
        let allowing = if effect.favours_access() { side } else { side.other() };
        let refusing = &self.decisions[allowing.other() as usize];
        let refusal = match effect {
            Effect::Grant => !refusing.granted,
            Effect::Deny => Formula::TRUE,
            Effect::Exclude | Effect::Admit => refusing.excluded,
        };
        let context = vec![refusal, self.decisions[allowing as usize].allowed];
        self.questions.push(Question { direction: Direction::allowed_by(allowing), side, cause, edit, context, cases });
    }
}

/// The keys of a member and of all that contain it.
fn ancestor_keys(members: &Members, start: MemberId) -> impl Iterator<Item = &str> {
    let (mut reached, mut pending) = (HashSet::from_iter([start]), vec![start]);
    while let Some(id) = pending.pop() {
        pending.extend(members.get(id).containers.iter().filter(|container| reached.insert(**container)));
    }
    reached.into_iter().map(|id| &*members.get(id).key)
}
