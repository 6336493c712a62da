//! `iamgate serve`: answers Envoy's checks.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::layer;
use tracing_subscriber::prelude::*;

use super::{Exit, Outcome};
use crate::server;

#[derive(clap::Args)]
pub(super) struct Options {
    #[command(flatten)]
    server: server::Settings,

    /// How the server's own log, on standard error, is written
    #[arg(long, env = "IAMGATE_LOG_FORMAT", value_name = "FORMAT", default_value = "text", help_heading = "Logs")]
    log_format: LogFormat,

    /// The least level to log: error, warn, info or debug
    #[arg(long, env = "IAMGATE_LOG_LEVEL", value_name = "LEVEL", default_value = "info", help_heading = "Logs")]
    log_level: Level,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

pub(super) fn run(options: Options) -> Outcome {
    // Only our own events: the HTTP libraries log whole frames, tokens included.
    let logger = tracing_subscriber::registry().with(Targets::new().with_target("iamgate", options.log_level));
    let lines = layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    match options.log_format {
        LogFormat::Text => logger.with(lines.with_ansi(io::stderr().is_terminal())).try_init(),
        LogFormat::Json => logger.with(lines.json().flatten_event(true)).try_init(),
    }
    .map_err(|error| error.to_string())?;
    server::run(options.server)?;
    Ok(Exit::Yes)
}
