//! `iamgate access`.

mod output;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use super::progress::Progress;
use super::request_lines::RequestLines;
use super::{Exit, Outcome};
use crate::analysis::access::{self, Query, Usage, What, Who};
use crate::engine::Snapshot;
use crate::policy::{did_you_mean, printable};
use crate::request::RequestFields;
use output::{Format, RowWriter};

const EXAMPLES: &str = "\
Examples:
  iamgate access --policy policy --url https://hr.example.com/salaries/
  iamgate access --policy policy --principal user:ana@example.com
  iamgate access --policy policy --csv > access.csv
  iamgate access --policy policy --unused decisions.jsonl decisions.jsonl.1

Exit status: 0 the report was written, 2 could not run.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// A directory with iamgate.yaml, one allow policy, or kube://NAMESPACE/NAME
    #[arg(long, env = "IAMGATE_POLICY", value_name = "PATH")]
    policy: PathBuf,
    /// Only this person, account or set, written as a policy's member
    #[arg(long, value_name = "MEMBER")]
    principal: Option<String>,
    /// Only this resource
    #[arg(long, value_name = "NAME", group = "target")]
    resource: Option<String>,
    /// Only this host and path
    #[arg(long, value_name = "URL", group = "target")]
    url: Option<String>,
    /// Only tunnels to this destination
    #[arg(long, value_name = "HOST:PORT", group = "target")]
    destination: Option<String>,
    /// Review this permission, such as iap.web.setIamPolicy, and not web and tunnel access
    #[arg(long, value_name = "PERMISSION")]
    permission: Option<String>,
    /// Review access from this RFC 3339 time on [default: now]
    #[arg(long, value_name = "TIME")]
    time: Option<String>,
    /// List the members of bindings that no allow in these decision logs needed; - is stdin
    #[arg(long, value_name = "LOG", num_args = 1.., conflicts_with_all = ["principal", "target", "permission", "time"])]
    unused: Vec<PathBuf>,
    /// Print JSON
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

pub(super) fn run(options: Options) -> Outcome {
    let snapshot = super::load(&options.policy)?;
    let format = match (options.json, options.csv) {
        (true, _) => Format::Json,
        (_, true) => Format::Csv,
        _ => Format::Text,
    };
    if options.unused.is_empty() {
        review(&snapshot, options, format)
    } else {
        unused(&snapshot, &options.unused, format)
    }
}

fn review(snapshot: &Snapshot, options: Options, format: Format) -> Outcome {
    let Options { principal, resource, url, destination, permission, time, .. } = options;
    let key = principal.map(|member| snapshot.member_key(&member)).transpose()?;
    let target = url.clone().or(destination.clone());
    let fields = RequestFields { resource, url, destination, permission, time, ..RequestFields::default() };
    let access =
        fields.to_access(super::now())?.map_err(|malformed| format!("such a request gets 400: {malformed}"))?;
    let what = match (&fields.resource, target, snapshot.select(&access)) {
        (None, None, _) => What::Everything,
        (None, Some(_), Some(resource)) => What::Request(resource, &access),
        (None, Some(target), None) => {
            return Err(format!("no resource matches {target:?}, so nobody reaches it").into());
        }
        (Some(name), ..) => What::Resource(snapshot.resource(name.trim()).ok_or_else(|| {
            let hint = did_you_mean(name, snapshot.resource_ids.keys()).map(|hint| format!("; {hint}"));
            format!("the resource {name:?} is not declared{}", hint.unwrap_or_default())
        })?),
    };
    let who = key.as_deref().map_or(Who::Everyone, Who::Member);
    let query = Query { who, what, permission: access.route.permission.as_deref(), now: access.time };
    let (mut writer, mut progress) = (RowWriter::start(BufWriter::new(io::stdout()), format)?, Progress::new("access"));
    let mut report = |done, total| {
        progress.show(|| format!("{done} of {total} resources reviewed"));
        Ok(())
    };
    let is_complete = access::review(snapshot, query, &mut |row| writer.write(&row), &mut report)?;
    progress.clear();
    writer.finish(is_complete)?;
    if !is_complete {
        eprintln!("warning: some conditions could not be decided, and their rows are listed as conditional");
    }
    Ok(Exit::Yes)
}

/// One bad line does not stop the rest, but the report may then list a member whom it needed.
fn unused(snapshot: &Snapshot, logs: &[PathBuf], format: Format) -> Outcome {
    let (mut usage, mut progress, mut invalid) = (Usage::new(snapshot), Progress::new("access"), 0);
    for log in logs {
        let mut lines = RequestLines::open(log)?;
        while let Some(request) = lines.next() {
            match request.and_then(|request| request.to_access(super::now())) {
                Ok(access) => access.iter().for_each(|access| usage.add(access, lines.logged_verdict())),
                Err(error) => {
                    invalid += 1;
                    progress.clear();
                    eprintln!("{}", printable(&format!("{}: error: {error}", lines.location())));
                }
            }
            progress.show(|| format!("{} read", lines.location()));
        }
    }
    progress.clear();
    let period = usage.period.ok_or("the logs hold no requests, so they say nothing of what is unused")?;
    let mut output = BufWriter::new(io::stdout().lock());
    output::write_unused(&mut output, format, &usage, period, invalid == 0)?;
    output.flush()?;
    if invalid > 0 { Err(format!("{invalid} of the lines could not be read").into()) } else { Ok(Exit::Yes) }
}
