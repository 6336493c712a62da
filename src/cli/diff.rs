//! `iamgate diff`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use super::progress::Progress;
use super::request_lines::RequestLines;
use super::{Failure, Outcome};
use crate::analysis::diff::{self, Comparison, Replay};
use crate::engine::Snapshot;
use crate::policy::printable;

const EXAMPLES: &str = "\
Examples:
  iamgate diff main/policy policy
  iamgate diff old.json new.json --json
  iamgate diff main/policy policy --requests decisions.jsonl

Exit status: 0 no difference, 1 a difference or an incomplete comparison, 2 could not run.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// The policy before: a directory with iamgate.yaml, or one allow policy
    old: PathBuf,
    /// The policy after
    new: PathBuf,
    /// Compare only on a file of JSON requests or a decision log, one to a line; - is stdin
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,
    /// The work bound for one edit, in millions of steps; all edits together get 100 times that
    #[arg(long, value_name = "N", default_value_t = 100, conflicts_with = "requests")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    effort: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(options: Options) -> Outcome {
    let (old, new) = std::thread::scope(|scope| {
        let new_loader = std::thread::Builder::new()
            .stack_size(super::STACK_BYTES)
            .spawn_scoped(scope, || super::load(&options.new))?;
        let old = super::load(&options.old)?;
        Ok::<_, Failure>((old, new_loader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?))
    })?;
    let mut progress = Progress::new("diff");
    let (comparison, invalid) = match &options.requests {
        Some(path) => replay(&old, &new, path, &mut progress)?,
        None => {
            let mut report = |done, total| progress.show(|| format!("{done} of {total} questions answered"));
            (diff::compare(&old, &new, super::now(), u64::from(options.effort) * 1_000_000, &mut report)?, 0)
        }
    };
    progress.clear();
    let mut output = BufWriter::new(io::stdout().lock());
    if options.json {
        serde_json::to_writer(&mut output, &comparison).map_err(io::Error::from)?;
        writeln!(output)?;
    } else {
        write!(output, "{comparison}")?;
    }
    output.flush()?;
    if invalid > 0 {
        return Err(format!("{invalid} of the lines could not be judged").into());
    }
    Ok((comparison.is_complete() && comparison.changes.is_empty()).into())
}

/// Decides each request under both policies, and counts the invalid lines. One bad line does not stop the rest.
fn replay(old: &Snapshot, new: &Snapshot, path: &Path, progress: &mut Progress) -> Result<(Comparison, usize), String> {
    let mut lines = RequestLines::open(path)?;
    let mut replay = Replay::new(old, new, super::now());
    let mut invalid = 0;
    while let Some(request) = lines.next() {
        if let Err(error) = request.and_then(|request| replay.add(lines.number(), &request)) {
            invalid += 1;
            progress.clear();
            eprintln!("{}", printable(&format!("{}: error: {error}", lines.location())));
        }
        progress.show(|| format!("{} lines replayed", lines.number()));
    }
    lines.check_not_empty()?;
    Ok((replay.finish(invalid, lines.has_log_records()), invalid))
}
