//! The engine, index included, against a reference evaluator and the laws that any IAM must keep.

mod organization;
mod reference;
mod spellings;

use std::collections::HashMap;

use super::{Reason, Snapshot};
use crate::request::{Access, RequestFields};
use crate::testing::{Dice, load_config};
use organization::{Boundary, DenyRule, Organization, Visit};

fn snapshot(organization: &Organization) -> Snapshot {
    load_config(organization.to_config().to_string()).unwrap_or_else(|report| panic!("{report}"))
}

fn access(visit: &Visit) -> Access<'static> {
    RequestFields::from_json(&visit.to_request()).unwrap().to_access(0).unwrap().unwrap()
}

/// Holds a law between the reasons before and after a change, over many organizations.
fn for_each_change(change: impl Fn(&mut Organization, &mut Dice), law: impl Fn(Reason, Reason) -> bool) {
    for seed in 0..60 {
        let dice = &mut Dice(seed);
        let mut organization = Organization { boundaries: Vec::new(), ..Organization::random(dice) };
        let before = snapshot(&organization);
        change(&mut organization, dice);
        let after = snapshot(&organization);
        for visit in dice.several(100..=100, Visit::random) {
            let access = access(&visit);
            assert!(law(before.decide(&access).reason, after.decide(&access).reason), "seed {seed}: {visit:?}");
        }
    }
}

#[test]
fn the_engine_equals_the_reference() {
    let mut counts = HashMap::<Reason, usize>::new();
    for seed in 0..300 {
        let dice = &mut Dice(seed);
        let organization = Organization::random(dice);
        let snapshot = snapshot(&organization);
        for visit in dice.several(150..=150, Visit::random) {
            let reason = snapshot.decide(&access(&visit)).reason;
            assert_eq!(reason, reference::decide(&organization, &visit), "seed {seed}: {visit:?}");
            *counts.entry(reason).or_default() += 1;
        }
    }
    assert!(counts.len() == 4 && counts.values().all(|count| *count > 1500), "some verdicts are rare: {counts:?}");
}

#[test]
fn an_explanation_and_a_logged_request_give_the_same_verdict() {
    for seed in 0..60 {
        let dice = &mut Dice(seed);
        let snapshot = snapshot(&Organization::random(dice));
        for visit in dice.several(30..=30, Visit::random) {
            let access = access(&visit);
            let explanation = snapshot.explain(&access);
            assert_eq!(
                explanation.allowed,
                explanation.steps.iter().all(|step| step.passed),
                "seed {seed}: {explanation}"
            );
            assert!(
                explanation
                    .steps
                    .iter()
                    .flat_map(|step| &step.rules)
                    .all(|rule| !rule.decided || rule.failed.is_empty())
            );
            let replayed = snapshot.loggable(&access).to_access(0).unwrap().unwrap();
            assert_eq!(snapshot.decide(&replayed).reason, explanation.reason, "seed {seed}: {visit:?}");
        }
    }
}

#[test]
fn no_binding_means_no_access() {
    for_each_change(
        |organization, _| organization.resources.iter_mut().for_each(|resource| resource.bindings.clear()),
        |_, after| after != Reason::Granted,
    );
}

#[test]
fn a_deny_rule_never_adds_access() {
    for_each_change(
        |organization, dice| organization.resources[dice.below(4)].deny_rules.push(DenyRule::random(dice)),
        |before, after| after == before || after == Reason::DeniedByRule,
    );
}

#[test]
fn a_first_boundary_never_adds_access() {
    for_each_change(
        |organization, dice| organization.boundaries.push(Boundary::random(dice)),
        |before, after| after == before || after == Reason::OutsideBoundary,
    );
}

#[test]
fn the_order_of_bindings_and_documents_changes_nothing() {
    let shuffle = |organization: &mut Organization, dice: &mut Dice| {
        dice.shuffle(&mut organization.resources);
        for resource in &mut organization.resources {
            dice.shuffle(&mut resource.bindings);
            dice.shuffle(&mut resource.deny_rules);
        }
    };
    for_each_change(shuffle, |before, after| after == before);
}
