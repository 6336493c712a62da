//! `iamgate check`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::request::RequestFlags;
use super::request_lines::RequestLines;
use super::{Exit, Outcome};
use crate::engine::{Decision, Snapshot};
use crate::policy::printable;
use crate::request::{Access, Malformed};

const EXAMPLES: &str = "\
Examples:
  iamgate check --policy policy --principal user:ana@example.com --url https://hr.example.com/admin --explain
  iamgate check --policy policy --principal user:ana@example.com --destination 10.1.0.5:22
  iamgate check --policy policy --requests decisions.jsonl

Exit status: 0 allowed, 1 denied, 2 could not run. With --requests: 0 when every line was judged.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// A directory with iamgate.yaml, one allow policy, or kube://NAMESPACE/NAME
    #[arg(long, env = "IAMGATE_POLICY", value_name = "PATH")]
    policy: PathBuf,
    /// Judge a file of JSON requests or a decision log, one to a line; - is stdin
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,
    /// Show which rule decided, and which came close
    #[arg(long)]
    explain: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    request: RequestFlags,
}

pub(super) fn run(options: Options) -> Outcome {
    if options.requests.is_some() && options.request != RequestFlags::default() {
        return Err("--requests takes its requests from the file; leave the request flags out".into());
    }
    let snapshot = super::load(&options.policy)?;
    if let Some(path) = &options.requests {
        return decide_lines(&snapshot, path, options.explain);
    }
    let read = options.request.fields()?.to_access(super::now())?;
    let explanation = snapshot.explain_read(&read);
    let output = match (options.json, options.explain) {
        (true, _) => decision_json(&snapshot, &read, options.explain).to_string(),
        (false, true) => explanation.to_string(),
        (false, false) => explanation.headline(),
    };
    writeln!(io::stdout(), "{output}")?;
    Ok(explanation.allowed.into())
}

/// Decides each request in a file. An invalid line gets a denial, so that output lines match input lines.
fn decide_lines(snapshot: &Snapshot, path: &Path, explain: bool) -> Outcome {
    let mut lines = RequestLines::open(path)?;
    let mut output = BufWriter::new(io::stdout().lock());
    let mut invalid = 0;
    while let Some(fields) = lines.next() {
        let line = match fields.and_then(|fields| fields.to_access(super::now())) {
            Ok(read) => decision_json(snapshot, &read, explain),
            Err(error) => {
                invalid += 1;
                eprintln!("{}", printable(&format!("{}: error: {error}", lines.location())));
                let malformed = Decision::malformed();
                json!({"allowed": false, "status": malformed.status, "reason": malformed.reason, "error": error})
            }
        };
        writeln!(output, "{line}")?;
        if lines.may_block() {
            output.flush()?;
        }
    }
    output.flush()?;
    // Only a warning: this exit status never vouched for the verdicts, and scripts pipe in what `grep` finds.
    lines.check_not_empty().unwrap_or_else(|warning| eprintln!("warning: {warning}"));
    if invalid == 0 { Ok(Exit::Yes) } else { Err(format!("{invalid} of the lines could not be judged").into()) }
}

fn decision_json(snapshot: &Snapshot, read: &Result<Access<'_>, Malformed>, explain: bool) -> Value {
    if explain {
        return json!(snapshot.explain_read(read));
    }
    let decision = read.as_ref().map_or(Decision::malformed(), |access| snapshot.decide(access));
    json!({"allowed": decision.allowed(), "status": decision.status, "reason": decision.reason})
}
