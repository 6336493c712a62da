//! `iamgate grant`.

use std::io::{self, Write};

use serde_json::{Value, json};

use super::{Exit, Outcome};
use crate::client::api::{Answer, Connection};
use crate::condition::literal;
use crate::policy::printable;

const EXAMPLES: &str = "\
Examples:
  export IAMGATE_API_URL=https://iamgate.example.com:9193 IAMGATE_TOKEN=…
  iamgate grant entitlements
  iamgate grant request prod-ssh --duration 30m --justification 'Disk full on db-2'
  iamgate grant approve 5c1f0e7a9b3d2c48

Exit status: 0 done, 1 the server refused, 2 could not run.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Options {
    #[command(subcommand)]
    action: Action,
    /// Print the server's answer as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the entitlements that you may request or approve
    Entitlements,
    /// Ask for an entitlement's roles
    Request {
        /// Its name, as `iamgate grant entitlements` lists it
        entitlement: String,
        /// Such as 90s, 30m or 2h [default: the entitlement's longest]
        #[arg(long, value_parser = seconds)]
        duration: Option<i64>,
        /// Why you need it, for the approver and the audit log
        #[arg(long, value_name = "TEXT")]
        justification: Option<String>,
    },
    /// Start someone else's pending grant
    Approve(Verdict),
    /// Turn down a pending grant
    Deny(Verdict),
    /// End a pending or active grant
    Revoke(Verdict),
    /// List your grants, and those that you approve or administer
    List {
        /// Also those that are over
        #[arg(long)]
        all: bool,
    },
}

#[derive(clap::Args)]
struct Verdict {
    /// As `request` and `list` print it
    #[arg(value_parser = grant_id)]
    id: String,
    /// Why, for the requester and the audit log
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

pub(super) fn run(options: Options) -> Outcome {
    let on_grant =
        |verb, Verdict { id, reason }: &Verdict| (format!("/v1/grants/{id}:{verb}"), Some(json!({"reason": reason})));
    let (path, body) = match &options.action {
        Action::Entitlements => ("/v1/entitlements".to_owned(), None),
        Action::List { all } => (format!("/v1/grants?includeFinished={all}"), None),
        Action::Request { entitlement, duration, justification } => {
            let duration = duration.map(|seconds| format!("{seconds}s"));
            let request = json!({"entitlement": entitlement, "duration": duration, "justification": justification});
            ("/v1/grants".to_owned(), Some(request))
        }
        Action::Approve(verdict) => on_grant("approve", verdict),
        Action::Deny(verdict) => on_grant("deny", verdict),
        Action::Revoke(verdict) => on_grant("revoke", verdict),
    };
    let Answer { status, document } =
        crate::client::block_on(options.connection.call(&path, body)).map_err(|error| printable(&error))?;
    if !status.is_success() && !document["error"]["status"].is_string() {
        return Err(format!("the answer ({status}) is not the API's; is this the server's --api port?").into());
    }
    let mut output = io::stdout().lock();
    if options.json {
        writeln!(output, "{document}")?;
    }
    if !status.is_success() {
        let message =
            printable(&format!("{} ({})", text(&document["error"]["message"]), text(&document["error"]["status"])));
        if !status.is_client_error() {
            return Err(message.into());
        }
        eprintln!("refused: {message}");
        return Ok(Exit::No);
    }
    if !options.json {
        let lines = match options.action {
            Action::Entitlements => listed(&document["entitlements"], "entitlements", entitlement_lines),
            Action::List { .. } => listed(&document["grants"], "grants", grant_lines),
            _ => grant_lines(&document),
        };
        lines.iter().try_for_each(|line| writeln!(output, "{}", printable(line)))?;
        hidden_requests_note(&document["hiddenRequests"]).inspect(|note| eprintln!("note: {}", printable(note)));
    }
    Ok(Exit::Yes)
}

fn listed(list: &Value, noun: &str, lines: fn(&Value) -> Vec<String>) -> Vec<String> {
    if items(list).is_empty() {
        eprintln!("there are no {noun} for you to see");
    }
    items(list).iter().flat_map(lines).collect()
}

fn hidden_requests_note(hidden: &Value) -> Option<String> {
    let count = hidden["count"].as_u64()?;
    let requests = if count == 1 { "request waits" } else { "requests wait" };
    let audiences = Vec::from_iter(items(&hidden["audiences"]).iter().map(text)).join(" or ");
    Some(format!("{count} more {requests} for your approval, but only with a token for the audience {audiences}"))
}

fn grant_lines(grant: &Value) -> Vec<String> {
    let field = |name| text(&grant[name]);
    let when = if matches!(field("state"), "PENDING" | "ACTIVE") { "until" } else { "at" };
    let roles: Vec<_> = items(&grant["roles"]).iter().map(text).collect();
    let mut lines = vec![
        format!("{}  {} {when} {}", field("id"), field("state"), field("endTime")),
        format!("  {} for {}: {}", field("entitlement"), readable(field("duration")), field("requester")),
        format!("  {} on {}", roles.join(", "), field("resource")),
    ];
    let notes = [
        ("justification", "justification"),
        ("approver", "approved by"),
        ("closedBy", "closed by"),
        ("reason", "reason"),
    ];
    lines.extend(
        notes
            .iter()
            .filter(|(name, _)| !field(name).is_empty())
            .map(|(name, label)| format!("  {label}: {}", field(name))),
    );
    lines
}

fn entitlement_lines(entitlement: &Value) -> Vec<String> {
    let flags = [
        ("requiresJustification", "needs a justification"),
        ("requiresApproval", "needs approval"),
        ("callerMayRequest", "you may request"),
        ("callerMayApprove", "you may approve"),
    ];
    let flags: String =
        flags.iter().filter(|(name, _)| entitlement[name] == true).map(|(_, words)| format!(", {words}")).collect();
    let heading =
        format!("{}  up to {}{flags}", text(&entitlement["name"]), readable(text(&entitlement["maxDuration"])));
    let roles = items(&entitlement["roles"]).iter().map(|role| {
        let condition = role["condition"]["expression"].as_str().map(|expression| format!(" if {}", expression.trim()));
        format!("  {} on {}{}", text(&role["role"]), text(&entitlement["resource"]), condition.unwrap_or_default())
    });
    std::iter::once(heading).chain(roles).collect()
}

/// `5400s` as `1h30m`.
fn readable(duration: &str) -> String {
    let seconds = seconds(duration).unwrap_or_default();
    let parts = [(seconds / 3600, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    parts.iter().filter(|(count, _)| *count > 0).map(|(count, unit)| format!("{count}{unit}")).collect()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn seconds(text: &str) -> Result<i64, &'static str> {
    let whole = literal::duration(text).filter(|duration| duration.subsec_nanos() == 0 && duration.num_seconds() > 0);
    whole
        .map(|duration| duration.num_seconds())
        .ok_or("expected whole seconds, minutes or hours, such as 90s, 30m or 1h30m")
}

fn grant_id(text: &str) -> Result<String, &'static str> {
    let is_id = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_id.then(|| text.to_owned()).ok_or("expected a grant's id, as `iamgate grant list` prints it")
}
