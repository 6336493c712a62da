//! Reviews against brute force.

use super::{Query, Row, What, When, Who, review};
use crate::analysis::generator::{self, NOW, PolicyGenerator};
use crate::engine::Snapshot;
use crate::request::{Access, RequestFields, permission};
use crate::testing::{Rng, load_config};

fn rows<'a>(snapshot: &'a Snapshot, who: Who<'a>, what: What<'a>) -> Vec<Row<'a>> {
    let mut rows = Vec::new();
    let mut keep = |row| {
        rows.push(row);
        Ok(())
    };
    review(snapshot, Query { who, what, permission: None, now: NOW }, &mut keep, &mut |_, _| Ok(())).unwrap();
    rows
}

/// Requests from now on, whose routes may name a resource and nothing else.
fn accesses() -> Vec<Access<'static>> {
    let requests = Rng(2).several(1200..=1200, |rng| RequestFields::from_json(&generator::request(rng)).unwrap());
    let plain = |request| RequestFields { permission: None, resource_type: None, resource_service: None, ..request };
    let accesses = requests.into_iter().map(|request| plain(request).to_access(NOW).unwrap().unwrap());
    accesses.filter(|access| access.time >= NOW && (access.web.is_some() || access.destination.is_some())).collect()
}

/// Whether the row names the caller, or a set that holds them.
fn covers(snapshot: &Snapshot, row: &Row<'_>, access: &Access<'_>) -> bool {
    let id = snapshot.members.id(&snapshot.member_key(&row.principal).unwrap()).unwrap();
    snapshot.members.of(&access.caller).certain().contains(&id)
}

#[test]
fn nobody_who_is_admitted_is_missing_and_always_means_always() {
    let (accesses, mut admitted, mut always, mut on_request) = (accesses(), 0, 0, 0);
    for seed in 0..60 {
        let text = PolicyGenerator::new(seed, seed % 4 == 0).write_with_entitlement();
        let snapshot = load_config(text.as_str()).unwrap_or_else(|report| panic!("{report}"));
        let everything = rows(&snapshot, Who::Everyone, What::Everything);
        for (number, access) in accesses.iter().enumerate() {
            let decision = snapshot.decide(access);
            let Some(resource) = decision.resource else { continue };
            let membership = snapshot.members.of(&access.caller);
            let needed =
                permission::display(snapshot.evaluation(resource, access, &membership).permission.unwrap().name);
            let is_about = |row: &&Row<'_>| row.resource == resource.name && row.permission == needed;
            let context = || format!("seed {seed}: {}\n{text}", serde_json::json!(snapshot.loggable(access)));
            let is_routed = access.route.resource.is_some();
            let (hosts, destinations) = (&resource.written.hosts, &resource.written.destinations);
            // A review takes a resource to serve what it lists, and a name below it to be of its kind.
            let is_listed_kind =
                hosts.is_empty() == destinations.is_empty() || hosts.is_empty() == access.web.is_none();
            if is_routed && (!is_listed_kind || (needed.contains("DestGroups") && !resource.is_destination_group)) {
                continue;
            }
            let here: Vec<_> = everything.iter().filter(is_about).collect();
            let entitlement = snapshot.entitlement_allowing(access, |_| true);
            if decision.allowed() {
                assert!(
                    here.iter().any(|row| row.when != When::OnRequest && covers(&snapshot, row, access)),
                    "{}",
                    context()
                );
                admitted += 1;
            } else if snapshot.undeclared_name(access).is_none() {
                let claimed = access.caller.claimed();
                let claims_nothing = claimed.is_none_or(|it| {
                    it.groups.is_empty() && it.attributes.is_empty() && !it.groups_unknown && !it.domain_unverified
                });
                let is_named = access.caller.name().is_some_and(|name| snapshot.members.id(name).is_some())
                    || access.caller.principal().respelt().is_some();
                for row in here.iter().filter(|row| row.when == When::Always) {
                    let is_person = crate::request::Principal::parse(&row.principal).is_some();
                    let is_meant = if is_person { claims_nothing } else { !is_named };
                    assert!(!(is_meant && covers(&snapshot, row, access)), "{row:?}\n{}", context());
                    always += 1;
                }
            }
            if number % 8 == 0 || entitlement.is_some() {
                let what = if is_routed { What::Resource(resource) } else { What::Request(resource, access) };
                let own = rows(&snapshot, Who::Caller(&access.caller), what);
                let has = |when| own.iter().filter(is_about).any(|row| row.when == when);
                assert!(!decision.allowed() || has(When::Always) || has(When::Conditional), "{}", context());
                assert!(
                    decision.allowed() || !has(When::Always) || snapshot.undeclared_name(access).is_some(),
                    "{}",
                    context()
                );
                assert!(entitlement.is_none() || has(When::OnRequest) || has(When::Always), "{}", context());
                on_request += usize::from(entitlement.is_some());
            }
        }
    }
    assert!(
        admitted > 1000 && always > 1000 && on_request > 100,
        "{admitted} admitted, {always} always, {on_request} on request"
    );
}
