//! Questions about a policy as a whole: lint, tests, diff and access reviews.

pub(crate) mod access;
pub(crate) mod cases;
pub(crate) mod diff;
mod encoding;
#[cfg(test)]
mod generator;
pub(crate) mod lint;
pub(crate) mod solver;
