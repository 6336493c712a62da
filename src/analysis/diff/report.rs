//! A comparison as JSON and as text.

use std::fmt;

use foldhash::HashMap;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Change, Comparison, Direction, Line, Outcome, Side};
use crate::policy::printable;

impl Serialize for Comparison {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("changes", &self.changes)?;
        map.serialize_entry("complete", &self.is_complete())?;
        map.serialize_entry("reasons", &self.gaps)?;
        if let Some(count) = self.replayed {
            map.serialize_entry("replayed", &count)?;
        }
        map.end()
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (change, others) in self.distinct_changes() {
            write!(f, "{change}")?;
            if others > 0 {
                writeln!(f, "  and {others} more with the same caller and rules")?;
            }
            writeln!(f)?;
        }
        for gap in &self.gaps {
            writeln!(f, "incomplete: {}", printable(&gap.kind.to_string()))?;
            gap.lines.iter().try_for_each(|line| writeln!(f, "  {line}"))?;
            writeln!(f)?;
        }
        let count = |direction| self.changes.iter().filter(|change| change.direction == direction).count();
        let (gains, losses) = (count(Direction::Gains), count(Direction::Loses));
        match (self.replayed, self.changes.is_empty(), self.is_complete()) {
            (Some(replayed), ..) => {
                write!(f, "Requests replayed: {replayed}. Gain access: {gains}. Lose access: {losses}.")?
            }
            (None, true, true) => write!(f, "No difference: both policies allow exactly the same requests.")?,
            (None, true, false) => write!(f, "No difference was found.")?,
            (None, false, true) => {
                write!(f, "Gains: {gains}. Losses: {losses}. Every edit that changes access has an example above.")?
            }
            (None, false, false) => write!(f, "Gains: {gains}. Losses: {losses}.")?,
        }
        writeln!(f, "{}", if self.is_complete() { "" } else { " The comparison is incomplete." })
    }
}

impl Comparison {
    /// Returns the changes to print. In a replay, similar ones collapse into the first and a count of the rest.
    fn distinct_changes(&self) -> Vec<(&Change, usize)> {
        let mut shown: Vec<(&Change, usize)> = Vec::new();
        let mut positions = HashMap::default();
        for change in &self.changes {
            let position =
                *positions.entry((&change.request.principal, &change.old, &change.new)).or_insert(shown.len());
            match shown.get_mut(position).filter(|_| self.replayed.is_some()) {
                Some((_, others)) => *others += 1,
                None => shown.push((change, 0)),
            }
        }
        shown
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let request = &self.request;
        let (mark, verb, allowing) = match self.direction {
            Direction::Gains => ('+', "gains", &self.new),
            Direction::Loses => ('-', "loses", &self.old),
        };
        let mut who = request.principal.clone().unwrap_or("an anonymous caller".to_owned());
        if let Some(groups) = &request.groups {
            who += &format!(" (claiming {})", groups.join(", "));
        }
        let place = [&request.url, &request.host, &request.destination, &request.resource, &allowing.resource]
            .into_iter()
            .flatten()
            .next();
        let what =
            Vec::from_iter([request.permission.as_ref(), place].into_iter().flatten().map(String::as_str)).join(" on ");
        let when = if self.is_past { ", but only in the past" } else { "" };
        writeln!(f, "{mark} {}", printable(&format!("{who} {verb} {what}{when}")))?;
        let from = self.input_line.map(|line| format!(" (line {line})")).unwrap_or_default();
        writeln!(f, "  request  {}{from}", printable(&serde_json::to_string(request).map_err(|_| fmt::Error)?))?;
        writeln!(f, "  before   {}\n  after    {}", self.old, self.new)?;
        self.lines.iter().try_for_each(|line| writeln!(f, "  edit     {line}"))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = |word: &str, text: &Option<String>| {
            text.as_ref().map(|text| format!(" {word} {}", printable(text))).unwrap_or_default()
        };
        write!(f, "{}{}{}", self.reason, part("on", &self.resource), part("at", &self.rule))
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let policy = if self.policy == Side::Old { "old" } else { "new" };
        write!(f, "{policy} {}:{}: {}", printable(&self.file), self.line, printable(&self.text))
    }
}
