//! A policy compiled into an immutable, indexed snapshot, and the decisions made on it.

mod compile;
mod decide;
mod decision;
pub(crate) mod explain;
mod index;
pub(crate) mod members;
pub(crate) mod model;
mod rules;
pub(crate) mod select;
#[cfg(test)]
mod tests;
mod time_dependence;

pub(crate) use compile::member_forms::written_member;
pub(crate) use decide::Evaluation;
pub use decision::Reason;
pub(crate) use decision::{Decision, Permit, Rule, RuleKind};
pub(crate) use explain::Explanation;
pub(crate) use model::{Resource, Snapshot};
pub(crate) use time_dependence::TimeDependence;
