//! `iamgate serve`: answers Envoy's checks.

use super::{Exit, Outcome};
pub(super) use crate::server::Settings as Options;

pub(super) fn run(options: Options) -> Outcome {
    crate::server::run(options)?;
    Ok(Exit::Yes)
}
