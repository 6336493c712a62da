//! `iamgate eval`.

use std::io::{self, Write};
use std::path::Path;

use serde_json::json;

use super::request::RequestFlags;
use super::{Failure, Outcome};
use crate::condition::{CompileError, Condition, Facts, Levels, ResourceFacts, Scope, Truth};
use crate::policy::{Diagnostics, Sources, Span, printable};
use crate::request::Access;

const EXAMPLES: &str = "\
Examples:
  iamgate eval \"request.path.startsWith('/admin/')\" --url https://hr.example.com/admin/users
  iamgate eval \"request.time.getHours('Europe/Berlin') < 17\" --time 2030-06-10T15:30:00Z

Prints true (exit 0), false (1) or error: … (1). A condition that would not load is exit 2.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    /// A role binding's condition, in CEL
    #[arg(value_name = "EXPR", allow_hyphen_values = true)]
    expression: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    request: RequestFlags,
}

pub(super) fn run(options: Options) -> Outcome {
    let condition = Condition::compile(&options.expression, Scope::RoleBinding)
        .map_err(|errors| compile_failure(&options.expression, errors))?;
    let value = match options.request.fields()?.to_access(super::now())? {
        Ok(access) => evaluate(&condition, &access),
        Err(cause) => Err(format!("the request is malformed: {cause}")),
    };
    let output = match &value {
        _ if options.json => json!({"value": value.as_ref().ok(), "error": value.as_ref().err()}).to_string(),
        Ok(value) => value.to_string(),
        Err(cause) => format!("error: {}", printable(cause)),
    };
    writeln!(io::stdout(), "{output}")?;
    Ok((value == Ok(true)).into())
}

/// Evaluates the condition on each reading of the path, and joins the results as `&&` does.
fn evaluate(condition: &Condition, access: &Access<'_>) -> Result<bool, String> {
    let levels = Levels::default();
    let mut facts = Facts::new(access, ResourceFacts::default(), &levels);
    let mut value = Ok(true);
    for path in facts.paths() {
        facts.path = path;
        match condition.evaluate(&facts) {
            Truth::True => {}
            Truth::False => return Ok(false),
            Truth::Unknown => {
                value = Err(condition
                    .statements()
                    .iter()
                    .find_map(|(statement, _)| statement.failure(&facts))
                    .unwrap_or_default())
            }
        }
    }
    value
}

fn compile_failure(expression: &str, errors: Vec<CompileError>) -> Failure {
    let (mut sources, mut diagnostics) = (Sources::default(), Diagnostics::default());
    let file = sources.add(Path::new("EXPR"), expression.to_owned());
    for error in errors {
        diagnostics.error(Span::new(file, error.span), error.message).hint = error.hint;
    }
    diagnostics.into_report(sources).into()
}
