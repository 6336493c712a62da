//! The binary, run as a user runs it.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod check;
mod diff;
mod layers;
mod mistakes;
mod model;
mod serve;
mod support;
mod tools;
