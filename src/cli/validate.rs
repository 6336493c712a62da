//! `iamgate validate`.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use serde_json::json;

use super::Outcome;
use crate::analysis::lint::{self, Target};
use crate::policy::printable;
use crate::store;

const EXAMPLES: &str = "\
Examples:
  iamgate validate --policy policy
  iamgate validate --policy policy --strict --json
  iamgate validate --policy allow.yaml --google

To silence a warning where it is meant, put `x-iamgate-allow: [CODE]` on an enclosing map,
or end the expression with `// iamgate:allow CODE`.

Exit status: 0 valid, 1 not valid (with --strict, also on a warning), 2 could not run.";

/// The count at which a report may have left diagnostics out.
const MAX_REPORTED_DIAGNOSTICS: usize = 1000;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// A directory with iamgate.yaml, one allow policy, or kube://NAMESPACE/NAME
    #[arg(long, env = "IAMGATE_POLICY", value_name = "PATH")]
    policy: PathBuf,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    /// Also fail on what Google Cloud would refuse
    #[arg(long)]
    google: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(options: Options) -> Outcome {
    let target = if options.google { Target::Google } else { Target::Iamgate };
    let report =
        store::read_once(&options.policy, |files| lint::validate(&options.policy, files, super::now(), target))?;
    let errors = report.diagnostics.iter().filter(|diagnostic| diagnostic.is_error()).count();
    let warnings = report.diagnostics.len() - errors;
    let is_valid = errors == 0 && (warnings == 0 || !options.strict);
    if options.json {
        let diagnostics: Vec<_> = report.diagnostics.iter().map(|found| found.to_json(&report.sources)).collect();
        let result = json!({"valid": is_valid, "errors": errors, "warnings": warnings, "diagnostics": diagnostics});
        writeln!(io::stdout(), "{result}")?;
        return Ok(is_valid.into());
    }
    let in_colour = wants_colour(&io::stderr());
    let mut stderr = BufWriter::new(io::stderr().lock());
    for diagnostic in &report.diagnostics {
        writeln!(stderr, "{}", diagnostic.render(&report.sources, in_colour))?;
    }
    stderr.flush()?;
    let tally = [(errors, "error"), (warnings, "warning")].into_iter().filter(|(number, _)| *number > 0);
    let tally: Vec<_> = tally
        .map(|(number, noun)| {
            if number < MAX_REPORTED_DIAGNOSTICS { counted(number, noun) } else { format!("{number} or more {noun}s") }
        })
        .collect();
    let verdict = match (is_valid, errors) {
        (true, _) => "is valid",
        (false, 0) => "fails --strict",
        (false, _) => "is not valid",
    };
    let tally = if tally.is_empty() { String::new() } else { format!(": {}", tally.join(", ")) };
    writeln!(io::stdout(), "{} {verdict}{tally}", printable(&options.policy.display().to_string()))?;
    Ok(is_valid.into())
}

pub(super) fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb")
}

/// Formats a count with its noun: `1 error`, `2 errors`.
pub(super) fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
