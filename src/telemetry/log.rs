//! The server's own log, on standard error. A reader that stalls loses lines and holds nothing up.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::layer;
use tracing_subscriber::prelude::*;

use super::log_writer::{Destination, LogWriter};

#[derive(clap::Args)]
#[group(id = "log-options")]
pub(crate) struct Options {
    /// How the server's own log, on standard error, is written
    #[arg(long, env = "IAMGATE_LOG_FORMAT", value_name = "FORMAT", default_value = "text", help_heading = "Logs")]
    log_format: Format,
    /// The least level to log: error, warn, info or debug
    #[arg(long, env = "IAMGATE_LOG_LEVEL", value_name = "LEVEL", default_value = "info", help_heading = "Logs")]
    log_level: Level,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// Sends this process's events and panics to the returned writer. Flush it before exiting.
pub(crate) fn start(options: &Options, lost: Counter) -> Result<Arc<LogWriter>, String> {
    let writer = LogWriter::open("log", Destination::Stderr, lost).map(Arc::new).map_err(|error| error.to_string())?;
    // Only our own events: the HTTP libraries log whole frames, tokens included.
    let logger = tracing_subscriber::registry().with(Targets::new().with_target("iamgate", options.log_level));
    let lines = layer().with_writer(Arc::clone(&writer)).with_target(false).log_internal_errors(false);
    match options.log_format {
        Format::Text => logger.with(lines.with_ansi(io::stderr().is_terminal())).try_init(),
        Format::Json => logger.with(lines.json().flatten_event(true)).try_init(),
    }
    .map_err(|error| error.to_string())?;
    // The default hook would wait for standard error.
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    Ok(writer)
}
