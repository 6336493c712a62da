//! `iamgate test`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use serde_json::json;

use super::Outcome;
use super::validate::{counted, wants_colour};
use crate::analysis::cases::{self, CaseResult, Coverage, CoverageReport, Violation};
use crate::policy::{Disk, printable};
use crate::request::RequestFields;

const EXAMPLES: &str = "\
Examples:
  iamgate test --policy policy cases.yaml
  iamgate test --policy policy --coverage tests/*.yaml

A file is a YAML or JSON list of cases; `reason` is optional:
  - name: a guest is kept out
    request: {principal: \"user:bo@guest.example\", url: \"https://hr.example.com/\"}
    expect: deny
    reason: no_binding
  - name: only admins reach /admin
    never:                       # proved for every request; each key is optional
      resource: projects/shop
      principals: [allUsers]
      except: [group:admins@example.com]
      where: request.path.startsWith('/admin/')

Exit status: 0 every case passed, 1 a case failed, 2 could not run.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// A directory with iamgate.yaml, one allow policy, or kube://NAMESPACE/NAME
    #[arg(long, env = "IAMGATE_POLICY", value_name = "PATH")]
    policy: PathBuf,
    /// Files of cases
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// List the rules that decided no case, and the statements not seen both true and false
    #[arg(long)]
    coverage: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(options: Options) -> Outcome {
    let snapshot = super::load(&options.policy)?;
    let suite = cases::read(&options.files, &mut Disk, super::now())?;
    let results = suite.run(&snapshot)?;
    let coverage = options.coverage.then(|| Coverage::measure(&snapshot, suite.accesses()).report());
    let failed = results.iter().filter(|result| !result.passed).count();
    let passed = results.len() - failed;
    let mut output = BufWriter::new(io::stdout().lock());
    if options.json {
        writeln!(output, "{}", json!({"passed": passed, "failed": failed, "cases": results, "coverage": coverage}))?;
    } else {
        results.iter().try_for_each(|result| write_failure(&mut output, result))?;
        coverage.map_or(Ok(()), |coverage| write_coverage(&mut output, &coverage))?;
        writeln!(output, "{}: {passed} passed, {failed} failed", counted(results.len(), "case"))?;
    }
    output.flush()?;
    Ok((failed == 0).into())
}

fn write_failure(output: &mut impl Write, result: &CaseResult<'_>) -> io::Result<()> {
    let details = match (&result.violation, &result.explanation) {
        (Some(Violation::Unproved { problem }), _) => printable(problem).to_string(),
        (Some(Violation::Counterexample { request, entitlement }), Some(explanation)) => {
            let shown = printable(&json!(request).to_string()).to_string();
            let hint = hint_for(request);
            match entitlement {
                Some(name) => format!("a grant of the entitlement {name} would allow {shown}{hint}"),
                None => format!("the policy allows {shown}{hint}\n{explanation}"),
            }
        }
        (None, Some(explanation)) => {
            let reason = result.expected_reason.map(|reason| format!(" ({})", reason.as_str())).unwrap_or_default();
            format!("expected {}{reason}, but got {explanation}", result.expected)
        }
        (_, None) => return Ok(()),
    };
    let label = if wants_colour(&io::stdout()) { "\x1b[1;31mFAILED\x1b[0m" } else { "FAILED" };
    writeln!(output, "{}:{}: {label}: {}", printable(&result.file), result.line, printable(result.name))?;
    for line in details.lines() {
        writeln!(output, "{}", format!("  {line}").trim_end())?;
    }
    writeln!(output)
}

/// Says why a counterexample is odd, where the case may have been meant more narrowly.
fn hint_for(request: &RequestFields) -> &'static str {
    match (request.url.is_some(), request.destination.is_some(), request.resource.is_some()) {
        (true, true, _) => "\nA web request has a destination too. To speak of tunnels, add `!has(request.host)`.",
        (_, _, true) => "\nA route that names the resource can send this. To speak of one app, give `resource`.",
        _ => "",
    }
}

fn write_coverage(output: &mut impl Write, coverage: &CoverageReport) -> io::Result<()> {
    let (rules, statements) = (&coverage.undecided_rules, &coverage.one_sided_statements);
    writeln!(output, "Rules that decided a case: {} of {}", coverage.rules - rules.len(), coverage.rules)?;
    for rule in rules {
        let about = rule.title.as_ref().map(|title| format!(" {title:?}")).unwrap_or_default();
        let line =
            format!("{}:{}: no case was decided by the {}{about}", rule.file, rule.line, rule.kind.replace('_', " "));
        writeln!(output, "  {}", printable(&line))?;
    }
    let both_ways = coverage.statements - statements.len();
    writeln!(output, "Statements seen both true and false: {both_ways} of {}", coverage.statements)?;
    for statement in statements {
        let missing = match (statement.seen_true, statement.seen_false) {
            (true, _) => "never false",
            (_, true) => "never true",
            _ => "never true or false",
        };
        let text = statement.text.split_whitespace().collect::<Vec<_>>().join(" ");
        writeln!(output, "  {}", printable(&format!("{}:{}: {missing}: {text}", statement.file, statement.line)))?;
    }
    writeln!(output)
}
