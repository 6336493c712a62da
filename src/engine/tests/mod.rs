//! The engine, index included, against a reference evaluator and the properties that any IAM must keep.

mod guards;
mod organization;
mod reference;
mod sharing;
mod spellings;

use std::collections::HashMap;

use super::{Reason, Snapshot};
use crate::request::{Access, RequestFields};
use crate::testing::{Rng, load_config};
use organization::{Boundary, DenyRule, Organization, TestRequest};

fn snapshot(organization: &Organization) -> Snapshot {
    load_config(organization.to_config().to_string()).unwrap_or_else(|report| panic!("{report}"))
}

fn access(request: &TestRequest) -> Access<'static> {
    RequestFields::from_json(&request.to_request()).unwrap().to_access(0).unwrap().unwrap()
}

/// Checks a property of the reasons before and after a change, over many organizations.
fn for_each_change(change: impl Fn(&mut Organization, &mut Rng), property: impl Fn(Reason, Reason) -> bool) {
    for seed in 0..60 {
        let rng = &mut Rng(seed);
        let mut organization = Organization { boundaries: Vec::new(), ..Organization::random(rng) };
        let before = snapshot(&organization);
        change(&mut organization, rng);
        let after = snapshot(&organization);
        for request in rng.several(100..=100, TestRequest::random) {
            let access = access(&request);
            assert!(property(before.decide(&access).reason, after.decide(&access).reason), "seed {seed}: {request:?}");
        }
    }
}

#[test]
fn the_engine_equals_the_reference() {
    let mut counts = HashMap::<Reason, usize>::new();
    for seed in 0..300 {
        let rng = &mut Rng(seed);
        let organization = Organization::random(rng);
        let snapshot = snapshot(&organization);
        for request in rng.several(150..=150, TestRequest::random) {
            let reason = snapshot.decide(&access(&request)).reason;
            assert_eq!(reason, reference::decide(&organization, &request), "seed {seed}: {request:?}");
            *counts.entry(reason).or_default() += 1;
        }
    }
    assert!(counts.len() == 4 && counts.values().all(|count| *count > 1500), "some verdicts are rare: {counts:?}");
}

#[test]
fn an_explanation_and_a_logged_request_give_the_same_verdict() {
    for seed in 0..60 {
        let rng = &mut Rng(seed);
        let snapshot = snapshot(&Organization::random(rng));
        for request in rng.several(30..=30, TestRequest::random) {
            let access = access(&request);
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
            assert_eq!(snapshot.decide(&replayed).reason, explanation.reason, "seed {seed}: {request:?}");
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
        |organization, rng| organization.resources[rng.below(4)].deny_rules.push(DenyRule::random(rng)),
        |before, after| after == before || after == Reason::DeniedByRule,
    );
}

#[test]
fn a_first_boundary_never_adds_access() {
    for_each_change(
        |organization, rng| organization.boundaries.push(Boundary::random(rng)),
        |before, after| after == before || after == Reason::OutsideBoundary,
    );
}

#[test]
fn the_order_of_bindings_and_documents_changes_nothing() {
    let shuffle = |organization: &mut Organization, rng: &mut Rng| {
        rng.shuffle(&mut organization.resources);
        for resource in &mut organization.resources {
            rng.shuffle(&mut resource.bindings);
            rng.shuffle(&mut resource.deny_rules);
        }
    };
    for_each_change(shuffle, |before, after| after == before);
}
