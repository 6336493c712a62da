//! A small SMT solver that finds a request satisfying a formula over conditions, or proves that none exists.
//!
//! [`Formulas`] holds `and`/`not` over atoms, each a predicate on one independent variable. [`Solver`] is a DPLL-style
//! search, and [`variable::find_value`] calls the theory solver of each variable: text, path, time, list or
//! integer intervals. Conditions are three-valued, so they are encoded as a [`DualRail`].

mod caller;
mod classify;
mod encode;
mod entailment;
mod formula;
mod intervals;
mod json;
mod path;
mod search;
mod spelling;
mod substrings;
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
pub(crate) use witness::Support;

/// Why a theory solver returned no value.
#[derive(Clone, Copy, Debug, PartialEq)]
enum NoValue {
    Unsat,
    /// None was found, but one may exist.
    Unknown,
}
