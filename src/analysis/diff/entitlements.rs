//! Detects edits to entitlements, which no request shows until someone asks for a grant.

use std::collections::BTreeSet;

use super::{Gap, GapKind, Line, Side, authentication};
use crate::analysis::encoding::policy::Encodings;
use crate::analysis::encoding::rules::EncodedDecision;
use crate::analysis::encoding::selection::ROUTE_NAME;
use crate::analysis::solver::{Field, Flag, Formula, Formulas};
use crate::engine::model::Entitlement;
use crate::request::permission::{APPROVE_GRANT, REQUEST_GRANT};

/// One entitlement under one policy.
struct EncodedEntitlement<'a> {
    settings: (u32, bool, bool),
    eligible: Formula,
    approvers: Formula,
    /// The requests that a grant would allow, before deny rules and boundaries.
    reach: Formula,
    /// The callers who may hold a grant.
    holders: Formula,
    /// True for an API call on its resource. This mirrors how the API authorizes a call.
    is_api_call: Formula,
    /// Whether its resource declares a type and a service. The API supplies those that it does not.
    declares: [bool; 2],
    /// Those that count for asking and approving.
    audiences: BTreeSet<&'a String>,
}

/// The gaps that the entitlements may leave, each with a formula that holds where it does.
pub(super) fn gaps(
    formulas: &mut Formulas,
    encodings: &mut Encodings<'_>,
    decisions: &[EncodedDecision<'_>; 2],
) -> Vec<(Formula, Gap)> {
    let snapshots = Side::BOTH.map(|side| encodings.side(side).snapshot);
    let entitlements = snapshots.iter().flat_map(|snapshot| &snapshot.entitlements);
    let names: BTreeSet<_> = entitlements.map(|entitlement| entitlement.written.name.as_str()).collect();
    let audiences_differ = authentication::audiences_differ(formulas, encodings);
    let mut gaps = Vec::new();
    for name in names {
        let found = snapshots.map(|snapshot| snapshot.entitlement(name));
        let gap = |kind| {
            let line =
                |side: Side| Some(Line::at(snapshots[side as usize], side, found[side as usize]?.written.name.span));
            Gap { kind, lines: Side::BOTH.into_iter().filter_map(line).collect() }
        };
        let [Some(old), Some(new)] = found else {
            gaps.push((Formula::TRUE, gap(GapKind::EntitlementTerms)));
            continue;
        };
        let [old, new] = [(Side::Old, old), (Side::New, new)]
            .map(|(side, it)| EncodedEntitlement::of(formulas, encodings, side, it));
        gaps.push((terms_differ(formulas, &old, &new), gap(GapKind::EntitlementTerms)));
        gaps.push((
            guards_differ(formulas, [&old, &new], decisions, audiences_differ),
            gap(GapKind::EntitlementGuards),
        ));
    }
    gaps
}

fn terms_differ(formulas: &mut Formulas, old: &EncodedEntitlement<'_>, new: &EncodedEntitlement<'_>) -> Formula {
    let each = [
        Formula::from(old.settings != new.settings),
        formulas.xor(old.eligible, new.eligible),
        formulas.xor(old.approvers, new.approvers),
        formulas.xor(old.reach, new.reach),
    ];
    formulas.any(each)
}

/// True where only one policy stops a caller from requesting, approving or using a grant.
fn guards_differ(
    formulas: &mut Formulas,
    [old, new]: [&EncodedEntitlement<'_>; 2],
    [before, after]: &[EncodedDecision<'_>; 2],
    audiences_differ: Formula,
) -> Formula {
    let refusal_differs = formulas.xor(before.refused, after.refused);
    let has_token = formulas.has_token();

    let actions = [(old.eligible, REQUEST_GRANT), (old.approvers, APPROVE_GRANT)];
    let acts = actions.map(|(who, action)| {
        let is_action = formulas.permission_in([action]);
        formulas.all([who, is_action])
    });
    let acts = formulas.any(acts);
    let is_api_call = formulas.any([old.is_api_call, new.is_api_call]);
    let resource_differs = Formula::from(old.audiences != new.audiences || old.declares != new.declares);
    let call_differs = formulas.any([refusal_differs, resource_differs]);
    let asking = formulas.all([has_token, is_api_call, acts, call_differs]);

    let token_differs = formulas.all([audiences_differ, has_token, !before.refused]);
    let use_differs = formulas.any([refusal_differs, token_differs]);
    // Where a binding allows the request, the other questions cover it.
    let using = formulas.all([old.holders, old.reach, new.reach, use_differs, !before.allowed, !after.allowed]);
    formulas.any([asking, using])
}

impl<'a> EncodedEntitlement<'a> {
    fn of(formulas: &mut Formulas, encodings: &mut Encodings<'a>, side: Side, entitlement: &'a Entitlement) -> Self {
        let reach = encodings.entitlement_reach(formulas, side, entitlement);
        let encoding = encodings.side(side);
        let snapshot = encoding.snapshot;
        let resource = &snapshot.resources[entitlement.resource];
        let [eligible, approvers] = [Some(&entitlement.eligible), entitlement.approvers.as_ref()]
            .map(|list| list.map_or(Formula::FALSE, |list| encoding.membership.is_in(formulas, list, true)));
        // A grant outlasts the claims of the token that asked for it.
        let rests_on_claims = entitlement.eligible.iter().map(|id| snapshot.members.get(id)).any(|member| {
            member.is_through_group || member.key.starts_with("principalSet://") || member.key.starts_with("group:")
        });
        let is_api_call = [
            formulas.flag(Flag::Given(ROUTE_NAME)),
            formulas.equals(ROUTE_NAME, &resource.name),
            formulas.flag(Flag::Given(Field::Permission)),
            !formulas.flag(Flag::Web),
            !formulas.flag(Flag::Destination),
        ];
        Self {
            settings: (
                entitlement.max_seconds,
                entitlement.written.require_justification,
                entitlement.approvers.is_some(),
            ),
            eligible,
            approvers,
            reach,
            holders: if rests_on_claims {
                formulas.has_token()
            } else {
                encoding.membership.is_in(formulas, &entitlement.eligible, false)
            },
            is_api_call: formulas.all(is_api_call),
            declares: [resource.kind.is_some(), resource.service.is_some()],
            audiences: entitlement.audiences.iter().collect(),
        }
    }
}
