//! Serves the console.

use std::sync::Arc;

use super::listener::Address;
use super::state::State;

#[derive(clap::Args)]
#[group(id = "console-options")]
pub(super) struct Options {
    /// Where to serve the console
    #[arg(id = "console", long = "console", env = "IAMGATE_CONSOLE", value_name = "ADDRESS")]
    pub address: Option<Address>,
}

/// Called on the control runtime before the server turns ready.
pub(super) fn start(options: &Options, _state: &Arc<State>) -> Result<(), String> {
    options.address.as_ref().map_or(Ok(()), |_| Err("this build does not have the console".to_owned()))
}
