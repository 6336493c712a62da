//! Whole policies as formulas over one request, and what it takes to get a real request from a model of them.

pub(crate) mod effective;
pub(crate) mod membership;
pub(crate) mod mutate;
pub(crate) mod policy;
pub(crate) mod readings;
pub(crate) mod rules;
pub(crate) mod selection;
pub(crate) mod soft_constraints;
mod tags;

use serde::Serialize;

use crate::engine::Snapshot;

/// The solver thread's base stack. Formulas are walked by recursion, and nest as deeply as groups and resources.
const STACK_BYTES: usize = 64 << 20;
const STACK_BYTES_PER_LEVEL: usize = 2048;

/// Which of the encoded policies is meant. One that is encoded alone is `Old`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Side {
    Old,
    New,
}

impl Side {
    pub(crate) const BOTH: [Self; 2] = [Self::Old, Self::New];

    pub(crate) fn other(self) -> Self {
        if self == Self::Old { Self::New } else { Self::Old }
    }
}

/// Runs `work` on a thread whose stack is deep enough for the formulas of these policies.
pub(crate) fn on_solver_stack<T: Send>(snapshots: &[&Snapshot], work: impl FnOnce() -> T + Send) -> std::io::Result<T> {
    let levels: usize =
        snapshots.iter().map(|snapshot| snapshot.resources.len() + snapshot.members.iter().count()).sum();
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES + levels * STACK_BYTES_PER_LEVEL);
        Ok(thread.spawn_scoped(scope, work)?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
