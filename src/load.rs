//! From files to a snapshot: the one way in for the server, the commands and the library.

use std::path::Path;

use crate::engine::Snapshot;
use crate::identity;
use crate::policy::{Files, Policy, Report};

pub(crate) fn load(path: &Path, files: &mut dyn Files) -> Result<Snapshot, Report> {
    let (policy, mut diagnostics) = Policy::read(path, files);
    identity::validate(&policy.identity, &mut diagnostics);
    Snapshot::compile(policy, diagnostics)
}
