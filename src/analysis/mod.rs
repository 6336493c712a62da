//! Questions about a policy as a whole: lint, tests and diff.

pub(crate) mod cases;
pub(crate) mod diff;
mod encoding;
#[cfg(test)]
mod generator;
pub(crate) mod lint;
pub(crate) mod solver;
