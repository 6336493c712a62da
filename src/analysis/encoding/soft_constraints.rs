//! Soft constraints that keep an example simple: a request that could arrive today, on a route without overrides.

use super::selection::ROUTE_NAME;
use crate::analysis::solver::{Field, Flag, Formula, Formulas};
use crate::condition::Attribute;
use crate::request::Millis;

pub(crate) struct SoftConstraints {
    /// The soft constraints, highest priority first.
    pub ordered: Vec<Formula>,
    pub not_past: Formula,
    /// True if the caller's address alone determines their memberships.
    pub claims_nothing: Formula,
}

impl SoftConstraints {
    pub(crate) fn new(formulas: &mut Formulas, now: Millis) -> Self {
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
        let no_unknowns = none(|flag| matches!(flag, Flag::GroupsUnknown | Flag::DomainUnverified));
        let no_given_levels = none(|flag| matches!(flag, Flag::Level(_)));
        let no_groups = none(|flag| matches!(flag, Flag::Group(_) | Flag::PoolGroup(_)));
        let not_past = formulas.not_before(now);
        let ordered = vec![
            not_past,
            !permission,
            formulas.any([permission, !resource]),
            formulas.all([!kind, !service]),
            no_unknowns,
            no_given_levels,
            no_groups,
            formulas.any([permission, web, destination]),
            formulas.any([!web, !destination]),
        ];
        Self { ordered, not_past, claims_nothing: formulas.all([no_unknowns, no_groups]) }
    }
}
