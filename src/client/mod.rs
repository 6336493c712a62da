//! What runs on a person's machine: signing in, tunnels, and calls of the API.

pub(crate) mod api;
mod browser;
pub(crate) mod login;
mod oauth;
mod options;
mod saved;
pub(crate) mod tunnel;

pub(crate) use options::{Proxy, TlsOptions, TokenOptions};

/// Runs a command's work to its end. A read of standard input that is still waiting does not hold up the exit.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| error.to_string())?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}
