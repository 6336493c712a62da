//! Finds a request that satisfies a formula over conditions, or proves that there is none.
//!
//! [`Formulas`] holds `and`/`not` over predicates on independent variables. [`Solver`] repairs one
//! candidate request until it fits, asking [`variable::find_value`] for a value of one variable at a time.

mod caller;
mod classify;
mod encode;
mod entailment;
mod formula;
mod intervals;
mod path;
mod search;
mod spelling;
mod text;
mod time;
mod variable;
mod witness;

pub(crate) use classify::{Classification, classify};
pub(crate) use encode::DualRail;
pub(crate) use formula::{Formula, Formulas};
pub(crate) use search::{SolveResult, Solver, UnknownReason};
pub(crate) use text::Field;
pub(crate) use variable::Flag;
pub(crate) use witness::Justification;

/// Why a variable has no value to offer.
#[derive(Clone, Copy, Debug, PartialEq)]
enum NoValue {
    Unsat,
    /// None was found, but one may exist.
    Unknown,
}
