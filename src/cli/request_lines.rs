//! Requests, or decision-log records, one to a line. A log of any size is read as a stream.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use crate::policy::decode;
use crate::request::{RequestFields, parse_json};

const MAX_LINE_BYTES: u64 = 64 * 1024 * 1024;

pub(super) struct RequestLines {
    name: String,
    input: BufReader<Box<dyn Read>>,
    number: usize,
    has_ended: bool,
    has_lines: bool,
    has_log_records: bool,
    logged_verdict: Option<bool>,
}

impl RequestLines {
    /// Opens a file, or standard input for `-`.
    pub(super) fn open(path: &Path) -> Result<Self, String> {
        let name = if path == "-" { "stdin".to_owned() } else { path.display().to_string() };
        let unreadable = |error: io::Error| format!("cannot read {name}: {error}");
        let input: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path).map_err(unreadable)?) };
        let mut input = BufReader::new(input);
        let start = input.fill_buf().map_err(unreadable)?;
        if start.trim_ascii_start().starts_with(b"[") {
            return Err(format!(
                "{name}:1: this is a JSON list; write one request on each line, as `jq -c '.[]'` does"
            ));
        }
        // In UTF-16, and where lines end in a lone CR, the byte `\n` does not end a line.
        if matches!(start, [0xff | 0xfe | 0, ..] | [_, 0, ..]) || (start.contains(&b'\r') && !start.contains(&b'\n')) {
            let mut bytes = Vec::new();
            input.read_to_end(&mut bytes).map_err(unreadable)?;
            input = BufReader::new(Box::new(Cursor::new(decode(&bytes).map_err(|error| format!("{name}: {error}"))?)));
        }
        Ok(Self {
            name,
            input,
            number: 0,
            has_ended: false,
            has_lines: false,
            has_log_records: false,
            logged_verdict: None,
        })
    }

    /// `FILE:LINE` of the request last given.
    pub(super) fn location(&self) -> String {
        format!("{}:{}", self.name, self.number)
    }

    pub(super) fn number(&self) -> usize {
        self.number
    }

    /// Fails if the input, once read, held nothing: a log export that failed must not pass for a clean run.
    pub(super) fn check_not_empty(&self) -> Result<(), String> {
        if self.has_lines { Ok(()) } else { Err(format!("{} holds no requests, so nothing was judged", self.name)) }
    }

    /// Whether any line so far was a record of the decision log.
    pub(super) fn has_log_records(&self) -> bool {
        self.has_log_records
    }

    /// Whether the request last given was allowed, if it came in a record of the decision log.
    pub(super) fn logged_verdict(&self) -> Option<bool> {
        self.logged_verdict
    }

    /// Whether asking for another may wait, so that answers should be flushed first.
    pub(super) fn may_block(&self) -> bool {
        !self.input.buffer().trim_ascii_start().contains(&b'\n')
    }

    fn parse(&mut self, line: &str) -> Result<RequestFields, String> {
        let value = parse_json(line).map_err(|error| {
            let cause = error.to_string().replace("line 1 column", "column");
            format!("this is not valid JSON: {cause}; write each request on one line")
        })?;
        let logged = value.get("request").filter(|_| value.get("allowed").is_some());
        self.has_log_records |= logged.is_some();
        self.logged_verdict = logged.and(value["allowed"].as_bool());
        RequestFields::from_json(logged.unwrap_or(&value))
    }

    fn read_line(&mut self) -> Result<String, String> {
        let mut bytes = Vec::new();
        self.number += 1;
        let outcome = self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes);
        self.has_ended = outcome.is_err() || !bytes.ends_with(b"\n");
        if outcome.map_err(|error| error.to_string())? as u64 == MAX_LINE_BYTES {
            return Err("the line is longer than 64 MiB".to_owned());
        }
        decode(&bytes).map_err(|error| error.cause.to_string())
    }
}

/// An error is about one line, whose place [`RequestLines::location`] gives. Blank lines are passed over.
impl Iterator for RequestLines {
    type Item = Result<RequestFields, String>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.has_ended {
            match self.read_line() {
                Ok(line) if line.trim().is_empty() => {}
                line => {
                    self.has_lines = true;
                    return Some(line.and_then(|line| self.parse(line.trim())));
                }
            }
        }
        None
    }
}
