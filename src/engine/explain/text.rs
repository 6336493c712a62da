//! An explanation for a terminal: the verdict first, then the three steps.

use std::fmt::{self, Formatter};

use super::{ConditionReport, Explanation, InputValue, RuleReport, Stage, Step};
use crate::policy::printable;

const MAX_DISPLAYED_MEMBERSHIPS: usize = 8;
const MAX_VALUE_BYTES: usize = 120;

impl Explanation {
    /// The verdict in one line: `deny (403, no_binding): …`
    pub(crate) fn headline(&self) -> String {
        let verdict = if self.allowed { "allow" } else { "deny" };
        printable(&format!("{verdict} ({}, {}): {}", self.status, self.reason.as_str(), self.summary))
    }
}

impl Step {
    pub(super) fn summary_with_path(&self) -> String {
        match &self.path {
            Some(path) => format!("with the path read as {path}, {}", self.summary),
            None => self.summary.clone(),
        }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline())?;
        if self.steps.is_empty() {
            return Ok(());
        }
        f.write_str("\n")?;
        let mut memberships: Vec<_> =
            self.memberships.iter().map(String::as_str).take(MAX_DISPLAYED_MEMBERSHIPS).collect();
        memberships.extend((self.memberships.len() > MAX_DISPLAYED_MEMBERSHIPS).then_some("…"));
        let facts = [
            ("caller", Some(self.principal.clone().unwrap_or("anonymous".to_owned()))),
            ("member of", Some(memberships.join(", ")).filter(|text| !text.is_empty())),
            ("resource", self.resource.clone()),
            ("permission", self.permission.clone()),
        ];
        for (label, value) in facts {
            value.map_or(Ok(()), |value| line(f, 0, &format!("{label:<12}{value}")))?;
        }
        f.write_str("\n")?;
        for step in &self.steps {
            let stage = match step.stage {
                Stage::Boundary => "boundary",
                Stage::Deny => "deny",
                Stage::Allow => "allow",
            };
            line(
                f,
                0,
                &format!("{stage:<12}{}: {}", if step.passed { "passed" } else { "FAILED" }, step.summary_with_path()),
            )?;
            step.rules.iter().try_for_each(|rule| write_rule(f, rule))?;
            if step.omitted > 0 && !step.passed && step.stage == Stage::Allow {
                line(f, 4, &format!("and {} more, further from granting it", step.omitted))?;
            }
        }
        Ok(())
    }
}

fn write_rule(f: &mut Formatter<'_>, rule: &RuleReport) -> fmt::Result {
    let mut heading = vec![format!("{} {}:{}", if rule.decided { ">" } else { "-" }, rule.file, rule.line)];
    heading.extend(rule.title.as_ref().map(|title| format!("{title:?}")));
    heading.extend(rule.role.clone());
    heading.extend(rule.resource.as_ref().map(|resource| format!("on {resource}")));
    line(f, 2, &heading.join(" "))?;
    line(f, 4, &rule.summary)?;
    rule.condition.as_ref().map_or(Ok(()), |condition| write_condition(f, condition, 6))
}

fn write_condition(f: &mut Formatter<'_>, condition: &ConditionReport, indent: usize) -> fmt::Result {
    for statement in &condition.statements {
        let text = statement.text.lines().map(str::trim).collect::<Vec<_>>().join(" ");
        let (value, text) =
            if statement.negated { (!statement.value, format!("!({text})")) } else { (statement.value, text) };
        let mut notes: Vec<_> = statement.reads.iter().filter(|_| statement.level.is_none()).map(describe).collect();
        notes.extend(statement.error.clone().filter(|error| statement.level.is_none() && !notes.contains(error)));
        let notes = if notes.is_empty() { String::new() } else { format!("   [{}]", notes.join(", ")) };
        line(f, indent, &format!("{:<8}{text}{notes}", value.as_str()))?;
        statement.level.as_ref().map_or(Ok(()), |level| write_condition(f, level, indent + 4))?;
    }
    Ok(())
}

fn describe(input_value: &InputValue) -> String {
    if input_value.absent {
        return format!("{} is absent", input_value.name);
    }
    let value = input_value.value.to_string();
    let shown = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
    format!("{} = {shown}{}", input_value.name, if shown.len() < value.len() { "…" } else { "" })
}

fn line(f: &mut Formatter<'_>, indent: usize, text: &str) -> fmt::Result {
    write!(f, "\n{:indent$}{}", "", printable(text))
}
