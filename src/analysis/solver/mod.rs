//! Finds a request that satisfies a formula over conditions, or proves that there is none.
//!
//! [`Formulas`] holds `and`/`not` over predicates on independent variables. [`Search`] repairs one
//! candidate request until it fits, asking [`variable::pick`] for a value of one variable at a time.

mod caller;
mod encode;
mod entailment;
mod formula;
mod outlook;
mod path;
mod search;
mod spans;
mod spelling;
mod text;
mod time;
mod variable;
mod witness;

pub(crate) use encode::Rails;
pub(crate) use formula::{Formula, Formulas};
pub(crate) use outlook::{Outlook, outlook};
pub(crate) use search::{Answer, Doubt, Search};
pub(crate) use text::Field;
pub(crate) use variable::Flag;
pub(crate) use witness::Support;

/// Why a variable has no value to offer.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Miss {
    Impossible,
    /// None was found, but one may exist.
    Unsure,
}
