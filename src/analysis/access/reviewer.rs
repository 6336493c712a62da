//! Works out the rows of one resource after another.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;

use foldhash::HashMap;

use super::principal::{Principal, Principals};
use super::refusal::{Refusal, Refusals};
use super::target::{Names, Target, Traffic};
use super::{Query, Row, Via, When, Who};
use crate::analysis::solver::{Formula, Formulas, SolveResult, Solver};
use crate::condition::Condition;
use crate::engine::members::MemberId;
use crate::engine::model::{Binding, Entitlement, ResourceId, RoleId};
use crate::engine::{Resource, Snapshot, written_member};
use crate::policy::Span;
use crate::request::permission;

/// The work bound for one question.
const MAX_STEPS: u64 = 10_000_000;
/// The most bindings in a person's row, where everyone is reviewed. Their groups' rows have them all.
const MAX_LISTED_BINDINGS: usize = 10;

type BindingsByMember<'a> = Rc<HashMap<MemberId, Vec<&'a Binding>>>;

pub(super) struct Reviewer<'r, 'a> {
    snapshot: &'a Snapshot,
    query: Query<'a>,
    principals: &'r Principals<'a>,
    formulas: Formulas,
    solver: Solver,
    answers: HashMap<Formula, bool>,
    refusals: Refusals<'a>,
    names: Names<'a>,
    /// By resource: its own bindings, by each member that some principal is.
    bindings: Vec<OnceCell<BindingsByMember<'a>>>,
    /// Candidates that are the same on every resource that inherits them.
    inherited: HashMap<(ResourceId, MemberId, Traffic, String), Rc<Candidates<'a>>>,
    pub is_complete: bool,
}

/// The bindings of one member on one resource that can grant, those that always do first.
struct Candidates<'a> {
    each: Vec<(&'a Binding, Formula)>,
    /// For each reading of the path, true if one of them holds.
    granted: Vec<Formula>,
}

/// The review of one target.
struct Review<'t, 'a> {
    target: &'t Target<'a>,
    permission: &'t str,
    context: Formula,
    /// The resources of its lineage that have bindings.
    granting: Vec<(ResourceId, BindingsByMember<'a>)>,
    candidates: HashMap<(ResourceId, MemberId), Rc<Candidates<'a>>>,
    is_selected: OnceCell<Formula>,
}

impl<'r, 'a> Reviewer<'r, 'a> {
    pub(super) fn new(snapshot: &'a Snapshot, query: Query<'a>, principals: &'r Principals<'a>) -> Self {
        Self {
            snapshot,
            query,
            principals,
            formulas: Formulas::new(),
            solver: Solver::new(query.now),
            answers: HashMap::default(),
            refusals: Refusals::new(snapshot),
            names: Names::of(snapshot),
            bindings: snapshot.resources.iter().map(|_| OnceCell::new()).collect(),
            inherited: HashMap::default(),
            is_complete: true,
        }
    }

    pub(super) fn review(
        &mut self,
        resource: &'a Resource,
        emit: &mut dyn FnMut(Row<'a>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (snapshot, principals) = (self.snapshot, self.principals);
        let granting = snapshot.lineage(resource).map(|above| (above.id, self.bindings_by_member(above)));
        let granting: Vec<_> = granting.filter(|(_, by_member)| !by_member.is_empty()).collect();
        let is_above = |id| snapshot.lineage(resource).any(|above| above.id == id);
        let entitlements = Vec::from_iter(snapshot.entitlements.iter().filter(|it| is_above(it.resource)));
        let members = granting.iter().flat_map(|(_, by_member)| by_member.keys().copied());
        let members = members.chain(entitlements.iter().flat_map(|entitlement| entitlement.eligible.iter()));
        let named = BTreeSet::from_iter(members.filter_map(|member| principals.holders.get(&member)).flatten());
        if named.is_empty() {
            return Ok(());
        }
        for target in &Target::all(snapshot, resource, self.query) {
            let Some(permission) = target.evaluation().permission else { continue };
            let mut review = Review {
                target,
                permission: permission.name,
                context: target.context(&mut self.formulas),
                granting: granting.clone(),
                candidates: HashMap::default(),
                is_selected: OnceCell::new(),
            };
            let (mut by_claim, mut listed) = (BTreeMap::new(), BTreeSet::new());
            for principal in named.iter().map(|position| &principals.all[**position]) {
                let candidates = self.candidates(&mut review, principal);
                let offered =
                    entitlements.iter().filter_map(|it| Some((*it, principal.membership.certainly_in(&it.eligible)?)));
                let offered: Vec<_> = offered.collect();
                if candidates.is_empty() && offered.is_empty() {
                    continue;
                }
                let refusal = self.refusals.of(&mut self.formulas, target, principal, false);
                let standing = self.standing_row(&review, principal, &candidates, &refusal);
                let is_always = standing.as_ref().is_some_and(|row| row.when == When::Always);
                match standing {
                    Some(row) => {
                        listed.extend(principal.caller.is_none().then(|| row.principal.clone()));
                        emit(row)?;
                    }
                    None => by_claim.extend(self.rows_by_claim(&review, principal, &candidates)),
                }
                for (entitlement, member) in offered.into_iter().filter(|_| !is_always) {
                    self.requestable_row(&review, principal, entitlement, member, &candidates, &refusal)
                        .map_or(Ok(()), &mut *emit)?;
                }
            }
            by_claim.into_values().filter(|row| !listed.contains(&row.principal)).try_for_each(&mut *emit)?;
        }
        Ok(())
    }

    /// The row for what the bindings give, unless the principal is always refused.
    fn standing_row(
        &mut self,
        review: &Review<'_, 'a>,
        principal: &Principal<'_>,
        candidates: &[(MemberId, Rc<Candidates<'a>>)],
        refusal: &Refusal<'a>,
    ) -> Option<Row<'a>> {
        let allowed = self.allowed(candidates, &[], refusal);
        if !self.can_happen(review, [refusal.is_caller, allowed]) {
            return None;
        }
        let is_itself = review.target.is_itself(&mut self.formulas);
        let is_always = !self.is_satisfiable([review.context, is_itself, refusal.is_caller, !allowed]);
        let mut row = review.row(principal, if is_always { When::Always } else { When::Conditional });
        let is_unconditional = |(_, holds): &(_, Formula)| *holds == Formula::TRUE;
        let skips_conditional = candidates.iter().any(|(_, it)| it.each.first().is_some_and(is_unconditional));
        let lists = candidates.iter().map(|(member, it)| match skips_conditional {
            true => (*member, &it.each[..it.each.partition_point(is_unconditional)]),
            false => (*member, &it.each[..]),
        });
        let is_cut = principal.caller.is_some() && matches!(self.query.who, Who::Everyone);
        let (mut seen, not_refused) =
            (foldhash::HashSet::default(), self.formulas.all(refusal.refused.iter().map(|it| !*it)));
        for (member, list) in lists {
            let groups = principal.chain(self.snapshot, member);
            for (position, (binding, holds)) in list.iter().enumerate() {
                if is_cut && row.via.len() == MAX_LISTED_BINDINGS {
                    *row.omitted.get_or_insert(0) += list.len() - position;
                    break;
                }
                if seen.insert(std::ptr::from_ref(*binding))
                    && self.can_happen(review, [refusal.is_caller, *holds, not_refused])
                {
                    let via = self.via(groups.clone(), binding.role, binding.written.span, binding.condition.as_ref());
                    row.via.push(Via { grant: binding.grant.as_ref().map(|grant| grant.id.as_str()), ..via });
                }
            }
        }
        Some(if is_always { row } else { self.with_conditions(review, row, refusal) })
    }

    /// The row for what a grant would give, if anything.
    fn requestable_row(
        &mut self,
        review: &Review<'_, 'a>,
        principal: &Principal<'_>,
        entitlement: &'a Entitlement,
        member: MemberId,
        candidates: &[(MemberId, Rc<Candidates<'a>>)],
        refusal: &Refusal<'a>,
    ) -> Option<Row<'a>> {
        let mut row = Row { entitlement: Some(&entitlement.written.name), ..review.row(principal, When::OnRequest) };
        let standing = self.allowed(candidates, &[], refusal);
        for role in entitlement.roles.iter().filter(|role| review.target.evaluation().role_has_permission(role.id)) {
            let holds = self.on_each_reading(review.target, role.condition.as_ref());
            let allowed = self.allowed(candidates, &holds, refusal);
            if self.can_happen(review, [refusal.is_caller, allowed, !standing]) {
                let groups = principal.chain(self.snapshot, member);
                row.via.push(self.via(groups, role.id, entitlement.written.span, role.condition.as_ref()));
            }
        }
        (!row.via.is_empty()).then(|| self.with_conditions(review, row, refusal))
    }

    /// Rows for the groups that would except a refused person, were their token to claim one.
    fn rows_by_claim(
        &mut self,
        review: &Review<'_, 'a>,
        principal: &Principal<'_>,
        candidates: &[(MemberId, Rc<Candidates<'a>>)],
    ) -> Vec<(MemberId, Row<'a>)> {
        if principal.caller.is_none() || !matches!(self.query.who, Who::Everyone) {
            return Vec::new();
        }
        let refusal = self.refusals.of(&mut self.formulas, review.target, principal, true);
        let Some(mut row) = self.standing_row(review, principal, candidates, &refusal) else { return Vec::new() };
        row.when = When::Conditional;
        row.conditions.push(format!("the caller is one whom a binding names, such as {}", row.principal).into());
        let of_group = |id: MemberId| {
            Some((
                id,
                Row { principal: written_member(&self.snapshot.members.get(id).key)?.into_owned(), ..row.clone() },
            ))
        };
        refusal.assumed_groups.into_iter().filter_map(of_group).collect()
    }

    /// True if each reading is granted, by a candidate or by `more`, and none is refused.
    fn allowed(
        &mut self,
        candidates: &[(MemberId, Rc<Candidates<'a>>)],
        more: &[Formula],
        refusal: &Refusal<'_>,
    ) -> Formula {
        let mut parts = Vec::new();
        for (reading, refused) in refusal.refused.iter().enumerate() {
            let granted =
                candidates.iter().map(|(_, it)| &it.granted[..]).chain([more]).filter_map(|it| it.get(reading));
            parts.extend([self.formulas.any(granted.copied()), !*refused]);
        }
        self.formulas.all(parts)
    }

    fn with_conditions(&mut self, review: &Review<'_, 'a>, mut row: Row<'a>, refusal: &Refusal<'a>) -> Row<'a> {
        let mut seen = foldhash::HashSet::default();
        row.conditions =
            row.via.iter().filter_map(|via| via.condition).filter(|text| seen.insert(*text)).map(Cow::from).collect();
        for (rule, applies) in &refusal.rules {
            if self.can_happen(review, [refusal.is_caller, *applies]) {
                let (file, line) = self.snapshot.sources().file_and_line(rule.span());
                let condition = rule.condition().map(|(it, _)| format!(": {}", it.text().trim())).unwrap_or_default();
                let kind = rule.name().replace('_', " ");
                row.conditions.push(format!("unless the {kind} at {file}:{line} applies{condition}").into());
            }
        }
        row
    }

    fn via(&self, groups: Vec<Cow<'a, str>>, role: RoleId, span: Span, condition: Option<&'a Condition>) -> Via<'a> {
        let (file, line) = self.snapshot.sources().file_and_line(span);
        let condition = condition.map(|condition| condition.text().trim());
        Via { groups, role: &self.snapshot.roles[role].name, file, line, condition, grant: None }
    }

    fn bindings_by_member(&self, resource: &'a Resource) -> BindingsByMember<'a> {
        Rc::clone(self.bindings[resource.id].get_or_init(|| {
            let mut by_member = HashMap::<_, Vec<_>>::default();
            for binding in resource.bindings.iter() {
                let members = binding.members.iter().filter(|member| self.principals.holders.contains_key(member));
                members.for_each(|member| by_member.entry(member).or_default().push(binding));
            }
            Rc::new(by_member)
        }))
    }

    /// The bindings that name the principal and can grant, by the member that they name.
    fn candidates(
        &mut self,
        review: &mut Review<'_, 'a>,
        principal: &Principal<'_>,
    ) -> Vec<(MemberId, Rc<Candidates<'a>>)> {
        let mut found = Vec::new();
        for (owner, by_member) in &review.granting {
            for member in principal.membership.certain() {
                let Some(bindings) = by_member.get(member) else { continue };
                let candidates = match review.candidates.get(&(*owner, *member)) {
                    Some(known) => Rc::clone(known),
                    None => self.encode_candidates(review, *owner, *member, bindings),
                };
                review.candidates.insert((*owner, *member), Rc::clone(&candidates));
                found.extend((!candidates.each.is_empty()).then_some((*member, candidates)));
            }
        }
        found
    }

    fn encode_candidates(
        &mut self,
        review: &Review<'_, 'a>,
        owner: ResourceId,
        member: MemberId,
        bindings: &[&'a Binding],
    ) -> Rc<Candidates<'a>> {
        let target = review.target;
        let key = (owner, member, target.traffic, review.permission.to_owned());
        if let Some(known) = self.inherited.get(&key) {
            return Rc::clone(known);
        }
        target.has_read_resource.set(false);
        let (mut each, mut granted) = (Vec::new(), vec![Vec::new(); target.readings()]);
        let evaluation = target.evaluation();
        for binding in bindings.iter().filter(|binding| evaluation.role_has_permission(binding.role)) {
            let holds = self.on_each_reading(target, binding.condition.as_ref());
            let on_some = self.formulas.any(holds.iter().copied());
            if self.is_satisfiable([review.context, on_some]) {
                each.push((*binding, on_some));
                granted.iter_mut().zip(holds).for_each(|(of_reading, holds)| of_reading.push(holds));
            }
        }
        each.sort_by_key(|(_, holds)| *holds != Formula::TRUE);
        let candidates =
            Rc::new(Candidates { each, granted: granted.into_iter().map(|it| self.formulas.any(it)).collect() });
        if !target.has_read_resource.get() && owner != target.resource.id {
            self.inherited.insert(key, Rc::clone(&candidates));
        }
        candidates
    }

    fn on_each_reading(&mut self, target: &Target<'_>, condition: Option<&Condition>) -> Vec<Formula> {
        (0..target.readings()).map(|reading| target.condition(&mut self.formulas, condition, reading).holds).collect()
    }

    /// Whether some request to the target may satisfy all of these.
    fn can_happen<const N: usize>(&mut self, review: &Review<'_, '_>, goals: [Formula; N]) -> bool {
        let is_selected = match review.target.has_read_name.get() {
            true => *review.is_selected.get_or_init(|| review.target.is_selected(&mut self.formulas, &self.names)),
            false => Formula::TRUE,
        };
        self.is_satisfiable(goals.into_iter().chain([review.context, is_selected]))
    }

    /// False only if that is proved.
    fn is_satisfiable(&mut self, goals: impl IntoIterator<Item = Formula>) -> bool {
        let goal = self.formulas.all(goals);
        *self.answers.entry(goal).or_insert_with(|| {
            let goals = [goal, self.formulas.well_formed()];
            let result = self.solver.solve(&self.formulas, &goals, &[], MAX_STEPS);
            self.is_complete &= !matches!(result, SolveResult::Unknown(_));
            result != SolveResult::Unsat
        })
    }
}

impl<'a> Review<'_, 'a> {
    fn row(&self, principal: &Principal<'_>, when: When) -> Row<'a> {
        Row {
            principal: principal.name(),
            resource: &self.target.resource.name,
            permission: permission::display(self.permission),
            when,
            conditions: Vec::new(),
            entitlement: None,
            via: Vec::new(),
            omitted: None,
        }
    }
}
