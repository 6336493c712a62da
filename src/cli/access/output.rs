//! Reviews as text, JSON or CSV. Rows are written as they come.

use std::io::{self, Write};

use serde_json::json;

use crate::analysis::access::{Row, Unused, Usage, Via};
use crate::cli::validate::counted;
use crate::policy::printable;
use crate::request::{Millis, format_time};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Text,
    Json,
    Csv,
}

pub(super) struct RowWriter<W> {
    output: W,
    format: Format,
    rows: usize,
    /// The resource and permission of the last row.
    heading: String,
}

impl<W: Write> RowWriter<W> {
    pub(super) fn start(mut output: W, format: Format) -> io::Result<Self> {
        match format {
            Format::Text => {}
            Format::Json => write!(output, "{{\"access\":[")?,
            Format::Csv => write_csv(
                &mut output,
                &["principal", "resource", "permission", "when", "conditions", "entitlement", "via"],
            )?,
        }
        Ok(Self { output, format, rows: 0, heading: String::new() })
    }

    pub(super) fn write(&mut self, row: &Row<'_>) -> io::Result<()> {
        self.rows += 1;
        let omitted = row.omitted.map(|count| format!("and {count} more; --principal lists them all"));
        let via = || row.via.iter().map(describe).chain(omitted.clone());
        match self.format {
            Format::Json => {
                writeln!(self.output, "{}", if self.rows > 1 { "," } else { "" })?;
                Ok(serde_json::to_writer(&mut self.output, row)?)
            }
            Format::Csv => {
                let (conditions, via) = (row.conditions.join("\n"), Vec::from_iter(via()).join("\n"));
                let (when, entitlement) = (row.when.as_str(), row.entitlement.unwrap_or_default());
                write_csv(
                    &mut self.output,
                    &[&row.principal, row.resource, &row.permission, when, &conditions, entitlement, &via],
                )
            }
            Format::Text => {
                let heading = format!("{} {}", row.resource, row.permission);
                if heading != self.heading {
                    writeln!(self.output, "{}{}", if self.rows > 1 { "\n" } else { "" }, printable(heading.trim()))?;
                    self.heading = heading;
                }
                let when = row.entitlement.map_or(row.when.as_str().to_owned(), |name| format!("on request ({name})"));
                writeln!(self.output, "  {}: {when}", printable(&row.principal))?;
                let mut lines = via().chain(row.restrictions().map(str::to_owned));
                lines.try_for_each(|line| writeln!(self.output, "    {}", one_line(&line)))
            }
        }
    }

    pub(super) fn finish(mut self, is_complete: bool) -> io::Result<()> {
        match self.format {
            Format::Text if self.rows == 0 => writeln!(self.output, "No access.")?,
            Format::Json => writeln!(self.output, "\n],\"complete\":{is_complete}}}")?,
            _ => {}
        }
        self.output.flush()
    }
}

pub(super) fn write_unused(
    output: &mut impl Write,
    format: Format,
    usage: &Usage<'_>,
    period: (Millis, Millis),
    is_complete: bool,
) -> io::Result<()> {
    let (unused, [from, to]) = (usage.unused(), [period.0, period.1].map(format_time));
    match format {
        Format::Json => {
            let period = json!({"from": from, "to": to});
            writeln!(
                output,
                "{}",
                json!({"unused": unused, "period": period, "allows": usage.allows, "complete": is_complete})
            )
        }
        Format::Csv => {
            write_csv(output, &["member", "resource", "role", "condition", "file", "line", "from", "to"])?;
            unused.iter().try_for_each(|Unused { member, resource, role, condition, file, line }| {
                write_csv(
                    output,
                    &[member, resource, role, condition.unwrap_or_default(), file, &line.to_string(), &from, &to],
                )
            })
        }
        Format::Text => {
            for Unused { member, resource, role, file, line, .. } in &unused {
                let on = if resource.is_empty() { String::new() } else { format!(" on {resource}") };
                writeln!(output, "{}", printable(&format!("{file}:{line}: {member} has {role}{on}")))?;
            }
            writeln!(
                output,
                "{} unused in {}, from {from} to {to}",
                counted(unused.len(), "member"),
                counted(usage.allows, "allow")
            )
        }
    }
}

fn describe(via: &Via<'_>) -> String {
    let groups = if via.groups.is_empty() { String::new() } else { format!(" through {}", via.groups.join(" > ")) };
    let grant = via.grant.map(|id| format!(" by grant {id}")).unwrap_or_default();
    let condition = via.condition.map(|text| format!(" if {text}")).unwrap_or_default();
    format!("{}:{}: {}{groups}{grant}{condition}", via.file, via.line, via.role)
}

fn one_line(text: &str) -> String {
    printable(&Vec::from_iter(text.lines().map(str::trim)).join(" ")).to_string()
}

/// Writes a record of RFC 4180. A spreadsheet would run a cell that starts like a formula, so that gets a `'`.
fn write_csv(output: &mut impl Write, cells: &[&str]) -> io::Result<()> {
    for (position, cell) in cells.iter().enumerate() {
        let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
            || cell.starts_with(['\t', '\r', '\n']);
        let (separator, mark) = (if position > 0 { "," } else { "" }, if is_formula { "'" } else { "" });
        write!(output, "{separator}\"{mark}{}\"", cell.replace('"', "\"\""))?;
    }
    write!(output, "\r\n")
}
