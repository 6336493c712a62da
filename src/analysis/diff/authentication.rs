//! Detects edits to identity settings and audiences. They act before the decision, so no request shows them.

use std::collections::{BTreeMap, BTreeSet};

use super::{Gap, GapKind, Line, Side, attribution};
use crate::analysis::encoding::effective::differ_by_key;
use crate::analysis::encoding::policy::Encodings;
use crate::analysis::encoding::rules::EncodedDecision;
use crate::analysis::solver::{Formula, Formulas};
use crate::engine::{Resource, Snapshot};
use crate::policy::{Identity, Issuer};

/// Returns a gap if the identity settings differ.
pub(super) fn identity(snapshots: [&Snapshot; 2]) -> Option<Gap> {
    // `loginUrl` and `forwardGroups` only shape the response.
    let [old, new] = snapshots.map(|snapshot| normalized(snapshot.identity()));
    let settings = [
        ("issuers", old.issuers != new.issuers),
        ("cookie", old.cookies != new.cookies),
        ("headers", old.headers != new.headers),
        ("signIn", old.sign_in != new.sign_in),
        ("trustDomains", old.trust_domains != new.trust_domains),
        ("gateways", old.gateways != new.gateways),
        ("trustedProxies", old.trusted_proxies != new.trusted_proxies),
    ];
    let changed: Vec<_> =
        settings.iter().filter(|(_, differs)| *differs).map(|(name, _)| format!("identity.{name}")).collect();
    let lines = Side::BOTH.into_iter().filter_map(|side| {
        let snapshot = snapshots[side as usize];
        Some(Line::at(snapshot, side, snapshot.policy.config.identity.as_ref()?.span))
    });
    let kind = GapKind::Identity(changed.join(" and "));
    (!changed.is_empty()).then(|| Gap { kind, lines: lines.collect() })
}

/// Goals for a request with a token that both policies allow, and for which they want different audiences.
pub(super) fn audiences_matter(
    formulas: &mut Formulas,
    encodings: &Encodings<'_>,
    decisions: &[EncodedDecision<'_>; 2],
) -> [Formula; 3] {
    [
        audiences_differ(formulas, encodings),
        formulas.has_token(),
        formulas.all(decisions.iter().map(|decision| decision.allowed)),
    ]
}

/// Holds for a request for which the two policies want different audiences.
pub(super) fn audiences_differ(formulas: &mut Formulas, encodings: &Encodings<'_>) -> Formula {
    let [old, new] = Side::BOTH.map(|side| {
        let encoding = encodings.side(side);
        let resources = &encoding.snapshot.resources;
        let mut wanted = BTreeMap::<BTreeSet<&String>, Vec<Formula>>::new();
        // Each list holds within its resource, except within the descendants that have their own.
        let has_own = |resource: &&Resource| resource.written.audiences.is_some();
        let mut overridden = vec![Vec::new(); resources.len()];
        for resource in resources.iter().filter(has_own) {
            if let Some(above) = encoding.snapshot.lineage(resource).skip(1).find(has_own) {
                overridden[above.id].push(encoding.selection.within[resource.id]);
            }
        }
        for resource in resources.iter().filter(has_own) {
            let holds = [encoding.selection.within[resource.id], !formulas.any(overridden[resource.id].drain(..))];
            wanted.entry(resource.audiences.iter().collect()).or_default().push(formulas.all(holds));
        }
        wanted.into_iter().map(|(audiences, when)| (audiences, formulas.any(when))).collect()
    });
    differ_by_key(formulas, &old, &new)
}

/// The gap to report where audiences may matter. It has a line for each list that was edited, or that a
/// resource inherits under one policy only.
pub(super) fn audiences(snapshots: [&Snapshot; 2]) -> Gap {
    let mut lines = Vec::new();
    for side in Side::BOTH {
        let (snapshot, other) = (snapshots[side as usize], snapshots[side.other() as usize]);
        let edited = snapshot.resources.iter().filter_map(|resource| {
            let before = other.resource(&resource.name).map(|twin| BTreeSet::from_iter(twin.audiences.iter()));
            let is_edited = match before {
                Some(before) => before != resource.audiences.iter().collect(),
                None => resource.written.audiences.is_some(),
            };
            let mut lineage = snapshot.lineage(resource);
            is_edited.then(|| lineage.find_map(|above| Some(above.written.audiences.as_ref()?.span)))?
        });
        attribution::merge(&mut lines, edited.map(|span| Line::at(snapshot, side, span)));
    }
    Gap { kind: GapKind::Audiences, lines }
}

/// Returns the settings without source positions, and sorted where order means nothing.
fn normalized(identity: &Identity) -> Identity {
    let mut identity = identity.clone();
    for issuer in &mut identity.issuers {
        *issuer = issuer.without_spans();
        let Issuer { audiences, email_domains, required_claims, attributes, .. } = issuer;
        audiences.sort();
        email_domains.sort();
        required_claims.sort_by(|one, other| one.0.cmp(&other.0));
        attributes.sort();
    }
    identity.issuers.sort_by(|one, other| (&one.issuer, &one.pool).cmp(&(&other.issuer, &other.pool)));
    identity.trust_domains.sort();
    identity.gateways.sort();
    identity.trusted_proxies.sort();
    identity
}
